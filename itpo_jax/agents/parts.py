"""Pieces that the actor-critic agents share."""

import dataclasses
from collections.abc import Callable
from typing import Generic

import flax.linen as nn
import jax.numpy as jnp
from flax import struct

from itpo_jax.nets import MLP, Standardizer
from itpo_jax.types import Array, Learner, Metrics, Params, State


class AgentWeights(struct.PyTreeNode):
    actor: Params
    critic: Params
    states: Standardizer


@dataclasses.dataclass(frozen=True)
class Agent(Generic[State]):
    """How an agent learns, and what it offers a planner afterwards."""

    learner: Learner[State]
    weights: Callable[[State], AgentWeights]
    policy: Callable[[AgentWeights, Array], Array]  # the action that evaluation takes
    values: Callable[[AgentWeights, Array, Array], Array]  # one per critic, on the first axis


class TwinCritic(nn.Module):
    """Two independently initialised Q networks. The result's first axis is the twin."""

    width: int
    depth: int

    @nn.compact
    def __call__(self, observations: Array, actions: Array) -> Array:
        x = jnp.concatenate([observations, actions], -1)
        # Two plain networks, not a vmap: a CPU runs batched matmuls more slowly.
        twins = [
            MLP(1, self.width, self.depth, layer_norm=True, hidden_bias=0.1, name=f"q_{twin}")
            for twin in range(2)
        ]
        return jnp.stack([twin(x)[..., 0] for twin in twins])


def td_loss(values: Array, target: Array) -> tuple[Array, Metrics]:
    """The batch mean of the squared error, summed over the twins."""
    loss = jnp.square(values - target).mean(-1).sum()
    return loss, {"critic_loss": loss, "q": values.mean()}
