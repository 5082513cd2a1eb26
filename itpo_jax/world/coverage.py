"""Measures what the data covers: the range of its states and rewards, and how close its states lie.

Distances divide each column by its typical change in one step. A position then counts for far more
than a joint's speed, and no logged state is near the inside of a wall.
"""

import jax
import jax.numpy as jnp
from flax import struct

from itpo_jax.core.nets import Standardizer, stands_still
from itpo_jax.core.structure import Structure
from itpo_jax.core.types import Array, Batch, Key

_KEPT, _ENDS, _PROBES = 512, 64, 128
_MARGIN = 0.5  # of a column's logged range, on either side of it
_UNBOUNDED = 1e30
_SLOWEST = 100.0  # steps to a column's deviation, for one that changes only between episodes
_REACH = 2.5  # over the distance within which nine in ten logged states have a neighbour


class Coverage(struct.PyTreeNode):
    low: Array  # [S] the box outside which no model is believed
    high: Array  # [S]
    states: Standardizer
    kept: Array  # [_KEPT, S] some logged states, standardised
    usual: Array  # other logged states' median distance to the nearest of those
    reward_std: Array  # with a floor, so that a constant reward still gives costs a unit
    lowest_reward: Array
    ends_are_falls: Array  # whether a terminal row is a failure, and not a goal
    ends: Array  # [_ENDS, S] the states of some terminal rows, if there are any; standardised
    slowness: Array  # [S] steps to a deviation; 0 for a column that stands still
    reach: Array  # the squared gap beyond which no state is believed

    @classmethod
    def fit(cls, key: Key, rows: Batch, structure: Structure) -> "Coverage":
        s, r = rows.observations, rows.rewards
        states, low, high = Standardizer.for_inputs(s), s.min(0), s.max(0)
        margin = jnp.where(
            stands_still(s) | ~structure.is_predicted, _UNBOUNDED, _MARGIN * (high - low)
        )
        kept, others = states.encode(jax.random.choice(key, s, (2, _KEPT)))
        nearest = jax.vmap(_nearest, (None, 0))(kept, others)
        usual = jnp.nan_to_num(jnp.nanmedian(jnp.where(nearest > 0, nearest, jnp.nan)), nan=1)
        std = jnp.maximum(r.std(), 0.1 * jnp.abs(r.mean())) + 1e-6
        # Against the other rows alone: where many rows are at a goal, they are the spread.
        ended = rows.continues == 0
        spread = jnp.maximum(r.std(where=~ended), 0.1 * jnp.abs(r.mean())) + 1e-6
        last = jnp.nan_to_num((r.mean(where=ended) - r.mean(where=~ended)) / spread)
        falls = last < jnp.where(r.mean() > 0, 2, -2)
        ends = states.encode(jax.random.choice(jax.random.fold_in(key, 1), s, (_ENDS,), p=ended))
        step = Standardizer.fit(rows.next_observations - s).std
        slowness = jnp.minimum(kept.std(0) * states.std / step, _SLOWEST)
        box, reach = (low - margin, high + margin), _reach(kept * slowness)
        return cls(*box, states, kept, usual, std, r.min(), falls, ends, slowness, reach)

    def contains(self, s: Array) -> Array:
        return jnp.all((self.low <= s) & (s <= self.high))

    def distance(self, s: Array) -> Array:
        return _nearest(self.kept, self.states.encode(s)) / self.usual

    def is_near(self, logged: Array, s: Array) -> Array:
        """Returns whether `s` is within the allowed distance of one of some standardised states."""
        gaps = _squares(logged * self.slowness, self.states.encode(s) * self.slowness)
        return gaps.min() <= self.reach


def _nearest(kept: Array, z: Array) -> Array:
    return jnp.sqrt(jnp.square(kept - z).sum(1).min())


def _squares(kept: Array, z: Array) -> Array:
    with jax.default_matmul_precision("highest"):  # the terms nearly cancel
        return jnp.square(kept).sum(1) - 2 * z @ kept.T + jnp.square(z).sum(-1, keepdims=True)


def _reach(kept: Array) -> Array:
    others = jnp.where(jnp.eye(_PROBES, len(kept)), jnp.inf, _squares(kept, kept[:_PROBES]))
    return _REACH**2 * jnp.quantile(others.min(1), 0.9)
