"""The one training loop."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from itpo_jax.core.devices import Stack
from itpo_jax.core.sequences import windows
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics, State


def make_advance(
    learner: Learner[State], stack: Stack | None = None
) -> Callable[..., tuple[State, Metrics]]:
    """`advance(state, rows, key, start, count)` runs updates `start` to `start + count - 1`.

    An update's randomness depends on `key` and its own index alone, so a run can be cut
    anywhere and continued exactly. The rows are an argument: they never enter the program.

    With a `stack`, the first three have an axis of members, and `sizes` says how many of each
    member's rows are not padding.
    """

    @functools.partial(jax.jit, static_argnums=4)
    def advance(
        state: State, rows: Batch, key: Key, start: int, count: int, sizes: Array | None = None
    ) -> tuple[State, Metrics]:
        def one(
            state: State, rows: Batch, key: Key, size: Any, start: Any
        ) -> tuple[State, Metrics]:
            def update(state: State, index: Array) -> tuple[State, Metrics]:
                batch_key, update_key = jax.random.split(jax.random.fold_in(key, index))
                chosen = jax.random.randint(batch_key, (learner.batch_size,), 0, size)
                length = learner.window
                batch = windows(rows, chosen, length, size) if length else rows.take(chosen)
                return learner.update(state, batch, update_key, index)

            state, metrics = jax.lax.scan(update, state, start + jnp.arange(count))
            # A learner reports NaN for what an update left out, such as a delayed actor's loss.
            return state, jax.tree.map(jnp.nanmean, metrics)

        if stack is None:
            return one(state, rows, key, len(rows), start)
        state, metrics = stack.map(one, shared=1)(state, rows, key, sizes, start)
        return state, metrics

    return advance
