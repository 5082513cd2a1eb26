"""Many copies of a bound planner, compiled to step together."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
import optax

from itpo_jax.control.bound import BoundPlanner
from itpo_jax.core.devices import Stack, cores
from itpo_jax.core.types import Array

_FEWEST_SLOTS_PER_THREAD = 4


class PlannerBatch:
    """`slots` episodes at once for each of some planners, which differ only in their weights."""

    def __init__(
        self, planners: Sequence[BoundPlanner], slots: int, size: int, pool: Executor
    ) -> None:
        first, stack = planners[0], Stack(len(planners))
        # XLA gives each small matmul one core. So on a CPU, groups of slots get a thread each.
        threaded = jax.default_backend() == "cpu" and len(stack.devices) == 1
        groups = max(min(cores(), slots // _FEWEST_SLOTS_PER_THREAD), 1) if threaded else 1
        self._shape = groups, stack.size, math.ceil(slots / groups)
        self._map = pool.map if groups > 1 else map
        self._weights = stack.put([planner.weights for planner in planners])
        self.observations = np.zeros((stack.size, groups * self._shape[2], size), np.float32)
        self._seeds = np.full(self.observations.shape[:2], -1, np.int32)  # -1: the episode goes on

        def restart(weights: Any, state: Any, seed: Array) -> Any:
            return optax.tree.where(seed >= 0, first.start(weights, seed), state)

        def everywhere(work: Callable[..., Any], *axes: int | None) -> Any:
            donated = 1 if len(axes) == 3 else ()
            mapped = stack.map(jax.vmap(work, axes))
            return jax.jit(mapped, donate_argnums=donated, out_shardings=stack.sharding)

        start = everywhere(first.start, None, 0)
        self._states = [start(self._weights, seeds) for seeds in self._by_group(self._seeds)]
        self._restart = everywhere(restart, None, 0, 0)
        example = self._weights, self._states[0], self._by_group(self.observations)[0]
        # Compiled now, so that it is not on the episodes' clock.
        self._step = everywhere(first.step, None, 0, 0).lower(*example).compile()

    def _by_group(self, array: np.ndarray) -> list[np.ndarray]:
        return [part.copy() for part in np.split(array, self._shape[0], 1)]

    def begin(self, planner: int, slot: int, seed: int) -> None:
        """Gives a slot the trained weights again, from the next `prepare` on."""
        self._seeds[planner, slot] = seed

    def prepare(self) -> None:
        if (self._seeds >= 0).any():
            pairs = zip(self._states, self._by_group(self._seeds), strict=True)
            self._states = [self._restart(self._weights, *pair) for pair in pairs]
            self._seeds[:] = -1

    def act(self) -> tuple[np.ndarray, np.ndarray]:
        """Actions and packed diagnostics for `observations`, by planner and slot."""

        def step(state: Any, observations: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
            state, *outputs = self._step(self._weights, state, observations)
            return state, *jax.device_get(outputs)

        stepped = self._map(step, self._states, self._by_group(self.observations))
        states, actions, infos = zip(*stepped, strict=True)
        self._states = list(states)
        return np.concatenate(actions, 1), np.concatenate(infos, 1)
