"""Trains soft actor-critic on short rollouts of the ensemble, as MOPO and MOReL both do.

There is no buffer of rollouts. Each imagined row of a batch is the next step of a chain, which
starts again from a logged state when it ends.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from flax import struct

from itpo_jax.agents.parts import Agent, AgentConfig, TwinCritic
from itpo_jax.agents.soft import Soft, SoftState
from itpo_jax.core.nets import MLP, Standardizer
from itpo_jax.core.settings import Changes, setting
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics, ModelSample


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelBasedConfig(AgentConfig):
    """The defaults are OfflineRL-Kit's."""

    steps: int = 3_000_000
    actor_learning_rate: float = 1e-4
    standardize: bool = False
    horizon: int = setting(5, "imagined steps from a logged state", low=1)
    real_share: float = setting(0.05, "share of each batch that is logged rows", high=0.99)


SMALL: Changes = {"actor_learning_rate": 1e-3, "critic_learning_rate": 1e-3, "real_share": 0.5}
# From the model's guess and the lowest logged reward: the reward to learn from, and `continues`.
Pessimism = Callable[[ModelSample, Array], tuple[Array, Array]]


class ModelBasedState(struct.PyTreeNode):
    soft: SoftState
    states: Standardizer
    lowest_reward: Array
    chains: Array  # [N, S] where each rollout is
    steps_left: Array  # [N]


def agent(
    config: ModelBasedConfig, pessimism: Pessimism, action_size: int, discount: float
) -> Agent[ModelBasedState]:
    """Returns the agent.

    Its rows' `frozen` is the model `(s, a, key) -> ModelSample`, for a batch.
    """
    real = int(config.real_share * config.batch_size)
    soft = Soft(
        actor=MLP(2 * action_size, config.width, config.depth),
        critic=TwinCritic(config.width, config.depth, config.layer_norm),
        actor_adam=config.adam(config.actor_learning_rate),
        critic_adam=config.adam(config.critic_learning_rate),
        polyak=config.polyak,
    )

    def init(key: Key, rows: Batch) -> ModelBasedState:
        chains = jnp.tile(rows.observations[0], (config.batch_size - real, 1))
        spent = jnp.zeros_like(chains[:, 0])
        return ModelBasedState(
            soft.init(key, rows), config.states(rows), rows.rewards.min(), chains, spent
        )

    def update(
        state: ModelBasedState, batch: Batch, key: Key, _: Array
    ) -> tuple[ModelBasedState, Metrics]:
        action_key, model_key, end_key, update_key = jax.random.split(key, 4)
        fresh = state.steps_left <= 0
        s = jnp.where(fresh[:, None], batch.observations[real:], state.chains)
        a, _density = soft.sample(state.soft.actor.params, state.states.encode(s), action_key)
        guess: ModelSample = batch.frozen(s, a, model_key)
        reward, continues = pessimism(guess, state.lowest_reward)
        alive = jax.random.uniform(end_key, continues.shape) < continues
        steps_left = alive * (jnp.where(fresh, config.horizon, state.steps_left) - 1)

        def mixed(logged: Array, imagined: Array) -> Array:
            return jnp.concatenate([logged[:real], imagined])

        rows = batch.replace(
            observations=state.states.encode(mixed(batch.observations, s)),
            actions=mixed(batch.actions, a),
            rewards=mixed(batch.rewards, reward),
            next_observations=state.states.encode(mixed(batch.next_observations, guess.next_state)),
            continues=mixed(batch.continues, continues),
        )
        new, metrics = soft.update(state.soft, rows, update_key, discount)
        metrics |= {"imagined_reward": reward.mean(), "imagined_ends": 1 - continues.mean()}
        return state.replace(soft=new, chains=guess.next_state, steps_left=steps_left), metrics

    return soft.agent(Learner(init, update, config.batch_size))
