"""Implements SAC-RND (Nikulin et al., arXiv:2301.13616), which penalises novel actions."""

import dataclasses

import jax
import jax.numpy as jnp
from flax import struct

from itpo_jax.agents.novelty import Novelty
from itpo_jax.agents.parts import (
    SPARSE_REWARD,
    Agent,
    AgentConfig,
    AgentSpec,
    TwinCritic,
    penalties,
    td_loss,
)
from itpo_jax.agents.soft import Soft, SoftState
from itpo_jax.core.nets import MLP, Standardizer, run
from itpo_jax.core.recipe import DatasetFacts
from itpo_jax.core.settings import Changes, setting
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics

_METRICS = ("novelty_loss", "actor_loss", "entropy", "critic_loss", "q")
# β (AntMaze: the actor's, then the critics'). These are our own defaults: each lies on
# its authors' released search grid, but we could not check it against their paper.
_KINDS = ("random", "medium", "expert", "medium-expert", "medium-replay", "full-replay")
PENALTIES = {
    f"{body}-{kind}-v2": (beta, beta)
    for body, betas in {
        "halfcheetah": (0.1, 0.3, 6, 0.1, 0.1, 3),
        "hopper": (5, 25, 20, 15, 8, 3),
        "walker2d": (1, 8, 4, 25, 8, 3),
    }.items()
    for kind, beta in zip(_KINDS, betas, strict=True)
} | {
    "antmaze-umaze-v2": (1.0, 0.1),
    "antmaze-umaze-diverse-v2": (1.0, 0.1),
    "antmaze-medium-play-v2": (0.5, 0.001),
    "antmaze-medium-diverse-v2": (1.0, 0.01),
    "antmaze-large-play-v2": (1.0, 0.01),
    "antmaze-large-diverse-v2": (0.5, 0.01),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class SacRndConfig(AgentConfig):
    """The defaults are the authors' for Gym-MuJoCo; the two penalties are set per dataset."""

    steps: int = 3_001_000
    depth: int = 3
    batch_size: int = 1024
    actor_learning_rate: float = 1e-3
    critic_learning_rate: float = 1e-3
    standardize: bool = False
    layer_norm: bool = True
    novelty_updates: int = setting(1000, "first updates (half at most) that fit novelty", low=1)
    actor_penalty: float = setting(1.0, "weight of novelty in the actor's loss")
    critic_penalty: float = setting(1.0, "weight of novelty in the critics' target")


class SacRndState(struct.PyTreeNode):
    soft: SoftState
    novelty: Novelty
    states: Standardizer


def agent(config: SacRndConfig, action_size: int, discount: float) -> Agent[SacRndState]:
    soft = Soft(
        actor=MLP(2 * action_size, config.width, config.depth, hidden_bias=0.1, output_bound=1e-3),
        critic=TwinCritic(config.width, config.depth, config.layer_norm),
        actor_adam=config.adam(config.actor_learning_rate),
        critic_adam=config.adam(config.critic_learning_rate),
        polyak=config.polyak,
    )

    def init(key: Key, rows: Batch) -> SacRndState:
        soft_key, novelty_key = jax.random.split(key)
        novelty = Novelty.create(config.width, novelty_key, rows)
        return SacRndState(soft.init(soft_key, rows), novelty, config.states(rows))

    def update(
        state: SacRndState, batch: Batch, key: Key, index: Array
    ) -> tuple[SacRndState, Metrics]:
        absent = dict.fromkeys(_METRICS, jnp.float32(jnp.nan))

        def fit_novelty() -> tuple[SacRndState, Metrics]:
            novelty, loss = state.novelty.fit(batch, index)
            return dataclasses.replace(state, novelty=novelty), absent | {"novelty_loss": loss}

        def improve() -> tuple[SacRndState, Metrics]:
            """Steps SAC, with y = r + γ(1 - d)·[min Q_target - α·log π - β_critic·b](s', a')."""
            actor_key, target_key = jax.random.split(key)
            s, next_s = map(state.states.encode, (batch.observations, batch.next_observations))
            new, metrics = soft.improve_actor(
                state.soft,
                s,
                actor_key,
                lambda a: config.actor_penalty * state.novelty.bonus(batch.observations, a),
            )
            next_a, log_density = soft.sample(new.actor.params, next_s, target_key)
            ahead = run(soft.critic, new.target_critic, next_s, next_a).min(0)
            ahead -= state.soft.temperature * log_density
            ahead -= config.critic_penalty * state.novelty.bonus(batch.next_observations, next_a)
            target = batch.rewards + discount * batch.continues * ahead
            new, critic_metrics = soft.improve_critic(
                new, lambda params: td_loss(run(soft.critic, params, s, batch.actions), target)
            )
            return dataclasses.replace(state, soft=new), absent | metrics | critic_metrics

        early = index < max(min(config.novelty_updates, config.steps // 2), 1)
        state, metrics = jax.lax.cond(early, fit_novelty, improve)
        return state, metrics

    return soft.agent(Learner(init, update, config.batch_size))


def _published(facts: DatasetFacts) -> Changes:
    maze = {**SPARSE_REWARD, "critic_learning_rate": 3e-4, "steps": 4_001_000}
    return {**(maze if facts.antmaze else {}), **penalties(PENALTIES, facts)}


def _for_a_short_run(config: SacRndConfig, facts: DatasetFacts) -> Changes:
    return {
        "actor_penalty": max(config.actor_penalty, 1.0),
        "critic_penalty": max(config.critic_penalty, 1.0),
    }


SPEC = AgentSpec(
    config=SacRndConfig(), build=agent, published=_published, for_data=_for_a_short_run
)
