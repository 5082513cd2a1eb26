"""Holds the pieces that the actor-critic agents share."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Generic

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct

from itpo_jax.core.nets import MLP, Standardizer
from itpo_jax.core.recipe import Config, DatasetFacts, Recipe, StageConfig
from itpo_jax.core.settings import Changes, setting
from itpo_jax.core.types import Array, Batch, Latent, Learner, Metrics, Params, Recurrent, State

# ReBRAC's and SAC-RND's released settings on AntMaze have these in common.
SPARSE_REWARD: Changes = {
    "discount": 0.999,
    "reward_scale": 100.0,
    "batch_size": 256,
    "actor_learning_rate": 3e-4,
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class AgentConfig(StageConfig):
    """The defaults are those that CORL's TD3+BC and IQL share."""

    steps: int = setting(1_000_000, "critic updates", low=1)
    width: int = setting(256, "units per hidden layer", low=1)
    depth: int = setting(2, "hidden layers", low=1)
    batch_size: int = setting(256, "rows per update", low=1)
    actor_learning_rate: float = setting(3e-4, "Adam's rate for the actor")
    critic_learning_rate: float = setting(3e-4, "Adam's rate for the critics")
    final_rate: float = setting(1.0, "share of the rates left after a cosine decay", high=1)
    polyak: float = setting(0.005, "rate at which the targets follow", high=1)
    standardize: bool = setting(True, "standardise the states")
    layer_norm: bool = setting(False, "LayerNorm in the critics")

    def adam(self, rate: float, every: int = 1, decay: float = 0.0) -> optax.GradientTransformation:
        schedule = optax.cosine_decay_schedule(rate, max(self.steps // every, 1), self.final_rate)
        # AdamW's state has another shape, and stored runs have Adam's.
        return optax.adamw(schedule, weight_decay=decay) if decay else optax.adam(schedule)

    def states(self, rows: Batch, floor: float = 1e-3) -> Standardizer:
        s = rows.observations
        if self.standardize:
            return Standardizer.for_inputs(s, floor)
        return Standardizer(jnp.zeros_like(s[0]), jnp.ones_like(s[0]))


class AgentWeights(struct.PyTreeNode):
    actor: Params
    critic: Params
    states: Standardizer


@dataclasses.dataclass(frozen=True)
class Agent(Generic[State]):
    """An agent says how it learns, and what it offers a planner afterwards.

    Its states are unscaled.
    """

    learner: Learner[State]
    weights: Callable[[State], AgentWeights]
    policy: Callable[[AgentWeights, Array], Array]  # the action that evaluation takes
    values: Callable[[AgentWeights, Array, Array], Array]  # one per critic, on the first axis
    log_likelihood: Callable[[AgentWeights, Array, Array], Array] | None = None  # if stochastic
    latent: Callable[[AgentWeights], Latent] | None = None  # if it has a model of its own
    # If it acts from a memory of its episode: that policy, for a target return or its own.
    recurrent: Callable[[AgentWeights, float | None], Recurrent] | None = None


def holding(agent: Agent[State], fixed: tuple[int, ...]) -> Agent[State]:
    """Returns the agent with these actions at 0, the only value that any model has seen of them."""

    def policy(weights: AgentWeights, s: Array) -> Array:
        action = agent.policy(weights, s)
        return jnp.where(np.isin(np.arange(action.shape[-1]), fixed), 0, action)

    return dataclasses.replace(agent, policy=policy) if fixed else agent


@dataclasses.dataclass(frozen=True, kw_only=True)
class AgentSpec(Recipe[Config]):
    """This is an agent's line in the table of agents."""

    build: Callable[[Config, int, float], Agent[Any]]  # (settings, the action's size, discount)
    imagines: bool = False  # it learns in the ensemble, which its rows' `frozen` runs
    acts_by: str | None = None  # its one planner, if no other can adapt it


class TwinCritic(nn.Module):
    """The two Q networks are initialised independently. The result's first axis is the twin."""

    width: int
    depth: int
    layer_norm: bool = True

    @nn.compact
    def __call__(self, observations: Array, actions: Array) -> Array:
        x = jnp.concatenate([observations, actions], -1)
        # Two plain networks, not a vmap: a CPU runs batched matmuls more slowly.
        twins = [
            MLP(1, self.width, self.depth, nn.relu, self.layer_norm, hidden_bias=0.1, name=f"q_{i}")
            for i in range(2)
        ]
        return jnp.stack([twin(x)[..., 0] for twin in twins])


def ranged_rewards(facts: DatasetFacts) -> Changes:
    """Returns CORL's scaling, which spreads the log's episode returns over 1,000."""
    return {"reward_scale": 1000 / facts.return_range if facts.return_range else 1.0}


def penalties(table: Mapping[str, tuple[float, float]], facts: DatasetFacts) -> Changes:
    return dict(zip(("actor_penalty", "critic_penalty"), table.get(facts.task, ()), strict=False))


def td_loss(values: Array, target: Array) -> tuple[Array, Metrics]:
    """Returns the batch mean of the squared error, summed over the twins."""
    loss = jnp.square(values - target).mean(-1).sum()
    return loss, {"critic_loss": loss, "q": values.mean()}
