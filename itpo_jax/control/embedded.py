"""Puts all that `Controller` does around a step into pure functions, to run with no Python."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from itpo_jax.control.flat import Flat
from itpo_jax.core.errors import ItpoError
from itpo_jax.core.info import Info
from itpo_jax.core.types import Array
from itpo_jax.deploy.controller import LARGEST
from itpo_jax.deploy.fallback import Fallback, constant_action
from itpo_jax.deploy.programs import Arrays, Interface
from itpo_jax.envs.spaces import Spaces


class Memory(struct.PyTreeNode):
    """This is all that lasts from one call to the next."""

    arrays: list[Array]  # the step's state
    before: Array  # [S] the last state, or NaN
    last: Array  # [A] the last command in [-1, 1], or NaN
    goal: Array  # [G] in [-1, 1]
    inputs: Array  # of the step that was answered last
    waits: Array  # whether that step's update is still to be made
    outside: Array  # whether its observation was impossible, or far outside the log


@dataclasses.dataclass(frozen=True)
class Embedded:
    """Each method takes the weights and the memory, and returns the new memory first."""

    flat: Flat
    spaces: Spaces
    interface: Interface
    fallback: Fallback | None = None

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = (self.spaces.from_unit(np.full(self.spaces.action_size, x)) for x in (-1, 1))
        return low.astype(np.float32), high.astype(np.float32)

    def _to_unit(self, action: Array) -> Array:
        low, high = self._bounds()
        unit = (action - (high + low) / 2) / np.where(high > low, (high - low) / 2, 1)
        return jnp.asarray(self.spaces.moves * unit.clip(-1, 1))

    def _fallback(self, observation: Array) -> Array:
        if not callable(self.fallback):
            return jnp.asarray(constant_action(self.fallback, self.spaces), jnp.float32)
        try:
            return jnp.asarray(self.fallback(observation), jnp.float32).reshape(
                self.spaces.action_size
            )
        except Exception as error:  # the user's code can raise anything
            raise ItpoError(
                f"The fallback cannot be exported ({error!s:.200}). Give a constant action, or a "
                "function in jax.numpy from one flat observation to an action."
            ) from error

    def reset(self, weights: Arrays, seed: Array) -> Memory:
        no = jnp.zeros((), bool)
        return Memory(
            arrays=self.flat.start(weights, seed, no),
            before=jnp.full(self.spaces.state_size, jnp.nan),
            last=jnp.full(self.spaces.action_size, jnp.nan),
            goal=jnp.array(self.interface.goal, jnp.float32),
            inputs=jnp.zeros(self.flat.step_inputs[2].shape),
            waits=no,
            outside=no,
        )

    def restart(self, weights: Arrays, memory: Memory, seed: Array) -> tuple[Memory]:
        """Starts an episode, and keeps the goal and what was learned of the plant."""
        new, lasting = self.reset(weights, seed), self.interface.lasting
        arrays = [(memory if i in lasting else new).arrays[i] for i in range(len(new.arrays))]
        return (new.replace(arrays=arrays, goal=memory.goal),)

    def _step(self, weights: Arrays, memory: Memory, observation: Array) -> tuple[Any, ...]:
        structure, present = self.spaces.structure, self.spaces.coordinates.encode(observation)
        possible = jnp.abs(present).sum() < LARGEST
        present = jnp.where(possible, present, jnp.nan)
        follows = structure.advance(memory.before, memory.last, present)
        s = jnp.where(jnp.isnan(memory.before[0]), structure.widened(present), follows)
        inputs = jnp.concatenate([s, memory.last, memory.goal, memory.waits[None]])
        unit, info, arrays = self.flat.step(weights, memory.arrays, inputs)
        outside = (info[Info.OUTSIDE] > 0) | ~possible
        if self.fallback is not None:
            own, largest = self._to_unit(self._fallback(observation)), self.interface.largest_change
            if largest:
                own = jnp.fmin(
                    jnp.fmax(own, memory.last - np.array(largest)), memory.last + np.array(largest)
                )
            unit = jnp.where(outside & jnp.isfinite(own).all(), own, unit)
        unit = jnp.where(jnp.isfinite(unit), unit, jnp.nan_to_num(memory.last))
        action = self.spaces.traced_from_unit(unit).clip(*self._bounds())
        memory = memory.replace(before=s, last=unit, inputs=inputs, outside=outside)
        return memory, arrays, action, jnp.int32(~possible)

    def act(
        self, weights: Arrays, memory: Memory, observation: Array
    ) -> tuple[Memory, Array, Array]:
        """Returns the action too, and 1 if the observation was impossible."""
        memory, arrays, action, status = self._step(weights, memory, observation)
        return memory.replace(arrays=arrays, waits=jnp.zeros((), bool)), action, status

    def answer(
        self, weights: Arrays, memory: Memory, observation: Array
    ) -> tuple[Memory, Array, Array]:
        """Acts as `act` does, but leaves the update to `update`."""
        memory, _, action, status = self._step(weights, memory, observation)
        return memory.replace(waits=jnp.ones((), bool)), action, status

    def update(self, weights: Arrays, memory: Memory) -> tuple[Memory]:
        arrays = self.flat.step(weights, memory.arrays, memory.inputs)[2]
        return (memory.replace(arrays=arrays, waits=jnp.zeros((), bool)),)

    def applied(self, weights: Arrays, memory: Memory, action: Array) -> tuple[Memory, Array]:
        """Takes the action that the plant really got. Returns 1 too if it is not finite."""
        fine = jnp.isfinite(action).all()
        last = jnp.where(fine, self._to_unit(action), memory.last)
        return memory.replace(last=last), jnp.int32(~fine)

    def set_goal(self, weights: Arrays, memory: Memory, goal: Array) -> tuple[Memory, Array]:
        """Returns 1 too for a goal out of bounds, which is refused, or 2 if it is unsupported."""
        low, high, *supported = np.array(dataclasses.astuple(self.interface.goals), np.float32)
        within = ((low <= goal) & (goal <= high)).all()
        backed = ((supported[0] <= goal) & (goal <= supported[1])).all()
        unit = jnp.where(within, (2 * goal - low - high) / (high - low), memory.goal)
        return memory.replace(goal=unit), jnp.where(within, 2 * jnp.int32(~backed), 1)

    def inspect(self, weights: Arrays, memory: Memory) -> tuple[Memory, Array, Array, Array]:
        """Returns the gains and the offsets found, and whether the last observation was outside."""
        found = self.flat.actuators(memory.arrays)
        return memory, found.gains, found.offsets, jnp.int32(memory.outside)


def packed(memory: Memory) -> Array:
    """Returns the memory as one vector of floats, after a 1. A word takes two of them."""

    def floats(x: Array) -> Array:
        return jnp.stack([x >> 16, x & 0xFFFF]) if x.dtype == jnp.uint32 else x

    parts = [jnp.ravel(floats(x)).astype(jnp.float32) for x in jax.tree.leaves(memory)]
    return jnp.concatenate([jnp.ones(1), *parts])


def unpacked(vector: Array, like: Memory) -> Memory:
    leaves, structure = jax.tree.flatten(like)
    sizes = [x.size * (2 if x.dtype == jnp.uint32 else 1) for x in leaves]

    def array(part: Array, x: Any) -> Array:
        if x.dtype != jnp.uint32:
            return part.reshape(x.shape).astype(x.dtype)
        high, low = part.reshape(2, *x.shape).astype(jnp.uint32)
        return jnp.asarray(high << 16 | low)

    parts = jnp.split(vector[1:], np.cumsum(sizes)[:-1])
    memory: Memory = jax.tree.unflatten(structure, map(array, parts, leaves))
    return memory
