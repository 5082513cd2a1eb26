"""Implements TD3+BC (Fujimoto and Gu, arXiv:2106.06860), with CORL's settings."""

import dataclasses

import jax
import jax.numpy as jnp

from itpo_jax.agents import td3
from itpo_jax.agents.parts import Agent, AgentSpec
from itpo_jax.core.settings import setting
from itpo_jax.core.types import Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Td3BcConfig(td3.Td3Config):
    alpha: float = setting(2.5, "weight of the critic beside behaviour cloning")


def agent(config: Td3BcConfig, action_size: int, discount: float) -> Agent[td3.Td3State]:
    def actor_loss(values: Array, miss: Array) -> Array:
        """Returns mean (π(s) - a)² - α·Q₁ / sg(mean |Q₁|)."""
        scale = jax.lax.stop_gradient(jnp.abs(values[0]).mean())
        return jnp.square(miss).mean() - config.alpha * values[0].mean() / scale

    variant = td3.Variant(
        actor_loss=actor_loss,
        critic_penalty=0.0,
        target_lags=False,
        std_floor=1e-3,
    )
    return td3.agent(config, variant, action_size, discount)


SPEC = AgentSpec(
    config=Td3BcConfig(),
    build=agent,
    published=lambda facts: {"reward_shift": -1.0} if facts.antmaze else {},
    small={"actor_learning_rate": 1e-3, "critic_learning_rate": 1e-3},
)
