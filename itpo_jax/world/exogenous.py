"""Moves the exogenous columns of imagined episodes as they move in the log.

No model predicts them. Within a rollout they stand still, and between rollouts they jump to another
logged row's values, as often as gives them the log's mean squared change.
"""

import jax
import jax.numpy as jnp
from flax import struct

from itpo_jax.core.structure import Structure
from itpo_jax.core.types import Array, Batch, Key
from itpo_jax.world.linear import ridge


class Jumps(struct.PyTreeNode):
    rate: Array  # [E] each column's chance of a jump in one step
    effect: Array  # [E, present] on each column; an error signal, for one, jumps with its set point


def fit(structure: Structure, rows: Batch, unexplained: Array) -> Jumps:
    """Fits the jumps. `unexplained` is the columns' change, less what the state explains."""
    columns = list(structure.exogenous)
    values = rows.observations[:, columns]
    change, std = rows.next_observations[:, columns] - values, values.std(0) + 1e-12
    unit = change.std(0) + 1e-12
    effect = ridge(change / unit, unexplained, jnp.ones(len(change))) / unit[:, None]
    rate = jnp.square(change / std).mean(0) / 2
    return Jumps(rate, effect.at[:, columns].set(jnp.eye(len(columns))))


def jump(
    structure: Structure, jumps: Jumps | None, s: Array, logged: Array, steps: int, key: Key
) -> Array:
    """Returns the state with the jumps of so many steps, each to the `logged` state's value."""
    if jumps is None:
        return s
    columns = jnp.array(structure.exogenous)
    moves = jax.random.uniform(key) < steps * jumps.rate
    return s + structure.widened((moves * (logged - s)[columns]) @ jumps.effect)
