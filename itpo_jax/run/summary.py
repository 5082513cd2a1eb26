"""summary.json: each stage's last metrics, and the verdict on each sampler."""

import dataclasses

from itpo_jax.core.settings import Scalar
from itpo_jax.planning.trust_region import NO_LEASH
from itpo_jax.store.files import Record
from itpo_jax.store.metrics import Row


@dataclasses.dataclass(frozen=True, kw_only=True)
class Verdict:
    """Whether the guard adapts. A measure is None where an earlier one had already decided."""

    leash: float = 0.0  # 0 keeps the base policy
    reason: str = ""
    error: float | None = None  # the sampler's held-out RMSE, over the spread of the state's change
    ensemble_error: float | None = None  # the same of the ensemble's mean
    gain: float | None = None  # of adapting, in episodes played in the judge, in scaled rewards
    gain_error: float | None = None  # its standard error
    disagreement: float | None = None  # the judge's, at the worst stretch of those episodes
    straying: float | None = None  # their distance from the data; 1 is usual in the log
    # Format 1 began without the next three, and with a verdict on the critic's update.
    radius: float | None = None  # the leash that was tried
    settings: dict[str, Scalar] | None = None  # of the controller that was judged
    rests_on: dict[str, str] | None = None  # the digests of its weights, and of the judge's
    opening: tuple[float, float] | None = None  # the first steps' disagreement: base, adapted
    refused: str | None = None  # why not the warm start, where the update adapts without it
    overfit: float | None = None  # only in those first verdicts

    @property
    def of_critic(self) -> bool:
        return self.settings is None

    @property
    def warm_leash(self) -> float:
        """For a controller that begins at the warm start."""
        return 0.0 if self.refused else self.leash

    def describe(self) -> str:
        if self.leash == 0:
            outcome = "keeps the base policy"
        elif self.leash < NO_LEASH:
            outcome = f"adapts on a leash of {self.leash:.2g}"
        else:
            outcome = "adapts freely"
        refusal = f" It refuses the warm start: {self.refused}." if self.refused else ""
        return f"The guard {outcome}: {self.reason}.{refusal}"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Summary(Record):
    stages: dict[str, Row]
    trust: dict[str, Verdict]  # by sampler
    longest_episode: int | None = None  # in the log
    # By the number of steps: the ensemble's held-out error, over the state's change in that time.
    errors: dict[str, float] = dataclasses.field(default_factory=dict)
    base_returns: list[float] = dataclasses.field(default_factory=list)  # of real episodes
    paper_only: list[str] = dataclasses.field(default_factory=list)  # samplers with no verdict

    @property
    def samplers(self) -> list[str]:
        return [*self.trust, *self.paper_only]
