"""Defines the one training loop."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from itpo_jax.core.devices import Stack, on_accelerator
from itpo_jax.core.sequences import windows
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics, State

ACCELERATOR_UNROLL = 4
# An update is over a hundred kernels, each too small to fill a GPU. This runs independent ones
# at the same time.
_SIDE_BY_SIDE = {"xla_gpu_command_buffer_scheduling_mode": "CONCURRENT"}


def make_advance(
    learner: Learner[State],
    stack: Stack | None = None,
    unroll: int | None = None,
    *,
    concurrent: bool = True,
) -> Callable[..., tuple[State, Metrics]]:
    """`advance(state, rows, key, start, count)` runs updates `start` to `start + count - 1`.

    An update's randomness depends on `key` and its own index alone, so a run can be cut
    anywhere and continued exactly. The rows are an argument: they never enter the program.

    With a `stack`, the first three have an axis of members, and `sizes` says how many of each
    member's rows are not padding.

    A GPU waits for its host at each branch. So an accelerator takes a learner's `turns` in place of
    its branch, and runs `unroll` such updates in each round of the loop.
    """
    unroll = unroll or (ACCELERATOR_UNROLL if on_accelerator() and learner.turns else 1)
    turns = learner.turns if learner.turns and unroll % len(learner.turns) == 0 else ()
    options = _SIDE_BY_SIDE if concurrent and jax.default_backend() == "gpu" else None

    @functools.partial(jax.jit, static_argnums=(4, 6), compiler_options=options)
    def advance(
        state: State,
        rows: Batch,
        key: Key,
        start: int,
        count: int,
        sizes: Array | None = None,
        first_turn: int = 0,
    ) -> tuple[State, Metrics]:
        updates = turns[first_turn:] + turns[:first_turn] or (learner.update,)

        def one(
            state: State, rows: Batch, key: Key, size: Any, start: Any
        ) -> tuple[State, Metrics]:
            def in_turn(state: State, indices: Array) -> tuple[State, Metrics]:
                found = []
                for update, index in zip(updates, indices, strict=False):
                    batch_key, update_key = jax.random.split(jax.random.fold_in(key, index))
                    chosen = jax.random.randint(batch_key, (learner.batch_size,), 0, size)
                    length = learner.window
                    batch = windows(rows, chosen, length, size) if length else rows.take(chosen)
                    state, metrics = update(state, batch, update_key, index)
                    found.append(metrics)
                return state, jax.tree.map(lambda *each: jnp.stack(each), *found)

            indices, whole = start + jnp.arange(count), count - count % len(updates)
            state, metrics = jax.lax.scan(
                in_turn,
                state,
                indices[:whole].reshape(-1, len(updates)),
                unroll=unroll // len(updates),
            )
            if whole < count:
                state, rest = in_turn(state, indices[whole:])
                metrics = jax.tree.map(jnp.append, metrics, rest)
            # A learner reports NaN for what an update left out, such as a delayed actor's loss.
            return state, jax.tree.map(jnp.nanmean, metrics)

        if stack is None:
            return one(state, rows, key, len(rows), start)
        state, metrics = stack.map(one, shared=1)(state, rows, key, sizes, start)
        return state, metrics

    def from_its_turn(
        state: State, rows: Batch, key: Key, start: int, count: int, sizes: Array | None = None
    ) -> Any:
        return advance(state, rows, key, start, count, sizes, int(start) % len(turns))

    return from_its_turn if len(turns) > 1 else advance
