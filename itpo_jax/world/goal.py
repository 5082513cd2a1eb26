"""The ensemble on a sparse reward: a goal that ends the episode is all that pays."""

import jax.numpy as jnp

from itpo_jax.core.nets import Standardizer
from itpo_jax.core.types import Array
from itpo_jax.world.ensemble import Ensemble


def prize(weights: Ensemble) -> Array:
    """The goal's reward above any other step's. For two values, that is E[x²] / E[x]."""
    above = weights.targets.mean[-1] - weights.coverage.lowest_reward
    return above + jnp.square(weights.targets.std[-1]) / above


def reward(weights: Ensemble, goes_on: Array | float) -> Array:
    """From the chance of the end itself. A regression's small errors would add up to many goals."""
    return weights.coverage.lowest_reward + (1 - goes_on) * prize(weights)


def worth(weights: Ensemble, horizon: float) -> Array:
    """From the value of never arriving to that of arriving now."""
    return prize(weights) - (horizon - 1) * weights.coverage.lowest_reward


def value_scales(weights: Ensemble, horizon: float) -> tuple[Standardizer, Standardizer]:
    """For V's inputs and output. A step's progress is tiny, and quick columns would drown it."""
    states, slowness = weights.coverage.states, weights.coverage.slowness
    half = worth(weights, horizon) / 2
    inputs = Standardizer(states.mean, states.std * slowness.max() / (2 * slowness + 1e-6))
    return inputs, Standardizer(horizon * weights.coverage.lowest_reward + half, half)
