"""Checks goals against their bounds and against the log, and scales them for the networks."""

import dataclasses
from typing import Any

import numpy as np

from itpo_jax.core.errors import ItpoError, require

Numbers = tuple[float, ...]


@dataclasses.dataclass(frozen=True)
class Goals:
    """These are the goals that a run was trained for. A run with none has empty bounds."""

    low: Numbers = ()
    high: Numbers = ()
    # The goals that some logged steps come near.
    supported_low: Numbers = ()
    supported_high: Numbers = ()

    @property
    def size(self) -> int:
        return len(self.low)

    def from_unit(self, goal: Any) -> Any:
        low, high = np.array([self.low, self.high], np.float32)
        return (high + low) / 2 + (high - low) / 2 * goal

    def to_unit(self, goal: Any) -> np.ndarray:
        """Returns a user's goal in [-1, 1], or refuses it."""
        require(
            self.size > 0,
            "This run has no goal. Give it an Objective with goal_bounds: itpo_jax.retarget.",
        )
        message = (
            f"The goal must be from {_text(self.low)} to {_text(self.high)}; got {goal!r:.200}."
        )
        try:
            given = np.ravel(np.asarray(goal, float))
        except (TypeError, ValueError) as error:
            raise ItpoError(message) from error
        require(len(given) == self.size, message)
        low, high = np.array([self.low, self.high])
        unit = (2 * given - low - high) / (high - low)
        require(bool((np.abs(unit) <= 1 + 1e-6).all()), message)
        return np.asarray(unit.clip(-1, 1), np.float32)

    def unsupported(self, *goals: Any) -> str | None:
        """Returns a caution if the log has no steps near one of these goals."""
        for goal in map(np.ravel, goals):
            if (goal < self.supported_low).any() or (goal > self.supported_high).any():
                return (
                    f"The log does not support the goal {_text(goal)}: its steps reach goals from "
                    f"{_text(self.supported_low)} to {_text(self.supported_high)}. Beyond those, "
                    "the controller may fall short or fail."
                )
        return None


def _text(numbers: Any) -> str:
    text = ", ".join(f"{x:.4g}" for x in numbers)
    return text if len(numbers) == 1 else f"({text})"
