"""Plays whole episodes inside the world model, with no critic to judge them."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct

from itpo_jax.core.types import Array, Key
from itpo_jax.planning.planner import Planner
from itpo_jax.planning.rollout import Model, draw_noise, transition


class Imagined(struct.PyTreeNode):
    rewards: Array  # [steps] times the probability of being alive to earn each
    states: Array  # [steps, S]
    alive: Array  # [steps] the probability of reaching each


def play_in_model(
    model: Model, planner: Planner, start: Array, key: Key, *, steps: int
) -> Imagined:
    """One episode. Planners given the same key meet the same noise."""
    planner_key, world_key = jax.random.split(key)

    def step(carry: Any, noise: Array) -> tuple[Any, Imagined]:
        state, s, alive = carry
        state, a, _ = planner.step(state, s)
        now = Imagined(alive * model.reward(s, a), s, alive)
        return (state, *transition(model, s, a, noise, alive)), now

    noise = draw_noise(model, world_key, start, H=steps, M=1)[0]
    first = planner.init(planner_key), start, jnp.ones((), start.dtype)
    _, played = jax.lax.scan(step, first, noise)
    return played
