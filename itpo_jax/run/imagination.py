"""Makes a pessimistic `Model` of a run's ensemble, for the value, the planners and validation."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from flax import struct

from itpo_jax.agents.parts import AgentWeights
from itpo_jax.core.fit import FitConfig, Weights
from itpo_jax.core.nets import Standardizer
from itpo_jax.core.types import Array, Batch, Key, ModelSample
from itpo_jax.planning.fine_tuning import LEAST_CAUTION, Imagination
from itpo_jax.planning.limits import KEPT_ERRORS, safe_margins
from itpo_jax.planning.rollout import Model
from itpo_jax.planning.value import ValueConfig, horizon
from itpo_jax.run.record import Run
from itpo_jax.world import ensemble, exogenous, survival
from itpo_jax.world.calibration import LARGE_ERROR
from itpo_jax.world.coverage import Coverage
from itpo_jax.world.ensemble import Ensemble, EnsembleConfig, Prediction
from itpo_jax.world.residual import Residual
from itpo_jax.world.reward_kinds import DenseReward, SparseReward

# An objective's spread is mostly that between its goals, while what matters is the last bit of one.
_EMPHASIS = 4.0
Survival = Callable[[Array, Array, Array], Array]  # (s, a, s') -> the probability of going on
Draw = Callable[[Prediction, Array, Array, Array], Array]  # (prediction, s, a, ε) -> s'


class World(struct.PyTreeNode):
    agent: AgentWeights
    ensemble: Ensemble
    survival: Weights | None  # None: the task has a known rule, or its data no terminal row


def survival_of(run: Run, learned: Weights | None) -> Survival | None:
    """Returns the task's own rule or else the learned one. With neither, no episode ends."""
    if (healthy := run.task.healthy_range()) is not None:
        low, high = healthy
        return lambda s, a, next_s: jnp.all((low < next_s) & (next_s < high)).astype(s.dtype)
    if learned is None:
        return None
    config = run.settings.of("survival", FitConfig)
    # Fitted on few terminal rows, its slope is mostly noise, which the value's size would magnify.
    return lambda s, a, next_s: jax.lax.stop_gradient(survival.predict(config, learned, s, a))


def _near_logged_ends(survives: Survival, coverage: Coverage) -> Survival:
    """Believes in a goal only near a logged one, since elsewhere the learned rule sees anything."""

    def goes_on(s: Array, a: Array, next_s: Array) -> Array:
        believed = coverage.ends_are_falls | coverage.is_near(coverage.ends, s)
        return jnp.where(believed, survives(s, a, next_s), 1)

    return goes_on


def gaussian(prediction: Prediction, s: Array, a: Array, noise: Array) -> Array:
    """Draws the next state from the ensemble's own Gaussian."""
    return prediction.next_state + prediction.spread * noise


def rewards_of(run: Run, weights: Ensemble) -> DenseReward:
    """Returns the run's kind of reward, dense or sparse."""
    kind = SparseReward if run.settings.of("value", ValueConfig).sparse else DenseReward
    return kind(weights, horizon(run.settings.discount))


def own_reward_scale(run: Run, world: World) -> Standardizer:
    """Returns the map from the imagined rewards to an objective's own.

    A step that does better than a poor logged one then earns more than a failure leaves.
    """
    assert run.objective
    coverage = world.ensemble.coverage
    shifted = world.survival is None or coverage.ends_are_falls
    unit = run.objective.reward_std / (_EMPHASIS * coverage.reward_std)
    return Standardizer(jnp.asarray(shifted * run.objective.poor_reward), unit)


def own_reward(
    run: Run, world: World, s: Array, a: Array, next_s: Array, goal: Array | None
) -> Array:
    goal = jnp.zeros(run.goals.size) if goal is None else goal
    return own_reward_scale(run, world).encode(run.wanted.reward(s, a, next_s, goal))


