"""The imagined world depends on whether every step pays, or only a goal does."""

import dataclasses

import jax.numpy as jnp

from itpo_jax.core.nets import Standardizer
from itpo_jax.core.types import Array
from itpo_jax.world.ensemble import Ensemble, Prediction

_GAPS = 3.0  # a policy that seeks a reward's errors finds about so many times the members' gap


@dataclasses.dataclass(frozen=True)
class DenseReward:
    """Any step can pay, and the ensemble predicts how much."""

    ensemble: Ensemble
    horizon: float  # 1 / (1 - γ)

    def cost_unit(self) -> Array:
        """Returns the unit of the penalties and of the cost of a failure."""
        return self.ensemble.coverage.reward_std

    def reward(self, prediction: Prediction, survival: Array | float) -> Array:
        """Returns a step's reward, given the probability that the episode goes on after it."""
        if (known := self.ensemble.calibration) is None:
            return prediction.reward
        # Only an accurate model is believed about rewards beyond the log's best.
        beyond = self.cost_unit() * (1 / self.ensemble.caution - 1)
        believed = jnp.minimum(prediction.reward, known.highest_reward + beyond)
        return believed - _GAPS * prediction.reward_gap

    def is_covered(self, s: Array) -> Array:
        """Returns whether the log says enough about this state for a rollout to go on."""
        return self.ensemble.coverage.contains(s)

    def value_scales(self) -> tuple[Standardizer, Standardizer] | None:
        """Returns the scales of V's inputs and output, or None if the log's statistics serve."""
        return None


class SparseReward(DenseReward):
    """Only a goal pays, and it ends the episode."""

    def bonus(self) -> Array:
        """Returns the goal's reward above any other step's. For two values it is E[x²] / E[x]."""
        targets = self.ensemble.targets
        above = targets.mean[-1] - self.ensemble.coverage.lowest_reward
        return above + jnp.square(targets.std[-1]) / above

    def worth(self) -> Array:
        """Returns the value of arriving now, less that of never arriving."""
        return self.bonus() - (self.horizon - 1) * self.ensemble.coverage.lowest_reward

    def cost_unit(self) -> Array:
        return self.worth() / self.horizon

    def reward(self, prediction: Prediction, survival: Array | float) -> Array:
        # A regression's small errors would add up to many goals over an episode.
        return self.ensemble.coverage.lowest_reward + (1 - survival) * self.bonus()

    def is_covered(self, s: Array) -> Array:
        # No row says that a wall is solid, so both ensembles would let a policy walk through it.
        coverage = self.ensemble.coverage
        return coverage.contains(s) & coverage.is_near(coverage.kept, s)

    def value_scales(self) -> tuple[Standardizer, Standardizer]:
        # One step's progress is tiny, and columns that change quickly would drown it.
        coverage, half = self.ensemble.coverage, self.worth() / 2
        states, slowness = coverage.states, coverage.slowness
        inputs = Standardizer(states.mean, states.std * slowness.max() / (2 * slowness + 1e-6))
        return inputs, Standardizer(self.horizon * coverage.lowest_reward + half, half)
