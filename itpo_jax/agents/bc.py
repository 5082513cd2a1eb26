"""Implements behaviour cloning. The actor never reads the critics, which only evaluate it."""

import jax.numpy as jnp

from itpo_jax.agents import td3
from itpo_jax.agents.parts import Agent, AgentSpec

_CLONING = td3.Variant(
    actor_loss=lambda values, miss: jnp.square(miss).sum(-1).mean(),
    critic_penalty=0.0,
    target_lags=False,
    std_floor=1e-3,
)


def agent(config: td3.Td3Config, action_size: int, discount: float) -> Agent[td3.Td3State]:
    return td3.agent(config, _CLONING, action_size, discount)


SPEC = AgentSpec(
    config=td3.Td3Config(actor_every=1),
    build=agent,
    small={**td3.CLONE_WELL, "depth": 3, "critic_learning_rate": 1e-3},
)
