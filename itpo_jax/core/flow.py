"""Holds the control flow and the linear algebra of a step, in forms that can be exported."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


def when(flag: Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """Returns `change(tree)` if `flag`, and else `tree`.

    Under `vmap`, `cond` always computes its branch. This does so only if some episode needs it.
    """

    def once(carried: tuple[Array, Any]) -> tuple[Array, Any]:
        return jnp.zeros_like(carried[0]), change(carried[1])

    return jax.lax.while_loop(lambda carried: carried[0], once, (flag, tree))[1]


def solve(matrix: Array, right: Array) -> Array:
    """Solves a small positive definite system by elimination.

    No program of ours calls LAPACK. It cannot be exported, and XLA's batched calls wait for their
    own pool of threads, so that two at once never end on two cores.
    """

    def eliminate(both: Array, pivot: Array) -> tuple[Array, None]:
        row, column = (both * pivot[:, None]).sum(0), (both[:, : len(pivot)] * pivot).sum(1)
        row /= (column * pivot).sum()
        return both - (column - pivot)[:, None] * row, None

    size = len(matrix)
    both, _ = jax.lax.scan(eliminate, jnp.column_stack([matrix, right]), jnp.eye(size))
    return both[:, size:].reshape(right.shape)
