"""Declares all that a `Controller` runs, whether from a run folder or from an exported file."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from jax import Array

from itpo_jax.deploy.host import HostProgram

Arrays: TypeAlias = Sequence[Array]


@dataclasses.dataclass(frozen=True, kw_only=True)
class PolicyIds:
    """An episode log tells the episodes of two policies apart by these digests."""

    base: str
    adapted: str  # the same, for a controller that keeps the base policy


@dataclasses.dataclass(frozen=True, kw_only=True)
class Programs:
    """These compiled functions take flat lists, which cost less to dispatch than trees do."""

    weights: Arrays
    start: Callable[[Arrays, np.int32, np.bool_], Arrays]  # the seed, and whether the base plays
    step: Callable[[Arrays, Arrays, np.ndarray], tuple[Array, Array, Arrays]]  # action, info, state
    # To act first: the step's action alone, in NumPy or else compiled.
    answer: HostProgram | Callable[[Arrays, Arrays, np.ndarray], Array] | None = None
    # The mean and the spread of the state that follows a state and an action.
    forecast: Callable[[Arrays, np.ndarray, np.ndarray], tuple[Array, Array]] | None = None
    players: PolicyIds
    base_returns: Sequence[float] = ()  # of real episodes, if the run has played any
    base_limit: int | None = None  # the steps after which those were truncated
    compiling: bool = False  # `step` waits for the compiler, which is still at work
