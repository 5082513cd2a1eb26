"""Defines the types that the learners, the planner and the training loop share."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar, cast

import chex
import jax
import numpy as np
from flax import struct

Array: TypeAlias = jax.Array
Key: TypeAlias = jax.Array
Params: TypeAlias = chex.ArrayTree
Metrics: TypeAlias = dict[str, Array]
Name: TypeAlias = str | os.PathLike[str]  # a path or a URL
State = TypeVar("State")


def tree_map(function: Callable[..., object], tree: State, *others: State) -> State:
    """Calls `jax.tree.map`, and is typed to keep the tree's class."""
    return cast(State, jax.tree.map(function, tree, *others))


class Batch(struct.PyTreeNode):
    """A batch holds transitions, with actions in [-1, 1] and rewards on the critic's scale."""

    observations: Array  # [B, S]
    actions: Array  # [B, A]
    rewards: Array  # [B]
    next_observations: Array  # [B, S]
    next_actions: Array  # [B, A]
    continues: Array  # [B] multiplies the discount; 0 on a terminal row
    log_policy: Array | None = None  # [B] log π(a | s) of the trained policy, for the tilt
    expected: Array | None = None  # [B, S] the ensemble's mean next state, for a residual sampler
    spread: Array | None = None  # [B, S] its standard deviation
    frozen: Any = None  # no column: the weights of other stages, for a learner that runs them
    previous_actions: Array | None = None  # [B, A]
    returns: Array | None = None  # [B] to the end of the episode
    ages: Array | None = None  # [B] steps since its start
    valid: Array | None = (
        None  # [B, window] in a batch of windows, where every column has that axis
    )

    def __len__(self) -> int:
        return self.rewards.shape[0]

    def take(self, rows: Array | np.ndarray) -> "Batch":
        return self.map_columns(lambda column: column[rows])

    def map_columns(self, function: Callable[..., object]) -> "Batch":
        columns = tree_map(function, dataclasses.replace(self, frozen=None))
        return dataclasses.replace(columns, frozen=self.frozen)


@dataclasses.dataclass(frozen=True)
class Stopping(Generic[State]):
    """A learner that has this looks at held-out rows as it trains, and may stop early."""

    review: Callable[[State, Batch], State]
    is_done: Callable[[State], bool]
    finish: Callable[[State, Batch, Batch], State]  # from the training and the held-out rows


@dataclasses.dataclass(frozen=True)
class Learner(Generic[State]):
    """This is all that the training loop knows of an algorithm."""

    init: Callable[[Key, Batch], State]  # sees every training row, for sizes and statistics
    update: Callable[[State, Batch, Key, Array], tuple[State, Metrics]]  # last: the update's index
    batch_size: int
    validate: Callable[[State, Batch, Key], Metrics] | None = None  # on held-out rows
    window: int = 0  # if not 0, `update` gets windows of so many consecutive rows
    # If given, `update` is the same as turn `index % len(turns)`, which needs no branch.
    turns: tuple[Callable[[State, Batch, Key, Array], tuple[State, Metrics]], ...] = ()
    stopping: Stopping[State] | None = None


class ModelSample(NamedTuple):
    """This is what a model expects of a batch of (s, a), for an agent that learns inside it."""

    next_state: Array  # [B, S] a sample
    reward: Array  # [B]
    continues: Array  # [B]
    spread: Array  # [B] the norm of the next state's standard deviation
    disagreement: Array  # [B] between the members' means, over its largest on the log


class Recurrent(NamedTuple):
    """This policy keeps a memory of its episode."""

    init: Callable[[], Any]
    step: Callable[[Any, Array], tuple[Any, Array]]  # (memory, s) -> (memory, a)


class Latent(NamedTuple):
    """An agent offers a planner these functions of its own model, each of one example."""

    encode: Callable[[Array], Array]  # s -> z
    policy: Callable[[Array], Array]
    dynamics: Callable[[Array, Array], Array]
    reward: Callable[[Array, Array], Array]
    value: Callable[[Array, Array], Array]
    survival: Callable[[Array, Array, Array], Array] | None
