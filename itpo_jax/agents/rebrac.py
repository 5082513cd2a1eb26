"""ReBRAC (Tarasov et al., arXiv:2305.09836)."""

import dataclasses

import jax
import jax.numpy as jnp

from itpo_jax.agents import td3
from itpo_jax.agents.parts import Agent
from itpo_jax.settings import setting
from itpo_jax.types import Array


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
        """β_actor·|π(s) - a|² - q / sg(mean |q|), with q the twins' minimum."""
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
