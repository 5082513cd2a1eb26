"""Soft actor-critic (Haarnoja et al., 2018), which the collector trains online."""

import dataclasses

import jax
import optax

from itpo_jax.agents.parts import TwinCritic, td_loss
from itpo_jax.agents.soft import Soft, SoftState
from itpo_jax.core.nets import MLP, run
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics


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

    def update(state: SoftState, batch: Batch, key: Key, _: Array) -> tuple[SoftState, Metrics]:
        actor_key, target_key = jax.random.split(key)
        s, next_s, temperature = batch.observations, batch.next_observations, state.temperature
        state, metrics = soft.improve_actor(state, s, actor_key, lambda actions: 0.0)
        next_a, log_density = soft.sample(state.actor.params, next_s, target_key)
        q = run(soft.critic, state.target_critic, next_s, next_a).min(0)
        target = batch.rewards + config.discount * batch.continues * (q - temperature * log_density)
        state, critic_metrics = soft.improve_critic(
            state, lambda params: td_loss(run(soft.critic, params, s, batch.actions), target)
        )
        return state, metrics | critic_metrics

    return Learner(
        lambda key, rows: soft.init(key, rows, config.initial_temperature),
        update,
        config.batch_size,
    )
