"""Implements MOReL (Kidambi et al., arXiv:2005.05951), which halts where the models disagree."""

import dataclasses

import jax.numpy as jnp

from itpo_jax.agents import model_based
from itpo_jax.agents.model_based import ModelBasedConfig, ModelBasedState
from itpo_jax.agents.parts import Agent, AgentSpec
from itpo_jax.core.settings import setting
from itpo_jax.core.types import Array, ModelSample


@dataclasses.dataclass(frozen=True, kw_only=True)
class MorelConfig(ModelBasedConfig):
    """The agent's settings are Unifloral's, and the threshold is the original's."""

    depth: int = 3
    critic_learning_rate: float = 1e-4
    real_share: float = 0.01
    threshold: float = setting(1 / 3, "share of the log's largest disagreement that halts")
    halt_cost: float = setting(50.0, "what halting costs")


def agent(config: MorelConfig, action_size: int, discount: float) -> Agent[ModelBasedState]:
    def pessimism(guess: ModelSample, lowest_reward: Array) -> tuple[Array, Array]:
        # With negative rewards, halting would otherwise be a way out.
        halt = jnp.minimum(lowest_reward, 0) / max(1 - discount, 1e-3) - config.halt_cost
        known = guess.disagreement <= config.threshold
        return jnp.where(known, guess.reward, halt), known * guess.continues

    return model_based.agent(config, pessimism, action_size, discount)


SPEC = AgentSpec(
    config=MorelConfig(), build=agent, small={**model_based.SMALL, "depth": 2}, imagines=True
)
