"""Runs one worker's trials: trains what they lack, tunes, evaluates, and records failures."""

import dataclasses
import functools
import os
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from itpo_jax.control.settings import control_settings
from itpo_jax.core.errors import ItpoError, require
from itpo_jax.core.grouping import chunks, grouped
from itpo_jax.core.settings import Scalar
from itpo_jax.data.dataset import Dataset
from itpo_jax.data.load import load_dataset
from itpo_jax.evaluation import compare
from itpo_jax.pipeline.options import new_run
from itpo_jax.pipeline.train import train_together
from itpo_jax.planning.planner import Info
from itpo_jax.store import remote
from itpo_jax.store.files import remove
from itpo_jax.store.results import Diagnostics, Episode, Failure, Result
from itpo_jax.store.run import Run, open_run, start_or_resume
from itpo_jax.sweeps.plan import Sweep, shares
from itpo_jax.sweeps.trials import EPISODE_SEEDS_APART, Trial

T = TypeVar("T")
Say = Callable[[str], object]


def result_path(sweep: Sweep, trial: Trial) -> Path:
    return remote.locate(sweep.out) / "results" / trial.file_name


def work(sweep: Sweep, worker: int, workers: int, say: Say) -> tuple[list[str], int]:
    """The names of this worker's failed trials, and how many trials it had."""
    mine = shares(sweep)[worker::workers]
    remote.pull(remote.locate(sweep.out) / "results")
    remote.pull(remote.locate(sweep.out) / "failed")
    failed = [name for trials in mine for name in _Share(sweep, trials, say).finish()]
    return failed, sum(map(len, mine))


