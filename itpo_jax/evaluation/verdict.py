"""How far a trained world model can be trusted, judged from the data alone.

The verdict is the guarded update's leash. docs/guard.md has the evidence for each check.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from itpo_jax.config.control import control_for
from itpo_jax.control.bound import planner_of
from itpo_jax.control.model import Trained, load_trained, model_of
from itpo_jax.core.programs import shared
from itpo_jax.core.settings import Changes
from itpo_jax.core.types import Array, Key
from itpo_jax.data.dataset import Dataset
from itpo_jax.evaluation.in_model import Imagined, play_in_model
from itpo_jax.planning.guard import NO_LEASH
from itpo_jax.planning.planner import Planner
from itpo_jax.planning.rollout import Model
from itpo_jax.store.run import Run
from itpo_jax.store.summary import Verdict

MOST_ERROR = 0.5
MOST_OVERFIT = 1.1
MOST_DISTANCE = 2.5
SHORT_LEASH = 0.05
FEWEST_HELD_OUT = 20
_EPISODES, _STEPS = 12, 500
_JUDGED_K = 2  # a cheap stand-in for the diffusion sampler's usual K
_REFERENCE_ROWS, _QUERIES = 10_000, 1_000
Build = Callable[[Any, float], tuple[Model, Planner]]


def assess_run(run: Run, sampler: str, data: Dataset, held: np.ndarray) -> Verdict:
    """The verdict on the default controller with one of the run's samplers."""
    asked: Changes = {"sampler": sampler, "chunk": 0}
    if K := control_for(asked, "", run.settings, {}).flat().get("K"):
        asked = {**asked, "K": min(int(K), _JUDGED_K)}

    def build(trained: Trained, leash: float) -> tuple[Model, Planner]:
        control = control_for(asked, "", run.settings, {"leash": leash})
        return model_of(run, control, trained), planner_of(run, control, trained)

    # The checks were set on ReBRAC. With other agents they passed runs that then lost, unleashed.
    longest = NO_LEASH if run.agent_name == "rebrac" else SHORT_LEASH
    kept = shared(("judged", run.program, sampler), lambda: build)
    return assess(kept, load_trained(run, sampler), data, held, seed=run.seed, longest=longest)


def assess(
    build: Build,
    weights: Any,
    data: Dataset,
    held: np.ndarray,
    *,
    seed: int,
    longest: float = NO_LEASH,
) -> Verdict:
    """`build(weights, leash)` makes the model and its planner. `held` marks the unseen rows."""
    unseen = np.flatnonzero(held & data.has_next)
    if len(unseen) < FEWEST_HELD_OUT:
        return Verdict(reason=f"fewer than {FEWEST_HELD_OUT} held-out rows are too few to judge by")
    model, _ = build(weights, 0.0)
    predict = functools.partial(_predict, build, weights)
    error, seen_error = (
        _typical_error(predict, data, rows) for rows in (unseen, _beside(held, data))
    )
    verdict = Verdict(error=error, overfit=error / seen_error)
    if not error <= MOST_ERROR:
        return dataclasses.replace(verdict, reason="the model predicts held-out rows too poorly")
    overfits = error > MOST_OVERFIT * seen_error
    if overfits and model.survival is not None:
        reason = "the model overfits the data, and in this task one wrong action can end an episode"
        return dataclasses.replace(verdict, reason=reason)

    leash = SHORT_LEASH if overfits else longest
    rng = np.random.default_rng(seed)
    follows = (data.next_observations[:-1] == data.observations[1:]).all(1)
    starts = data.observations[rng.choice(np.flatnonzero(np.append(True, ~follows)), _EPISODES)]
    keys = jax.random.split(jax.random.key(seed), _EPISODES)

    base, adapted = (jax.device_get(_play(build, x, weights, starts, keys)) for x in (0.0, leash))
    gains = np.asarray(adapted.rewards - base.rewards).sum(1)
    if not np.isfinite(gains).all():
        return dataclasses.replace(verdict, reason="episodes played in the model blow up")
    gain, gain_error = float(gains.mean()), float(scipy.stats.sem(gains))
    distance = _distance(np.asarray(adapted.states[adapted.alive > 0.5]), data, held, rng)
    if gain <= gain_error:
        leash, reason = 0.0, "adapting brings no clear gain in episodes played in the model"
    elif distance > MOST_DISTANCE:
        leash, reason = 0.0, "adapting leads far from the logged states, where no model is reliable"
    elif overfits:
        reason = "adapting gains in the model, but that overfits the data"
    elif longest < NO_LEASH:
        reason = (
            "adapting gains in the model, but agents other than ReBRAC have lost without a leash"
        )
    else:
        reason = "the model generalises, and adapting gains in it while staying near the data"
    return dataclasses.replace(
        verdict, leash=leash, reason=reason, gain=gain, gain_error=gain_error, straying=distance
    )


@functools.partial(jax.jit, static_argnums=0)
def _predict(build: Build, weights: Any, s: Array, a: Array) -> Array:
    model, _ = build(weights, 0.0)
    return jax.vmap(model.dynamics, (0, 0, None))(s, a, jnp.zeros(model.noise_shape))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _play(build: Build, leash: float, weights: Any, starts: Array, keys: Key) -> Imagined:
    return jax.vmap(lambda *each: play_in_model(*build(weights, leash), *each, steps=_STEPS))(
        starts, keys
    )


def _beside(held: np.ndarray, data: Dataset) -> np.ndarray:
    """Training rows from the same stretches of the log as the held-out ones, so as hard as they."""
    near = np.convolve(held, np.ones(min(101, len(held))), "same") > 0
    return np.flatnonzero(near & ~held & data.has_next)


def _typical_error(predict: Callable[..., Array], data: Dataset, rows: np.ndarray) -> float:
    """The geometric mean over rows, which a few hard contacts cannot dominate."""
    some = slice(None, None, 1 + len(data) // 100_000)
    spread = (data.next_observations[some] - data.observations[some])[data.has_next[some]].std(0)
    s, a = data.observations[rows], data.spaces.to_unit(data.actions[rows])
    miss = np.asarray(predict(s, a)) - data.next_observations[rows]
    per_row = np.sqrt(np.square(miss / np.where(spread > 0, spread, math.inf)).mean(1))
    return float(scipy.stats.gmean(np.nan_to_num(per_row, nan=1e6, posinf=1e6) + 1e-9))


def _distance(
    visited: np.ndarray, data: Dataset, held: np.ndarray, rng: np.random.Generator
) -> float:
    """The median distance to the nearest training state: of `visited`, over held-out rows'."""
    seen = np.flatnonzero(~held)
    reference = data.observations[seen[:: 1 + len(seen) // _REFERENCE_ROWS]]
    unit = reference.std(0) + 1e-6
    tree = scipy.spatial.KDTree(reference / unit)
    far, usual = (
        np.median(tree.query(rng.choice(states, _QUERIES) / unit)[0])
        for states in (visited, data.observations[held])
    )
    return float(far / (usual + 1e-9))
