"""Holds soft actor-critic's tanh-Gaussian actor, and the steps of the actor and the temperature."""

import dataclasses
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.agents.parts import Agent, AgentWeights, td_loss
from itpo_jax.core.nets import Trainable, run
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics, Params


class SoftState(struct.PyTreeNode):
    actor: Trainable
    critic: Trainable
    log_temperature: Trainable
    target_critic: Params

    @property
    def temperature(self) -> Array:
        return jnp.exp(self.log_temperature.params)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Soft:
    """This holds the networks and their optimisers.

    The actor gives the means, then the log-stds.
    """

    actor: nn.Module
    critic: nn.Module
    actor_adam: optax.GradientTransformation  # the temperature's too
    critic_adam: optax.GradientTransformation
    polyak: float
    lowest_log_std: float = -5.0

    def init(self, key: Key, rows: Batch, temperature: float = 1.0) -> SoftState:
        actor_key, critic_key = jax.random.split(key)
        s, a = rows.observations[:1], rows.actions[:1]
        critic_params = self.critic.init(critic_key, s, a)
        return SoftState(
            actor=Trainable.create(self.actor.init(actor_key, s), self.actor_adam),
            critic=Trainable.create(critic_params, self.critic_adam),
            log_temperature=Trainable.create(jnp.log(jnp.float32(temperature)), self.actor_adam),
            target_critic=critic_params,
        )

    def gaussian(self, params: Params, s: Array) -> tuple[Array, Array]:
        mean, log_std = jnp.split(run(self.actor, params, s), 2, -1)
        return mean, jnp.exp(log_std.clip(self.lowest_log_std, 2))

    def sample(self, params: Params, s: Array, key: Key, *count: int) -> tuple[Array, Array]:
        """Returns actions and their log-densities, with a leading axis if a `count` is given."""
        mean, std = self.gaussian(params, s)
        raw = mean + std * jax.random.normal(key, (*count, *mean.shape))
        return jnp.tanh(raw), _log_density(raw, mean, std)

    def improve_actor(
        self, state: SoftState, s: Array, key: Key, cost: Callable[[Array], Array | float]
    ) -> tuple[SoftState, Metrics]:
        """Descends α·log π(a | s) + cost(a) - min Q(s, a); then α, toward an entropy of -|A|."""

        def loss(params: Params) -> tuple[Array, Metrics]:
            actions, log_density = self.sample(params, s, key)
            q = run(self.critic, state.critic.params, s, actions).min(0)
            value = (state.temperature * log_density + cost(actions) - q).mean()
            entropy = -log_density.mean()
            surplus = entropy + actions.shape[-1]
            return value, {"actor_loss": value, "entropy": entropy, "surplus": surplus}

        actor, metrics = state.actor.descend(loss, self.actor_adam)
        surplus = metrics.pop("surplus")
        log_temperature, _ = state.log_temperature.descend(
            lambda log: (jnp.exp(log) * surplus, {}), self.actor_adam
        )
        return dataclasses.replace(state, actor=actor, log_temperature=log_temperature), metrics

    def improve_critic(
        self, state: SoftState, loss: Callable[[Params], tuple[Array, Metrics]]
    ) -> tuple[SoftState, Metrics]:
        critic, metrics = state.critic.descend(loss, self.critic_adam)
        target = optax.incremental_update(critic.params, state.target_critic, self.polyak)
        return dataclasses.replace(state, critic=critic, target_critic=target), metrics

    def update(
        self, state: SoftState, batch: Batch, key: Key, discount: float
    ) -> tuple[SoftState, Metrics]:
        """Takes one step of plain SAC."""
        actor_key, target_key = jax.random.split(key)
        s, next_s, temperature = batch.observations, batch.next_observations, state.temperature
        state, metrics = self.improve_actor(state, s, actor_key, lambda actions: 0.0)
        next_a, log_density = self.sample(state.actor.params, next_s, target_key)
        q = run(self.critic, state.target_critic, next_s, next_a).min(0)
        target = batch.rewards + discount * batch.continues * (q - temperature * log_density)
        state, critic_metrics = self.improve_critic(
            state, lambda params: td_loss(run(self.critic, params, s, batch.actions), target)
        )
        return state, metrics | critic_metrics

    def agent(self, learner: Learner[Any]) -> Agent[Any]:
        """Returns the agent of a learner whose state has the fields `soft` and `states`."""

        def log_likelihood(w: AgentWeights, s: Array, a: Array) -> Array:
            raw = jnp.arctanh(a.clip(-0.999, 0.999))  # a logged action can lie on its bound
            return _log_density(raw, *self.gaussian(w.actor, w.states.encode(s)))

        return Agent(
            learner=learner,
            weights=lambda x: AgentWeights(x.soft.actor.params, x.soft.critic.params, x.states),
            policy=lambda w, s: jnp.tanh(self.gaussian(w.actor, w.states.encode(s))[0]),
            values=lambda w, s, a: run(self.critic, w.critic, w.states.encode(s), a),
            log_likelihood=log_likelihood,
        )


def log_tanh_slope(raw: Array) -> Array:
    """Returns log(1 - tanh²) in a numerically stable form."""
    return 2 * (jnp.log(2.0) - raw - jax.nn.softplus(-2 * raw))


def _log_density(raw: Array, mean: Array, std: Array) -> Array:
    return (jax.scipy.stats.norm.logpdf(raw, mean, std) - log_tanh_slope(raw)).sum(-1)
