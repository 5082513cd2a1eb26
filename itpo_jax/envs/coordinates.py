"""Gives smooth float32 coordinates to columns that wrap around, flip sign or lie far from zero."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_UPPER = np.triu_indices(4)


@dataclasses.dataclass(frozen=True)
class Angle:
    """This column wraps around. Its coordinates are its cosine and sine."""

    column: int
    period: float
    centre: float  # of the interval in which the log has it


@dataclasses.dataclass(frozen=True)
class Quaternion:
    """These four columns q are the same rotation as -q. Their coordinates are the products qᵢqⱼ."""

    first: int
    positive: int  # the one of the four that the log keeps at 0 or above


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """A state is the other columns less their offsets, then the angles, then the quaternions."""

    offsets: tuple[tuple[int, float], ...] = ()  # by column
    angles: tuple[Angle, ...] = ()
    quaternions: tuple[Quaternion, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.offsets or self.angles or self.quaternions)

    @property
    def added(self) -> int:
        """Returns how many more numbers a state has than an observation."""
        return len(self.angles) + (len(_UPPER[0]) - 4) * len(self.quaternions)

    def _plain(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Returns the columns that stay as they are, and their offsets."""
        stays, offsets = np.ones(size, bool), np.zeros(size)
        for angle in self.angles:
            stays[angle.column] = False
        for each in self.quaternions:
            stays[each.first : each.first + 4] = False
        for column, offset in self.offsets:
            offsets[column] = offset
        return np.flatnonzero(stays), offsets[stays]

    def sources(self, size: int) -> list[int]:
        """Returns, for each column of a state, the observation's column that it is made from."""
        angles = [each.column for each in self.angles for _ in range(2)]
        products = [each.first for each in self.quaternions for _ in _UPPER[0]]
        return [*self._plain(size)[0].tolist(), *angles, *products]

    def encode(self, observations: Any) -> Any:
        """Returns the states of observations, in NumPy or in JAX. They may have leading axes."""
        if not self:
            return observations.astype(np.float32, copy=False)
        xp = np if isinstance(observations, np.ndarray) else jnp
        plain, offsets = self._plain(observations.shape[-1])
        parts = [observations[..., plain] - offsets]
        for angle in self.angles:
            phase = observations[..., angle.column, None].astype(float) * (math.tau / angle.period)
            parts += [xp.cos(phase), xp.sin(phase)]
        for each in self.quaternions:
            q = observations[..., each.first : each.first + 4]
            parts.append(q[..., _UPPER[0]] * q[..., _UPPER[1]])
        return xp.concatenate(parts, -1, dtype=np.float32)

    def decode(self, state: jax.Array) -> jax.Array:
        """Returns the observation of one state, differentiably, for a user's own policy."""
        if not self:
            return state
        size = len(state) - self.added
        plain, offsets = self._plain(size)
        observation = jnp.zeros(size, state.dtype).at[plain].set(state[: len(plain)] + offsets)
        rest = state[len(plain) :]
        for angle in self.angles:
            (x, y), rest, scale = rest[:2], rest[2:], angle.period / math.tau
            cos, sin = math.cos(angle.centre / scale), math.sin(angle.centre / scale)
            turn = jnp.arctan2(y * cos - x * sin, x * cos + y * sin)
            observation = observation.at[angle.column].set(angle.centre + scale * turn)
        for each in self.quaternions:
            upper, rest = jnp.split(rest, [len(_UPPER[0])])
            products = jnp.zeros((4, 4), state.dtype).at[_UPPER].set(upper)
            products, squares = products.at[_UPPER[::-1]].set(upper), products.diagonal()
            row = products[0]
            for index in range(1, 4):  # the row of the largest square
                row = jnp.where(squares[index] > squares[:index].max(), products[index], row)
            q = jnp.where(row[each.positive] < 0, -row, row) / jnp.linalg.norm(row)
            observation = observation.at[each.first : each.first + 4].set(q)
        return observation
