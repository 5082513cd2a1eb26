"""Between an environment's observations and actions and the flat vectors that networks read."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from itpo_jax.core.errors import ItpoError, require

# Each entry: a path of keys joined by "/", and how many numbers it holds. A plain vector's is "".
Layout = tuple[tuple[str, int], ...]


def leaves(tree: Any, path: str = "") -> dict[str, Any]:
    """The arrays or spaces in nested dicts and tuples, by path, in sorted order."""
    if isinstance(tree, Mapping):
        children = sorted(tree.items(), key=lambda item: item[0])
    elif isinstance(tree, gymnasium.spaces.Tuple) or (
        isinstance(tree, tuple) and not all(map(np.isscalar, tree))
    ):
        children = list(enumerate(tree))
    else:
        return {path: tree}
    return {
        name: leaf
        for key, child in children
        for name, leaf in leaves(child, f"{path}/{key}" if path else str(key)).items()
    }


def layout_of(space: gymnasium.Space) -> Layout:
    layout = []
    for path, leaf in leaves(space).items():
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
    """Stored with a run, so that it reads observations in the order it was trained on."""

    layout: Layout
    action_low: tuple[float, ...]
    action_high: tuple[float, ...]

    @property
    def observation_size(self) -> int:
        return sum(size for _, size in self.layout)

    @property
    def action_size(self) -> int:
        return len(self.action_low)

    def flatten(self, observation: Any) -> np.ndarray:
        """One observation as a float32 vector. An already flat one passes through."""
        if (
            type(observation) is np.ndarray
            and observation.dtype.kind == "f"
            and observation.shape == self._shape
        ):
            return observation.astype(np.float32)
        if not isinstance(observation, Mapping) and hasattr(observation, "keys"):
            observation = dict(observation)  # a row of a data frame
        try:
            return self._flatten(leaves(observation))
        except ItpoError:
            raise
        except (TypeError, ValueError) as error:
            raise ItpoError(
                f"The observation must hold only numbers; got {observation!r:.200}."
            ) from error

    def _flatten(self, parts: Mapping[str, Any]) -> np.ndarray:
        layout = (("", self.observation_size),) if "" in parts else self.layout
        for path, size in layout:
            if path not in parts or np.size(parts[path]) != size:
                got = tuple((name, int(np.size(part))) for name, part in parts.items())
                raise ItpoError(
                    f"Expected an observation of {describe(self.layout)}, as in the training "
                    f"data; got {describe(got)}."
                )
        return np.concatenate([np.ravel(parts[path]) for path, _ in layout], dtype=np.float32)

    def unflatten(self, rows: np.ndarray, space: gymnasium.Space, path: str = "") -> Any:
        """Flat observations, one per row, back in the structure of `space`."""
        prefix = f"{path}/" if path else ""
        if isinstance(space, gymnasium.spaces.Dict):
            return {key: self.unflatten(rows, part, prefix + key) for key, part in space.items()}
        if isinstance(space, gymnasium.spaces.Tuple):
            return tuple(self.unflatten(rows, part, f"{prefix}{i}") for i, part in enumerate(space))
        paths, sizes = zip(*self.layout, strict=True)
        block = np.split(rows, np.cumsum(sizes), 1)[paths.index(path)]
        return block.reshape(len(rows), *(space.shape or ())).astype(space.dtype)

    def to_unit(self, actions: np.ndarray) -> np.ndarray:
        """From the environment's units to [-1, 1]."""
        low, high = np.array(self.action_low, np.float32), np.array(self.action_high, np.float32)
        half = np.where(high > low, (high - low) / 2, 1)
        return np.asarray(((actions - (high + low) / 2) / half).clip(-1, 1), np.float32)

    def from_unit(self, actions: np.ndarray) -> np.ndarray:
        middle, half, low, high = self._bounds
        return np.asarray(np.minimum(np.maximum(middle + actions * half, low), high), np.float32)

    # These two are kept because a control loop waits for them at every step.
    @functools.cached_property
    def _shape(self) -> tuple[int]:
        return (self.observation_size,)

    @functools.cached_property
    def _bounds(self) -> tuple[np.ndarray, ...]:
        low, high = np.array(self.action_low), np.array(self.action_high)
        return (high + low) / 2, (high - low) / 2, low, high


def column_names(layout: Layout) -> list[str]:
    """One for each number of a flat observation."""
    return [
        path if path and size == 1 else f"{path or 'observation'} {index}"
        for path, size in layout
        for index in range(size)
    ]


def describe(layout: Layout) -> str:
    return ", ".join(f"{path} ({size})" if path else f"{size} numbers" for path, size in layout)
