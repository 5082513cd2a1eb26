"""The one training loop."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from itpo_jax.types import Array, Batch, Key, Learner, Metrics, State


def make_advance(
    learner: Learner[State],
) -> Callable[[State, Batch, Key, int, int], tuple[State, Metrics]]:
    """`advance(state, rows, key, start, count)` runs updates `start` to `start + count - 1`.

    An update's randomness depends on `key` and its own index alone, so a run can be cut
    anywhere and continued exactly. The rows are an argument: they never enter the program.
    """

    @functools.partial(jax.jit, static_argnums=4)
    def advance(
        state: State, rows: Batch, key: Key, start: int, count: int
    ) -> tuple[State, Metrics]:
        def update(state: State, index: Array) -> tuple[State, Metrics]:
            batch_key, update_key = jax.random.split(jax.random.fold_in(key, index))
            chosen = jax.random.randint(batch_key, (learner.batch_size,), 0, len(rows))
            return learner.update(state, rows.take(chosen), update_key, index)

        state, metrics = jax.lax.scan(update, state, start + jnp.arange(count))
        # A learner reports NaN for what an update did not compute, such as a delayed actor's loss.
        return state, jax.tree.map(jnp.nanmean, metrics)

    return advance