@dataclasses.dataclass
class _Share:
    sweep: Sweep
    trials: list[Trial]
    say: Say
    runs: dict[str, Run] = dataclasses.field(default_factory=dict)  # the finished ones
    failed: list[str] = dataclasses.field(default_factory=list)

    def finish(self) -> list[str]:
        if any(map(self._waits, self.trials)):
            self._attempt([self.trials], lambda _: self._train(self._load()), lambda all_: all_)
            for tuning in (True, False):
                self._evaluate([trial for trial in self.trials if trial.tuning == tuning])
        return self.failed

    def _waits(self, trial: Trial) -> bool:
        return trial.file_name not in self.failed and not result_path(self.sweep, trial).exists()

    def _failure_path(self, trial: Trial) -> Path:
        return remote.locate(self.sweep.out) / "failed" / trial.file_name

    def _attempt(
        self, batch: list[T], do: Callable[[list[T]], object], hit: Callable[[T], Sequence[Trial]]
    ) -> None:
        """A batch that fails is tried again one by one, so that only the culprit is lost."""
        try:
            do(batch)
            return
        except Exception as error:
            reason = str(error) if isinstance(error, ItpoError) else repr(error)
            trace = traceback.format_exc()
        if len(batch) > 1:
            for item in batch:
                self._attempt([item], do, hit)
            return
        lost = [trial for trial in hit(batch[0]) if self._waits(trial)]
        self.say(f"{len(lost)} failed: {reason}")
        for trial in lost:
            Failure(error=reason, trace=trace, trial=trial.record()).write(
                self._failure_path(trial)
            )
            self.failed.append(trial.file_name)

    def _load(self) -> Dataset:
        first = self.trials[0]
        if first.dataset is None:
            return load_dataset(first.env)
        source = os.path.expandvars(first.dataset).replace("{env}", first.env)
        require("$" not in source, f"{source} names an environment variable that is not set.")
        return load_dataset(source, env=first.env)

    def _train(self, data: Dataset) -> None:
        for family in grouped(self.trials, lambda trial: trial.family).values():
            by_run = [trials for _, trials in sorted(grouped(family, lambda t: t.seed).items())]
            for batch in chunks(by_run, self.sweep.width()):
                if any(self._waits(trial) for trials in batch for trial in trials):
                    self._attempt(batch, functools.partial(self._train_batch, data), lambda t: t)

    def _train_batch(self, data: Dataset, batch: list[list[Trial]]) -> None:
        samplers = sorted({str(trial.control["sampler"]) for trials in batch for trial in trials})
        root, firsts = remote.locate(self.sweep.runs), [trials[0] for trials in batch]
        runs = [new_run(data, root / trial.run_name, trial.options()) for trial in firsts]
        if all(_is_finished(run, samplers) for run in runs):
            for run in runs:
                start_or_resume(run)  # which refuses other data or settings
        else:
            self.say(f"Training {', '.join(trial.run_name for trial in firsts)}")
            for name in {trial.run_name for trial in self.trials}:
                remote.pull(root / name)
            patterns = (f"{t.data_name}-*-seed{t.seed}/summary.json" for t in firsts)
            donors = [open_run(p.parent) for each in patterns for p in sorted(root.glob(each))]
            train_together(runs, data, samplers, donors, self.sweep.log)
        self.runs |= {run.path.name: run for run in runs}

    def _evaluate(self, trials: list[Trial]) -> None:
        jobs: list[tuple[Trial, compare.Job]] = []
        for trial in trials:
            if trial.run_name in self.runs:
                self._attempt(
                    [trial], lambda b: jobs.append((b[0], self._job(b[0]))), lambda t: [t]
                )

        def shape(pair: tuple[Trial, compare.Job]) -> tuple[object, ...]:
            t, job = pair
            return t.family, t.episodes, t.max_episode_steps, t.parallel, job.control.program()

        # Finished trials keep their places, so that a restart forms the same batches.
        for alike in grouped(jobs, shape).values():
            trial, job = alike[0]
            slots = min(
                trial.parallel or compare.default_parallel(job.control.planning.M), trial.episodes
            )
            width = self.sweep.width(
                compare.ACCELERATOR_PARTICLES // (job.control.planning.M * slots)
            )
            for batch in chunks(alike, width):
                if batch := [pair for pair in batch if self._waits(pair[0])]:
                    self._attempt(batch, self._play, lambda pair: [pair[0]])

    def _play(self, batch: list[tuple[Trial, compare.Job]]) -> None:
        trial = batch[0][0]
        compare.evaluate(
            [job for _, job in batch],
            episodes=trial.episodes,
            max_episode_steps=trial.max_episode_steps,
            parallel=trial.parallel,
            in_run=True,
        )

    def _job(self, trial: Trial) -> compare.Job:
        run, first = self.runs[trial.run_name], EPISODE_SEEDS_APART * trial.seed
        chosen = self._best(trial) if trial.candidates else {}
        tuned = {name: value for name, value in chosen.items() if name not in trial.control}

        def on_result(result: Result) -> None:
            record = dataclasses.replace(trial.record(), tuned=tuned)
            dataclasses.replace(result, trial=record).write(result_path(self.sweep, trial))
            remove(self._failure_path(trial))
            self.say(f"{trial.file_name}: gain {result.gain.mean:+.2f}")

        def on_episode(episode: Episode, info: Info) -> None:
            if episode.seed == first and not trial.tuning and not control.holds:
                record = Diagnostics.of(run.task.name, first, info, control.describe())
                record.write(run.path / "diagnostics" / Path(trial.file_name).name)

        control = control_settings(run, trial.control | tuned)
        return compare.Job(run, control, first, on_result, on_episode)

    def _best(self, trial: Trial) -> dict[str, Scalar]:
        paths = [(each, result_path(self.sweep, each)) for each in trial.candidates]
        scored = [
            (np.mean(Result.read(path).adapted.returns), each)
            for each, path in paths
            if path.exists()
        ]
        require(bool(scored), "None of the trial's tuning candidates finished. See their failures.")
        return max(scored, key=lambda pair: pair[0])[1].control


def _is_finished(run: Run, samplers: Sequence[str]) -> bool:
    summarised = (remote.pull(run.path) / "summary.json").exists()
    return summarised and set(samplers) <= run.summary().trust.keys()
