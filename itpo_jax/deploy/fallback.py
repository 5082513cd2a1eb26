"""Asks a user's fallback for the action, where nothing learned can be trusted."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from itpo_jax.core.errors import require
from itpo_jax.envs.spaces import Spaces

Fallback: TypeAlias = ArrayLike | Callable[[Any], ArrayLike]


def _checked(action: Any, spaces: Spaces) -> np.ndarray:
    flat = spaces.flatten_action(action)
    require(bool(np.isfinite(flat).all()), f"The fallback's action must be finite; got {flat}.")
    return flat


def constant_action(action: Any, spaces: Spaces) -> np.ndarray:
    """Returns a constant fallback as a vector, or refuses one that is out of bounds."""
    flat, low, high = _checked(action, spaces), spaces.action_low, spaces.action_high
    require(
        bool(((np.array(low, flat.dtype) <= flat) & (flat <= np.array(high, flat.dtype))).all()),
        f"The fallback's action must be from {list(low)} to {list(high)}; got {flat}.",
    )
    return flat


def as_function(fallback: Fallback, spaces: Spaces) -> Callable[[Any], np.ndarray]:
    """Returns the function from an observation to an action within the bounds."""
    if not callable(fallback):
        action = constant_action(fallback, spaces)
        return lambda observation: action.copy()

    def act(observation: Any) -> np.ndarray:
        flat = _checked(fallback(observation), spaces)
        return np.asarray(flat.clip(spaces.action_low, spaces.action_high), flat.dtype)

    return act
