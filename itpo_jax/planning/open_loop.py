"""Holds what the planners share that optimise actions and leave the policy as it is.

They share our model, rollout and critic, so they are not TD-MPC2 or D-MPC themselves. Each keeps
its actions within ±`bound`, and scores all its candidates under the same noise.
"""

import chex
import jax.numpy as jnp

from itpo_jax.core.info import Info
from itpo_jax.core.types import Array, Params
from itpo_jax.planning.rollout import Model, imagine, imagined_return, in_full_precision
from itpo_jax.planning.trust_region import distance


def plan_return(model: Model, params: Params, s: Array, noise: Array, plan: Array) -> Array:
    """Returns the return of an open-loop plan [max(H, 1), A].

    With H = 0, that is the critic's value.
    """
    chex.assert_shape(plan, (max(len(noise), 1), None))
    if not len(noise):
        return model.value(s, plan[0])
    path = imagine(model, params, s, noise, jnp.pad(plan, ((0, 1), (0, 0))), lambda _, a: a)
    return imagined_return(model, path)


def policy_plan(
    model: Model, params: Params, s: Array, noise: Array, bound: float, action_noise: Array
) -> tuple[Array, Array]:
    """Returns the actions of the policy's rollout with `action_noise` added, and their return."""
    model = in_full_precision(model)  # the first of them may be the action that is taken

    def steer(action: Array, offset: Array) -> Array:
        return (action + offset).clip(-bound, bound)

    if not len(noise):
        plan = steer(model.policy(params, s), action_noise)
        return plan, model.value(s, plan[0])
    path = imagine(model, params, s, noise, jnp.pad(action_noise, ((0, 1), (0, 0))), steer)
    return path.actions[:-1], imagined_return(model, path)


def settle(
    action: Array, base_action: Array, value: Array, norm: Array | float
) -> tuple[Array, Info]:
    """Returns the planned action, or the policy's where the plan is not finite."""
    chex.assert_equal_shape([action, base_action])
    finite = jnp.isfinite(value + norm + action.sum())
    action = jnp.where(finite, action, base_action)
    return action, Info(
        value, jnp.float32(norm), distance(action, base_action), jnp.zeros(()), 1 - finite
    )


def ranked(returns: Array) -> Array:
    return jnp.where(jnp.isfinite(returns), returns, -jnp.inf)
