"""Expands grids into a list of trials."""

import dataclasses
import functools
import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from itpo_jax.control.settings import (
    CONTROL,
    DEFAULT_PLANNER,
    DEFAULT_SAMPLER,
    check_control,
    check_values,
    default_planner,
    require_agent,
    unused_by_planner,
    unused_by_sampler,
)
from itpo_jax.core.digests import json_digest
from itpo_jax.core.errors import require, suggestion
from itpo_jax.core.settings import Scalar, check_counts
from itpo_jax.core.tables import Derived
from itpo_jax.envs.changes import Change
from itpo_jax.evaluation.results import TrialOptions, TrialRecord
from itpo_jax.run.settings import TRAINING, concerns
from itpo_jax.training.options import Options

Grid = dict[str, Any]
EPISODE_SEEDS_APART = 1000  # training seed n plays episode seeds from 1000·n

OPTIONS: dict[str, tuple[type, str]] = {
    "name": (str, "what the report calls these trials"),
    "env": (str, "tasks"),
    "dataset": (str, "files, `generated` or `generated-full`; {env} and $VARIABLES are filled in"),
    "preset": (str, "paper, mid, small or smoke (default: small on a CPU, else paper)"),
    "agent": (str, "base agents (default: rebrac)"),
    "steps": (int, "updates for every stage, in place of the preset's"),
    "seed": (int, "training seeds (default: 0)"),
    "episodes": (int, "episodes for each policy of a trial (default: 10)"),
    "max_episode_steps": (int, "a cap on their length"),
    "parallel": (int, "episodes of one trial played side by side"),
    "change": (str, "changes of the plant, as in itpo eval; none is the plant as it was"),
    "tune": (str, "controller settings of which only the best values are reported"),
    "tune_seed": (int, "the training seed that they are chosen on (default: 0)"),
    "tune_episodes": (int, "episodes for each candidate (default: as --episodes)"),
}
KEYS = Derived(
    lambda: OPTIONS | {name: (x.kind, x.rule.doc) for name, x in {**TRAINING, **CONTROL}.items()}
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trial(TrialOptions):
    candidates: tuple["Trial", ...] = ()  # the best of these completes `control`
    tunes: tuple[str, ...] = ()  # the settings in which they differ
    paper_only: bool = False  # every trial of its family has update = "paper"

    @property
    def source(self) -> str | None:
        """Returns the dataset, with its placeholders filled in."""
        if self.dataset is None:
            return None
        source = os.path.expandvars(self.dataset).replace("{env}", self.env)
        require("$" not in source, f"{source} names an environment variable that is not set.")
        return source

    @property
    def parts(self) -> tuple[str, ...]:
        """Returns what its run must have been trained for."""
        return tuple(
            str(self.control[key]) for key in ("sampler", "planner") if key in self.control
        )

    def options(self) -> Options:
        return Options(
            preset=self.preset,
            agent=self.agent,
            steps=self.steps,
            seed=self.seed,
            settings=self.training,
            update="paper" if self.paper_only else "guarded",
        )

    @functools.cached_property
    def data_name(self) -> str:
        env, stem = self.env.removesuffix("-v2"), Path(self.dataset or "").stem
        stem = stem.replace("{env}", "").replace(env, "").replace("-v2", "").strip("-_")
        return _slug(f"{stem}-{env}" if stem else env)

    @property
    def family(self) -> str:
        """Returns a name that is shared by runs which differ only in their seed."""
        changed = (
            [json_digest([self.steps, self.training], 8)] if self.steps or self.training else []
        )
        return "-".join([self.data_name, self.agent, self.preset, *changed])

    @property
    def run_name(self) -> str:
        return f"{self.family}-seed{self.seed}"

    def record(self) -> TrialRecord:
        """Returns what was asked, with no local path."""
        fields = {each.name: getattr(self, each.name) for each in dataclasses.fields(TrialOptions)}
        fields["dataset"] = self.dataset and Path(self.dataset).name
        candidates = [(each.control, each.seed, each.episodes) for each in self.candidates]
        return TrialRecord(**fields, candidates=candidates)

    @functools.cached_property
    def file_name(self) -> str:
        """Returns a name that depends on the trial alone, so that a grid can grow."""
        words = [_slug(self.name)[:40], "tuning" * self.tuning, self.agent, f"seed{self.seed}"]
        asked = {key: value for key, value in vars(self.record()).items() if key != "tuned"}
        if self.change is None:  # so that the files of sweeps with no changes keep their names
            del asked["change"]
        return f"{self.data_name}/{'-'.join(filter(None, words))}-{json_digest(asked, 8)}.json"


def _slug(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]+", "-", text).strip("-")


def _axis(key: str, value: Any) -> list[Any]:
    require(key in KEYS, f"A sweep has no key {key!r}.{suggestion(key, KEYS)}")
    kind, values = KEYS[key][0], value if isinstance(value, list) else [value]
    values = [float(x) if kind is float and type(x) is int else x for x in values]
    require(
        all(type(x) is kind for x in values) and (bool(values) or key == "tune"),
        f"{key} takes one {kind.__name__} or a list of them; got {value!r}.",
    )
    return values


def _points(axes: Mapping[str, list[Any]]) -> Iterator[Grid]:
    return (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))


