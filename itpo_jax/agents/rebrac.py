"""Implements ReBRAC (Tarasov et al., arXiv:2305.09836)."""

import dataclasses

import jax
import jax.numpy as jnp

from itpo_jax.agents import td3
from itpo_jax.agents.parts import SPARSE_REWARD, Agent, AgentSpec, penalties
from itpo_jax.core.recipe import DatasetFacts
from itpo_jax.core.settings import Changes, setting
from itpo_jax.core.types import Array

# (β_actor, β_critic) from its authors' released code.
PENALTIES = {
    "halfcheetah-random-v2": (0.001, 0.1),
    "halfcheetah-medium-v2": (0.001, 0.01),
    "halfcheetah-expert-v2": (0.01, 0.01),
    "halfcheetah-medium-expert-v2": (0.01, 0.1),
    "halfcheetah-medium-replay-v2": (0.01, 0.001),
    "halfcheetah-full-replay-v2": (0.001, 0.1),
    "hopper-random-v2": (0.001, 0.01),
    "hopper-medium-v2": (0.01, 0.01),
    "hopper-expert-v2": (0.1, 0.1),
    "hopper-medium-expert-v2": (0.1, 0.01),
    "hopper-medium-replay-v2": (0.05, 0.5),
    "hopper-full-replay-v2": (0.01, 0.01),
    "walker2d-random-v2": (0.01, 0.0),
    "walker2d-medium-v2": (0.05, 0.1),
    "walker2d-expert-v2": (0.01, 0.5),
    "walker2d-medium-expert-v2": (0.01, 0.01),
    "walker2d-medium-replay-v2": (0.05, 0.01),
    "walker2d-full-replay-v2": (0.01, 0.01),
    "antmaze-umaze-v2": (0.003, 0.002),
    "antmaze-umaze-diverse-v2": (0.003, 0.001),
    "antmaze-medium-play-v2": (0.001, 0.0005),
    "antmaze-medium-diverse-v2": (0.001, 0.0),
    "antmaze-large-play-v2": (0.002, 0.001),
    "antmaze-large-diverse-v2": (0.002, 0.002),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class RebracConfig(td3.Td3Config):
    """The defaults are the authors' for Gym-MuJoCo; the two penalties are set per dataset."""

    depth: int = 3
    batch_size: int = 1024
    actor_learning_rate: float = 1e-3
    critic_learning_rate: float = 1e-3
    standardize: bool = False
    layer_norm: bool = True
    actor_penalty: float = setting(0.05, "behaviour-cloning weight in the actor's loss")
    critic_penalty: float = setting(0.01, "behaviour-cloning weight in the critics' target")


def agent(config: RebracConfig, action_size: int, discount: float) -> Agent[td3.Td3State]:
    def actor_loss(values: Array, miss: Array) -> Array:
        """Returns β_actor·|π(s) - a|² - q / sg(mean |q|), with q the twins' minimum."""
        q = values.min(0)
        scale = jax.lax.stop_gradient(jnp.abs(q).mean())
        return config.actor_penalty * jnp.square(miss).sum(-1).mean() - q.mean() / scale

    variant = td3.Variant(
        actor_loss=actor_loss,
        critic_penalty=config.critic_penalty,
        target_lags=True,  # as in the authors' code
        std_floor=1e-6,
    )
    return td3.agent(config, variant, action_size, discount)


def _published(facts: DatasetFacts) -> Changes:
    maze = {**SPARSE_REWARD, "critic_learning_rate": 5e-5} if facts.antmaze else {}
    return {**maze, **penalties(PENALTIES, facts)}


def _for_few_rows(config: RebracConfig, facts: DatasetFacts) -> Changes:
    """Raises the behaviour-cloning penalties for a small dataset.

    They were tuned on about a million rows. On a few thousand, the critic overfits and the actor
    exploits it.
    """
    least = min(0.01 * (100_000 / facts.rows) ** 2, 0.5)
    few = td3.CLONE_WELL if facts.is_short else {}
    return {**few, **facts.narrower, "actor_penalty": max(config.actor_penalty, least)}


SPEC = AgentSpec(
    config=RebracConfig(),
    build=agent,
    published=_published,
    mid={"steps": 200_000},
    for_data=_for_few_rows,
)
