"""Compiles many copies of a bound planner to step together."""

import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from itpo_jax.control.bound import BoundPlanner
from itpo_jax.core.devices import Stack, compiled, cores, on_accelerator
from itpo_jax.core.programs import shared
from itpo_jax.core.types import Array

_FEWEST_SLOTS_PER_THREAD = 4


def filling_episodes(particles: int) -> int:
    """Returns how many episodes of so many particles keep one device busy."""
    return max((16_384 if on_accelerator() else 128) // particles, 1)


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
    """A batch steps `slots` episodes for each of some planners that differ only in weights."""

    def __init__(
        self, planners: Sequence[BoundPlanner], slots: int, size: int, pool: Executor
    ) -> None:
        # With more devices than planners, each planner's slots are spread over several.
        copies = min(max(jax.local_device_count() // len(planners), 1), slots)
        stack = Stack(len(planners) * copies)
        # XLA gives each small matmul one core. So on a CPU, groups of slots get a thread each.
        threaded = not on_accelerator() and len(stack.devices) == 1
        groups = max(min(cores(), slots // _FEWEST_SLOTS_PER_THREAD), 1) if threaded else 1
        # A group is no larger than fills a device, because it rests once its episodes have ended.
        filling = filling_episodes(planners[0].particles * stack.each)
        groups = max(groups, math.ceil(slots / copies / filling))
        self._stack, self._groups, self._planners = stack, groups, len(planners)
        self._map = pool.map if threaded and groups > 1 else map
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
        """Splits [planner, slot] into one [member, slot] for each group.

        Padding repeats members.
        """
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

    def act(self, slots: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
        """Returns actions and packed diagnostics for `observations`, by planner and slot.

        Only those of `slots`, which are the ones still in play, mean anything.
        """
        observations, size = self._by_group(self.observations), self._seeds.shape[1] // self._groups
        live = sorted({slot // size for slot in slots})

        def step(group: int) -> Any:
            state, *outputs = self._step(self._weights, self._states[group], observations[group])
            self._states[group] = state
            # An accelerator gets all its groups before the first is waited for.
            return outputs if self._map is map else jax.device_get(outputs)

        found = dict(zip(live, jax.device_get(list(self._map(step, live))), strict=True))
        actions, infos = zip(
            *(found.get(group, found[live[0]]) for group in range(self._groups)), strict=True
        )
        return self._by_planner(actions), self._by_planner(infos)
