"""Defines one step's diagnostics. An exported controller has them too, so this needs no Flax."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

_SCALARS = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Info:
    """These are one step's diagnostics. Only a run's controller has the last four.

    Attributes:
      imagined_return: Ĵ before the last update.
      gradient_norm: of Ĵ, with respect to the policy's weights.
      action_shift: RMS distance of the action from the trained policy's.
      held_back: share of the proposed change that the guard withheld, from 0 to 1.
      skipped: updates dropped at this step because they were not finite, or were late.
      distance: of the observation from the logged ones; 1 is typical of the data.
      fell_back: 1 if the base policy acted, because the observation was far outside the log or
        because adapting had earned less.
      base_action: what the base policy would do here.
      surprise: RMS error of the ensemble's forecast of this observation, in the forecast's own
        standard deviations. About 1 is typical of the data. NaN at an episode's first step.
    """

    imagined_return: Array
    gradient_norm: Array
    action_shift: Array
    held_back: Array
    skipped: Array
    distance: Array | None = None
    fell_back: Array | None = None
    base_action: Array | None = None
    surprise: Array | None = None

    FELL_BACK: ClassVar[int] = 6  # its place when packed

    def replace(self, **changes: Any) -> "Info":
        return dataclasses.replace(self, **changes)

    def pack(self) -> Array:
        scalars = jax.tree.leaves(self.replace(base_action=None))
        return jnp.hstack([*scalars, *jax.tree.leaves(self.base_action)], dtype=jnp.float32)

    @classmethod
    def unpack(cls, packed: Any) -> "Info":
        scalars, action = list(packed[..., :_SCALARS].T), packed[..., _SCALARS:]
        if action.size:
            scalars.insert(-1, action)
        return cls(*scalars)
