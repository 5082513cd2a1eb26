"""Says which columns of a state are predicted, which are exogenous, and which are its history."""

import dataclasses
import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Vector = TypeVar("Vector", np.ndarray, jax.Array)


@dataclasses.dataclass(frozen=True)
class Structure:
    """A state is the present observation, then `history` earlier steps, newest first.

    An earlier step is the change of the predicted columns, and the action that was taken. Before
    an episode's start, both are 0. Methods take NumPy or JAX arrays, with any leading axes.

    Attributes:
      present: the size of an observation, in its smooth coordinates.
      actions: the size of an action.
      exogenous: the present columns that no action moves, such as set points.
      history: the number of earlier steps.
    """

    present: int
    actions: int
    exogenous: tuple[int, ...] = ()
    history: int = 0

    @functools.cached_property
    def predicted(self) -> np.ndarray:
        """Returns the indices of the columns that a model predicts."""
        return np.setdiff1d(np.arange(self.present), self.exogenous)

    @functools.cached_property
    def is_predicted(self) -> np.ndarray:
        """Returns a flag for each column of the whole state."""
        return np.isin(np.arange(self.size), self.predicted)

    @property
    def size(self) -> int:
        return self.present + self.history * (len(self.predicted) + self.actions)

    def widened(self, present: Vector) -> Vector:
        """Returns a whole state with zeros for its history, as at an episode's start."""
        if not self.history:
            return present
        widths = [(0, 0)] * (present.ndim - 1) + [(0, self.size - self.present)]
        return (
            np.pad(present, widths) if isinstance(present, np.ndarray) else jnp.pad(present, widths)
        )

    def advance(self, state: Vector, action: Vector, present: Vector) -> Vector:
        """Returns the state after this action, given the observation that followed."""
        if not self.history:
            return present
        change = (present - state[..., : self.present])[..., self.predicted]
        older = state[..., self.present : self.size - len(self.predicted) - self.actions]
        parts = [present, change, action, older]
        if isinstance(present, np.ndarray):
            return np.concatenate(parts, -1)
        return jnp.concatenate(parts, -1)

    def complete(self, state: jax.Array, action: jax.Array, drawn: jax.Array) -> jax.Array:
        """Returns the next state from the predicted columns of `drawn`. Exogenous ones stay."""
        present = drawn[..., : self.present]
        if self.exogenous:
            own = self.is_predicted[: self.present]
            present = jnp.where(own, present, state[..., : self.present])
        return self.advance(state, action, present)

    def has_history(self, state: jax.Array) -> jax.Array | bool:
        """Returns whether the oldest step of the history is within the episode."""
        oldest = state[..., self.size - len(self.predicted) - self.actions :]
        return (oldest != 0).any(-1) if self.history else True

    def of_log(self, present: np.ndarray, actions: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Returns the states of a log's rows. `ends` marks those that no row goes on from."""
        states = self.widened(present)
        for _ in range(self.history):
            following = self.advance(states[:-1], actions[:-1], present[1:])
            states[1:] = np.where(ends[:-1, None], states[1:], following)
        return states
