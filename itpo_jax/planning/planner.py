"""What every planner is: `init`, and a `step` that returns an action with diagnostics."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from itpo_jax.types import Array, Key


class Info(struct.PyTreeNode):
    """One step's diagnostics, each a scalar."""

    imagined_return: Array  # Ĵ before the last update
    gradient_norm: Array  # of Ĵ with respect to the policy's weights
    action_shift: Array  # RMS distance of the action from the trained policy's
    held_back: Array  # share of the proposed change that the guard withheld, 0 to 1
    skipped: Array  # updates dropped at this step because they were not finite

    def pack(self) -> Array:
        return jnp.stack(jax.tree.leaves(self), -1, dtype=jnp.float32)

    @classmethod
    def unpack(cls, packed: Any) -> "Info":
        return cls(*packed.T)


class Planner(NamedTuple):
    """Pure functions, safe under `jit`, `vmap` and `shard_map`."""

    init: Callable[[Key], Any]  # the state at the start of an episode
    step: Callable[
        [Any, Array], tuple[Any, Array, Info]
    ]  # (state, observation) -> (state, action, info)


def per_device(key: Key, tree: Any) -> Any:
    """The same values, typed under `shard_map` as varying wherever the key or the first leaf does.

    The gradient for weights typed as shared would be summed over the devices' episodes.
    """
    either = (jax.random.key_data(key)[0] > 0) | (jax.tree.leaves(tree)[0][0] > 0)
    return jax.tree.map(lambda x: jnp.where(either, x, x), tree)
