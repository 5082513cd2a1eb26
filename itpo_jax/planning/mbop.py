"""Implements MBOP (Argenson and Dulac-Arnold, arXiv:2008.05556), which averages noisy rollouts.

Its prior and its value also read the previous action, so a rollout's state is (s, a_prev).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct

from itpo_jax.core.fit import FitConfig, FitState, Weights, fitter
from itpo_jax.core.info import Info
from itpo_jax.core.nets import MLP, Standardizer, run
from itpo_jax.core.sequences import has_next, masked_mean, previous_actions
from itpo_jax.core.settings import setting
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics
from itpo_jax.planning.open_loop import ranked, settle
from itpo_jax.planning.planner import (
    Learned,
    Planner,
    PlannerSettings,
    PlannerSpec,
    Problem,
    per_device,
)
from itpo_jax.planning.rollout import Model, imagine, imagined_return


@dataclasses.dataclass(frozen=True, kw_only=True)
class MbopConfig(FitConfig):
    steps: int = 80_000  # 40 passes over a million rows
    width: int = 500
    depth: int = 2
    batch_size: int = 512
    learning_rate: float = 1e-3
    ema: float = 0.0
    members: int = setting(3, "of each ensemble", low=1)
    value_steps: int = setting(10, "rewards that the value sums", low=1)


def _apply(
    config: MbopConfig, weights: Weights, member: Any, name: str, s: Array, a: Array
) -> Array:
    """Runs one of a member's networks.

    The model gives the state's change and the reward, standardised.
    """
    return run(_nets(config, s, a)[name], member[name], weights.inputs(s, a))


def _nets(config: MbopConfig, s: Array, a: Array) -> dict[str, MLP]:
    outputs = {"model": s.shape[-1] + 1, "prior": a.shape[-1], "value": 1}
    return {name: MLP(size, config.width, config.depth) for name, size in outputs.items()}


def _outcomes(rows: Batch) -> Array:
    return jnp.concatenate(
        [rows.next_observations - rows.observations, rows.rewards[..., None]], -1
    )


def _value_scale(config: MbopConfig, weights: Weights) -> Standardizer:
    return Standardizer(
        *(config.value_steps * x[-1] for x in (weights.targets.mean, weights.targets.std))
    )


def loss(config: MbopConfig, weights: Weights, batch: Batch) -> tuple[Array, Metrics]:
    """Returns the squared errors at each window's first row. The rest gives the value's target."""
    assert batch.valid is not None
    first = batch.map_columns(lambda x: x[:, 0])
    s, a, before = first.observations, first.actions, first.previous_actions
    assert before is not None
    outcomes = weights.targets.encode(_outcomes(first))
    known = jnp.ones_like(outcomes).at[:, :-1].mul(has_next(first)[:, None])
    returns = _value_scale(config, weights).encode((batch.valid * batch.rewards).sum(1))
    whole = (batch.valid[:, -1] > 0) | (batch.continues[:, -1] == 0)  # not cut by a time-out

    def errors(member: Any) -> Metrics:
        def miss(name: str, action: Array, target: Array) -> Array:
            return jnp.square(_apply(config, weights, member, name, s, action) - target)

        return {
            "model_loss": masked_mean(miss("model", a, outcomes), known),
            "prior_loss": miss("prior", before, a).mean(),
            "value_loss": masked_mean(miss("value", before, returns[:, None])[:, 0], whole),
        }

    found: Metrics = jax.tree.map(lambda *x: jnp.stack(x).mean(), *map(errors, weights.params))
    return jnp.stack(list(found.values())).sum(), found


def learner(config: MbopConfig) -> Learner[FitState]:
    def init(key: Key, rows: Batch) -> Weights:
        s, a = rows.observations[0], rows.actions[0]
        members = [
            {
                name: net.init(each, jnp.concatenate([s, a]))
                for (name, net), each in zip(_nets(config, s, a).items(), keys, strict=True)
            }
            for keys in jax.random.split(key, (config.members, 3))
        ]
        states = Standardizer.for_inputs(rows.observations)
        return Weights(members, states, Standardizer.fit(_outcomes(rows)))

    fitted = fitter(config, init, lambda weights, batch, key: loss(config, weights, batch))
    return dataclasses.replace(fitted, window=config.value_steps)


def member_model(config: MbopConfig, weights: Weights, member: Any) -> Model:
    """Returns one member's prior and dynamics, with all the members' mean reward and value."""
    size = len(weights.states.mean)

    def mean(name: str, s: Array, a: Array) -> Array:
        return jnp.stack([_apply(config, weights, m, name, s, a) for m in weights.params]).mean(0)

    def dynamics(x: Array, a: Array, noise: Array) -> Array:
        change = weights.targets.decode(_apply(config, weights, member, "model", x[:size], a))
        return jnp.concatenate([x[:size] + change[:-1], a])

    return Model(
        policy=lambda _, x: _apply(config, weights, member, "prior", x[:size], x[size:]),
        dynamics=dynamics,
        reward=lambda x, a: weights.targets.decode(mean("model", x[:size], a))[-1],
        value=lambda x, a: _value_scale(config, weights).decode(
            mean("value", x[:size], x[size:])[0]
        ),
        discount=1.0,
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class MbopSettings(PlannerSettings):
    H: int = setting(4, "imagined steps", low=1)
    M: int = 100
    spread: float = setting(0.2, "standard deviation of the actions that are tried", traced=True)
    temperature: float = setting(3.0, "factor on the returns in the plans' weights", traced=True)
    smoothing: float = setting(0.0, "share of the last plan in each action", high=1, traced=True)


class MbopState(struct.PyTreeNode):
    plan: Array  # [H, A] the last one, whose first action was taken
    key: Key


def _build(c: MbopSettings, problem: Problem) -> Planner:
    assert problem.learned
    config, weights = problem.learned
    shape, H = (c.H, problem.action_size), c.H

    def steer(action: Array, control: Array) -> Array:
        return ((1 - c.smoothing) * action + control).clip(-1, 1)

    def step(state: MbopState, s: Array) -> tuple[MbopState, Array, Info]:
        key, noise_key = jax.random.split(state.key)
        s, last = per_device(key, (s, state.plan))
        start, kept = jnp.concatenate([s, last[0]]), jnp.concatenate([last[1:], last[-1:]])
        noise = c.spread * jax.random.normal(noise_key, (c.M, *shape))
        controls = jnp.pad((1 - c.smoothing) * noise + c.smoothing * kept, ((0, 0), (0, 1), (0, 0)))

        def rollouts(index: int) -> tuple[Array, Array]:
            model = member_model(config, weights, weights.params[index])

            def one(controls: Array) -> tuple[Array, Array]:
                path = imagine(model, (), start, jnp.zeros(H), controls, steer)
                return path.actions[:-1], imagined_return(model, path)

            return jax.vmap(one)(controls[index :: config.members])

        each = map(rollouts, range(min(config.members, c.M)))
        plans, returns = map(jnp.concatenate, zip(*each, strict=True))
        shares = jax.nn.softmax(ranked(c.temperature * returns))
        plan, value = (jnp.tensordot(shares, jnp.nan_to_num(x), 1) for x in (plans, returns))
        action, info = settle(plan[0], problem.model.policy(problem.params, s), value, 0.0)
        return MbopState(jnp.nan_to_num(plan).at[0].set(action), key), action, info

    return Planner(lambda key: MbopState(jnp.zeros(shape), key), step)


LEARNED = Learned(
    config=MbopConfig(),
    small={"steps": 10_000},
    learner=learner,
    prepare=lambda config, rows: rows.replace(previous_actions=previous_actions(rows)),
)
SPEC = PlannerSpec(settings=MbopSettings(), build=_build, learns=LEARNED)
