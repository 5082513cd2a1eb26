"""Measures the world model's error on held-out rows, after one step and after many."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from itpo_jax.core.types import Array
from itpo_jax.data.dataset import Dataset
from itpo_jax.run.record import Run
from itpo_jax.run.weights import ensemble_weights
from itpo_jax.world import ensemble
from itpo_jax.world.ensemble import Ensemble, EnsembleConfig

_HORIZONS = (1, 5, 10, 20)  # a held-out block has at most 25 rows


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
    own = data.spaces.structure.predicted
    miss, change = (np.square(logged - x)[..., own].mean(1) for x in (found, starts))
    return list(map(float, np.sqrt((miss / np.where(change > 0, change, math.inf)).mean(1))))


def many_step_errors(run: Run, data: Dataset, held: np.ndarray) -> dict[str, float]:
    """Returns the ensemble's errors over many steps along held-out actions."""
    config = run.settings.of("ensemble", EnsembleConfig)
    shares = errors_along_the_log(
        lambda *given: _open_loop(config, ensemble_weights(run), *given), data, held, max(_HORIZONS)
    )
    return {str(n): shares[n - 1] for n in _HORIZONS if math.isfinite(shares[n - 1])}
