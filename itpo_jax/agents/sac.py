"""Implements soft actor-critic (Haarnoja et al., 2018), which the collector trains online."""

import dataclasses

import optax

from itpo_jax.agents.parts import TwinCritic
from itpo_jax.agents.soft import Soft, SoftState
from itpo_jax.core.nets import MLP
from itpo_jax.core.types import Learner


@dataclasses.dataclass(frozen=True, kw_only=True)
class SacConfig:
    width: int = 128
    depth: int = 2
    batch_size: int = 256
    learning_rate: float = 1e-3
    discount: float = 0.99
    polyak: float = 0.01
    initial_temperature: float = 0.2


def learner(config: SacConfig, action_size: int) -> Learner[SoftState]:
    soft = Soft(
        actor=MLP(2 * action_size, config.width, config.depth),
        critic=TwinCritic(config.width, config.depth),
        actor_adam=optax.adam(config.learning_rate),
        critic_adam=optax.adam(config.learning_rate),
        polyak=config.polyak,
    )

    return Learner(
        lambda key, rows: soft.init(key, rows, config.initial_temperature),
        lambda state, batch, key, _: soft.update(state, batch, key, config.discount),
        config.batch_size,
    )
