"""Implements MOPO (Yu et al., arXiv:2005.13239), with OfflineRL-Kit's settings."""

import dataclasses

from itpo_jax.agents import model_based
from itpo_jax.agents.model_based import ModelBasedConfig, ModelBasedState
from itpo_jax.agents.parts import Agent, AgentSpec
from itpo_jax.core.recipe import DatasetFacts
from itpo_jax.core.settings import Changes, setting
from itpo_jax.core.types import Array, ModelSample


@dataclasses.dataclass(frozen=True, kw_only=True)
class MopoConfig(ModelBasedConfig):
    penalty: float = setting(2.5, "cost of the norm of the predicted standard deviation")


_TUNED = {  # the horizon and the penalty
    "halfcheetah-medium-v2": (5, 0.5),
    "hopper-medium-v2": (5, 5.0),
    "walker2d-medium-v2": (5, 0.5),
    "halfcheetah-medium-replay-v2": (5, 0.5),
    "hopper-medium-replay-v2": (5, 2.5),
    "walker2d-medium-replay-v2": (1, 2.5),
    "halfcheetah-medium-expert-v2": (5, 2.5),
    "hopper-medium-expert-v2": (5, 5.0),
    "walker2d-medium-expert-v2": (1, 2.5),
}


def agent(config: MopoConfig, action_size: int, discount: float) -> Agent[ModelBasedState]:
    def pessimism(guess: ModelSample, lowest_reward: Array) -> tuple[Array, Array]:
        return guess.reward - config.penalty * guess.spread, guess.continues

    return model_based.agent(config, pessimism, action_size, discount)


def _published(facts: DatasetFacts) -> Changes:
    return dict(zip(("horizon", "penalty"), _TUNED.get(facts.task, ()), strict=False))


SPEC = AgentSpec(
    config=MopoConfig(), build=agent, published=_published, small=model_based.SMALL, imagines=True
)
