"""Measures the world model's error on held-out rows, after one step and after many."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from itpo_jax.control.model import Trained
from itpo_jax.control.settings import ControlSettings
from itpo_jax.core.programs import shared
from itpo_jax.core.types import Array
from itpo_jax.data.dataset import Dataset
from itpo_jax.planning.rollout import draw_noise, outcome
from itpo_jax.run.record import Run
from itpo_jax.run.weights import ensemble_weights
from itpo_jax.world import ensemble
from itpo_jax.world.ensemble import Ensemble, EnsembleConfig

_ERROR_ROWS, _DRAWS = 1_000, 16
_HORIZONS = (1, 5, 10, 20)  # a held-out block has at most 25 rows


def _means(run: Run, control: ControlSettings, trained: Trained, s: Array, a: Array) -> Any:
    """Returns the next states that the sampler and the ensemble expect."""
    model, config = trained.model(run, control), run.settings.of("ensemble", EnsembleConfig)
    noise = draw_noise(model, jax.random.key(0), s[0], H=1, M=_DRAWS // 2)[:, 0]

    def drawn(noise: Array) -> Array:
        return jax.vmap(lambda s, a: outcome(model, s, a, noise)[0])(s, a)

    assert trained.ensemble
    sampled = jax.lax.map(drawn, jnp.concatenate([noise, -noise])).mean(0)
    return sampled, ensemble.predict(config, trained.ensemble, s, a).next_state


def one_step_errors(
    run: Run, control: ControlSettings, trained: Trained, data: Dataset, rows: np.ndarray
) -> list[float]:
    """Returns the sampler's and the ensemble's RMSE, with each column in units of its change."""
    some = slice(None, None, 1 + len(data) // 100_000)
    spread = (data.next_states[some] - data.states[some])[data.has_next[some]].std(0)
    rows = rows[:: 1 + len(rows) // _ERROR_ROWS]
    key = "means", run.program, control.program()
    means = shared(key, lambda: jax.jit(functools.partial(_means, run, control)))
    found = means(trained, data.states[rows], data.spaces.to_unit(data.actions[rows]))
    misses = (np.array(found) - data.next_states[rows]) / np.where(spread > 0, spread, math.inf)
    errors = np.sqrt(np.square(misses).mean((1, 2)))
    return [float(each) for each in np.nan_to_num(errors, nan=1e6, posinf=1e6)]


@functools.partial(jax.jit, static_argnums=0)
def _open_loop(config: EnsembleConfig, weights: Ensemble, starts: Array, actions: Array) -> Any:
    def step(s: Array, a: Array) -> tuple[Array, Array]:
        return (ensemble.predict(config, weights, s, a).next_state,) * 2

    return jax.lax.scan(step, starts, actions)[1]


def errors_along_the_log(
    predict: Callable[[np.ndarray, np.ndarray], Any], data: Dataset, held: np.ndarray, steps: int
) -> list[float]:
    """Returns the RMSE after each step along held-out actions, over the RMS change by then.

    `predict` takes first states [N, S] and actions [steps, N, A].
    """
    usable = held & data.has_next
    rows = np.flatnonzero(usable[: max(len(data) - steps, 0)]) + np.arange(steps)[:, None]
    rows = rows[:, usable[rows].all(0) & ~data.episode_ends()[rows[:-1]].any(0)]
    if not rows.size:
        return [math.nan] * steps
    starts, actions = data.states[rows[0]], data.spaces.to_unit(data.actions[rows])
    found, logged = np.asarray(predict(starts, actions), float), data.next_states[rows]
    miss, change = (np.square(logged - x).mean(1) for x in (found, starts))
    return list(map(float, np.sqrt((miss / np.where(change > 0, change, math.inf)).mean(1))))


def many_step_errors(run: Run, data: Dataset, held: np.ndarray) -> dict[str, float]:
    """Returns the ensemble's errors over many steps along held-out actions."""
    config = run.settings.of("ensemble", EnsembleConfig)
    shares = errors_along_the_log(
        lambda *given: _open_loop(config, ensemble_weights(run), *given), data, held, max(_HORIZONS)
    )
    return {str(n): shares[n - 1] for n in _HORIZONS if math.isfinite(shares[n - 1])}
