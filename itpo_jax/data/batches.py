"""Chooses the rows that a stage trains and is validated on."""

import jax.numpy as jnp
import numpy as np

from itpo_jax.core.types import Batch
from itpo_jax.data.dataset import Dataset

_MOST_HELD_OUT = 5_000
_BLOCK = 25


def as_batch(data: Dataset, reward_scale: float, reward_shift: float = 0.0) -> Batch:
    return Batch(
        observations=jnp.asarray(data.states),
        actions=jnp.asarray(data.spaces.to_unit(data.actions)),
        rewards=jnp.asarray(reward_scale * data.rewards + reward_shift),
        next_observations=jnp.asarray(data.next_states),
        next_actions=jnp.asarray(data.spaces.to_unit(data.next_actions)),
        continues=jnp.asarray(~data.terminals, jnp.float32),
    )


def held_out_rows(rows: int, share: float, seed: int) -> np.ndarray:
    """Holds out whole blocks of rows, because a row's neighbours would give its answer away."""
    wanted = min(int(np.ceil(share * rows)), _MOST_HELD_OUT)
    block = int(np.clip(wanted // 10, 1, _BLOCK))
    blocks = np.arange(rows) // block
    return np.isin(
        blocks, np.random.default_rng(seed).permutation(blocks[-1] + 1)[: wanted // block]
    )


def first_states(data: Dataset, count: int, seed: int) -> np.ndarray:
    """Returns [count, S] states, drawn from the first rows of the log's episodes."""
    firsts = np.flatnonzero(np.roll(data.episode_ends(), 1))
    return data.states[np.resize(np.random.default_rng(seed).permutation(firsts), count)]
