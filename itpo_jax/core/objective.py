"""Defines what a user wants of a controller, in place of the logged reward or beside it."""

import dataclasses
from collections.abc import Callable, Sequence

from jax import Array


@dataclasses.dataclass(frozen=True)
class Objective:
    """An objective is JAX functions of one step, in the log's own units.

    `s` and `next_s` are flat observations, and `a` is the action.

    Attributes:
      reward: `(s, a, next_s, goal) ->` a scalar. None keeps the reward learned from the log.
      limits: `(s, a, next_s) ->` margins. A step is allowed where all are at least 0.
      goal_bounds: `(low, high)`, two sequences, between which `set_goal` can choose. With None,
        the goal is an empty array.
    """

    reward: Callable[[Array, Array, Array, Array], Array] | None = None
    limits: Callable[[Array, Array, Array], Array] | None = None
    goal_bounds: tuple[Sequence[float], Sequence[float]] | None = None
