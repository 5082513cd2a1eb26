"""Implements flow Q-learning (Park, Li and Levine, arXiv:2502.02538).

Its one-step policy is what acts.
"""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.agents.parts import Agent, AgentConfig, AgentSpec, AgentWeights, TwinCritic, td_loss
from itpo_jax.core.nets import MLP, Standardizer, Trainable, run
from itpo_jax.core.recipe import DatasetFacts
from itpo_jax.core.settings import Changes, setting
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics, Params


@dataclasses.dataclass(frozen=True, kw_only=True)
class FqlConfig(AgentConfig):
    width: int = 512
    depth: int = 4
    standardize: bool = False
    layer_norm: bool = True
    alpha: float = setting(1.0, "weight of the distance from the behaviour flow")
    normalize_q: bool = setting(True, "divide the actor's Q by its mean magnitude")
    flow_steps: int = setting(10, "Euler steps of the behaviour flow", low=1)


class FqlState(struct.PyTreeNode):
    flow: Trainable
    actor: Trainable
    critic: Trainable
    target_critic: Params
    states: Standardizer


def agent(config: FqlConfig, action_size: int, discount: float) -> Agent[FqlState]:
    net = MLP(action_size, config.width, config.depth, jax.nn.gelu)
    critic = TwinCritic(config.width, config.depth, config.layer_norm)
    actor_adam = config.adam(config.actor_learning_rate)
    critic_adam = config.adam(config.critic_learning_rate)

    def velocity(params: Params, s: Array, x: Array, t: Array) -> Array:
        return run(net, params, jnp.concatenate([s, t, x], -1))

    def one_step(params: Params, s: Array, z: Array) -> Array:
        return run(net, params, jnp.concatenate([s, z], -1))

    def flow_action(params: Params, s: Array, z: Array) -> Array:
        def euler(x: Array, t: Array) -> tuple[Array, None]:
            return x + velocity(params, s, x, jnp.full_like(z[:, :1], t)) / config.flow_steps, None

        return jax.lax.scan(euler, z, jnp.arange(config.flow_steps) / config.flow_steps)[0].clip(
            -1, 1
        )

    def init(key: Key, rows: Batch) -> FqlState:
        keys, s, a = jax.random.split(key, 3), rows.observations[0], rows.actions[0]
        critic_params = critic.init(keys[0], s, a)
        return FqlState(
            flow=Trainable.create(net.init(keys[1], jnp.concatenate([s, a[:1], a])), actor_adam),
            actor=Trainable.create(net.init(keys[2], jnp.concatenate([s, a])), actor_adam),
            critic=Trainable.create(critic_params, critic_adam),
            target_critic=critic_params,
            states=config.states(rows),
        )

    def update(state: FqlState, batch: Batch, key: Key, _: Array) -> tuple[FqlState, Metrics]:
        (noise_key, time_key), a = jax.random.split(key), batch.actions
        s, next_s = map(state.states.encode, (batch.observations, batch.next_observations))
        start, z, next_z = jax.random.normal(noise_key, (3, *a.shape))
        t, cloned = jax.random.uniform(time_key, (len(a), 1)), flow_action(state.flow.params, s, z)
        next_a = one_step(state.actor.params, next_s, next_z).clip(-1, 1)
        ahead = run(critic, state.target_critic, next_s, next_a).mean(0)
        target = batch.rewards + discount * batch.continues * ahead

        def flow_loss(params: Params) -> tuple[Array, Metrics]:
            loss = jnp.square(velocity(params, s, (1 - t) * start + t * a, t) - (a - start)).mean()
            return loss, {"flow_loss": loss}

        def actor_loss(params: Params) -> tuple[Array, Metrics]:
            actions = one_step(params, s, z)
            q = run(critic, state.critic.params, s, actions.clip(-1, 1)).mean(0)
            scale = jax.lax.stop_gradient(jnp.abs(q).mean()) + 1e-8 if config.normalize_q else 1.0
            loss = config.alpha * jnp.square(actions - cloned).mean() - q.mean() / scale
            return loss, {"actor_loss": loss}

        flow, of_flow = state.flow.descend(flow_loss, actor_adam)
        actor, of_actor = state.actor.descend(actor_loss, actor_adam)
        new, is_outdated = state.critic.descend(
            lambda params: td_loss(run(critic, params, s, a), target), critic_adam
        )
        targets = optax.incremental_update(new.params, state.target_critic, config.polyak)
        return FqlState(flow, actor, new, targets, state.states), of_flow | of_actor | is_outdated

    def policy(w: AgentWeights, s: Array) -> Array:
        z = jnp.zeros_like(s, shape=(*s.shape[:-1], action_size))
        return one_step(w.actor, w.states.encode(s), z).clip(-1, 1)

    return Agent(
        learner=Learner(init, update, config.batch_size),
        weights=lambda state: AgentWeights(state.actor.params, state.critic.params, state.states),
        policy=policy,
        values=lambda w, s, a: run(critic, w.critic, w.states.encode(s), a),
    )


def _published(facts: DatasetFacts) -> Changes:
    if not facts.antmaze:
        return {}
    alpha = 3.0 if "large" in facts.task else 10.0
    return {"steps": 500_000, "alpha": alpha, "normalize_q": False, "reward_shift": -1.0}


SPEC = AgentSpec(
    config=FqlConfig(),
    build=agent,
    published=_published,
    small={"depth": 2, "flow_steps": 5, "actor_learning_rate": 3e-3, "critic_learning_rate": 1e-3},
)
