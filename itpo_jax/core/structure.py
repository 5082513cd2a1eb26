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

    A policy that has a state of its own finds it at the end, as the `memory` columns.

    An earlier step is the change of the predicted columns, and the action that was taken. Before
    an episode's start, both are 0. Methods take NumPy or JAX arrays, with any leading axes.

    Attributes:
      present: the size of an observation, in its smooth coordinates.
      actions: the size of an action.
      exogenous: the present columns that no action moves, such as set points.
      history: the number of earlier steps.
      memory: the size of the policy's own state, which no method here changes.
    """

    present: int
    actions: int
    exogenous: tuple[int, ...] = ()
    history: int = 0
    memory: int = 0

    @functools.cached_property
    def predicted(self) -> np.ndarray:
        """Returns the indices of the columns that a model predicts."""
        return np.setdiff1d(np.arange(self.present), self.exogenous)

    @functools.cached_property
    def is_predicted(self) -> np.ndarray:
        """Returns a flag for each column of the whole state."""
        return np.isin(np.arange(self.size), self.predicted)

    @property
    def plant(self) -> int:
        """Returns the size of the state without the policy's memory."""
        return self.present + self.history * (len(self.predicted) + self.actions)

    @property
    def size(self) -> int:
        return self.plant + self.memory

    def widened(self, present: Vector) -> Vector:
        """Returns a whole state with zeros for its history, as at an episode's start."""
        if self.size == self.present:
            return present
        widths = [(0, 0)] * (present.ndim - 1) + [(0, self.size - self.present)]
        return (
            np.pad(present, widths) if isinstance(present, np.ndarray) else jnp.pad(present, widths)
        )

    def advance(self, state: Vector, action: Vector, present: Vector) -> Vector:
        """Returns the state after this action, given the observation that followed."""
        if self.size == self.present:
            return present
        change = (present - state[..., : self.present])[..., self.predicted]
        older = state[..., self.present : self.plant - len(self.predicted) - self.actions]
        memory = state[..., self.plant :]
        parts = [present, change, action, older, memory] if self.history else [present, memory]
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

    def _past(self, state: jax.Array) -> jax.Array:
        return state[self.present : self.plant].reshape(
            self.history, len(self.predicted) + self.actions
        )

    def past_actions(self, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Returns one state's [history, A] actions, and which of them are within the episode."""
        return self._past(state)[:, -self.actions :], (self._past(state) != 0).any(1)

    def with_past_actions(self, state: jax.Array, actions: jax.Array) -> jax.Array:
        if not self.history:
            return state
        past = jnp.hstack([self._past(state)[:, : -self.actions], actions])
        return jnp.concatenate([state[: self.present], past.ravel(), state[self.plant :]])

    def with_memory(self, state: jax.Array, memory: jax.Array) -> jax.Array:
        return jnp.concatenate([state[..., : self.plant], memory], -1)

    def has_history(self, state: jax.Array) -> jax.Array | bool:
        """Returns whether the oldest step of the history is within the episode."""
        oldest = state[..., self.plant - len(self.predicted) - self.actions : self.plant]
        return (oldest != 0).any(-1) if self.history else True

    def of_log(self, present: np.ndarray, actions: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Returns the states of a log's rows. `ends` marks those that no row goes on from."""
        states = self.widened(present)
        for _ in range(self.history):
            following = self.advance(states[:-1], actions[:-1], present[1:])
            states[1:] = np.where(ends[:-1, None], states[1:], following)
        return states
