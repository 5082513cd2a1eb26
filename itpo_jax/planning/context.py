"""Conditions a policy on its context: what the actuators can do now, and what is wanted now.

A policy asks for the action that the plant should receive. Whatever only remaps the actuators is
undone afterwards, so all that the policy needs to know of them is the range that they still reach.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct

from itpo_jax.core.kernels import silu
from itpo_jax.core.nets import MLP, Standardizer, run
from itpo_jax.core.types import Array, Key, Params
from itpo_jax.planning.rollout import Model

_WIDTH, _DEPTH = 64, 2
_WIDENING = 2.0  # of the trust region, in its widest radii, for a dead actuator
_WEAKEST, _LARGEST_OFFSET = 0.5, 0.3  # of all actuators at once; a single one can be dead


class Context(struct.PyTreeNode):
    low: Array  # [A] the lowest action that the plant can receive
    high: Array  # [A]
    goal: Array | None  # [G] in [-1, 1]; None for no goal, since a checkpoint takes no empty array
    share: Array  # of the widest trust region, on an unchanged plant

    @classmethod
    def unchanged(cls, actions: int, goal: Array, share: Array | float = 1.0) -> "Context":
        high, share = jnp.ones(actions), jnp.asarray(share, jnp.float32)
        return cls(-high, high, goal if len(goal) else None, share)

    @property
    def widening(self) -> Array:
        """Returns what the trust region gains for the range that the worst actuator has lost.

        The base policy was made for the plant as it was, so it counts for less the more is lost.
        """
        return _WIDENING * jnp.maximum(1 + self.low, 1 - self.high).max(-1)

    def features(self) -> Array:
        """Returns what the networks read. It is 0 for an unchanged plant in the widest region."""
        plant = [1 + self.low, 1 - self.high, 1 - self.share[..., None]]
        return 2 * jnp.concatenate(plant if self.goal is None else [*plant, self.goal], -1)


def draw_context(key: Key, actions: int, goals: int, changed: float, narrow: float) -> Context:
    """Draws a context to train in. With probability `changed`, its actuators have changed.

    Then either one is weak, down to dead, or all are somewhat weak, and they may be offset too.
    With probability `narrow`, its trust region is not the widest.
    """
    # One draw, since each takes long to compile.
    uniform = jax.random.uniform(key, (7 + 2 * actions + goals,))
    choices, losses, offsets, goal = jnp.split(uniform, [7, 7 + actions, 7 + 2 * actions])
    is_changed, alone, which, has_offset, is_narrow, loss, share = choices
    one = jnp.square(loss) * (jnp.arange(actions) == jnp.floor(which * actions))
    every = (1 - _WEAKEST) * loss * (1 + losses) / 2
    gain = 1 - (is_changed < changed) * jnp.where(alone < 0.5, one, every)
    offset = (is_changed < changed) * (has_offset < 0.3) * _LARGEST_OFFSET * (2 * offsets - 1)
    goal = (2.2 * goal - 1.1).clip(-1, 1)  # some lie at the bounds
    context = Context.unchanged(actions, goal, jnp.where(is_narrow < narrow, share, 1))
    return context.replace(low=jnp.maximum(offset - gain, -1), high=jnp.minimum(offset + gain, 1))


class Conditioned(struct.PyTreeNode):
    """These are a policy's own weights, and those of a network that adds to its action."""

    own: Params
    head: Params


def _head(actions: int) -> MLP:
    return MLP(actions, _WIDTH, _DEPTH, silu, output_bound=1e-3)


def with_head(key: Key, own: Params, state: Array, context: Context) -> Conditioned:
    inputs = jnp.concatenate([state, context.features()])
    return Conditioned(own, _head(len(context.low)).init(key, inputs))


def in_context(model: Model, context: Context, states: Standardizer, moves: Any) -> Model:
    """Returns the model in which actions are limited to their range, and the policy knows it.

    Its policy also takes weights with no head, as the base policy's are.

    Args:
      model: of the unchanged plant.
      context: the actuators' range, the goal and the trust region.
      states: standardises what the head reads.
      moves: [A] a flag for each action that the head may change.
    """
    features = context.features()
    # So with no goal, on an unchanged plant, the policy's own weights are all of it.
    gate = jnp.minimum(2 * jnp.abs(features).max(), 1) if context.goal is None else 1.0

    def policy(params: Params, s: Array) -> Array:
        if not isinstance(params, Conditioned):
            return model.policy(params, s)
        inputs = jnp.concatenate([states.encode(s), features])
        added = gate * moves * run(_head(len(context.low)), params.head, inputs)
        return jnp.clip(model.policy(params.own, s) + added, -1, 1)

    def dynamics(s: Array, a: Array, noise: Array) -> Any:
        # At a bound itself, `clip` would halve the slope.
        low, high = context.low, context.high
        return model.dynamics(s, jnp.where(a < low, low, jnp.where(a > high, high, a)), noise)

    return dataclasses.replace(model, policy=policy, dynamics=dynamics)
