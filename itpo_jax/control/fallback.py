"""Watches each observation, and hands over to the base policy far outside the log."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax

from itpo_jax.core.types import Array
from itpo_jax.planning.guard import distance, within
from itpo_jax.planning.planner import Info, Planner
from itpo_jax.world.coverage import Coverage


def watched(
    planner: Planner,
    base: Callable[[Array], Array],
    coverage: Coverage | None,
    *,
    falls_back: bool,
    leash: Array | None = None,
) -> Planner:
    """Completes the planner's diagnostics. `leash` is for a planner that has none of its own."""

    def step(state: Any, observation: Array) -> tuple[Any, Array, Info]:
        (state, action, info), home = planner.step(state, observation), base(observation)
        if leash is not None:
            action, kept = within(action, home, leash)
            info = dataclasses.replace(info, held_back=1 - kept)
        outside = jnp.zeros((), bool)
        if coverage and falls_back:
            outside = ~coverage.holds(observation)
            action, held_back = optax.tree.where(outside, (home, 1.0), (action, info.held_back))
            info = dataclasses.replace(info, held_back=held_back)
        return (
            state,
            action,
            dataclasses.replace(
                info,
                action_shift=distance(action, home),
                distance=coverage.distance(observation) if coverage else jnp.float32(jnp.nan),
                fell_back=outside,
                base_action=home,
            ),
        )

    return Planner(planner.init, step)
