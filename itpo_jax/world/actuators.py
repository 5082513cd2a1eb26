"""Describes actuators that have changed since the log, and undoes the change where it can."""

import jax
import jax.numpy as jnp
from flax import struct

from itpo_jax.core.flow import solve
from itpo_jax.core.types import Array

_DAMPING = 0.01  # so that a nearly dead actuator is not driven to its limit for nothing


class Actuators(struct.PyTreeNode):
    """For a command a, the plant receives G·a + b. A share of the command may come a step late.

    All actions are in [-1, 1].
    """

    gains: Array  # [A, A] G, from each command to what each actuator receives
    offsets: Array  # [A] b
    delay: Array  # the share, from 0 to 1

    @classmethod
    def unchanged(cls, size: int) -> "Actuators":
        return cls(jnp.eye(size), jnp.zeros(size), jnp.zeros(()))

    @classmethod
    def unpack(cls, packed: Array, size: int) -> "Actuators":
        rows = packed[:-1].reshape(size, size + 1)
        return cls(rows[:, :-1], rows[:, -1], packed[-1])

    def pack(self) -> Array:
        """Returns each actuator's gains and offset, and then the delay."""
        return jnp.append(jnp.column_stack([self.gains, self.offsets]), self.delay)

    def received(self, command: Array, earlier: Array) -> Array:
        """Returns what the plant receives for a command, given the one a step before."""
        return (self.gains * (command + self.delay * (earlier - command))).sum(1) + self.offsets

    def reach(self) -> tuple[Array, Array]:
        """Returns the lowest and the highest action that the plant can still receive."""
        span = jnp.abs(self.gains).sum(1)
        return (self.offsets - span).clip(-1, 1), (self.offsets + span).clip(-1, 1)

    def command(self, wanted: Array) -> Array:
        """Returns the command for which the plant receives about `wanted`, by least squares."""
        gains, damping = self.gains, _DAMPING * jnp.eye(len(wanted))
        with jax.default_matmul_precision("highest"):
            lacking = wanted.clip(*self.reach()) - self.offsets - gains @ wanted
            return (wanted + solve(gains.T @ gains + damping, lacking @ gains)).clip(-1, 1)
