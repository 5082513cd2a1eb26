"""Finds how the actuators have changed, by an extended Kalman filter through the world model.

The filter always runs, but its estimate is used only while it predicts clearly better than the
unchanged model does. So on an unchanged plant, the controller acts as if it had no filter.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.core.flow import solve
from itpo_jax.core.types import Array
from itpo_jax.world.actuators import Actuators

# Standard deviations of the prior: of an actuator's own gain, of the other gains and the offsets,
# and of the delay.
_OWN, _OTHER, _DELAY = 0.7, 0.15, 0.1
_DRIFT = 5e-4  # the share of the way back to the prior's variance, at each step
_ACTION_NOISE = 0.03  # what even an exact model cannot tell apart
_TAILS = 4  # degrees of freedom, of a Student's t for the misses
_PERSISTENCE = 4  # an inaccurate model makes the same miss for so many more steps
# A CUSUM test of each actuator's squared innovations: their cap, its drift and its threshold.
_CAP, _ALLOWED, _ALARM = 16, 2.5, 10
_PROOF = 15  # the log likelihood ratio at which the estimate is used
_MOST_EVIDENCE = 500
_SMALLEST_CHANGE = 0.07  # of an action, that adds to that ratio
_MODEL_BIAS = 0.6  # of each squared miss, which any fit explains in an inaccurate model
_SPARSITY = 0.2

# From what the plant received [steps, A], newest first, to the misses and their variances.
Miss = Callable[[Array], tuple[Array, Array]]


class Belief(struct.PyTreeNode):
    mean: Array  # [N] the packed `Actuators`
    covariance: Array  # [N, N]
    alarm: Array  # [A] the evidence that an actuator has just changed again
    evidence: Array  # that the plant has changed at all
    changed: Array  # whether that evidence suffices
    actuators: Actuators  # what the controller acts on


def _prior(size: int) -> Array:
    gains = _OTHER**2 + _OWN**2 * jnp.eye(size)
    return Actuators(gains, jnp.full(size, _OTHER**2), jnp.array(_DELAY**2)).pack()


def first_belief(size: int) -> Belief:
    same, zero = Actuators.unchanged(size), jnp.zeros(())
    return Belief(same.pack(), jnp.diag(_prior(size)), jnp.zeros(size), zero, zero > 0, same)


def _sparse(mean: Array, covariance: Array, size: int) -> Actuators:
    """Returns the estimate under a prior that few things change at once.

    This is two rounds of reweighting, as in FOCUSS (Gorodnitsky and Rao, 1997), for each actuator
    alone. The estimate's noise would otherwise disturb the actuators that are sound.
    """

    def shrunk(change: Array, covariance: Array) -> Array:
        kept = change
        for _ in range(2):
            prior = _SPARSITY * jnp.square(kept) + 1e-6
            kept = prior * solve(covariance + jnp.diag(prior), change)
        return kept

    same = Actuators.unchanged(size).pack()
    blocks = covariance[:-1, :-1].reshape(size, size + 1, size, size + 1)
    blocks = (blocks * jnp.eye(size)[:, None, :, None]).sum(2)
    rows = jax.vmap(shrunk)((mean - same)[:-1].reshape(size, -1), blocks)
    return Actuators.unpack(same + jnp.append(rows, shrunk(mean[-1:], covariance[-1:, -1:])), size)


def _widening(slopes: Array, misses: Array) -> Array:
    """Returns a factor for the variances, from the part of the misses that no actuator explains."""
    columns, size = slopes.shape
    action = solve(slopes.T @ slopes + jnp.eye(size), misses @ slopes)
    rest = jnp.square(misses - slopes @ action).sum() + jnp.square(action).sum()
    return jnp.maximum((_TAILS + rest) / (_TAILS + max(columns - size, 0)), 1)


def observe(
    belief: Belief, miss: Miss, commands: Array, known: Array, caution: Array | float
) -> Belief:
    """Returns the belief after one real step. A step that is not finite teaches nothing.

    Args:
      belief: before the step.
      miss: gives the observed columns less the predicted ones.
      commands: [steps + 1, A] newest first: the step's own, those in the state's history, and one
        more.
      known: [steps] False for those from before the episode's start.
      caution: near 0 for an exact model, and 1 for an inaccurate one.
    """
    size, prior = commands.shape[1], _prior(commands.shape[1])

    def received(mean: Array) -> Array:
        each = jax.vmap(Actuators.unpack(mean, size).received)(commands[:-1], commands[1:])
        return known[:, None] * each

    def with_values(actions: Array) -> tuple[Array, tuple[Array, Array]]:
        return -(found := miss(actions))[0], found

    actions = received(belief.mean).clip(-1, 1)
    by_action, (misses, variances) = jax.jacfwd(with_values, has_aux=True)(actions)
    scale = jax.lax.rsqrt(variances + jnp.square(_ACTION_NOISE * by_action).sum((1, 2)))
    misses, unchanged = scale * misses, scale * miss(commands[:-1])[0]
    by_action *= scale[:, None, None]
    slopes, eye = by_action.sum(1), jnp.eye(len(misses))
    with jax.default_matmul_precision("highest"):
        H = jnp.tensordot(by_action, jax.jacfwd(received)(belief.mean))
        PH, wide = belief.covariance @ H.T, _widening(slopes, misses)
        inverse = solve(H @ PH + wide * (1 + _PERSISTENCE * caution) * eye, eye)
        mean = (belief.mean + PH @ (inverse @ misses)).clip(-2, 2)
        covariance = belief.covariance - PH @ inverse @ PH.T
        weighted = inverse @ slopes
        innovations = jnp.square(misses @ weighted) / ((weighted * slopes).sum(0) + 1e-9)
    mean = mean.at[-1].set(mean[-1].clip(0, 1))
    # After an alarm, what was known of that actuator no longer counts.
    alarm = jnp.maximum(belief.alarm + jnp.minimum(innovations, _CAP) - _ALLOWED, 0)
    fires = alarm > _ALARM
    renewed = jnp.append(jnp.repeat(fires, size + 1), fires.any())
    forgotten = (_DRIFT + renewed) * jnp.maximum(
        prior - (covariance * jnp.eye(len(mean))).sum(0), 0
    )
    covariance = (covariance + covariance.T) / 2 + jnp.diag(forgotten)

    gain = jnp.square(unchanged).sum() - jnp.square(misses).sum()
    gain -= jnp.square(_SMALLEST_CHANGE * slopes).sum() / size
    gain = (gain / wide - _MODEL_BIAS * caution * len(misses)) / 2
    # No single step proves a change. A proven one must outlast the steps that do not exercise it.
    most = jnp.where(belief.changed, 2 * _PROOF, _PROOF / 3)
    evidence = (belief.evidence + gain.clip(-_PROOF / 3, most)).clip(0, _MOST_EVIDENCE)
    changed = (evidence > _PROOF) | (belief.changed & (evidence > 0))
    found = optax.tree.where(changed, _sparse(mean, covariance, size), Actuators.unchanged(size))
    new = Belief(mean, covariance, jnp.where(fires, 0, alarm), evidence, changed, found)
    finite = jnp.isfinite(found.pack().sum() + mean.sum() + covariance.sum() + evidence)
    kept: Belief = optax.tree.where(finite, new, belief)
    return kept
