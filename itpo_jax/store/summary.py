"""summary.json: each stage's last metrics, and the verdict on each sampler."""

import dataclasses

from itpo_jax.planning.guard import NO_LEASH
from itpo_jax.store.files import Record
from itpo_jax.store.metrics import Row


@dataclasses.dataclass(frozen=True, kw_only=True)
class Verdict:
    """How far the guard adapts. A measure is None where an earlier one had already decided."""

    leash: float = 0.0
    reason: str = ""
    error: float | None = None  # typical held-out error, over the spread of the state's change
    overfit: float | None = None  # that error, over the one on training rows beside them
    gain: float | None = None  # of adapting, evaluated in the model, in scaled rewards
    gain_error: float | None = None  # its standard error
    straying: float | None = None  # those episodes' distance from the data, over held-out states'
    # The digests of the weights that were judged. Format 1 began without them.
    rests_on: dict[str, str] | None = None

    def describe(self) -> str:
        if self.leash == 0:
            outcome = "keeps the base policy (--leash overrides this)"
        elif self.leash < NO_LEASH:
            outcome = f"adapts on a short leash of {self.leash:g}"
        else:
            outcome = "adapts freely"
        return f"The guard {outcome}: {self.reason}."


@dataclasses.dataclass(frozen=True, kw_only=True)
class Summary(Record):
    stages: dict[str, Row]
    trust: dict[str, Verdict]  # by sampler
