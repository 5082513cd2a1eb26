"""Sorts result files into cells, each of one controller on one dataset over its training seeds."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from itpo_jax.core.errors import require, warn
from itpo_jax.core.grouping import grouped
from itpo_jax.core.settings import Scalar
from itpo_jax.data.dataset import FULL_SIZE
from itpo_jax.evaluation.results import SUPERSEDED, Diagnostics, Failure, Interval, Result, read_any
from itpo_jax.evaluation.statistics import paired_gain
from itpo_jax.reports.result import controller_name, plays_base
from itpo_jax.run.record import RunRecord
from itpo_jax.run.settings import OWN
from itpo_jax.store.metrics import Row, read_metrics
from itpo_jax.world import SAMPLERS

Asked = dict[str, Scalar | None]
_INCIDENTAL = ("parallel", "chunk")  # these change only the rounding


@dataclasses.dataclass(frozen=True, order=True)
class Data:
    source: str
    task: str
    name: str
    fingerprint: str
    verified: bool  # D4RL's own file for this task, by its checksum
    unit: str  # scores or returns
    limit: int = 0  # on an episode's steps, where a table sets it apart from the task's own

    @property
    def label(self) -> str:
        task = self.task.removesuffix("-v2")
        named = self.source in ("file", "d4rl") and self.name not in (self.task, task)
        return f"{task} ({self.kind}{f' {self.name}' * named})"

    @property
    def kind(self) -> str:
        return self._source + f", episodes of {self.limit} steps" * bool(self.limit)

    @property
    def suite(self) -> str:
        """Returns the name of the datasets with which it may be averaged."""
        return self.kind + " AntMaze" * ("antmaze" in self.task)

    @property
    def _source(self) -> str:
        if self.source.startswith("generated") and self.name.endswith(FULL_SIZE):
            return f"{self.source}, full size"
        return "d4rl, unverified" if self.source == "d4rl" and not self.verified else self.source


@dataclasses.dataclass(frozen=True)
class Cell:
    data: Data
    agent: str  # with its preset
    name: str
    varied: Asked  # the settings that tell it from others of its name
    pairs: dict[int, np.ndarray]  # by training seed: [episodes, 2], base then adapted
    results: list[Result]

    @property
    def label(self) -> str:
        return self.label_without()

    def label_without(self, *names: str) -> str:
        shown = (f"{k}={v}" for k, v in self.varied.items() if v is not None and k not in names)
        return ", ".join([self.name, *shown])

    def trains(self, key: str) -> bool:
        """Returns whether a varied setting may give the base policy other weights."""
        training = self.results[0].training
        if "." in key:
            return key.startswith(f"{training.agent_name}.")
        return key in ("steps", "run", "action bounds") or key in training.settings

    @property
    def is_base(self) -> bool:
        return plays_base(self.results[0])

    @property
    def is_diffmpc(self) -> bool:
        names = [self.results[0].settings[key] for key in ("planner", "update", "sampler")]
        return names == ["itpo", "paper", "diffusion"]

    @property
    def best_in_training(self) -> tuple[str, list[float], list[float]] | None:
        """Returns what played during training, and each seed's final and best score, if known."""
        first = self.results[0]
        by_seed = {result.training.seed: result.training.best for result in self.results}
        scores = [x.score for seed in self.pairs if (x := by_seed[seed]) and x.score is not None]
        planner = first.training.best and first.training.best.planner
        if len(scores) < len(self.pairs) or planner not in (None, first.settings["planner"]):
            return None
        final = self.by_seed[:, int(bool(planner))].tolist()
        return self.label if planner else "base", final, scores

    def number(self, key: str) -> float:
        """Returns a varied setting's value."""
        return float(self.varied[key] or 0)

    @property
    def by_seed(self) -> np.ndarray:
        """Returns the mean base and adapted score of each training seed, as [seeds, 2]."""
        return np.array([each.mean(0) for each in self.pairs.values()])

    @property
    def gain(self) -> Interval:
        """Returns the gain over the training seeds, or over the episodes of a single seed."""
        pairs = self.by_seed if len(self.pairs) > 1 else next(iter(self.pairs.values()))
        gain = paired_gain(pairs[:, 0], pairs[:, 1])
        return dataclasses.replace(gain, low=None, high=None) if self.imagined else gain

    @property
    def imagined(self) -> bool:
        return self.results[0].imagined

    @property
    def over(self) -> str:
        """Returns what the gain's interval is over."""
        if self.imagined:
            return "none: imagined"
        if len(self.pairs) > 1:
            return f"{len(self.pairs)} seeds"
        (pairs,) = self.pairs.values()
        return f"{len(pairs)} episodes of 1 seed" if len(pairs) > 1 else "none: 1 episode"

    @property
    def kept(self) -> int:
        """Returns the number of seeds on which the safety check kept the base policy."""
        return len({r.training.seed for r in self.results if r.settings["leash"] == 0})

    @property
    def ms_per_step(self) -> tuple[float, float]:
        """Returns the ms per step of the base policy and of the adapted one."""
        times = [[r.base.ms_per_step, r.adapted.ms_per_step] for r in self.results]
        base, adapted = np.median(times, 0).tolist()
        return base, adapted


