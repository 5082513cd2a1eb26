"""Many copies of a bound planner, compiled to step together."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from itpo_jax.control.bound import BoundPlanner
from itpo_jax.core.devices import Stack, compiled, cores
from itpo_jax.core.programs import shared
from itpo_jax.core.types import Array

_FEWEST_SLOTS_PER_THREAD = 4


class _Programs(NamedTuple):
    start: Callable[..., Any]
    restart: Callable[..., Any]
    step: Callable[..., Any]


def _programs(bound: BoundPlanner, stack: Stack) -> _Programs:
    def restart(weights: Any, state: Any, seed: Array) -> Any:
        return optax.tree.where(seed >= 0, bound.start(weights, seed), state)

    def everywhere(work: Callable[..., Any], *axes: int | None) -> Callable[..., Any]:
        donated = 1 if len(axes) == 3 else ()
        mapped = stack.map(jax.vmap(work, axes))
        return jax.jit(mapped, donate_argnums=donated, out_shardings=stack.sharding)

    return _Programs(
        everywhere(bound.start, None, 0),
        everywhere(restart, None, 0, 0),
        everywhere(bound.step, None, 0, 0),
    )


class PlannerBatch:
    """`slots` episodes at once for each of some planners, which differ only in their weights."""

    def __init__(
        self, planners: Sequence[BoundPlanner], slots: int, size: int, pool: Executor
    ) -> None:
        # With more devices than planners, each planner's slots are spread over several.
        copies = min(max(jax.local_device_count() // len(planners), 1), slots)
        stack = Stack(len(planners) * copies)
        # XLA gives each small matmul one core. So on a CPU, groups of slots get a thread each.
        threaded = jax.default_backend() == "cpu" and len(stack.devices) == 1
        groups = max(min(cores(), slots // _FEWEST_SLOTS_PER_THREAD), 1) if threaded else 1
        self._stack, self._groups, self._planners = stack, groups, len(planners)
        self._map = pool.map if groups > 1 else map
        self._weights = stack.put([each.weights for each in planners for _ in range(copies)])
        each = math.ceil(slots / groups / copies)
        self.observations = np.zeros((len(planners), groups * copies * each, size), np.float32)
        self._seeds = np.full(self.observations.shape[:2], -1, np.int32)  # -1: the episode goes on

        key = planners[0].program, stack, each, size
        start, self._restart, step = shared(key, lambda: _programs(planners[0], stack))
        self._states = [start(self._weights, seeds) for seeds in self._by_group(self._seeds)]
        example = self._weights, self._states[0], self._by_group(self.observations)[0]
        # Compiled now, so that it is not on the episodes' clock.
        self._step = shared(("compiled", key), lambda: compiled(step, *example))

    def _by_group(self, array: np.ndarray) -> list[np.ndarray]:
        """From [planner, slot] to one [member, slot] for each group. Padding repeats members."""
        stack, rest = self._stack, array.shape[2:]
        parts = (
            part.reshape(stack.members, -1, *rest) for part in np.split(array, self._groups, 1)
        )
        return [np.resize(part, (stack.size, *part.shape[1:])) for part in parts]

    def _by_planner(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        own = (part[: self._stack.members] for part in parts)
        return np.concatenate([x.reshape(self._planners, -1, x.shape[-1]) for x in own], 1)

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
        return self._by_planner(actions), self._by_planner(infos)
