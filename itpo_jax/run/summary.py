"""A run's summary.json has each stage's last metrics, and the safety check of each sampler."""

import dataclasses
import enum
from typing import ClassVar, NamedTuple

from itpo_jax.core.settings import Scalar
from itpo_jax.planning.trust_region import MAX_RADIUS
from itpo_jax.store.files import Record
from itpo_jax.store.metrics import Row


class Reason(enum.StrEnum):
    """A safety check ends for one of these reasons. Files store them in lower case."""

    GAINS = enum.auto()
    NO_GAIN = enum.auto()
    TOO_UNCERTAIN = enum.auto()
    REAL_EPISODES = enum.auto()
    # The checks of earlier releases stored these.
    UPDATE_GAINS = enum.auto()
    TOO_FEW_ROWS = enum.auto()
    INACCURATE_MODEL = enum.auto()
    DIVERGES = enum.auto()
    DISAGREEMENT = enum.auto()
    POOR_START = enum.auto()
    POOR_START_MODEST_GAIN = enum.auto()
    POOR_START_INACCURATE_MODEL = enum.auto()
    FAILS_EARLY = enum.auto()
    SLIGHT_GAIN = enum.auto()
    NOT_WORTH_THE_RISK = enum.auto()
    BASE_MAY_SURVIVE = enum.auto()
    OUTDATED = enum.auto()


_POOR_START = "the log covers the base policy's first steps too poorly"
EXPLANATIONS = {
    Reason.GAINS: "it gains in the validation ensemble by more than the model's errors put at risk",
    Reason.TOO_UNCERTAIN: "the model's errors put more at risk than adapting gains",
    Reason.UPDATE_GAINS: "from the base policy's own weights, it gains in the validation ensemble",
    Reason.REAL_EPISODES: (
        "adapting earned a mean of {0.mean:,.1f} in {0.episodes} real episodes, "
        "and the base policy {1.mean:,.1f} in {1.episodes}"
    ),
    Reason.TOO_FEW_ROWS: "too few rows are held out to check the model",
    Reason.INACCURATE_MODEL: "the model predicts held-out rows too poorly",
    Reason.DIVERGES: "episodes in the validation ensemble diverge",
    Reason.NO_GAIN: "adapting brings no clear gain in the validation ensemble",
    Reason.DISAGREEMENT: "adapting leads where the models disagree, beyond what the log shows",
    Reason.POOR_START: "the log covers an episode's first steps too poorly to predict adapting",
    Reason.POOR_START_MODEST_GAIN: f"{_POOR_START} to trust a modest gain",
    Reason.POOR_START_INACCURATE_MODEL: f"{_POOR_START} for so inaccurate a model",
    Reason.FAILS_EARLY: "imagined episodes fail far sooner than the logged ones did",
    Reason.SLIGHT_GAIN: "the imagined gain is too slight for the models to be sure of",
    Reason.NOT_WORTH_THE_RISK: "the base policy fails too seldom for fine-tuning to be worth it",
    Reason.BASE_MAY_SURVIVE: "the base policy may well never fail, and adapting then earns no more",
    Reason.OUTDATED: "the run has no learned value yet. Repeat its training command to add one",
}


class Logged(NamedTuple):
    """This is what the controller that made the log earned there."""

    mean: float  # return
    episodes: int
    steps: float  # of an episode, on average


class MeanReturn(NamedTuple):
    mean: float
    episodes: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class SafetyCheck:
    """A safety check says how far to adapt, and why."""

    reason: Reason
    leash: float = 0.0  # the trust region's radius that is allowed; 0 keeps the base policy
    radius: float | None = None  # of the boldest candidate
    ensemble_error: float | None = None  # beyond the noise, over the spread of the state's change
    gain: float | None = None  # in the validation ensemble, less the risk, in scaled rewards
    settings: dict[str, Scalar] | None = None  # of the controller that it allows
    rests_on: dict[str, str] | None = None  # the digests of all the weights that were read
    real: tuple[MeanReturn, MeanReturn] | None = None  # adapted, then base, in a refined run
    # The checks of earlier releases stored these.
    refused: Reason | None = None  # why not the fine-tuned policy, where it adapts without that
    error: float | None = None  # the sampler's held-out RMSE, over the spread of the state's change
    gain_error: float | None = None  # the gain's standard error
    disagreement: float | None = None  # at the worst stretch of the episodes
    straying: float | None = None  # their distance from the data
    opening: tuple[float, float] | None = None  # the first steps' disagreement: base, adapted
    overfit: float | None = None  # the held-out over the training error

    @property
    def is_outdated(self) -> bool:
        return self.reason is Reason.OUTDATED

    @property
    def fine_tuned_radius(self) -> float:
        """Returns the radius that is allowed to a controller with fine-tuned weights."""
        return 0.0 if self.refused else self.leash

    def describe(self) -> str:
        if self.leash == 0:
            outcome = "keeps the base policy"
        elif self.leash < MAX_RADIUS:
            outcome = f"allows adapting within a trust region of radius {self.leash:.2g}"
        else:
            outcome = "allows adapting with no trust region"
        text = f"The safety check {outcome}: {EXPLANATIONS[self.reason].format(*self.real or ())}."
        if self.refused:
            text += f" It refuses the fine-tuned policy: {EXPLANATIONS[self.refused]}."
        return text


@dataclasses.dataclass(frozen=True, kw_only=True)
class Evidence:
    """This is all that a safety check needs of the log."""

    error: float  # of the validation ensemble, beyond the noise
    disagreement: float  # its members' RMS, measured as the error is
    variety: float  # the RMS distance of the logged actions from the base policy's
    low_reward: float  # the 2nd percentile, scaled
    steps: int  # of an episode
    dithered: bool = True  # each logged action has noise


@dataclasses.dataclass(frozen=True, kw_only=True)
class Summary(Record):
    KIND: ClassVar[str] = "summary"

    stages: dict[str, Row]
    trust: dict[str, SafetyCheck]  # by sampler
    longest_episode: int | None = None  # in the log
    # By the number of steps: the ensemble's held-out error, over the state's change in that time.
    errors: dict[str, float] = dataclasses.field(default_factory=dict)
    base_returns: list[float] = dataclasses.field(default_factory=list)  # of real episodes
    paper_only: list[str] = dataclasses.field(default_factory=list)  # samplers with no check
    evidence: Evidence | None = None
    logged: Logged | None = None

    @property
    def samplers(self) -> list[str]:
        return [*self.trust, *self.paper_only]
