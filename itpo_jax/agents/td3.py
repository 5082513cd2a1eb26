"""Implements TD3 (Fujimoto et al., 2018), to which ReBRAC and TD3+BC each add an actor loss."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.agents.parts import Agent, AgentConfig, AgentWeights, TwinCritic, td_loss
from itpo_jax.core.nets import MLP, Standardizer, Trainable, halve_hidden, run
from itpo_jax.core.settings import Changes, setting
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics, Params


@dataclasses.dataclass(frozen=True, kw_only=True)
class Td3Config(AgentConfig):
    target_noise: float = setting(0.2, "standard deviation of the target action's noise")
    target_noise_clip: float = setting(0.5, "bound on that noise")
    actor_every: int = setting(2, "critic updates per actor update", low=1)
    actor_decay: float = setting(0.0, "AdamW's weight decay for the actor")
    bfloat16: bool = setting(False, "train with bfloat16 products between the hidden layers")


# Under `small`, for an actor that mostly clones: more and larger steps, which end at rest.
CLONE_WELL: Changes = {
    "actor_every": 1,
    "actor_learning_rate": 3e-3,
    "actor_decay": 0.3,
    "final_rate": 0.0,
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Variant:
    actor_loss: Callable[[Array, Array], Array]  # (twin values [2, B], π(s) - a [B, A])
    critic_penalty: float  # on |a' - â'|² in the target
    target_lags: bool  # the target averages in the actor from before its step
    std_floor: float


class Td3State(struct.PyTreeNode):
    actor: Trainable
    critic: Trainable
    target_actor: Params
    target_critic: Params
    states: Standardizer


def agent(
    config: Td3Config, variant: Variant, action_size: int, discount: float
) -> Agent[Td3State]:
    actor = MLP(action_size, config.width, config.depth, hidden_bias=0.1, output_bound=1e-3)
    critic = TwinCritic(config.width, config.depth, config.layer_norm)
    actor_adam = config.adam(config.actor_learning_rate, config.actor_every, config.actor_decay)
    critic_adam = config.adam(config.critic_learning_rate)

    def rounded(params: Params) -> Params:
        return halve_hidden(params) if config.bfloat16 else params

    def act(params: Params, s: Array) -> Array:
        return jnp.tanh(run(actor, rounded(params), s))

    def values_of(params: Params, s: Array, a: Array) -> Array:
        return run(critic, rounded(params), s, a)

    def init(key: Key, rows: Batch) -> Td3State:
        actor_key, critic_key = jax.random.split(key)
        s, a = rows.observations[:1], rows.actions[:1]
        actor_params, critic_params = actor.init(actor_key, s), critic.init(critic_key, s, a)
        return Td3State(
            actor=Trainable.create(actor_params, actor_adam),
            critic=Trainable.create(critic_params, critic_adam),
            target_actor=actor_params,
            target_critic=critic_params,
            states=config.states(rows, variant.std_floor),
        )

    def critic_target(state: Td3State, batch: Batch, key: Key) -> Array:
        """Returns y = r + γ(1 - d)·[min Q_target(s', a') - β_critic·|a' - â'|²]."""
        next_s = state.states.encode(batch.next_observations)
        noise = config.target_noise * jax.random.normal(key, batch.actions.shape)
        noise = noise.clip(-config.target_noise_clip, config.target_noise_clip)
        next_a = (act(state.target_actor, next_s) + noise).clip(-1, 1)
        penalty = variant.critic_penalty * jnp.square(next_a - batch.next_actions).sum(-1)
        ahead = values_of(state.target_critic, next_s, next_a).min(0) - penalty
        return batch.rewards + discount * batch.continues * ahead

    def update_actor(state: Td3State, batch: Batch) -> tuple[Td3State, Metrics]:
        s = state.states.encode(batch.observations)

        def loss(params: Params) -> tuple[Array, Metrics]:
            actions = act(params, s)
            miss = actions - batch.actions
            value = variant.actor_loss(values_of(state.critic.params, s, actions), miss)
            return value, {"actor_loss": value, "action_distance": jnp.square(miss).sum(-1).mean()}

        new_actor, metrics = state.actor.descend(loss, actor_adam)
        target_actor, target_critic = optax.incremental_update(
            ((state.actor if variant.target_lags else new_actor).params, state.critic.params),
            (state.target_actor, state.target_critic),
            config.polyak,
        )
        return Td3State(new_actor, state.critic, target_actor, target_critic, state.states), metrics

    def keep_actor(state: Td3State, batch: Batch) -> tuple[Td3State, Metrics]:
        return state, dict.fromkeys(("actor_loss", "action_distance"), jnp.float32(jnp.nan))

    def update_critic(state: Td3State, batch: Batch, key: Key) -> tuple[Td3State, Metrics]:
        s, target = state.states.encode(batch.observations), critic_target(state, batch, key)
        new_critic, metrics = state.critic.descend(
            lambda params: td_loss(values_of(params, s, batch.actions), target), critic_adam
        )
        return dataclasses.replace(state, critic=new_critic), metrics

    def update(
        state: Td3State, batch: Batch, key: Key, index: Array, due: bool | None = None
    ) -> tuple[Td3State, Metrics]:
        state, metrics = update_critic(state, batch, key)
        if due is None:
            state, actor_metrics = jax.lax.cond(
                index % config.actor_every == 0, update_actor, keep_actor, state, batch
            )
        else:
            state, actor_metrics = (update_actor if due else keep_actor)(state, batch)
        return state, metrics | actor_metrics

    turns = tuple(functools.partial(update, due=not i) for i in range(config.actor_every))
    return Agent(
        learner=Learner(init, update, config.batch_size, turns=turns),
        weights=lambda state: AgentWeights(state.actor.params, state.critic.params, state.states),
        policy=lambda w, s: jnp.tanh(run(actor, w.actor, w.states.encode(s))),
        values=lambda w, s, a: run(critic, w.critic, w.states.encode(s), a),
    )
