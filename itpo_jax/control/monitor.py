"""Around a planner: watches each observation, and lets the base policy act where it must."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.core.info import Info
from itpo_jax.core.types import Array, Key
from itpo_jax.planning.planner import Planner
from itpo_jax.planning.trust_region import distance, within
from itpo_jax.world.coverage import Coverage


@dataclasses.dataclass(frozen=True, kw_only=True)
class Watch:
    observation_size: int
    base: Callable[[Array], Array]
    forecast: Callable[[Array, Array], tuple[Array, Array]]  # (s, a) -> the mean of s', its spread
    coverage: Coverage | None
    falls_back: bool  # outside the coverage
    leash: Array | float | None = None  # for an action that is not on one yet
    # To act first: the action of the planner's state as it is, with no update.
    current: Callable[[Any, Array], Array] | None = None


class Watched(struct.PyTreeNode):
    inner: Any  # the planner's state
    expected: Array  # [S] the forecast of the next observation
    spread: Array  # [S]
    on_base: Array  # the base policy plays this episode


def watched(planner: Planner, watch: Watch) -> Planner:
    """Completes the planner's diagnostics.

    With `watch.current`, the action does not depend on this step's update. That starts from the
    forecast of the next state, as in the real-time iteration of Diehl, Bock and Schlöder (2005).
    """
    coverage = watch.coverage

    def init(key: Key) -> Watched:
        unknown = jnp.full(watch.observation_size, jnp.nan)
        return Watched(planner.init(key), unknown, unknown + 0, jnp.zeros((), bool))

    def step(state: Watched, observation: Array) -> tuple[Watched, Array, Info]:
        home, to_base = watch.base(observation), state.on_base
        if watch.current:
            action = watch.current(state.inner, observation)
            action, held_back = jnp.where(jnp.isfinite(action).all(), action, home), jnp.zeros(())
        else:
            inner, action, info = planner.step(state.inner, observation)
            held_back = info.held_back
        if watch.leash is not None:
            action, kept = within(action, home, watch.leash)
            held_back = 1 - kept
        if coverage and watch.falls_back:
            to_base |= ~coverage.holds(observation)
        action, held_back = optax.tree.where(to_base, (home, 1.0), (action, held_back))
        expected, spread = watch.forecast(observation, action)
        if watch.current:
            inner, _, info = planner.step(state.inner, expected)
        info = info.replace(
            action_shift=distance(action, home),
            held_back=held_back,
            distance=coverage.distance(observation) if coverage else jnp.float32(jnp.nan),
            fell_back=to_base,
            base_action=home,
            surprise=distance((observation - state.expected) / state.spread, jnp.zeros(())),
        )
        return Watched(inner, expected, spread, state.on_base), action, info

    return Planner(init, step)
