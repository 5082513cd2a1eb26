"""The ensemble on a sparse reward: a goal that ends the episode is all that pays.

States are measured in steps: each column over its usual change in one. A position then counts for
far more than a joint's speed, and a wall is a gap that no logged state is near.
"""

import jax
import jax.numpy as jnp

from itpo_jax.core.nets import Standardizer
from itpo_jax.core.types import Array
from itpo_jax.world.ensemble import Ensemble

_SLOWEST = 100.0  # steps to a column's deviation, for one that changes only between episodes
_PROBES = 128
_REACH = 2.5  # over the distance within which nine in ten logged states have a neighbour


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


def _slowness(weights: Ensemble) -> Array:
    """[S] steps to a deviation. It is 0 for a column that stands still."""
    coverage = weights.coverage
    spread = coverage.kept.std(0) * coverage.states.std
    return jnp.minimum(spread / weights.targets.std[:-1], _SLOWEST)


def value_scales(weights: Ensemble, horizon: float) -> tuple[Standardizer, Standardizer]:
    """For V's inputs and output. A step's progress is tiny, and quick columns would drown it."""
    states, slowness, half = (
        weights.coverage.states,
        _slowness(weights),
        worth(weights, horizon) / 2,
    )
    inputs = Standardizer(states.mean, states.std * slowness.max() / (2 * slowness + 1e-6))
    return inputs, Standardizer(horizon * weights.coverage.lowest_reward + half, half)


def _squares(kept: Array, z: Array) -> Array:
    with jax.default_matmul_precision("highest"):  # the terms nearly cancel
        return jnp.square(kept).sum(1) - 2 * z @ kept.T + jnp.square(z).sum(-1, keepdims=True)


def reach(weights: Ensemble) -> Array:
    """The squared distance from the log beyond which no state is believed."""
    kept = weights.coverage.kept * _slowness(weights)
    others = jnp.where(jnp.eye(_PROBES, len(kept)), jnp.inf, _squares(kept, kept[:_PROBES]))
    return _REACH**2 * jnp.quantile(others.min(1), 0.9)


def gap(weights: Ensemble, logged: Array, s: Array) -> Array:
    """The squared distance from the nearest of some standardised states."""
    slowness = _slowness(weights)
    return _squares(logged * slowness, weights.coverage.states.encode(s) * slowness).min()
