"""A trust region and a behaviour-cloning penalty keep a policy near the base policy."""

import dataclasses

import chex
import jax
import jax.numpy as jnp

from itpo_jax.core.types import Array, Params
from itpo_jax.planning.rollout import Model

MAX_RADIUS = 2.0  # actions lie in [-1, 1], so this radius bounds nothing


def distance(a: Array, b: Array) -> Array:
    """Returns the RMS distance between two vectors."""
    return jnp.sqrt(jnp.square(a - b).mean())


def project(action: Array, base_action: Array, radius: float | Array) -> tuple[Array, Array]:
    """Returns the nearest action in the trust region, and the share of the change that it keeps."""
    chex.assert_equal_shape([action, base_action])
    chex.assert_rank(radius, 0)
    change, limit = action - base_action, jnp.square(jnp.clip(radius, 1e-6, 1e6))
    kept = jnp.sqrt(limit / jnp.maximum(jnp.square(change).mean(), limit)) * (radius > 0)
    return base_action + kept * change, kept


def near_base(
    model: Model, base: Params, *, radius: float | Array, cloning: float | Array
) -> Model:
    """Returns the model in which a policy with any weights stays near the base policy.

    Args:
      model: the policy and the frozen models.
      base: the base policy's weights.
      radius: every action is projected to within this RMS distance of the base policy's.
      cloning: every step pays this times the squared distance from the base policy's action.
    """

    def policy(params: Params, s: Array) -> Array:
        return project(model.policy(params, s), model.policy(base, s), radius)[0]

    def reward(s: Array, a: Array) -> Array:
        base_action = jax.lax.stop_gradient(model.policy(base, s))
        return model.reward(s, a) - cloning * jnp.square(a - base_action).sum()

    return dataclasses.replace(model, policy=policy, reward=reward)