@dataclasses.dataclass(frozen=True)
class Logged:
    """These are the last metrics of a finished sampler or reward model."""

    data: Data
    stage: str
    seed: int
    settings: dict[str, Scalar]  # the stage's
    row: Row


@dataclasses.dataclass(frozen=True)
class Study:
    cells: list[Cell]
    curves: dict[str, dict[str, list[Row]]]  # run -> stage -> its metrics
    diagnostics: list[tuple[str, Diagnostics]]  # a run's name, and one of its episodes
    failures: list[Failure]
    logged: list[Logged]


def _group(result: Result) -> tuple[Data, str, str]:
    """Returns a result's data, agent and name."""
    dataset, training = result.dataset, result.training
    own_file = dataset.name.removesuffix("-v2") == result.task.removesuffix("-v2")
    verified = result.source == "d4rl" and dataset.checksum == "verified" and own_file
    source, verified = (
        result.source + ", imagined" * result.imagined,
        verified and not result.imagined,
    )
    data = Data(source, result.task, dataset.name, dataset.fingerprint, verified, result.gain.of)
    name = (result.trial and result.trial.name) or controller_name(result)
    agent = " ".join(filter(None, [training.agent_name, (training.policy or "")[:8]]))
    return data, f"{agent} ({training.preset})", name


def _asked(result: Result) -> Asked:
    """Returns all else that was asked for."""
    asked: Asked
    if trial := result.trial:
        asked = {**trial.training, **trial.control, "steps": trial.steps}
        asked |= {f"tuned {name}": value for name, value in trial.tuned.items()}
    else:
        asked = {**result.training.settings, **result.settings}
        if (trust := result.trust) and asked["update"] == "guarded":
            if asked["leash"] in (trust.leash, trust.radius):
                asked["leash"] = None  # the safety check's, which differs from seed to seed
            if trust.refused and asked["verdict"]:
                asked["warm_start"] = not asked["critic"]  # and so does its choice of a start
    asked["critic"] = result.settings["critic"]
    environment, bounds = result.environment, result.training.action_bounds
    asked |= {"max_episode_steps": environment.max_episode_steps, "environment": environment.id}
    asked["change"] = environment.change
    asked |= {f"environment {name}": str(value) for name, value in environment.kwargs.items()}
    asked["action bounds"] = str(bounds) if bounds else None
    return {name: value for name, value in asked.items() if name not in _INCIDENTAL}


def _pairs(results: Iterable[Result]) -> dict[int, np.ndarray]:
    """Returns the paired episodes of each seed. One that several files hold counts once."""
    found: dict[int, dict[int, np.ndarray]] = {}
    for result in results:
        episodes = found.setdefault(result.training.seed, {})
        episodes |= dict(zip(result.episode_seeds, result.pairs, strict=True))
    return {seed: np.array([*found[seed].values()]) for seed in sorted(found)}


def _same_run(one: Result, other: Result) -> bool:
    """Returns whether two results of one training seed can be of the same weights."""
    ours, theirs = one.training.weights, other.training.weights
    if ours is not None and theirs is not None:
        return all(theirs.get(stage, digest) == digest for stage, digest in ours.items())
    # With no digest, only equal episodes show that two users' policies are one.
    own = one.training.agent_name == OWN
    played = dict(zip(one.episode_seeds, one.base.returns, strict=True))
    both = zip(other.episode_seeds, other.base.returns, strict=True)
    return not own or {played[seed] == value for seed, value in both if seed in played} == {True}


