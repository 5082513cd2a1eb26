"""From grids, in a TOML file or in flags, to a list of trials."""

import dataclasses
import hashlib
import itertools
import json
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from itpo_jax.errors import ItpoError, require, suggestion
from itpo_jax.runs.control_settings import ControlSettings, check_control, unused_by
from itpo_jax.runs.evaluation import check_counts
from itpo_jax.runs.presets import Settings, concerns
from itpo_jax.runs.training import check_options
from itpo_jax.settings import override, walk

Grid = dict[str, Any]
EPISODE_SEEDS_APART = 1000  # training seed n plays episode seeds from 1000·n

OPTIONS: dict[str, tuple[type, str]] = {
    "name": (str, "what the report calls these trials"),
    "env": (str, "tasks"),
    "dataset": (str, "files or `generated`; {env} and $VARIABLES are filled in"),
    "preset": (str, "paper, small or smoke (default: small on a CPU, else paper)"),
    "agent": (str, "base agents (default: rebrac)"),
    "steps": (int, "updates for every stage, in place of the preset's"),
    "seed": (int, "training seeds (default: 0)"),
    "episodes": (int, "episodes for each policy of a trial (default: 10)"),
    "max_episode_steps": (int, "a cap on their length"),
    "parallel": (int, "episodes of one trial played side by side"),
    "tune": (str, "controller settings of which only the best values are reported"),
    "tune_seed": (int, "the training seed that they are chosen on (default: 0)"),
    "tune_episodes": (int, "episodes for each candidate (default: as --episodes)"),
}
_CONTROL = {name: (field.type, field.metadata["doc"]) for name, field, _ in walk(ControlSettings())}
_TRAINING = {name: (field.type, field.metadata["doc"]) for name, field, _ in walk(Settings())}
KEYS: dict[str, tuple[Any, str]] = OPTIONS | _TRAINING | _CONTROL


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trial:
    """One controller on one trained run."""

    name: str = ""
    env: str
    dataset: str | None = None
    preset: str
    agent: str = "rebrac"
    steps: int | None = None
    seed: int = 0
    episodes: int = 10
    max_episode_steps: int | None = None
    parallel: int | None = None
    training: dict[str, Any]
    control: dict[str, Any]
    tuning: bool = False  # a candidate, played only to choose among settings
    candidates: tuple["Trial", ...] = ()  # the best of these completes `control`

    @property
    def data_name(self) -> str:
        env, stem = self.env.removesuffix("-v2"), Path(self.dataset or "").stem
        stem = stem.replace("{env}", "").replace(env, "").replace("-v2", "").strip("-_")
        return _slug(f"{stem}-{env}" if stem else env)

    @property
    def family(self) -> str:
        """Runs that differ only in their seed."""
        changed = [_digest([self.steps, self.training])] if self.steps or self.training else []
        return "-".join([self.data_name, self.agent, self.preset, *changed])

    @property
    def run_name(self) -> str:
        return f"{self.family}-seed{self.seed}"

    def record(self) -> dict[str, Any]:
        """What was asked, as JSON, with no path of this machine."""
        fields = dataclasses.asdict(self) | {"dataset": self.dataset and Path(self.dataset).name}
        fields["candidates"] = [[c.control, c.seed, c.episodes] for c in self.candidates]
        return fields

    @property
    def file_name(self) -> str:
        """It depends on nothing but the trial, so a grid can grow and keep its results."""
        words = [_slug(self.name)[:40], "tuning" * self.tuning, self.agent, f"seed{self.seed}"]
        return f"{self.data_name}/{'-'.join(filter(None, words))}-{_digest(self.record())}.json"


def _slug(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]+", "-", text).strip("-")


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:8]


def _flat(table: Mapping[str, Any], prefix: str = "") -> Grid:
    found: Grid = {}
    for key, value in table.items():
        found |= (
            _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return found


def read_grids(path: Path) -> list[Grid]:
    """Each [[grid]] of a file over the file's top-level keys; those alone if it has none."""
    require(path.is_file(), f"There is no sweep file {path}.")
    try:
        shared = tomllib.loads(path.read_text())
    except ValueError as error:
        raise ItpoError(f"{path} is not valid TOML: {error}.") from error
    grids = shared.pop("grid", [{}])
    require(
        isinstance(grids, list) and all(isinstance(grid, dict) for grid in grids),
        f"In {path}, start each grid with [[grid]], in double brackets.",
    )
    return [_flat(shared) | _flat(grid) for grid in grids]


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


def _trial(point: Grid, **fields: Any) -> Trial:
    """Leaves out the settings that this agent, planner or sampler does not read."""
    agent = point.get("agent", "rebrac")
    control = {"sampler": "meanflow"} | {k: v for k, v in point.items() if k in _CONTROL}
    unused = unused_by(override(ControlSettings(), control))
    unused |= {"K", "ancestral"} if control["sampler"] == "meanflow" else set()
    trial = Trial(
        **{k: v for k, v in point.items() if k in OPTIONS and not k.startswith("tune")},
        training={
            k: v
            for k, v in point.items()
            if k in _TRAINING.keys() - _CONTROL and concerns(k, agent)
        },
        control={k: v for k, v in control.items() if k not in unused},
        **fields,
    )
    if control.get("precision") == "highest":
        trial.training["precision"] = "highest"
    check_options(trial.preset, agent, ["meanflow"], trial.steps, trial.seed, trial.training)
    check_control(trial.control)
    check_counts(**{k: getattr(trial, k) for k in ("episodes", "max_episode_steps", "parallel")})
    require(
        (trial.seed + 1) * EPISODE_SEEDS_APART < 2**31 and trial.episodes <= EPISODE_SEEDS_APART,
        f"A sweep takes seeds below 2,000,000, and at most {EPISODE_SEEDS_APART} episodes each.",
    )
    return trial


def _expand(grid: Grid) -> Iterator[Trial]:
    axes = {key: _axis(key, value) for key, value in grid.items()}
    require("env" in axes, "Name the tasks: --env=hopper-medium,walker2d-medium, or a sweep file.")
    tuned = {key: axes.pop(key, []) for key in axes.pop("tune", [])}
    for key, values in tuned.items():
        require(
            key in _CONTROL.keys() - {"precision"} and bool(values),
            f"tune names {key!r}. It must be a controller setting that the grid gives values for.",
        )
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
            candidates = tuple(_trial(where | each, tuning=True) for each in _points(tuned))
        yield from candidates
        yield _trial(point, candidates=candidates)


def trials_of(grids: Sequence[Grid], default_preset: str) -> list[Trial]:
    """Each once, in the order given."""
    expanded = (trial for grid in grids for trial in _expand({"preset": default_preset} | grid))
    trials = list({trial.file_name: trial for trial in expanded}.values())
    used = {key for trial in trials for key in (*trial.training, *trial.control)}
    idle = ", ".join(sorted({key for grid in grids for key in grid} - OPTIONS.keys() - used))
    require(not idle, f"No trial's agent, planner, update or sampler reads {idle}. Leave that out.")
    sources: dict[str, Any] = {}
    for trial in trials:
        source = trial.env.removesuffix("-v2"), trial.dataset
        require(
            sources.setdefault(trial.data_name, source) == source,
            f"Two datasets would share the name {trial.data_name}. Rename one of the files.",
        )
    return trials
