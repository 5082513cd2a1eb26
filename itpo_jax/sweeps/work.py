"""Runs one worker's trials: trains what they lack, tunes, evaluates, and records failures."""

import dataclasses
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from itpo_jax.control.batch import filling_episodes
from itpo_jax.control.defaults import control_settings
from itpo_jax.control.memory import default_parallel, fitting_episodes
from itpo_jax.core import programs
from itpo_jax.core.devices import device_memory
from itpo_jax.core.errors import ItpoError
from itpo_jax.core.grouping import chunks, grouped
from itpo_jax.core.info import Info
from itpo_jax.evaluation import compare
from itpo_jax.evaluation.journals import Episodes
from itpo_jax.evaluation.results import Diagnostics, Episode, Failure, Result
from itpo_jax.run.record import open_run
from itpo_jax.store.files import remove, require_replaceable
from itpo_jax.store.location import Location
from itpo_jax.sweeps.plan import Sweep, deal
from itpo_jax.sweeps.status import Status, load_data, tuned
from itpo_jax.sweeps.trials import EPISODE_SEEDS_APART, Trial
from itpo_jax.training.matching import as_trained
from itpo_jax.training.overlap import threads
from itpo_jax.training.train import train_together

T = TypeVar("T")
Say = Callable[[str], object]


def fetch(sweep: Sweep) -> None:
    """Starts from what the store holds now."""
    Location.of(sweep.runs).forget()
    for folder in ("results", "failed"):
        (Location.of(sweep.out) / folder).forget().fetch()


def work(sweep: Sweep, worker: int, workers: int, say: Say) -> tuple[list[str], int]:
    """Returns the names of this worker's failed trials, and how many trials it had."""
    fetch(sweep)
    mine = deal(sweep, workers)[worker]
    failed = []
    for index, trials in enumerate(mine):
        if index and trials[0].env != mine[index - 1][0].env:
            programs.forget()  # about twenty tasks' programs would exhaust the process
        failed += _Share(sweep, trials, say).finish()
    return failed, sum(map(len, mine))


def _parts_are_known(trial: Trial) -> bool:
    return {"sampler", "planner"}.isdisjoint(trial.tunes)


