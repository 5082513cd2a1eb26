"""Makes a planner keep to limits: by a cost in its rollouts, and by correcting its action."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from itpo_jax.core.types import Array, Params
from itpo_jax.planning.rollout import Model, noise_shape_of, outcome

Margins = Callable[[Array, Array, Array], Array]  # (s, a, s') -> [L], allowed where at least 0
Forecast = Callable[[Array], tuple[Array, Array]]  # a -> the mean of s', and its error

KEPT_ERRORS = 3.0  # the distance kept from a limit, in the model's expected errors
_ROUNDS, _EXACT_ROUNDS = 3, 12
_BEYOND = 1e-4  # of the action's range, so that rounding leaves it on the allowed side


def safe_margins(margins: Margins, s: Array, a: Array, next_s: Array, error: Array) -> Array:
    """Returns the margins, less what an `error` in each column of `next_s` takes from them."""
    slopes = jax.jacrev(margins, 2)(s, a, next_s)
    doubt = jnp.sqrt(jnp.square(slopes * error).sum(1) + 1e-30)
    return margins(s, a, next_s) - jax.lax.stop_gradient(doubt)


def _towards(margins: Callable[[Array], Array], a: Array, box: Any, rounds: int) -> Array:
    """Projects the action, in turn, on the linearised limit that it is farthest beyond."""
    low, high = box

    def project(a: Array, _: None) -> tuple[Array, None]:
        slopes, values = jax.jacrev(lambda a: (margins(a),) * 2, has_aux=True)(a)
        slopes *= jnp.where(slopes > 0, a < high, a > low)  # an action at its bound cannot help
        norms = jnp.sqrt(jnp.square(slopes).sum(1))
        gaps = jnp.where((values < 0) & (norms > 0), _BEYOND - values / norms, 0)
        chosen = (gaps == gaps.max()) & (gaps > 0)
        steps = jnp.where(chosen[:, None], (gaps / norms)[:, None] * slopes, 0)
        moved = (a + steps.sum(0) / jnp.maximum(chosen.sum(), 1)).clip(low, high)
        return jnp.where(jnp.isfinite(moved).all(), moved, a), None

    return jnp.asarray(jax.lax.scan(project, a, length=rounds)[0])


def corrected(margins: Margins, forecast: Forecast, s: Array, a: Array, box: Any) -> Array:
    """Returns an action near `a`, within the box, for which the next step keeps to the limits.

    The limits that read only the state and the action come last, since they can be kept exactly.
    """

    def predicted(a: Array) -> Array:
        next_s, error = forecast(a)
        return safe_margins(margins, s, a, next_s, KEPT_ERRORS * error)

    def certain(a: Array) -> Array:
        unknown = jnp.isnan(margins(s, a, jnp.nan * s))
        return jnp.where(unknown, 1, margins(s, a, s))

    return _towards(certain, _towards(predicted, a, box, _ROUNDS), box, _EXACT_ROUNDS)


def rate_limited(model: Model, largest: Array, example: Array) -> Model:
    """Returns the model on states that end in the last action, from which the next moves little.

    Args:
      model: on plain states.
      largest: [A] each action's largest change in a step.
      example: a plain state.
    """
    size = len(example)

    def limited(s: Array, a: Array) -> Array:
        return a.clip(s[size:] - largest, s[size:] + largest)

    def policy(params: Params, s: Array) -> Array:
        return limited(s, model.policy(params, s[:size]))

    def dynamics(s: Array, a: Array, noise: Array) -> tuple[Array, Array]:
        next_s, earned = outcome(model, s[:size], a := limited(s, a), noise)
        return jnp.concatenate([next_s, a]), earned

    survival = model.survival
    return dataclasses.replace(
        model,
        policy=policy,
        dynamics=dynamics,
        reward=lambda s, a: model.reward(s[:size], limited(s, a)),
        value=lambda s, a: model.value(s[:size], a),
        noise_shape=noise_shape_of(model, example),
        survival=survival and (lambda s, a, next_s: survival(s[:size], a, next_s[:size])),
        leap=None,
    )