def _tell_runs_apart(members: Sequence[tuple[Asked, Result]]) -> None:
    """Numbers the runs where one seed was trained more than once, with other weights."""
    kinds = grouped(members, lambda pair: (pair[1].training.seed, frozenset(pair[0].items())))
    for alike in kinds.values():
        firsts: list[Result] = []
        for asked, result in alike:
            number = next((i for i, x in enumerate(firsts) if _same_run(x, result)), len(firsts))
            if number == len(firsts):
                firsts.append(result)
            asked["run"] = number + 1 if number else None


def _share_bounds(members: Sequence[tuple[Asked, Result]]) -> None:
    """Results from before the bounds were recorded go with those that have the only known ones."""
    if len({asked["action bounds"] for asked, _ in members} - {None}) <= 1:
        for asked, _ in members:
            del asked["action bounds"]


def cells_of(results: Sequence[Result]) -> list[Cell]:
    """Returns the cells.

    Results that differ in any setting are never pooled, and labels say how.
    """
    groups = grouped(((_asked(each), each) for each in results), lambda pair: _group(pair[1]))
    differing: dict[str, set[str]] = {}
    for (_, _, name), members in groups.items():
        _share_bounds(members)
        _tell_runs_apart(members)
        keys = {key for asked, _ in members for key in asked}
        differing.setdefault(name, set()).update(
            key for key in keys if len({asked.get(key) for asked, _ in members}) > 1
        )
    cells = []
    for (data, agent, name), members in sorted(groups.items(), key=lambda item: item[0]):
        order = sorted(differing[name])
        alike: dict[tuple[Scalar | None, ...], list[Result]] = {}
        for asked, result in members:
            alike.setdefault(tuple(map(asked.get, order)), []).append(result)
        for values in sorted(alike, key=lambda values: [(v is not None, v) for v in values]):
            varied = dict(zip(order, values, strict=True))
            cells.append(Cell(data, agent, name, varied, _pairs(alike[values]), alike[values]))
    return cells


def _current(folder: Path) -> list[Path]:
    files = folder.rglob("*.json")
    return [file for file in files if SUPERSEDED not in file.relative_to(folder).parts]


def _logged(
    run: RunRecord, curves: dict[str, list[Row]], cells: Sequence[Cell]
) -> Iterator[Logged]:
    matching = (cell.data for cell in cells if cell.data.fingerprint == run.fingerprint)
    data = min(matching, key=lambda data: (data.task != run.task.name, data))
    for stage, rows in curves.items():
        own = {k: v for k, v in sorted(run.settings.items()) if k.startswith(f"{stage}.")}
        if rows and rows[-1]["step"] == own.get(f"{stage}.steps") and "held_out_rmse" in rows[-1]:
            yield Logged(data, stage, run.seed, own, rows[-1])


def load_study(paths: Sequence[Path]) -> Study:
    """Loads a study from files, and from all that is under folders."""
    for path in paths:
        require(
            path.exists(), f"There is no {path}. Name result files, or a sweep's or run's folder."
        )
    files = sorted(
        {file for path in paths for file in (_current(path) if path.is_dir() else [path])}
    )
    read = {file: read_any(file) for file in files if not file.name.startswith(".")}
    results = [
        each
        for r in read.values()
        if isinstance(r, Result) and not (r.trial and r.trial.tuning)
        for each in r.each_controller()
    ]
    require(bool(results), "There are no results there. Run itpo sweep or itpo_eval first.")
    failures = [each for each in read.values() if isinstance(each, Failure)]
    if failures:
        warn(f"{len(failures)} trials failed and are missing from the tables.")
    stages = (*SAMPLERS, "reward", *sorted({result.training.agent_name for result in results}))
    reported = {result.dataset.fingerprint for result in results}
    runs = {file.parent: RunRecord.read(file) for file in files if file.name == "run.json"}
    other = {folder for folder, run in runs.items() if run.fingerprint not in reported}
    cells = cells_of(results)
    curves = {run: {x: read_metrics(run / x) for x in stages} for run in runs if run not in other}
    return Study(
        cells=cells,
        curves={str(run): own for run, own in curves.items()},
        logged=[each for run, own in curves.items() for each in _logged(runs[run], own, cells)],
        diagnostics=[
            (f.parent.parent.name, r)
            for f, r in read.items()
            if isinstance(r, Diagnostics) and f.parents[1] not in other
        ],
        failures=failures,
    )
