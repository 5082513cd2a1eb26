"""Wraps a planner to check each observation, and to let the base policy act where it must."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.core.info import Info
from itpo_jax.core.types import Array, Key
from itpo_jax.planning.planner import Planner
from itpo_jax.planning.trust_region import distance, project
from itpo_jax.world.coverage import Coverage


@dataclasses.dataclass(frozen=True, kw_only=True)
class Monitor:
    observation_size: int
    base: Callable[[Array], Array]
    forecast: Callable[[Array, Array], tuple[Array, Array]]  # (s, a) -> the mean of s', its spread
    coverage: Coverage | None
    falls_back: bool  # outside the coverage
    radius: Array | float | None = (
        None  # of the trust region, for an action that has not been projected
    )
    # To act first: the action of the planner's state as it is, with no update.
    current: Callable[[Any, Array], Array] | None = None


class MonitorState(struct.PyTreeNode):
    inner: Any  # the planner's state
    expected: Array  # [S] the forecast of the next observation
    spread: Array  # [S]
    on_base: Array  # the base policy plays this episode


def monitored(planner: Planner, monitor: Monitor) -> Planner:
    """Completes the planner's diagnostics.

    With `monitor.current`, the action does not depend on this step's update. That starts from the
    forecast of the next state, as in the real-time iteration of Diehl, Bock and Schlöder (2005).
    """
    coverage = monitor.coverage

    def init(key: Key) -> MonitorState:
        unknown = jnp.full(monitor.observation_size, jnp.nan)
        return MonitorState(planner.init(key), unknown, unknown + 0, jnp.zeros((), bool))

    def step(state: MonitorState, observation: Array) -> tuple[MonitorState, Array, Info]:
        base_action, to_base = monitor.base(observation), state.on_base
        if monitor.current:
            action = monitor.current(state.inner, observation)
            action, held_back = (
                jnp.where(jnp.isfinite(action).all(), action, base_action),
                jnp.zeros(()),
            )
        else:
            inner, action, info = planner.step(state.inner, observation)
            held_back = info.held_back
        if monitor.radius is not None:
            action, kept = project(action, base_action, monitor.radius)
            held_back = 1 - kept
        if coverage and monitor.falls_back:
            to_base |= ~coverage.contains(observation)
        action, held_back = optax.tree.where(to_base, (base_action, 1.0), (action, held_back))
        expected, spread = monitor.forecast(observation, action)
        if monitor.current:
            inner, _, info = planner.step(state.inner, expected)
        info = info.replace(
            action_shift=distance(action, base_action),
            held_back=held_back,
            distance=coverage.distance(observation) if coverage else jnp.float32(jnp.nan),
            fell_back=to_base,
            base_action=base_action,
            surprise=distance((observation - state.expected) / state.spread, jnp.zeros(())),
        )
        return MonitorState(inner, expected, spread, state.on_base), action, info

    return Planner(init, step)
