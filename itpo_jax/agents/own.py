"""Makes an agent of a user's own policy. A missing critic is fitted by policy evaluation."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.agents.parts import Agent, AgentWeights, TwinCritic, td_loss
from itpo_jax.core.nets import Standardizer, Trainable, run
from itpo_jax.core.recipe import Recipe, StageConfig
from itpo_jax.core.settings import setting
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics, Params

ACTIVATIONS = ("relu", "tanh", "elu", "silu", "leaky_relu")


@dataclasses.dataclass(frozen=True)
class Policy:
    """A policy is given as differentiable JAX functions of one flat observation, in its own units.

    Attributes:
      apply: `(params, observation) -> action`.
      params: its trained weights. Every leaf is adapted.
      critic: `(observation, action) -> Q`, in the log's own rewards. Of several values, the
        lowest counts. Only Algorithm 1 reads it. With None, `train(update="paper")` fits one.
      advance: for a policy with a state, `(state, observation, action) ->` the next state, which is
        a vector that starts at 0. `apply` then takes the state as its third argument.
      state_size: the length of that vector.
    """

    apply: Callable[..., Array]
    params: Params
    critic: Callable[[Array, Array], Array] | None = None
    advance: Callable[[Array, Array, Array], Array] | None = None
    state_size: int = 0


@dataclasses.dataclass(frozen=True, kw_only=True)
class OwnConfig(StageConfig):
    """These settings of the fitted critic are our own choice."""

    steps: int = setting(
        200_000, "updates of the critic, which is fitted only with this or --update=paper"
    )
    width: int = setting(256, "units per hidden layer", low=1)
    depth: int = setting(3, "hidden layers", low=1)
    batch_size: int = setting(1024, "rows per update", low=1)
    critic_learning_rate: float = setting(1e-3, "Adam's first rate, which decays on a cosine")
    polyak: float = setting(0.005, "rate at which the targets follow", high=1)
    activation: str = setting(
        "usual", "of an imported actor, which its file omits", choices=("usual", *ACTIVATIONS)
    )
    output: str = setting(
        "usual",
        "whether an imported actor's output goes through tanh, or is only clipped to the bounds",
        choices=("usual", "squashed", "clipped"),
    )


class OwnState(struct.PyTreeNode):
    critic: Trainable
    target_critic: Params
    states: Standardizer
    returns: Standardizer


def agent(
    config: OwnConfig, policy: Policy, low: Array, high: Array, discount: float
) -> Agent[OwnState | None]:
    """Returns the agent, with actions from `low` to `high`.

    With no fitted critic, its state is None.
    """
    middle, half = (high + low) / 2, jnp.where(high > low, (high - low) / 2, 1)
    critic = TwinCritic(config.width, config.depth)
    adam = optax.adam(
        optax.cosine_decay_schedule(config.critic_learning_rate, config.steps or 1, 0.05)
    )

    def act(params: Params, s: Array) -> Array:
        return ((policy.apply(params, s) - middle) / half).clip(-1, 1)

    def init(key: Key, rows: Batch) -> OwnState:
        params = critic.init(key, rows.observations[0], rows.actions[0])
        # Starting near the values' level saves the thousands of backups that would reach it.
        horizon = 1 / jnp.maximum(1 - discount * rows.continues.mean(), 1e-3)
        level = horizon * rows.rewards.mean()
        spread = jnp.sqrt(horizon) * rows.rewards.std() + 0.02 * jnp.abs(level) + 1e-6
        states = Standardizer.for_inputs(rows.observations)
        return OwnState(Trainable.create(params, adam), params, states, Standardizer(level, spread))

    def update(state: Any, batch: Batch, key: Key, _: Array) -> tuple[OwnState, Metrics]:
        """Fits Q to y = r + γ(1 - d)·mean Q_target(s', π(s')).

        Nothing maximises Q, so no minimum is taken.
        """
        s, next_s = map(state.states.encode, (batch.observations, batch.next_observations))
        next_a = jax.vmap(act, (None, 0))(policy.params, batch.next_observations)
        ahead = state.returns.decode(run(critic, state.target_critic, next_s, next_a).mean(0))
        target = state.returns.encode(batch.rewards + discount * batch.continues * ahead)
        new, metrics = state.critic.descend(
            lambda params: td_loss(run(critic, params, s, batch.actions), target), adam
        )
        follower = optax.incremental_update(new.params, state.target_critic, config.polyak)
        metrics["q"] = state.returns.decode(metrics["q"])
        return OwnState(new, follower, state.states, state.returns), metrics

    def weights(state: OwnState | None) -> AgentWeights:
        if state is None:
            return AgentWeights(policy.params, (), Standardizer(jnp.zeros(()), jnp.ones(())))
        return AgentWeights(policy.params, (state.critic.params, state.returns), state.states)

    def values(w: AgentWeights, s: Array, a: Array) -> Array:
        if policy.critic is not None:
            return jnp.ravel(policy.critic(s, middle + half * a))
        params, returns = cast(tuple[Params, Standardizer], w.critic)
        return returns.decode(run(critic, params, w.states.encode(s), a))

    learner: Learner[Any] = Learner(init, update, config.batch_size)
    return Agent(learner, weights, lambda w, s: act(w.actor, s), values)


RECIPE = Recipe(
    config=OwnConfig(), published=lambda facts: {"discount": 0.999} if facts.antmaze else {}
)
