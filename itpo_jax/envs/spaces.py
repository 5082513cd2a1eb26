"""Converts between an environment's observations and actions and the vectors that networks read."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.core.structure import Structure
from itpo_jax.envs.coordinates import Coordinates

# Each entry: a path of keys joined by "/", and how many numbers it holds. A plain vector's is "".
Layout = tuple[tuple[str, int], ...]
# The state and the action, in the environment's units, of the step before. None at a start.
Before = tuple[np.ndarray, np.ndarray] | None


def leaves(tree: Any, path: str = "", *, sort: bool = False) -> dict[str, Any]:
    """Returns the arrays or spaces in nested dicts and tuples, by path."""
    if isinstance(tree, Mapping):
        children = [(key, tree[key]) for key in (sorted(tree) if sort else tree)]
    elif isinstance(tree, gymnasium.spaces.Tuple) or (
        isinstance(tree, tuple) and not all(map(np.isscalar, tree))
    ):
        children = list(enumerate(tree))
    else:
        return {path: tree}
    return {
        name: leaf
        for key, child in children
        for name, leaf in leaves(child, f"{path}/{key}" if path else str(key), sort=sort).items()
    }


def size_of(layout: Layout) -> int:
    return sum(size for _, size in layout)


def places_of(wanted: Layout, layout: Layout) -> np.ndarray:
    """Returns where each number of `wanted` is in `layout`, which has the same parts."""
    starts = dict(zip(dict(layout), np.cumsum([0, *dict(layout).values()]), strict=False))
    return np.concatenate([starts[path] + np.arange(size) for path, size in wanted])


def layout_of(space: gymnasium.Space) -> Layout:
    layout = []
    for path, leaf in leaves(space, sort=True).items():
        what = f"The observation key {path!r}" if path else "The observation"
        numeric = gymnasium.spaces.Box | gymnasium.spaces.Discrete | gymnasium.spaces.MultiBinary
        require(
            isinstance(leaf, numeric),
            f"{what} is {leaf}, not numbers. Remove it, or encode it as a vector.",
        )
        require(
            len(leaf.shape) < 3 and not (len(leaf.shape) == 2 and leaf.dtype == np.uint8),
            f"{what} is an image of shape {leaf.shape}, and only state vectors are supported. "
            "Remove it, or encode it as a vector.",
        )
        layout.append((path, int(np.prod(leaf.shape))))
    return tuple(layout)


def bounds_of(space: gymnasium.Space) -> tuple[np.ndarray, np.ndarray]:
    if not (
        isinstance(space, gymnasium.spaces.Box)
        and np.issubdtype(space.dtype, np.floating)
        and len(space.shape) == 1
    ):
        raise ItpoError(
            f"The action space is {space}. Gradients need continuous actions: "
            "choose a task whose actions are a one-dimensional Box of floats."
        )
    return space.low, space.high


@dataclasses.dataclass(frozen=True)
class Spaces:
    """A run stores its spaces, so that it reads observations in the order it was trained on."""

    layout: Layout
    action_low: tuple[float, ...]
    action_high: tuple[float, ...]
    # A sweep names folders by the repr, so these stay out of it.
    action_names: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    # The actions that never move in the log, each with its value. They are left there.
    fixed_actions: tuple[tuple[int, float], ...] = dataclasses.field(default=(), repr=False)
    coordinates: Coordinates = dataclasses.field(default=Coordinates(), repr=False)
    period: float | None = dataclasses.field(default=None, repr=False)  # seconds for each step
    # These are the state's columns that no action moves, and the earlier steps that it includes.
    exogenous: tuple[int, ...] = dataclasses.field(default=(), repr=False)
    history: int = dataclasses.field(default=0, repr=False)
    memory: int = dataclasses.field(default=0, repr=False)  # the size of a policy's own state

    @property
    def observation_size(self) -> int:
        return size_of(self.layout)

    @property
    def state_size(self) -> int:
        """Returns the size of what the networks read."""
        return self.structure.size

    @functools.cached_property
    def structure(self) -> Structure:
        present = self.observation_size + self.coordinates.added
        return Structure(present, self.action_size, self.exogenous, self.history, self.memory)

    @property
    def action_size(self) -> int:
        return len(self.action_low)

    @property
    def moves(self) -> np.ndarray:
        """Returns a flag for each action that varies in the log."""
        return ~np.isin(np.arange(self.action_size), list(dict(self.fixed_actions)))

    def flatten(self, observation: Any) -> np.ndarray:
        """Returns one observation as a vector, in float32 unless that would lose its digits."""
        kind = np.float64 if self.coordinates.offsets else np.float32
        return _flat(observation, self.layout, self._shape, kind, "observation")

    def state(self, observation: Any, before: Before = None) -> np.ndarray:
        """Returns one observation as the networks read it."""
        return self.with_history(self.coordinates.encode(self.flatten(observation)), before)

    def with_history(self, present: np.ndarray, before: Before) -> np.ndarray:
        """Returns the state of an observation that is already in its smooth coordinates."""
        if not self.history or before is None:
            return self.structure.widened(present)
        return self.structure.advance(before[0], self.to_unit(before[1]), present)

    def flatten_action(self, action: Any) -> np.ndarray:
        """Returns one action as a vector. It may be a dict by the actions' names."""
        named = tuple((name, 1) for name in self.action_names)
        layout = named or (("", self.action_size),)
        return _flat(action, layout, (self.action_size,), self._action_kind, "action")

    def unflatten(self, rows: np.ndarray, space: gymnasium.Space, path: str = "") -> Any:
        """Returns flat observations, one per row, in the structure of `space`."""
        prefix = f"{path}/" if path else ""
        if isinstance(space, gymnasium.spaces.Dict):
            return {key: self.unflatten(rows, part, prefix + key) for key, part in space.items()}
        if isinstance(space, gymnasium.spaces.Tuple):
            return tuple(self.unflatten(rows, part, f"{prefix}{i}") for i, part in enumerate(space))
        paths, sizes = zip(*self.layout, strict=True)
        block = np.split(rows, np.cumsum(sizes), 1)[paths.index(path)]
        return block.reshape(len(rows), *(space.shape or ())).astype(space.dtype)

    def to_unit(self, actions: np.ndarray) -> np.ndarray:
        """Returns actions in [-1, 1], from the environment's units."""
        low, high = np.array([self.action_low, self.action_high], self._action_kind)
        half = np.where(high > low, (high - low) / 2, 1)
        unit = np.asarray(((actions - (high + low) / 2) / half).clip(-1, 1), np.float32)
        unit[..., list(dict(self.fixed_actions))] = 0
        return unit

    def from_unit(self, actions: np.ndarray) -> np.ndarray:
        """Returns actions in the environment's units, within their bounds."""
        middle, half, low, high = self._bounds
        bounded = np.minimum(np.maximum(middle + actions * half, low), high)
        return np.asarray(bounded, self._action_kind)

    def traced_from_unit(self, action: jax.Array) -> jax.Array:
        """Returns one action in the environment's units, differentiably and with no clipping."""
        low, high = (self.from_unit(np.full(self.action_size, x)) for x in (-1.0, 1.0))
        return jnp.asarray((low + high) / 2 + (high - low) / 2 * action)

    # These are kept because a control loop waits for them at every step.
    @functools.cached_property
    def _shape(self) -> tuple[int]:
        return (self.observation_size,)

    @functools.cached_property
    def _action_kind(self) -> type:
        bounds = np.array([self.action_low, self.action_high])
        return np.float64 if needs_float64(bounds) else np.float32

    @functools.cached_property
    def _bounds(self) -> tuple[np.ndarray, ...]:
        low, high = np.array(self.action_low), np.array(self.action_high)
        for index, value in self.fixed_actions:
            low[index] = high[index] = np.clip(value, low[index], high[index])
        return (high + low) / 2, (high - low) / 2, low, high