@dataclasses.dataclass
class _Share:
    sweep: Sweep
    trials: list[Trial]
    say: Say
    status: Status = dataclasses.field(init=False)
    failed: list[str] = dataclasses.field(default_factory=list)
    base_episodes: dict[Path, Episodes] = dataclasses.field(default_factory=dict)

    def finish(self) -> list[str]:
        self._attempt([self.trials], self._load, lambda trials: trials)
        for trial in self._alive(self.trials):
            self._attempt([trial], lambda batch: self.status.result(batch[0]), lambda each: [each])
        # The tuning seed trains beside the others, unless the tuning decides what they need.
        self._train([t for t in self._alive(self.trials) if _parts_are_known(t)])
        for tuning in (True, False):
            trials = [t for t in self._alive(self.trials) if t.tuning == tuning]
            for trial in trials:
                self._attempt([trial], lambda batch: self._winner(batch[0]), lambda each: [each])
            self._train(self._alive(trials))
            self._evaluate(self._alive(trials))
        return self.failed

    def _load(self, _: object) -> None:
        self.status = Status(self.sweep, load_data(self.trials[0]))

    def _alive(self, trials: Sequence[Trial]) -> list[Trial]:
        return [trial for trial in trials if trial.file_name not in self.failed]

    def _winner(self, trial: Trial) -> Trial:
        if winner := self.status.winner(trial):
            return winner
        self.status.set_aside(trial)
        raise ItpoError("The trial waits for tuning candidates that failed. See their failures.")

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
        lost = self._alive(hit(batch[0]))
        self.say(f"{len(lost)} failed: {reason}")
        for trial in lost:
            require_replaceable(path := self.sweep.path("failed", trial), Failure.is_in, "out")
            Failure(error=reason, trace=trace, trial=trial.record()).write(path)
            self.failed.append(trial.file_name)

    def _train(self, trials: list[Trial]) -> None:
        for family in grouped(trials, lambda trial: trial.family).values():
            by_run = [own for _, own in sorted(grouped(family, lambda t: t.seed).items())]
            # Each seed has its own copy of the rows, in each of the stages that overlap.
            fitting = device_memory() // 2 // (threads() * 3 * self.status.data.observations.nbytes)
            for batch in chunks(by_run, self.sweep.width(fitting)):
                self._attempt(batch, self._train_batch, lambda own: own)

    def _train_batch(self, batch: list[list[Trial]]) -> None:
        status, firsts = self.status, [trials[0] for trials in batch]
        status.changed()
        waiting = [trial for trials in batch for trial in trials if not status.result(trial)]
        needed = {(t.run_name, (status.winner(t) or t).parts, t.paper_only) for t in waiting}
        if all(status.finished(*each) for each in needed):
            return
        self.say(f"Training {', '.join(trial.run_name for trial in firsts)}")
        for trial in self.trials:
            status.run(trial)  # which fetches it, as a possible donor
        root = Location.of(self.sweep.runs)
        patterns = (f"{t.data_name}-*-seed{t.seed}/summary.json" for t in firsts)
        donors = [open_run(path.parent) for each in patterns for path in sorted(root.glob(each))]
        parts, paper_only = [x for _, own, _ in needed for x in own], firsts[0].paper_only
        try:
            # Stored runs keep their own settings, which may differ from those of new ones.
            for runs in grouped(map(status.run, firsts), lambda run: run.program).values():
                data = as_trained(status.data, runs[0])
                train_together(runs, data, parts, donors, self.sweep.log, paper_only)
        finally:
            status.changed()

    def _evaluate(self, trials: list[Trial]) -> None:
        jobs: list[tuple[Trial, compare.Job]] = []

        def prepare(batch: list[Trial]) -> None:
            (trial,) = batch
            if self.status.result(trial):
                self._succeeded(trial)
            else:
                self.status.set_aside(trial)
            if self.status.finished(trial.run_name, self._winner(trial).parts, trial.paper_only):
                jobs.append((trial, self._job(trial)))

        def shape(pair: tuple[Trial, compare.Job]) -> tuple[object, ...]:
            t, job = pair
            sizes = t.episodes, t.max_episode_steps, t.parallel, t.change
            return t.family, job.run.program, sizes, job.control.program()

        for trial in trials:
            self._attempt([trial], prepare, lambda each: [each])
        # Finished trials keep their places, so that a restart forms the same batches.
        for alike in grouped(jobs, shape).values():
            trial, job = alike[0]
            slots = min(trial.parallel or default_parallel(job.run, job.control), trial.episodes)
            useful = filling_episodes(job.control.planning.M)
            width = self.sweep.width(min(fitting_episodes(job.run, job.control), useful) // slots)
            for batch in chunks(alike, width):
                self._attempt(batch, self._play, lambda pair: [pair[0]])

    def _play(self, batch: list[tuple[Trial, compare.Job]]) -> None:
        trial = batch[0][0]
        if jobs := [job for each, job in batch if not self.status.result(each)]:
            compare.evaluate(
                jobs,
                episodes=trial.episodes,
                max_episode_steps=trial.max_episode_steps,
                parallel=trial.parallel,
                change=trial.change,
                in_run=True,
                known=self.base_episodes,
            )

    def _succeeded(self, trial: Trial) -> None:
        if (path := self.sweep.path("failed", trial)).exists() and Failure.is_in(path):
            remove(path)

    def _job(self, trial: Trial) -> compare.Job:
        run, winner = self.status.run(trial), self._winner(trial)
        control, first = control_settings(run, winner.control), EPISODE_SEEDS_APART * trial.seed
        chosen = tuned(trial, winner)

        def on_result(result: Result) -> None:
            asked = {name: chosen.get(name, value) for name, value in trial.control.items()}
            record = dataclasses.replace(trial.record(), control=asked, tuned=chosen)
            dataclasses.replace(result, trial=record).write(self.status.path(trial))
            self.status.stored.cache_clear()
            self._succeeded(trial)
            self.say(f"{trial.file_name}: gain {result.gain.mean:+.2f}")

        def on_episode(episode: Episode, info: Info) -> None:
            if episode.seed == first and not trial.tuning and not control.keeps_base:
                record = Diagnostics.of(run.task.name, first, info, control.describe())
                record.write(run.path / "diagnostics" / Path(trial.file_name).name)

        return compare.Job(run, control, first, on_result, on_episode)
