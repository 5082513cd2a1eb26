"""Implements conservative Q-learning (Kumar et al., arXiv:2006.04779), with CORL's settings."""

import dataclasses
import math

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import struct

from itpo_jax.agents.parts import Agent, AgentConfig, AgentSpec, TwinCritic, ranged_rewards, td_loss
from itpo_jax.agents.soft import Soft, SoftState
from itpo_jax.core.nets import MLP, Standardizer, Trainable, run
from itpo_jax.core.recipe import DatasetFacts
from itpo_jax.core.settings import Changes, setting
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics, Params


@dataclasses.dataclass(frozen=True, kw_only=True)
class CqlConfig(AgentConfig):
    depth: int = 3
    actor_learning_rate: float = 3e-5
    critic_depth: int = setting(3, "hidden layers of the critics", low=1)
    penalty: float = setting(10.0, "weight of the conservative gap")
    samples: int = setting(10, "actions from each of the gap's three proposals", low=1)
    backup_samples: int = setting(1, "the target takes the best of so many actions", low=1)
    gap_floor: float = setting(-1e30, "lower bound on a row's gap", low=-math.inf)
    lagrange: bool = setting(False, "tune the penalty so that the gap meets its target")
    target_gap: float = setting(0.8, "that target")


class CqlState(struct.PyTreeNode):
    soft: SoftState
    log_multiplier: Trainable
    states: Standardizer


class _Actor(nn.Module):
    size: int
    width: int
    depth: int

    @nn.compact
    def __call__(self, s: Array) -> Array:
        mean, spread = jnp.split(MLP(2 * self.size, self.width, self.depth, name="net")(s), 2, -1)
        gain = self.param("gain", nn.initializers.ones, ())
        offset = self.param("offset", nn.initializers.constant(-1.0), ())
        return jnp.concatenate([mean, gain * spread + offset], -1)


def gap(sampled: Array, log_density: Array, logged: Array, floor: float) -> Array:
    """Returns the mean of log Σ exp(Q(s, ã) - log p(ã)) - Q(s, a) for each twin.

    `sampled` is [2, N, B].
    """
    return jnp.maximum(jax.nn.logsumexp(sampled - log_density, 1) - logged, floor).mean(-1)


def agent(config: CqlConfig, action_size: int, discount: float) -> Agent[CqlState]:
    soft = Soft(
        actor=_Actor(action_size, config.width, config.depth),
        critic=TwinCritic(config.width, config.critic_depth, config.layer_norm),
        actor_adam=config.adam(config.actor_learning_rate),
        critic_adam=config.adam(config.critic_learning_rate),
        polyak=config.polyak,
        lowest_log_std=-20.0,
    )

    def values_of(params: Params, s: Array, actions: Array) -> Array:
        return run(soft.critic, params, jnp.broadcast_to(s, (len(actions), *s.shape)), actions)

    def penalty(log_multiplier: Params, gaps: Array) -> Array:
        if not config.lagrange:
            return config.penalty * gaps.sum()
        multiplier = jnp.minimum(jnp.exp(log_multiplier), 1e6)
        return multiplier * config.penalty * (gaps - config.target_gap).sum()

    def init(key: Key, rows: Batch) -> CqlState:
        log_multiplier = Trainable.create(jnp.ones(()), soft.critic_adam)
        return CqlState(soft.init(key, rows), log_multiplier, config.states(rows))

    def update(state: CqlState, batch: Batch, key: Key, _: Array) -> tuple[CqlState, Metrics]:
        keys, actor, n = jax.random.split(key, 5), state.soft.actor.params, config.samples
        s, next_s = map(state.states.encode, (batch.observations, batch.next_observations))
        next_a, _ = soft.sample(actor, next_s, keys[0], config.backup_samples)
        ahead = values_of(state.soft.target_critic, next_s, next_a).min(0).max(0)
        target = batch.rewards + discount * batch.continues * ahead

        uniform = jax.random.uniform(keys[1], (n, *batch.actions.shape), minval=-1, maxval=1)
        proposals = (
            (uniform, jnp.full(uniform.shape[:2], action_size * math.log(0.5))),
            soft.sample(actor, s, keys[2], n),
            soft.sample(actor, next_s, keys[3], n),
        )
        actions, log_density = map(jnp.concatenate, zip(*proposals, strict=True))

        def critic_loss(params: Params) -> tuple[Array, Metrics]:
            q = values_of(params, s, jnp.concatenate([batch.actions[None], actions]))
            gaps = gap(q[:, 1:], log_density, q[:, 0], config.gap_floor)
            loss, metrics = td_loss(q[:, 0], target)
            loss += penalty(state.log_multiplier.params, gaps)
            return loss, metrics | {"critic_loss": loss, "gap": gaps}

        new, metrics = soft.improve_actor(state.soft, s, keys[4], lambda actions: 0.0)
        new, critic_metrics = soft.improve_critic(new, critic_loss)
        gaps = critic_metrics["gap"]
        log_multiplier, _unused = state.log_multiplier.descend(
            lambda log: (-penalty(log, gaps) / 2, {}), soft.critic_adam
        )
        metrics |= critic_metrics | {"gap": gaps.mean()}
        return CqlState(new, log_multiplier, state.states), metrics

    return soft.agent(Learner(init, update, config.batch_size))


def _published(facts: DatasetFacts) -> Changes:
    if facts.antmaze:
        return {
            **{"reward_scale": 10.0, "reward_shift": -5.0, "standardize": False},
            **{"actor_learning_rate": 1e-4, "critic_depth": 5, "backup_samples": 10},
            **{"penalty": 5.0, "lagrange": True, "gap_floor": -200.0},
        }
    return ranged_rewards(facts) if facts.task == "hopper-medium-v2" else {}


SPEC = AgentSpec(
    config=CqlConfig(),
    build=agent,
    published=_published,
    small={
        **{"actor_learning_rate": 1e-3, "critic_learning_rate": 1e-3},
        **{"depth": 2, "critic_depth": 2, "samples": 2, "penalty": 1.0},
    },
)
