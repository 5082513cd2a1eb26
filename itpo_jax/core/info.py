"""Defines one step's diagnostics. An exported controller has them too, so this needs no Flax."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

# In the order in which they are packed. A planner alone, or an older export, has the first few.
_PACKED = (
    *("imagined_return", "gradient_norm", "action_shift", "held_back", "skipped"),
    *("distance", "fell_back", "surprise", "base_action"),
    *("gains", "offsets", "delay", "corrected", "outside"),
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Info:
    """These are one step's diagnostics. A planner alone has only the first five.

    Attributes:
      imagined_return: Ĵ before the last update.
      gradient_norm: of Ĵ, with respect to the policy's weights.
      action_shift: RMS distance of the action from the trained policy's.
      held_back: share of the proposed change that the guard withheld, from 0 to 1.
      skipped: updates dropped at this step because they were not finite, or were late.
      distance: of the observation from the logged ones; 1 is typical of the data.
      fell_back: 1 if the controller did not choose the action, because the observation was far
        outside the log or because adapting had earned less.
      base_action: what the base policy would do here.
      surprise: RMS error of the unchanged ensemble's forecast of this observation, over the error
        that it expected. Up to 1 is typical of the data. NaN at an episode's first step.
      gains: [A, A]. For a command a in [-1, 1], the plant is found to receive gains·a + offsets.
      offsets: [A].
      delay: the share of a command that is found to take effect one step late.
      corrected: 1 if the model is being corrected for a change that is not the actuators'.
      outside: 1 if the observation is far outside the log.
      findings: those changes in words, one sentence for each. Only `Controller.info` has them.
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
    gains: Array | None = None
    offsets: Array | None = None
    delay: Array | None = None
    corrected: Array | None = None
    outside: Array | None = None
    findings: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    # Their places when packed.
    FELL_BACK: ClassVar[int] = _PACKED.index("fell_back")
    SURPRISE: ClassVar[int] = _PACKED.index("surprise")
    OUTSIDE: ClassVar[int] = -1

    def replace(self, **changes: Any) -> "Info":
        return dataclasses.replace(self, **changes)

    def pack(self) -> Array:
        fields = jax.tree.leaves([getattr(self, name) for name in _PACKED])
        return jnp.concatenate(list(map(jnp.ravel, fields)), dtype=jnp.float32)

    @classmethod
    def unpack(cls, packed: Any, actions: int) -> "Info":
        """Returns the diagnostics of so many actuators. `packed` may have leading axes."""
        shapes = {"base_action": (actions,), "gains": (actions, actions), "offsets": (actions,)}
        fields = {}
        for name in _PACKED:
            shape = shapes.get(name, ())
            size = actions ** len(shape)
            if packed.shape[-1]:
                fields[name] = packed[..., :size].reshape((*packed.shape[:-1], *shape))[()]
            packed = packed[..., size:]
        return cls(**fields)
