"""The ensemble as a `Model`: what the value is learned in, and planners and the judge build on."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from flax import struct

from itpo_jax.agents.parts import AgentWeights
from itpo_jax.core.fit import FitConfig, Weights
from itpo_jax.core.types import Array, Batch, Guess, Key
from itpo_jax.planning.rollout import Model
from itpo_jax.planning.value import Imagination, ValueConfig, horizon
from itpo_jax.run.record import Run
from itpo_jax.world import ensemble, goal, survival
from itpo_jax.world.coverage import Coverage
from itpo_jax.world.ensemble import Ensemble, EnsembleConfig, Prediction

Survival = Callable[[Array, Array, Array], Array]
Draw = Callable[[Prediction, Array, Array, Array], Array]  # and s, a and the noise: the next state


class World(struct.PyTreeNode):
    agent: AgentWeights
    ensemble: Ensemble
    survival: Weights | None  # None: the task has a known rule, or its data no terminal row


def survival_of(run: Run, learned: Weights | None) -> Survival | None:
    """None where no episode ends by itself."""
    if (healthy := run.task.healthy_range()) is not None:
        return lambda s, a, after: jnp.all((healthy[0] < after) & (after < healthy[1])).astype(
            s.dtype
        )
    if learned is None:
        return None
    config = run.settings.of("survival", FitConfig)
    # Fitted on few terminal rows, its slope is mostly noise, which the value's size would magnify.
    return lambda s, a, after: jax.lax.stop_gradient(survival.predict(config, learned, s, a))


def _near_logged_ends(lives: Survival, coverage: Coverage) -> Survival:
    """Off the log, the learned rule can see a goal anywhere, and the judge shares that rule."""

    def goes_on(s: Array, a: Array, after: Array) -> Array:
        believed = coverage.ends_are_falls | coverage.is_near(coverage.ends, s)
        return jnp.where(believed, lives(s, a, after), 1)

    return goes_on


def gaussian(found: Prediction, s: Array, a: Array, noise: Array) -> Array:
    return found.next_state + found.spread * noise


def is_sparse(run: Run) -> bool:
    return run.settings.of("value", ValueConfig).sparse


def cost_unit(run: Run, weights: Ensemble) -> Array:
    """Of the penalty, the anchor and a fall."""
    steps = horizon(run.settings.discount)
    return goal.worth(weights, steps) / steps if is_sparse(run) else weights.coverage.reward_std


def ensemble_model(
    run: Run,
    world: World,
    *,
    stage: str = "ensemble",
    penalty: float = 0.0,
    fall_cost: float = 0.0,
    errors: Array | None = None,
    ends: bool = True,
    draw: Draw = gaussian,
) -> Model:
    """It earns r - penalty·u, with u the members' disagreement. Its value is 0.

    An episode also ends where it leaves the log's range. That costs what a fall does, and the worst
    logged reward from then on if that is negative, so that leaving never pays.

    `errors` [S] makes it one of the many worlds that the log allows: each column of the state is
    off by so many times the members' disagreement.
    """
    config, coverage = run.settings.of(stage, EnsembleConfig), world.ensemble.coverage
    lives, steps = survival_of(run, world.survival), horizon(run.settings.discount)
    sparse, unit = is_sparse(run), cost_unit(run, world.ensemble)
    fall = fall_cost * steps * unit
    leaving = fall + steps * jnp.maximum(-coverage.lowest_reward, 0)
    if lives and world.survival is not None:
        fall *= coverage.ends_are_falls
        lives = _near_logged_ends(lives, coverage)

    def covered(s: Array) -> Array:
        # No row says that a wall is solid, so both ensembles would let a policy walk through it.
        inside = coverage.holds(s)
        return inside & coverage.is_near(coverage.kept, s) if sparse else inside

    def goes_on(s: Array, a: Array, next_s: Array) -> Array:
        return covered(next_s) * (lives(s, a, next_s) if lives else jnp.ones((), s.dtype))

    def dynamics(s: Array, a: Array, noise: Array) -> tuple[Array, Array]:
        found = ensemble.predict(config, world.ensemble, s, a)
        next_s = draw(found, s, a, noise)
        if errors is not None:
            next_s += errors * found.apart
        alive = lives(s, a, next_s) if lives else 1.0
        reward = goal.reward(world.ensemble, alive) if sparse else found.reward
        reward -= penalty * unit * found.disagreement
        if ends:
            reward -= (1 - alive) * fall + alive * ~covered(next_s) * leaving
        return next_s, reward

    return Model(
        policy=lambda params, s: run.agent.policy(
            dataclasses.replace(world.agent, actor=params), s
        ),
        dynamics=dynamics,
        reward=lambda s, a: jnp.zeros((), s.dtype),
        value=lambda s, a: jnp.zeros((), s.dtype),
        discount=run.settings.discount,
        survival=goes_on if ends else None,
    )


def imagination(run: Run, frozen: tuple[World, Array]) -> Imagination:
    (world, starts), config = frozen, run.settings.of("value", ValueConfig)

    def model(errors: Array) -> Model:
        return ensemble_model(
            run, world, penalty=config.penalty, fall_cost=config.fall_cost, errors=errors
        )

    members, steps = world.ensemble, horizon(run.settings.discount)
    goals = world.survival is not None and ~members.coverage.ends_are_falls
    scales = goal.value_scales(members, steps) if config.sparse else None
    return Imagination(model, world.agent.actor, starts, cost_unit(run, members), goals, scales)


def _gap(found: Prediction) -> Array:
    return jnp.sqrt(jnp.square(found.apart).sum(-1))


def largest_gap(config: EnsembleConfig, weights: Ensemble, rows: Batch) -> Array:
    def one(row: Batch) -> Array:
        return _gap(ensemble.predict(config, weights, row.observations, row.actions))

    gaps: Array = jax.lax.map(one, rows, batch_size=4096)
    return gaps.max()


def guess(
    run: Run, members: Ensemble, ends: Weights | None, gap: Array, s: Array, a: Array, key: Key
) -> Guess:
    """For an agent that learns in the ensemble. Each row is drawn from one of the members."""
    found = ensemble.predict(run.settings.of("ensemble", EnsembleConfig), members, s, a)
    member_key, noise_key = jax.random.split(key)
    side = jax.random.rademacher(member_key, (len(s), 1), s.dtype)
    next_s = gaussian(found, s, a, jax.random.normal(noise_key, s.shape)) + side * found.apart
    lives = survival_of(run, ends)
    continues = jax.vmap(lives)(s, a, next_s) if lives else jnp.ones_like(found.reward)
    spread = jnp.linalg.norm(found.spread, axis=-1)
    return Guess(next_s, found.reward, continues, spread, _gap(found) / gap)
