"""Declares all that a `Controller` runs, whether from a run folder or from an exported file."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array

from itpo_jax.core.goals import Goals
from itpo_jax.core.info import Info

Arrays: TypeAlias = Sequence[Array]
# From the weights, the state and the inputs to the action, the packed diagnostics and the state.
Step: TypeAlias = Callable[[Arrays, Arrays, np.ndarray], tuple[Array, Array, Arrays]]
Answer: TypeAlias = Callable[[Arrays, Arrays, np.ndarray], Array]


@dataclasses.dataclass(frozen=True, kw_only=True)
class PolicyIds:
    """An episode log tells the episodes of two policies apart by these digests."""

    base: str
    adapted: str  # the same, for a controller that is not to be compared with the base policy


@dataclasses.dataclass(frozen=True, kw_only=True)
class Interface:
    """A step reads the state, the last command, the goal, and whether it has missed a step."""

    goals: Goals
    goal: tuple[float, ...]  # the first, in [-1, 1]
    lasting: tuple[int, ...]  # the state's arrays that hold what was learned of the plant
    largest_change: tuple[float, ...] | None  # of each command in one step, within [-1, 1]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Programs:
    """These compiled functions take flat lists, which cost less to dispatch than trees do."""

    weights: Arrays
    start: Callable[[Arrays, np.int32, np.bool_], Arrays]  # the seed, and whether the base plays
    step: Step
    answer: Answer | None = None  # to act first
    interface: Interface | None  # None in an export whose step reads the state alone
    players: PolicyIds
    base_returns: Sequence[float] = ()  # of real episodes, if the run has played any
    base_limit: int | None = None  # the steps after which those were truncated
    compiling: bool = False  # `step` waits for the compiler, which is still at work


def answer_of(step: Callable[..., Any]) -> Any:
    """Returns the jitted part of a step that gives its action, and then `Info.outside`."""

    def answer(*inputs: Any) -> Array:
        action, info, _ = step(*inputs)
        return jax.numpy.concatenate([action, info[Info.OUTSIDE :]])

    return jax.jit(answer)
