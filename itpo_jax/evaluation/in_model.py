"""Plays whole episodes in the validation ensemble, which the controller did not plan with."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from tqdm import tqdm

from itpo_jax.control.bound import BoundPlanner, bind
from itpo_jax.control.settings import ControlSettings, goal_of
from itpo_jax.core.nets import matmul_precision
from itpo_jax.core.programs import shared
from itpo_jax.core.types import Array, Key, Params, tree_map
from itpo_jax.planning.planner import Planner
from itpo_jax.planning.rollout import Model, draw_noise, transition
from itpo_jax.planning.trust_region import distance
from itpo_jax.run.imagination import World, ensemble_model
from itpo_jax.run.record import Run
from itpo_jax.run.weights import ensemble_weights
from itpo_jax.world import ensemble, exogenous
from itpo_jax.world.ensemble import EnsembleConfig

_STRETCHES = (0, 10, 30, 100, 300)  # an episode's start is short, and often the least covered


class Imagined(struct.PyTreeNode):
    """This is one imagined episode, or many on a first axis."""

    rewards: Array  # [steps] times the probability of being alive to earn each
    alive: Array  # [steps] the probability of reaching each
    disagreement: Array  # [steps] of the world's members
    distance: Array  # [steps] from the data
    skipped: Array  # [steps] updates
    shift: Array  # [steps] the action's RMS distance from the base policy's


class ImaginedPlant(NamedTuple):
    model: Model
    uncertainty: Callable[[Array, Array], tuple[Array, Array]]  # (s, a) -> disagreement, distance
    move: Callable[[Array, Key], Array]  # to the state after a step's exogenous jumps
    noise_scale: float | Array = 1.0


def play_in_model(
    plant: ImaginedPlant, planner: Planner, start: Array, key: Key, steps: int, base: Params
) -> Imagined:
    """Plays one episode. Planners given the same key meet the same noise."""
    model, (planner_key, world_key) = plant.model, jax.random.split(key)

    def step(carry: Any, given: tuple[Array, Key]) -> tuple[Any, Imagined]:
        (state, s, alive), (noise, jump_key) = carry, given
        state, a, info = planner.step(state, s)
        next_s, earned, still = transition(model, s, a, noise, alive)
        reward = alive * (earned + model.reward(s, a))
        shift, skipped = distance(a, model.policy(base, s)), jnp.float32(info.skipped)
        row = Imagined(reward, alive, *plant.uncertainty(s, a), skipped, shift)
        return (state, plant.move(next_s, jump_key), still), row

    noise = plant.noise_scale * draw_noise(model, world_key, start, H=steps, M=1)[0]
    first = planner.init(planner_key), start, jnp.ones((), start.dtype)
    _, played = jax.lax.scan(step, first, (noise, jax.random.split(world_key, steps)))
    return played


def imagined_plant(
    run: Run, world: World, perturbation: Array, noise_scale: Array, **objective: Any
) -> ImaginedPlant:
    """Returns the validation ensemble as a plant. With no `noise_scale`, it follows the mean.

    `objective` has `ensemble_model`'s goal and the cost of its limits.
    """
    coverage, stage = world.ensemble.coverage, "judge"

    def move(s: Array, key: Key) -> Array:
        row_key, key = jax.random.split(key)
        logged = coverage.states.decode(jax.random.choice(row_key, coverage.kept))
        return exogenous.jump(run.spaces.structure, world.ensemble.jumps, s, logged, 1, key)

    def uncertainty(s: Array, a: Array) -> tuple[Array, Array]:
        found = ensemble.predict(run.settings.of(stage, EnsembleConfig), world.ensemble, s, a)
        return found.disagreement, coverage.distance(s)

    return ImaginedPlant(
        ensemble_model(
            run, world, stage=stage, perturbation=noise_scale * perturbation, **objective
        ),
        uncertainty,
        move,
        noise_scale,
    )


def _play(
    run: Run,
    bound: BoundPlanner,
    steps: int,
    weights: Any,
    world: World,
    goal: Array,
    *each: Array,
) -> Any:
    def one(start: Array, perturbation: Array, seed: Array) -> Imagined:
        plant, planner = (
            imagined_plant(run, world, perturbation, jnp.ones(()), goal=goal),
            bound.planner(weights),
        )
        return play_in_model(plant, planner, start, jax.random.key(seed), steps, world.agent.actor)

    with matmul_precision(bound.precision):
        return jax.vmap(one)(*each)


def play_in_ensemble(
    run: Run,
    control: ControlSettings,
    starts: np.ndarray,
    seeds: np.ndarray,
    steps: int,
    parallel: int,
) -> tuple[Imagined, Imagined]:
    """Returns the base policy's episodes and the controller's, in pairs."""
    pair = bind(run, control)
    trained, _ = pair.adapted.weights
    agent = dataclasses.replace(trained.agent, critic=())
    world = World(agent, ensemble_weights(run, "judge"), trained.survival)
    # Each episode is in a world of its own, which differs from the world's mean as its members do.
    perturbation = np.array(
        [np.random.default_rng(x).standard_normal(starts.shape[1], np.float32) for x in seeds]
    )

    def played(bound: BoundPlanner) -> Imagined:
        play = functools.partial(_play, run, bound, steps)
        program = shared(("in an ensemble", bound.program, steps), lambda: jax.jit(play))
        parts, given = [], (bound.weights, world, goal_of(run.goals, control))
        for first in tqdm(range(0, len(seeds), parallel), "imagining", leave=False):
            some = np.arange(first, first + parallel) % len(seeds)
            parts.append(
                jax.device_get(program(*given, starts[some], perturbation[some], seeds[some]))
            )
        found: Imagined = tree_map(lambda *each: np.concatenate(each)[: len(seeds)], *parts)
        return found.replace(disagreement=world.ensemble.caution * found.disagreement)

    base = played(pair.base)
    return base, base if control.keeps_base else played(pair.adapted)


def while_alive(played: Imagined, values: Array, steps: slice = slice(None)) -> float:
    alive = np.asarray(played.alive)[:, steps]
    return float((alive * np.asarray(values)[:, steps]).sum() / max(alive.sum(), 1))


def worst_disagreement(played: Imagined) -> float:
    stretches = itertools.starmap(slice, itertools.pairwise((*_STRETCHES, None)))
    return max(while_alive(played, played.disagreement, each) for each in stretches)