def needs_float64(actions: np.ndarray) -> bool:
    """Returns whether float32 has under ten thousand values across the range of some column."""
    low, high = actions.min(0), actions.max(0)
    return bool(((high > low) & (high - low < 1e-3 * np.abs(high))).any())


def _flat(value: Any, layout: Layout, shape: tuple[int], kind: type, what: str) -> np.ndarray:
    """Returns a value as a vector, in which a masked or huge number is not finite."""
    if type(value) is np.ndarray and value.dtype.kind == "f" and value.shape == shape:
        with np.errstate(over="ignore"):
            return value.astype(kind)
    if not isinstance(value, Mapping) and hasattr(value, "keys"):
        value = dict(value)  # a row of a data frame
    try:
        parts = leaves(value)
        wanted = (("", *shape),) if "" in parts else layout
        if any(path not in parts or np.size(parts[path]) != size for path, size in wanted):
            got = tuple((name, int(np.size(part))) for name, part in parts.items())
            raise ItpoError(
                f"Expected an {what} of {describe(layout)}, as in the training data; "
                f"got {describe(got)}."
            )
        with np.errstate(over="ignore"):
            return np.concatenate([_unmasked(parts[path]) for path, _ in wanted], dtype=kind)
    except ItpoError:
        raise
    except (TypeError, ValueError) as error:
        raise ItpoError(f"The {what} must hold only numbers; got {value!r:.200}.") from error


def _unmasked(part: Any) -> np.ndarray:
    return np.ravel(
        part.astype(float).filled(np.nan) if np.ma.is_masked(part) else np.asarray(part)
    )


def column_names(layout: Layout, what: str = "observation") -> list[str]:
    """Returns a name for each number of a flat observation or action."""
    return [
        path if path and size == 1 else f"{path or what} {index}"
        for path, size in layout
        for index in range(size)
    ]


def describe(layout: Layout) -> str:
    return ", ".join(f"{path} ({size})" if path else f"{size} numbers" for path, size in layout)
