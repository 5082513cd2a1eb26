"""Gathers consecutive rows, for the learners that see more than one transition at a time."""

import jax
import jax.numpy as jnp

from itpo_jax.core.types import Array, Batch


def has_next(rows: Batch) -> Array:
    """Returns which rows have a true successor. A terminal row with none repeats its own state."""
    return (rows.continues > 0) | (rows.next_observations != rows.observations).any(-1)


def _leads_to(rows: Batch, these: Array, those: Array) -> Array:
    joined = (rows.next_observations[these] == rows.observations[those]).all(-1)
    return joined & (rows.continues[these] > 0) & (those > these)


def windows(rows: Batch, firsts: Array, length: int, size: Array | int | None = None) -> Batch:
    """Returns [B, length] rows.

    Past its episode's end, a window repeats its last and is not `valid`.

    Rows from `size` on are padding.
    """
    rows = rows.map_columns(jnp.asarray)
    index = jnp.minimum(
        firsts[:, None] + jnp.arange(length), (len(rows) if size is None else size) - 1
    )
    joined = _leads_to(rows, index[:, :-1], index[:, 1:])
    valid = jnp.pad(joined, ((0, 0), (1, 0)), constant_values=True).cumprod(1)
    return rows.take(firsts[:, None] + valid.cumsum(1) - 1).replace(valid=valid.astype(float))


def _goes_on(rows: Batch) -> Array:
    index = jnp.arange(len(rows))
    return _leads_to(rows, index, jnp.minimum(index + 1, len(rows) - 1))


def previous_actions(rows: Batch) -> Array:
    """Returns each row's previous action, which is zero at an episode's start."""
    return jnp.roll(_goes_on(rows)[:, None] * rows.actions, 1, 0)


def ages(rows: Batch) -> Array:
    """Returns the number of earlier rows in each row's episode."""
    index = jnp.arange(len(rows))
    return index - jax.lax.cummax(jnp.where(jnp.roll(_goes_on(rows), 1), 0, index))


def returns_to_go(rows: Batch, discount: float, fall_cost: float) -> Array:
    """Returns the return from each row to the end of its episode.

    A terminal row costs `fall_cost`.
    """

    def back(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        reward, goes_on = row
        return (reward + discount * goes_on * later,) * 2

    rewards = rows.rewards - fall_cost * (1 - rows.continues)
    return jax.lax.scan(back, jnp.zeros(()), (rewards, _goes_on(rows)), reverse=True)[1]


def masked_mean(values: Array, mask: Array) -> Array:
    return (values * mask).sum() / jnp.maximum(jnp.broadcast_to(mask, values.shape).sum(), 1e-6)