def ensemble_model(
    run: Run,
    world: World,
    *,
    stage: str = "ensemble",
    penalty: float = 0.0,
    failure_cost: float = 0.0,
    perturbation: Array | None = None,
    ends: bool = True,
    draw: Draw = gaussian,
    goal: Array | None = None,
    limit_cost: float = 0.0,
    residual: Residual | None = None,
) -> Model:
    """Returns a model that earns r - penalty·u, where u is the members' disagreement.

    Its value is 0. An episode also ends where it leaves the data. That costs what a failure does,
    and the worst logged reward from then on if that is negative, so that leaving never pays.

    Args:
      run: gives the settings, the policy and the task's rule for failures.
      world: the weights.
      stage: the ensemble's name among the run's stages.
      penalty: the cost of a step at the log's median disagreement, for an inaccurate model.
      failure_cost: the cost of a failure, for each step of the discount's horizon.
      perturbation: [S]. Each column of the next state is off by so many times the members'
        disagreement, which makes this one of the many models that the log allows.
      ends: with False, no episode ends.
      draw: gives the next state.
      goal: [G] in [-1, 1], for the run's objective. None is the middle of its bounds.
      limit_cost: the cost of a step that is one deviation beyond one of the objective's limits.
      residual: corrects the ensemble for a plant that has changed.
    """
    config, coverage = run.settings.of(stage, EnsembleConfig), world.ensemble.coverage
    survives, rewards = survival_of(run, world.survival), rewards_of(run, world.ensemble)
    unit = rewards.cost_unit()
    doubt = penalty * unit * world.ensemble.caution
    if run.has_own_reward and (measured := world.ensemble.calibration):
        # A new reward draws the policy away from the log, where the model's errors grow.
        doubt *= jnp.maximum(measured.error / LARGE_ERROR, 1)
    failing = failure_cost * rewards.horizon * unit
    failing *= jnp.maximum(world.ensemble.caution, LEAST_CAUTION)
    leaving = failing + rewards.horizon * jnp.maximum(-coverage.lowest_reward, 0) * (
        not run.has_own_reward
    )
    if survives and world.survival is not None:
        failing *= coverage.ends_are_falls
        survives = _near_logged_ends(survives, coverage)

    def goes_on(s: Array, a: Array, next_s: Array) -> Array:
        alive = survives(s, a, next_s) if survives else jnp.ones((), s.dtype)
        return rewards.is_covered(next_s) * alive

    def dynamics(s: Array, a: Array, noise: Array) -> tuple[Array, Array]:
        prediction = ensemble.predict(config, world.ensemble, s, a, residual)
        next_s = draw(prediction, s, a, noise)
        if perturbation is not None:
            next_s += perturbation * prediction.half_difference
        next_s = run.next_state(s, a, next_s)
        alive = survives(s, a, next_s) if survives else 1.0
        if run.has_own_reward:
            earned = own_reward(run, world, s, a, next_s, goal)
        else:
            earned = run.known_reward(s, a) if run.reward else rewards.reward(prediction, alive)
        reward = earned - doubt * prediction.disagreement
        if limit_cost and run.objective and run.objective.margin_stds:
            error = KEPT_ERRORS * ensemble.expected_error(world.ensemble, prediction)
            margins = safe_margins(run.wanted.margins, s, a, next_s, error)
            beyond = jax.nn.relu(-margins) / jnp.array(run.objective.margin_stds)
            reward -= limit_cost * unit * jnp.log1p(beyond).sum()
        if ends:
            reward -= (1 - alive) * failing + alive * ~rewards.is_covered(next_s) * leaving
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
    """Returns what the value is learned in, from the other stages' weights and first states."""
    (world, starts), config = frozen, run.settings.of("value", ValueConfig)

    def model(perturbation: Array, goal: Array | None) -> Model:
        return ensemble_model(
            run,
            world,
            penalty=config.penalty,
            failure_cost=config.fall_cost,
            perturbation=perturbation,
            goal=goal,
            limit_cost=config.limit_cost,
        )

    rewards = rewards_of(run, world.ensemble)
    goals = world.survival is not None and ~world.ensemble.coverage.ends_are_falls
    return Imagination(
        model=model,
        base=world.agent.actor,
        starts=starts,
        cost_unit=rewards.cost_unit(),
        goals=goals,
        scales=rewards.value_scales(),
        move=functools.partial(exogenous.jump, run.spaces.structure, world.ensemble.jumps),
        caution=world.ensemble.caution,
        goal_size=run.goals.size,
        moves=run.spaces.moves,
    )


def _gap(prediction: Prediction) -> Array:
    return jnp.sqrt(jnp.square(prediction.half_difference).sum(-1))


def largest_gap(config: EnsembleConfig, weights: Ensemble, rows: Batch) -> Array:
    """Returns how far the members' predictions are from their mean, at most, on these rows."""

    def one(row: Batch) -> Array:
        return _gap(ensemble.predict(config, weights, row.observations, row.actions))

    gaps: Array = jax.lax.map(one, rows, batch_size=4096)
    return gaps.max()


def model_sample(
    run: Run, members: Ensemble, ends: Weights | None, gap: Array, s: Array, a: Array, key: Key
) -> ModelSample:
    """Draws each row's outcome from one of the members, for an agent that learns in the model."""
    prediction = ensemble.predict(run.settings.of("ensemble", EnsembleConfig), members, s, a)
    member_key, noise_key = jax.random.split(key)
    side = jax.random.rademacher(member_key, (len(s), 1), s.dtype)
    noise = jax.random.normal(noise_key, s.shape)
    next_s = gaussian(prediction, s, a, noise) + side * prediction.half_difference
    next_s = run.spaces.structure.complete(s, a, next_s)
    survives = survival_of(run, ends)
    continues = jax.vmap(survives)(s, a, next_s) if survives else jnp.ones_like(prediction.reward)
    spread = jnp.linalg.norm(prediction.spread, axis=-1)
    reward = run.known_reward(s, a) if run.reward else prediction.reward
    return ModelSample(next_s, reward, continues, spread, _gap(prediction) / gap)
