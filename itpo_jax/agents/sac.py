"""Soft actor-critic (Haarnoja et al., 2018), which the collector trains online."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.agents.parts import TwinCritic, td_loss
from itpo_jax.nets import MLP, Trainable, run
from itpo_jax.types import Array, Batch, Key, Learner, Metrics, Params

LOG_STD_RANGE = (-5.0, 2.0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SacConfig:
    width: int = 128
    depth: int = 2
    batch_size: int = 256
    learning_rate: float = 1e-3
    discount: float = 0.99
    polyak: float = 0.01
    initial_temperature: float = 0.2


class SacState(struct.PyTreeNode):
    actor: Trainable
    critic: Trainable
    log_temperature: Trainable
    target_critic: Params


def squashed_sample(head: Array, key: Key) -> tuple[Array, Array]:
    """A tanh-Gaussian action and its log-density. `head` is the mean, then the log-std."""
    mean, log_std = jnp.split(head, 2, -1)
    std = jnp.exp(log_std.clip(*LOG_STD_RANGE))
    raw = mean + std * jax.random.normal(key, mean.shape)
    log_slope = 2 * (jnp.log(2.0) - raw - jax.nn.softplus(-2 * raw))  # log(1 - tanh²), stably
    return jnp.tanh(raw), (jax.scipy.stats.norm.logpdf(raw, mean, std) - log_slope).sum(-1)


def learner(config: SacConfig, action_size: int) -> Learner[SacState]:
    actor = MLP(2 * action_size, config.width, config.depth)
    critic = TwinCritic(config.width, config.depth)
    adam = optax.adam(config.learning_rate)

    def act(params: Params, observations: Array, key: Key) -> tuple[Array, Array]:
        return squashed_sample(run(actor, params, observations), key)

    def init(key: Key, rows: Batch) -> SacState:
        actor_key, critic_key = jax.random.split(key)
        s, a = rows.observations[:1], rows.actions[:1]
        critic_params = critic.init(critic_key, s, a)
        return SacState(
            actor=Trainable.create(actor.init(actor_key, s), adam),
            critic=Trainable.create(critic_params, adam),
            log_temperature=Trainable.create(
                jnp.log(jnp.float32(config.initial_temperature)), adam
            ),
            target_critic=critic_params,
        )

    def update(state: SacState, batch: Batch, key: Key, _: Array) -> tuple[SacState, Metrics]:
        actor_key, target_key = jax.random.split(key)
        s, next_s = batch.observations, batch.next_observations
        temperature = jnp.exp(state.log_temperature.params)

        def actor_loss(params: Params) -> tuple[Array, Metrics]:
            actions, log_density = act(params, s, actor_key)
            value = run(critic, state.critic.params, s, actions).min(0)
            return (temperature * log_density - value).mean(), {"entropy": -log_density.mean()}

        new_actor, metrics = state.actor.descend(actor_loss, adam)
        surplus = metrics["entropy"] + action_size
        log_temperature, _unused = state.log_temperature.descend(
            lambda log: (jnp.exp(log) * surplus, {}), adam
        )

        next_a, log_density = act(new_actor.params, next_s, target_key)
        ahead = run(critic, state.target_critic, next_s, next_a).min(0) - temperature * log_density
        target = batch.rewards + config.discount * batch.continues * ahead
        new_critic, critic_metrics = state.critic.descend(
            lambda params: td_loss(run(critic, params, s, batch.actions), target), adam
        )
        target_critic = optax.incremental_update(
            new_critic.params, state.target_critic, config.polyak
        )
        new_state = SacState(new_actor, new_critic, log_temperature, target_critic)
        return new_state, metrics | critic_metrics

    return Learner(init, update, config.batch_size)
