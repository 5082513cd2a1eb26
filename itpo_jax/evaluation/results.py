"""Defines what evaluations store: results, diagnostics, failures and finished episodes."""

import dataclasses
import json
from pathlib import Path
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from itpo_jax.control.settings import ControlSettings
from itpo_jax.core.errors import ItpoError
from itpo_jax.core.info import Info
from itpo_jax.core.migrate import RETIRED_SETTINGS
from itpo_jax.core.settings import Scalar
from itpo_jax.data.dataset import Origin
from itpo_jax.run.summary import Logged, SafetyCheck
from itpo_jax.store.files import Record

SUPERSEDED = "superseded"  # a sweep's folder for results whose inputs have changed since
Unit: TypeAlias = Literal["scores", "returns"]
# A result has these keys whatever its planner and sampler, so programs may count on them.
_UNREAD: dict[str, Scalar] = {
    **{"E": 1, "eta": 0.01, "spread": 0.1, "temperature": 0.5, "K": 10, "ancestral": False},
    **{"leash": 2.0, "anchor": 0.0, **RETIRED_SETTINGS},
}


def stored_settings(control: ControlSettings) -> dict[str, Scalar]:
    flat = control.flat()
    return flat | {name: value for name, value in _UNREAD.items() if name not in flat}


@dataclasses.dataclass(frozen=True, kw_only=True)
class DataRecord(Origin):
    fingerprint: str


@dataclasses.dataclass(frozen=True, kw_only=True)
class Environment:
    id: str | None
    kwargs: dict[str, Any]
    max_episode_steps: int
    change: str | None = None  # of the plant


@dataclasses.dataclass(frozen=True, kw_only=True)
class BestInTraining:
    """This is the best of the evaluations that an agent had as it trained."""

    planner: str | None  # its own, by which it acted
    step: int
    mean_return: float
    score: float | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Training:
    agent_name: str
    preset: str
    seed: int
    settings: dict[str, Scalar]
    # A result may not say the next three.
    policy: str | None = None  # the digest of a user's own
    weights: dict[str, str] | None = None  # the digest of each stage that the controller read
    action_bounds: tuple[tuple[float, ...], tuple[float, ...]] | None = None
    real_steps: int = 0  # spent on refining the run
    best: BestInTraining | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Played:
    """These are one policy's episodes."""

    returns: list[float]
    scores: list[float] | None  # None without reference returns
    lengths: list[int]
    successes: list[bool] | None  # None unless the task reports them
    ms_per_step: float
    skipped_updates: int
    broken: list[int] | None = None  # each episode's steps beyond a limit, if there are limits

    def values(self, unit: Unit) -> list[float]:
        return self.returns if unit == "returns" else self.scores or []


@dataclasses.dataclass(frozen=True, kw_only=True)
class Interval:
    """This is a mean with its 95% interval. A single value has no interval."""

    mean: float
    low: float | None = None
    high: float | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Gain(Interval):
    of: Unit
    interval: str = "95%, over paired episodes"


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrialOptions:
    """This is what a sweep asks of one controller on one trained run."""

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
    change: str | None = None
    training: dict[str, Scalar]
    control: dict[str, Scalar]
    tuning: bool = False  # a candidate, played only to choose among settings


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrialRecord(TrialOptions):
    """This records a trial. Its dataset is only the file's name."""

    candidates: list[tuple[dict[str, Scalar], int, int]]  # each one's control, seed and episodes
    tuned: dict[str, Scalar] = dataclasses.field(default_factory=dict)  # the winner's values


@dataclasses.dataclass(frozen=True, kw_only=True)
class Heading:
    """A heading is all that is known of a result before its first episode."""

    task: str
    source: str
    dataset: DataRecord
    environment: Environment
    training: Training
    settings: dict[str, Scalar]  # the controller's, and `parallel`
    trust: SafetyCheck | None  # None in a run for Algorithm 1 alone
    versions: dict[str, str]
    episode_seeds: list[int]
    has_objective: bool = False
    logged: Logged | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reach:
    """This says how far imagined episodes went from the data.

    In both measures, 1 is typical of it.
    """

    distance: float  # of their states from the logged ones
    disagreement: float  # of the validation ensemble, over their worst stretch


@dataclasses.dataclass(frozen=True, kw_only=True)
class Result(Heading, Record):
    KIND: ClassVar[str] = "result"

    base: Played
    adapted: Played
    gain: Gain
    trial: TrialRecord | None = None
    imagined: bool = False  # an estimate from the validation ensemble: no episode was real
    reach: dict[str, Reach] | None = None  # of each side, if imagined
    # Algorithm 1 on the same episodes. Where it was due and was not played, the last says why.
    paper: Played | None = None
    paper_gain: Gain | None = None
    paper_settings: dict[str, Scalar] | None = None
    paper_skipped: str | None = None

    def each_controller(self) -> list["Result"]:
        """Returns one result for each controller that was played, with it as `adapted`."""
        if not (self.paper and self.paper_gain and self.paper_settings) or (
            self.paper_settings == self.settings
        ):
            return [self]
        paper = dataclasses.replace(
            self,
            adapted=self.paper,
            gain=self.paper_gain,
            settings=self.paper_settings,
            reach=self.reach and self.reach | {"adapted": self.reach["paper"]},
        )
        return [paper, self]

    @property
    def pairs(self) -> np.ndarray:
        """Returns [episodes, 2] scores, base and then adapted, in the gain's unit."""
        return np.array([side.values(self.gain.of) for side in (self.base, self.adapted)]).T

    def __post_init__(self) -> None:
        sides = filter(None, (self.base, self.adapted, self.paper))
        counts = {len(side.values(self.gain.of)) for side in sides}
        if counts != {len(self.episode_seeds)} or not self.episode_seeds:
            raise ValueError("its episodes do not match their seeds")
        if missing := {"sampler", "planner", "update", "leash"} - self.settings.keys():
            raise ValueError(f"its settings lack {', '.join(sorted(missing))}")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Diagnostics(Record):
    """These are one episode's `Info`, as a list for each field, with None where not finite."""

    task: str
    episode_seed: int
    diagnostics: dict[str, list[float | None]]
    controller: str | None = None

    @classmethod
    def of(cls, task: str, seed: int, info: Info, controller: str | None = None) -> "Diagnostics":
        steps = {
            field.name: [float(x) if np.isfinite(x) else None for x in getattr(info, field.name)]
            for field in dataclasses.fields(info)
            if np.ndim(getattr(info, field.name)) == 1
        }
        return cls(task=task, episode_seed=seed, diagnostics=steps, controller=controller)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Failure(Record):
    error: str
    trace: str
    trial: TrialRecord


@dataclasses.dataclass
class Episode:
    seed: int
    total_reward: float = 0.0
    steps: int = 0
    success: bool | None = None  # at any step; None where the task does not say
    seconds: float = 0.0  # its share of the controller's time
    skipped_updates: int = 0
    broken: int | None = None  # steps beyond a limit; None where there are no limits


@dataclasses.dataclass(frozen=True)
class Journal(Record):
    """A journal holds the episodes that an evaluation has finished so far."""

    episodes: list[Episode]


def read_any(path: Path) -> Result | Diagnostics | Failure | None:
    """Returns whichever of these the file holds, or None for any other JSON."""
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise ItpoError(f"{path} is not valid JSON. Restore it, or remove it.") from error
    keys = content if isinstance(content, dict) else {}
    if "gain" in keys:
        return Result.read(path)
    if "diagnostics" in keys:
        return Diagnostics.read(path)
    return Failure.read(path) if "trace" in keys else None