Items = tuple[tuple[str, Scalar], ...]


@functools.cache
def _training(preset: str, agent: str, steps: int | None, given: Items) -> dict[str, Scalar]:
    """Returns checked settings, less those that this agent does not read.

    Many trials ask the same.
    """
    # Training has no general bfloat16; for a controller, that concerns only the world model.
    read = {k: v for k, v in given if concerns(k, agent) and (k != "precision" or v == "highest")}
    Options(preset=preset, agent=agent, steps=steps, settings=read)
    return read


@functools.cache
def _control(given: Items) -> dict[str, Scalar]:
    """Returns checked settings, less those that this planner, update or sampler does not read."""
    control = check_values({"sampler": DEFAULT_SAMPLER} | dict(given))
    unused = unused_by_planner(control) | unused_by_sampler(str(control["sampler"]))
    return check_control({key: value for key, value in control.items() if key not in unused})


def _trial(point: Grid, **fields: Any) -> Trial:
    def among(keys: Mapping[str, Any]) -> Items:
        return tuple((key, value) for key, value in point.items() if key in keys)

    agent = point.get("agent", "rebrac")
    if default_planner(agent) != DEFAULT_PLANNER:
        point = {"planner": default_planner(agent)} | point
    fields |= {key: value for key, value in among(OPTIONS) if not key.startswith("tune")}
    trial = Trial(
        training=_training(point["preset"], agent, point.get("steps"), among(TRAINING)),
        control=_control(among(CONTROL)),
        **fields,
    )
    if trial.change == "none":
        trial = dataclasses.replace(trial, change=None)
    elif trial.change is not None:
        Change.parse(trial.change)
    require_agent(str(point.get("planner", DEFAULT_PLANNER)), agent)
    check_counts(**{k: getattr(trial, k) for k in ("episodes", "max_episode_steps", "parallel")})
    require(
        0 <= trial.seed < 2_000_000 and trial.episodes <= EPISODE_SEEDS_APART,
        f"A sweep takes seeds from 0 to 1,999,999, and up to {EPISODE_SEEDS_APART} episodes each.",
    )
    return trial


def _expand(grid: Grid) -> Iterator[Trial]:
    axes = {key: _axis(key, value) for key, value in grid.items()}
    require("env" in axes, "Name the tasks: --env=hopper-medium,walker2d-medium, or a sweep file.")
    tuned = {key: axes.pop(key, []) for key in axes.pop("tune", [])}
    for key, values in tuned.items():
        require(
            key in CONTROL.keys() - {"precision"} and bool(values),
            f"tune names {key!r}. It must be a controller setting that the grid gives values for.",
        )
    known: dict[str, tuple[Trial, ...]] = {}  # every reported seed has the same candidates
    for point in _points(axes):
        candidates: tuple[Trial, ...] = ()
        if tuned:
            seed = point.get("tune_seed", 0)
            require(
                seed != point.get("seed", 0),
                f"Seed {seed} would be both tuned and reported on. Change seed or tune_seed.",
            )
            episodes = point.get("tune_episodes", point.get("episodes", 10))
            where = point | {"seed": seed, "episodes": episodes}
            if (key := repr(where)) not in known:
                known[key] = tuple(_trial(where | each, tuning=True) for each in _points(tuned))
                yield from known[key]
            candidates = known[key]
        yield _trial(point, candidates=candidates, tunes=tuple(tuned))


def trials_of(grids: Sequence[Grid], default_preset: str) -> list[Trial]:
    """Returns each trial of the grids once, in the order given."""
    expanded = [trial for grid in grids for trial in _expand({"preset": default_preset} | grid)]
    trials = list({trial.file_name: trial for trial in expanded}.values())
    used = {key for trial in trials for key in (*trial.training, *trial.control)}
    idle = ", ".join(sorted({key for grid in grids for key in grid} - OPTIONS.keys() - used))
    require(not idle, f"No trial's agent, planner, update or sampler reads {idle}. Leave that out.")
    sources: dict[str, Any] = {}
    for trial in expanded:
        source = trial.env.removesuffix("-v2"), trial.dataset
        require(
            sources.setdefault(trial.data_name, source) == source,
            f"Two datasets would share the name {trial.data_name}. Rename one of the files.",
        )
    return _with_paper_only(trials)


def _with_paper_only(trials: list[Trial]) -> list[Trial]:
    guarded = {trial.family for trial in trials if trial.control.get("update") != "paper"}
    marked: dict[str, Trial] = {}
    for trial in trials:  # candidates come before the trials that wait for them
        candidates = tuple(marked[each.file_name] for each in trial.candidates)
        marked[trial.file_name] = dataclasses.replace(
            trial, candidates=candidates, paper_only=trial.family not in guarded
        )
    return list(marked.values())
