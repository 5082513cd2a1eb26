"""Learns a value V(s) in imagination, together with the fine-tuned policy whose value it is.

An agent's critic has seen logged states only, and a planner reads it at imagined ones. V is fitted
on imagined states, in a model that penalises its own uncertainty. The policy climbs short rollouts
that end in V, as in SVG (Heess et al., 2015), and stays in a trust region around the base policy.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.core.nets import Standardizer, Trainable, muon
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics, Params, tree_map
from itpo_jax.planning.context import Conditioned, Context, draw_context, with_head
from itpo_jax.planning.rollout import (
    Model,
    Trajectory,
    draw_noise,
    imagine,
    imagined_return,
    weighted_rewards,
)
from itpo_jax.planning.trust_region import MAX_RADIUS, distance, near_base
from itpo_jax.planning.units import in_units, units_of
from itpo_jax.planning.value import (
    ValueConfig,
    ValueWeights,
    horizon,
    network,
    predict,
    radius_in,
    with_value,
)

_VALUE_STEPS = 10  # imagined for each update
_LAMBDA = 0.9
_FIRST_NOISE = 0.8  # at most, on a restarted chain's first action: V must know the states beside
_RADIUS_ROWS, _UNIT_ROWS = 10_000, 256
LEAST_CAUTION = 0.2  # for exploration and the cost of a failure, which even an exact model needs
_LEAST_SPREAD = 0.1  # of V, whose errors grow with its scale. Most of that is the pessimism's.
_EXACT_RESTARTS = 0.25  # long chains are for finding where an inaccurate model misleads


class Imagination(NamedTuple):
    """The other stages' weights give these to the value's stage."""

    model: Callable[
        [Array, Array | None], Model
    ]  # for a chain's errors and goal; it has no value yet
    base: Params  # the policy's
    starts: Array  # [N, S] first states of logged episodes
    cost_unit: Array  # of both penalties, and of a failure
    goals: Array | bool = False  # whether episodes end by reaching one
    scales: tuple[Standardizer, Standardizer] | None = None  # V's own, for its inputs and output
    # (s, a logged state, steps, key) -> s after the exogenous jumps of so many steps
    move: Callable[[Array, Array, int, Key], Array] = lambda s, logged, steps, key: s
    caution: Array | float = 1.0  # the share of the full pessimism that the model gets
    goal_size: int = 0
    moves: Any = True  # [A] a flag for each action that the log varies


class Chains(struct.PyTreeNode):
    """These imagined episodes go on from one update to the next."""

    states: Array  # [N, S]
    errors: Array  # [N, S] how each chain's dynamics differ from the model's
    alive: Array  # [N] the probability
    contexts: Context | None = None


class ValueState(struct.PyTreeNode):
    weights: ValueWeights
    value_optimizer: optax.OptState
    policy_optimizer: optax.OptState
    target: Params
    chains: Chains
    starts: Array  # as in `Imagination`, kept for evaluation with no log at hand


def lambda_returns(rewards: Array, values: Array, weights: Array, mix: float) -> Array:
    """Returns G_t = r_t + c_t·((1 - λ)·V_{t+1} + λ·G_{t+1}) for t < H, where c_t = w_{t+1} / w_t.

    `rewards` [H] come multiplied by their `weights` [H + 1]. `values` [H + 1] do not.
    """

    chex.assert_rank([rewards, values, weights], 1)
    chex.assert_equal_shape([rewards, values[1:], weights[1:]])

    def back(ahead: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        reward, next_value = now
        total = reward + (1 - mix) * next_value + mix * ahead
        return total, total

    weighted = weights * values
    _, totals = jax.lax.scan(back, weighted[-1], (rewards, weighted[1:]), reverse=True)
    return totals / jnp.maximum(weights[:-1], 1e-12)


def learner(
    config: ValueConfig,
    imagination: Callable[[Any], Imagination],
    discount: float,
    own: bool = False,
) -> Learner[ValueState]:
    """Returns the learner.

    `imagination` is given `Batch.frozen`, and chains restart at a batch's rows. The policy is a
    user's `own`, or else one of our networks.
    """
    value_muon = muon(config.learning_rate, config.steps)
    policy_muon = muon(config.policy_learning_rate, config.steps)
    count = config.batch_size

    def init(key: Key, rows: Batch) -> ValueState:
        world, s = imagination(rows.frozen), rows.observations
        some = slice(None, None, 1 + len(rows) // _RADIUS_ROWS)
        goal = jnp.zeros(world.goal_size)
        policy = world.model(jnp.zeros(s.shape[1]), None).policy
        variety = distance(jax.vmap(policy, (None, 0))(world.base, s[some]), rows.actions[some])
        few = s[:: 1 + len(rows) // _UNIT_ROWS]
        steps = horizon(discount)
        # A goal pays once. Over the whole horizon, V would start so high that no goal is worth it.
        paid = jnp.where(world.goals, 1 / (1 / steps + 1 - rows.continues.mean()), steps)
        spread = steps * world.cost_unit * jnp.maximum(world.caution, _LEAST_SPREAD)
        states, returns = world.scales or (
            Standardizer.for_inputs(s),
            Standardizer(paid * rows.rewards.mean(), spread),
        )
        tuned, inputs, contexts = world.base, s[0], None
        units = units_of(policy, world.base, few) if own and config.any_units else None
        if config.changes or world.goal_size:
            context = Context.unchanged(rows.actions.shape[1], goal)
            tuned = with_head(jax.random.fold_in(key, 1), world.base, s[0], context)
            if units is not None:
                units = Conditioned(units, tree_map(jnp.ones_like, tuned.head))
            inputs = jnp.concatenate([inputs, context.features()])
            contexts = tree_map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), context)
        weights = ValueWeights(
            params=network(config).init(key, inputs),
            states=states,
            returns=returns,
            policy=tuned,
            radius=jnp.minimum(config.radius * variety / world.caution, MAX_RADIUS),
            units=units,
        )
        zeros = jnp.zeros((count, s.shape[1]))
        ended = Chains(zeros, zeros + 0, jnp.zeros(count), contexts)
        optimizers = value_muon.init(weights.params), policy_muon.init(tuned)
        return ValueState(weights, *optimizers, weights.params, ended, world.starts)

    def restart(
        chains: Chains, logged: Array, world: Imagination, key: Key
    ) -> tuple[Chains, Array]:
        keys, starts = jax.random.split(key, 5), world.starts
        share = config.restarts + (1 - world.caution) * max(_EXACT_RESTARTS - config.restarts, 0)
        fresh = jax.random.uniform(keys[0], (count,)) >= (1 - share) * chains.alive
        first = jax.random.bernoulli(keys[1], config.from_starts, (count, 1))
        states = jnp.where(first, jax.random.choice(keys[2], starts, (count,)), logged)
        # How wrong the model is, is itself unknown: so some chains are mild, and some harsh.
        size = config.errors * jax.random.uniform(keys[3], (count, 1))
        errors = jnp.where(
            fresh[:, None], size * jax.random.normal(keys[4], logged.shape), chains.errors
        )
        states = jnp.where(fresh[:, None], states, chains.states)
        if contexts := chains.contexts:
            sizes = contexts.low.shape[1], world.goal_size, config.changes, config.narrow
            keys = jax.random.split(jax.random.fold_in(key, 5), count)
            drawn = jax.vmap(lambda key: draw_context(key, *sizes))(keys)
            contexts = jax.vmap(optax.tree.where)(fresh, drawn, contexts)
        return Chains(states, errors, jnp.ones(count), contexts), fresh

    def update(state: ValueState, batch: Batch, key: Key, _: Array) -> tuple[ValueState, Metrics]:
        world, weights = imagination(batch.frozen), state.weights
        restart_key, value_key, policy_key, pick_key = jax.random.split(key, 4)
        keys = jax.random.split(jax.random.fold_in(restart_key, 1), count)
        moved = jax.vmap(world.move, (0, 0, None, 0))(
            state.chains.states, batch.observations, _VALUE_STEPS, keys
        )
        chains, fresh = restart(
            state.chains.replace(states=moved), batch.observations, world, restart_key
        )
        cloning = config.anchor * world.cost_unit * world.caution
        exploration = config.action_noise * jnp.maximum(world.caution, LEAST_CAUTION)

        def unbounded(chain: Chains, critic: ValueWeights) -> Model:
            model = world.model(chain.errors, chain.contexts.goal if chain.contexts else None)
            return with_value(config, model, critic, chain.contexts, world.moves)

        def model_of(chain: Chains, critic: ValueWeights) -> Model:
            radius = radius_in(weights, chain.contexts)
            return near_base(unbounded(chain, critic), world.base, radius=radius, cloning=cloning)

        def roll(model: Model, params: Params, s: Array, key: Key, spread: Array) -> Trajectory:
            noise_key, action_key = jax.random.split(key)
            noise = draw_noise(model, noise_key, s, H=len(spread) - 1, M=1)[0]
            shape = len(spread), batch.actions.shape[1]
            action_noise = spread[:, None] * jax.random.normal(action_key, shape)
            return imagine(model, params, s, noise, action_noise, lambda a, n: (a + n).clip(-1, 1))

        def explore(chain: Chains, fresh: Array, key: Key) -> tuple[Trajectory, Array]:
            key, first_key = jax.random.split(key)
            first = jnp.where(fresh, _FIRST_NOISE * jax.random.uniform(first_key), exploration)
            spread = jnp.full(_VALUE_STEPS + 1, exploration).at[0].set(first)
            model = model_of(chain, dataclasses.replace(weights, params=state.target))
            path = roll(model, weights.policy, chain.states, key, spread)
            values = jax.vmap(model.value)(path.states, path.actions)
            return path, lambda_returns(
                weighted_rewards(model, path), values, path.weights, _LAMBDA
            )

        keys = jax.random.split(value_key, count)
        paths, targets = jax.vmap(explore)(chains, fresh, keys)
        alive = paths.weights / max(discount, 1e-3) ** jnp.arange(_VALUE_STEPS + 1)
        counted = alive[:, :-1].at[:, 0].multiply(~fresh)

        def value_loss(params: Params) -> tuple[Array, Metrics]:
            one = functools.partial(predict, config, weights.replace(params=params))
            values = jax.vmap(jax.vmap(one, (0, None)))(paths.states[:, :-1], chains.contexts)
            loss = (counted * jnp.square((values - targets) / weights.returns.std)).mean()
            return loss, {"value_loss": loss, "value": values.mean()}

        value, metrics = Trainable(weights.params, state.value_optimizer).descend(
            value_loss, value_muon
        )
        weights = dataclasses.replace(weights, params=value.params)
        places = jax.random.randint(pick_key, (count,), 0, _VALUE_STEPS)
        some = slice(max(math.ceil(count * config.policy_share), 1))
        visited = chains.replace(states=paths.states[jnp.arange(count), places])
        visited = tree_map(lambda x: x[some], visited)
        keys = jax.random.split(policy_key, len(visited.states))

        def policy_loss(params: Params) -> tuple[Array, Metrics]:
            def one(chain: Chains, key: Key) -> tuple[Array, Array]:
                model, policy = model_of(chain, weights), unbounded(chain, weights).policy
                s = chain.states
                path = roll(model, params, s, key, jnp.full(config.H + 1, exploration))
                shift = jnp.sqrt(
                    jnp.square(policy(params, s) - policy(world.base, s)).mean() + 1e-12
                )
                # An accurate model's rollouts are worth more than V's early readings.
                return imagined_return(model, path, blend=world.caution), shift

            returns, shifts = jax.vmap(one)(visited, keys)
            # The projection hides how far beyond it the weights would go. This keeps them near it.
            beyond = 10 * jnp.square(jax.nn.relu(shifts - radius_in(weights, visited.contexts)))
            return (beyond - returns / world.cost_unit).mean(), {"action_shift": shifts.mean()}

        policy = Trainable(weights.policy, state.policy_optimizer)
        if config.policy_learning_rate:
            policy, found = policy.descend(policy_loss, in_units(policy_muon, weights.units))
            metrics |= found
        return ValueState(
            weights=dataclasses.replace(weights, policy=policy.params),
            value_optimizer=value.opt_state,
            policy_optimizer=policy.opt_state,
            target=optax.incremental_update(value.params, state.target, config.polyak),
            chains=chains.replace(states=paths.states[:, -1], alive=alive[:, -1]),
            starts=state.starts,
        ), metrics | {"ended": 1 - alive[:, -1].mean()}

    return Learner(init, update, count)
