"""Implements implicit Q-learning (Kostrikov et al., arXiv:2110.06169), with CORL's settings."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.agents.parts import (
    Agent,
    AgentConfig,
    AgentSpec,
    AgentWeights,
    TwinCritic,
    ranged_rewards,
    td_loss,
)
from itpo_jax.core.nets import MLP, Standardizer, Trainable, run
from itpo_jax.core.recipe import DatasetFacts
from itpo_jax.core.settings import Changes, setting
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics, Params

_LARGEST_WEIGHT = 100.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class IqlConfig(AgentConfig):
    expectile: float = setting(0.7, "of Q that V regresses", high=1)
    beta: float = setting(3.0, "inverse temperature of the advantage weights")
    deterministic: bool = setting(False, "regress the action, with no standard deviation")


class IqlState(struct.PyTreeNode):
    actor: Trainable
    critic: Trainable
    value: Trainable
    target_critic: Params
    states: Standardizer


class _Actor(nn.Module):
    """The actor gives a Gaussian's squashed mean, and a log-std that is the same in every state."""

    size: int
    width: int
    depth: int

    @nn.compact
    def __call__(self, s: Array) -> Array:
        mean = jnp.tanh(MLP(self.size, self.width, self.depth, name="mean")(s))
        log_std = self.param("log_std", nn.initializers.zeros, (self.size,)).clip(-20, 2)
        return jnp.stack(jnp.broadcast_arrays(mean, log_std))


def agent(config: IqlConfig, action_size: int, discount: float) -> Agent[IqlState]:
    actor = _Actor(action_size, config.width, config.depth)
    critic = TwinCritic(config.width, config.depth, config.layer_norm)
    value = MLP(1, config.width, config.depth, layer_norm=config.layer_norm)
    actor_adam = optax.adam(optax.cosine_decay_schedule(config.actor_learning_rate, config.steps))
    critic_adam = config.adam(config.critic_learning_rate)

    def log_density(params: Params, s: Array, a: Array) -> Array:
        mean, log_std = run(actor, params, s)
        if config.deterministic:
            return -jnp.square(a - mean).sum(-1)
        return jax.scipy.stats.norm.logpdf(a, mean, jnp.exp(log_std)).sum(-1)

    def init(key: Key, rows: Batch) -> IqlState:
        actor_key, critic_key, value_key = jax.random.split(key, 3)
        s, a = rows.observations[:1], rows.actions[:1]
        critic_params = critic.init(critic_key, s, a)
        return IqlState(
            actor=Trainable.create(actor.init(actor_key, s), actor_adam),
            critic=Trainable.create(critic_params, critic_adam),
            value=Trainable.create(value.init(value_key, s), critic_adam),
            target_critic=critic_params,
            states=config.states(rows),
        )

    def update(state: IqlState, batch: Batch, key: Key, _: Array) -> tuple[IqlState, Metrics]:
        s, next_s = map(state.states.encode, (batch.observations, batch.next_observations))
        q = run(critic, state.target_critic, s, batch.actions).min(0)
        ahead = run(value, state.value.params, next_s)[:, 0]

        def value_loss(params: Params) -> tuple[Array, Metrics]:
            """Returns |κ - 1[A < 0]|·A², with A = min Q_target(s, a) - V(s)."""
            advantage = q - run(value, params, s)[:, 0]
            loss = (jnp.abs(config.expectile - (advantage < 0)) * jnp.square(advantage)).mean()
            return loss, {"value_loss": loss, "advantage": advantage}

        def critic_loss(params: Params) -> tuple[Array, Metrics]:
            target = batch.rewards + discount * batch.continues * ahead
            loss, metrics = td_loss(run(critic, params, s, batch.actions), target)
            return loss / 2, metrics | {"critic_loss": loss / 2}

        new_value, metrics = state.value.descend(value_loss, critic_adam)
        weights = jnp.minimum(jnp.exp(config.beta * metrics.pop("advantage")), _LARGEST_WEIGHT)

        def actor_loss(params: Params) -> tuple[Array, Metrics]:
            """Returns -min(exp(β·A), 100)·log π(a | s)."""
            loss = -(weights * log_density(params, s, batch.actions)).mean()
            return loss, {"actor_loss": loss}

        new_critic, critic_metrics = state.critic.descend(critic_loss, critic_adam)
        new_actor, actor_metrics = state.actor.descend(actor_loss, actor_adam)
        target = optax.incremental_update(new_critic.params, state.target_critic, config.polyak)
        new_state = IqlState(new_actor, new_critic, new_value, target, state.states)
        return new_state, metrics | critic_metrics | actor_metrics

    return Agent(
        learner=Learner(init, update, config.batch_size),
        weights=lambda state: AgentWeights(state.actor.params, state.critic.params, state.states),
        policy=lambda w, s: run(actor, w.actor, w.states.encode(s))[0],
        values=lambda w, s, a: run(critic, w.critic, w.states.encode(s), a),
        log_likelihood=None
        if config.deterministic
        else lambda w, s, a: log_density(w.actor, w.states.encode(s), a),
    )


def _published(facts: DatasetFacts) -> Changes:
    if facts.antmaze:
        return {"reward_shift": -1.0, "expectile": 0.9, "beta": 10.0}
    if facts.task in ("hopper-medium-v2", "hopper-medium-replay-v2"):
        return {**ranged_rewards(facts), "deterministic": True, "polyak": 0.001}
    return {"expectile": 0.5, "beta": 6.0} if facts.task == "hopper-medium-expert-v2" else {}


def _for_a_maze(config: IqlConfig, facts: DatasetFacts) -> Changes:
    """Lets a far goal's value reach the start within a short run."""
    steps = max(config.steps, facts.rows // 5)
    return (
        {"steps": steps, "beta": 10.0, "polyak": 0.05, "discount": 0.995} if facts.antmaze else {}
    )


SPEC = AgentSpec(
    config=IqlConfig(),
    build=agent,
    published=_published,
    small={"depth": 3, "beta": 0.3, "actor_learning_rate": 3e-3, "critic_learning_rate": 1e-3},
    for_data=_for_a_maze,
)
