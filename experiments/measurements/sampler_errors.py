"""Adds each sampler's held-out error along the logged actions to the study of samplers.

python -m experiments.measurements.sampler_errors RUNS
"""

import functools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from experiments.measurements import study, tables
from itpo_jax.control.defaults import control_settings
from itpo_jax.control.model import WithValue
from itpo_jax.core.types import Array
from itpo_jax.data.batches import held_out_rows
from itpo_jax.evaluation.model_error import errors_along_the_log
from itpo_jax.planning.rollout import draw_noise, imagine
from itpo_jax.run.record import Run, open_run
from itpo_jax.sweeps.files import read_grids
from itpo_jax.sweeps.status import load_data
from itpo_jax.sweeps.trials import trials_of

_STEPS, _DRAWS = 10, 16


def mean_paths(run: Run, sampler: str, starts: np.ndarray, actions: np.ndarray) -> Array:
    """Returns the mean states of `_DRAWS` rollouts, as [steps, N, S]."""
    trained = jax.device_put(WithValue.load(run, sampler))
    model = trained.model(run, control_settings(run, {"sampler": sampler, "ends": False}))

    def one(s: Array, plan: Array, key: Array) -> Array:
        def states(noise: Array) -> Array:
            controls = jnp.pad(plan, ((0, 1), (0, 0)))
            return imagine(model, trained.agent.actor, s, noise, controls, lambda _, a: a).states

        noise = draw_noise(model, key, s, H=_STEPS, M=_DRAWS // 2)
        return jax.vmap(states)(jnp.concatenate([noise, -noise])).mean(0)[1:]

    keys = jax.random.split(jax.random.key(0), len(starts))
    paths: Array = jax.jit(jax.vmap(one, (0, 1, 0), 1))(starts, actions, keys)
    return paths


def main(runs: Path) -> None:
    rows = study.read("samplers")
    for trial in trials_of(
        read_grids(study.ROOT / "experiments/sweeps/ours/samplers.toml"), "small"
    ):
        sampler = str(trial.control["sampler"])
        if not (runs / trial.run_name / sampler).exists():
            continue
        run, data = open_run(runs / trial.run_name), load_data(trial)
        held = held_out_rows(len(data), run.settings.held_out, run.seed)
        paths = functools.partial(mean_paths, run, sampler)
        errors = errors_along_the_log(paths, data, held, _STEPS)
        policy = run.digests([run.agent_name])[run.agent_name]
        for row in tables.where(rows, sampler=sampler, policy=policy):
            row.update(error_1=errors[0], error_10=errors[-1])
    study.write("samplers", rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
