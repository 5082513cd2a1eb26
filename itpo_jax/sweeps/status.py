"""Finds whether a trial is done, from its data, its weights and its tuning."""

import functools
from itertools import islice
from pathlib import Path

import numpy as np

from itpo_jax.core.digests import digest
from itpo_jax.core.settings import Scalar
from itpo_jax.data.dataset import Dataset
from itpo_jax.data.load import load_dataset
from itpo_jax.evaluation.results import SUPERSEDED, Result
from itpo_jax.run.progress import current_checks, is_finished
from itpo_jax.run.record import Run, mismatch, open_run
from itpo_jax.store.files import remove, replacing
from itpo_jax.store.location import Location
from itpo_jax.sweeps.plan import Sweep
from itpo_jax.sweeps.trials import Trial
from itpo_jax.training.options import new_run


def load_data(trial: Trial) -> Dataset:
    source = trial.source
    return load_dataset(trial.env) if source is None else load_dataset(source, env=trial.env)


class Status:
    """This is the status of one dataset's trials. Only `set_aside` changes a file."""

    def __init__(self, sweep: Sweep, data: Dataset) -> None:
        self.sweep, self.data = sweep, data
        self._runs: dict[str, Run] = {}
        self.stored = functools.cache(self._stored)
        self.finished = functools.cache(self._finished)
        self._folder = functools.cache(self._folder_of)

    def _folder_of(self, name: str) -> str:
        """Returns the folder for results.

        They get their own if the default has some of other rows.
        """
        results, fingerprint = Location.of(self.sweep.out) / "results", self.data.fingerprint()
        own = f"{name}-{fingerprint[:8]}"
        files = (path for path in sorted(results.glob(f"{name}/[!.]*.json")) if Result.is_in(path))
        other = any(Result.read(x).dataset.fingerprint != fingerprint for x in islice(files, 1))
        return own if other or (results / own).exists() else name

    def path(self, trial: Trial, kind: str = "results") -> Path:
        """Returns the path of a trial's result, or of one that is `SUPERSEDED`."""
        default = self.sweep.path(kind, trial)
        return default.parent.with_name(self._folder(trial.data_name)) / default.name

    def changed(self) -> None:
        """Forgets what it has read. Call this once results or runs have been written."""
        self.stored.cache_clear()
        self.finished.cache_clear()

    def run(self, trial: Trial) -> Run:
        """Returns a trial's run, which gets its own folder if the default has other data."""
        if trial.run_name not in self._runs:
            root = Location.of(self.sweep.runs)
            default = root / trial.run_name
            # Under the CPU presets, such a run's samplers would not suit the guarded controller.
            if trial.paper_only and trial.preset != "paper" and not _exists(default):
                default = root / f"{trial.family}-algorithm1-seed{trial.seed}"
            run = new_run(self.data, default, trial.options())
            tag = digest([repr((run.fingerprint, run.spaces)).encode()], 8)
            own = root / f"{trial.family}-{tag}-seed{trial.seed}"
            if _exists(own) or (_exists(run.path) and mismatch(open_run(run.path), run)):
                run = new_run(self.data, own, trial.options())
            self._runs[trial.run_name] = run
        return self._runs[trial.run_name]

    def _finished(self, run_name: str, parts: tuple[str, ...], paper_only: bool) -> bool:
        return is_finished(self._runs[run_name], parts, paper_only)

    def _stored(self, path: Path) -> Result | None:
        return Result.read(path) if path.exists() else None

    def winner(self, trial: Trial) -> Trial | None:
        """Returns the trial whose controller it plays: itself, or its best finished candidate."""
        scores = []
        for each in trial.candidates:
            if (result := self.result(each)) is None:
                return None
            scores.append(np.mean(result.adapted.returns))
        return trial.candidates[int(np.argmax(scores))] if scores else trial

    def result(self, trial: Trial) -> Result | None:
        """Returns the stored result, if all that it rests on is as it was."""
        result, run = self.stored(self.path(trial)), self.run(trial)
        if result is None or result.dataset.fingerprint != run.fingerprint:
            return None
        winner = self.winner(trial)
        if winner is None or (result.trial and result.trial.tuned) != tuned(trial, winner):
            return None
        if not (run.path / "run.json").exists():  # results may be kept without their runs
            return result
        weights = result.training.weights
        current = self.finished(trial.run_name, winner.parts, trial.paper_only)
        # A run that waits to be brought up to date still has the weights that were played.
        if not current and (check := current_checks(run).get(str(winner.control["sampler"]))):
            current = check.is_outdated
        return result if current and (not weights or weights == run.digests(weights)) else None

    def set_aside(self, trial: Trial) -> None:
        """Moves an outdated result to where reports do not look."""
        if (path := self.path(trial)).exists():
            content, kept = path.read_bytes(), self.path(trial, SUPERSEDED)
            tag = digest([content], 8)
            with replacing(kept.with_stem(f"{kept.stem}-{tag}")) as file:
                file.write_bytes(content)
            remove(path)
            self.stored.cache_clear()


def tuned(trial: Trial, winner: Trial) -> dict[str, Scalar]:
    return {name: value for name, value in winner.control.items() if name in trial.tunes}


def _exists(run: Location) -> bool:
    return (run.fetch() / "run.json").exists()
