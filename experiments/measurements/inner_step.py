"""Measures how far each inner optimiser moves the actions, with fewer particles or a smaller η.

python -m experiments.measurements.inner_step RUN [RUN ...]
"""

import sys
from typing import Any

import numpy as np

import itpo_jax
from experiments.measurements import study
from experiments.measurements.record import data_kind
from itpo_jax.run.record import open_run

_PARTICLES, _STEPS, _EPISODES = 512, 100, 2
_RATES = {"sgd": 1e-5, "sum": 1e-5 / _PARTICLES, "adam": 1e-5}


def mean_shift(run_dir: str, **settings: Any) -> float:
    """Returns how far Algorithm 1's actions are from the base policy's, on average."""
    controller = itpo_jax.load_controller(run_dir, update="paper", sampler="diffusion", **settings)
    shifts = []
    with open_run(run_dir).task.make() as env:
        for seed in range(_EPISODES):
            observation, _ = env.reset(seed=seed)
            controller.reset(seed)
            for _ in range(_STEPS):
                observation, *_ = env.step(controller.act(observation))
                assert controller.info
                shifts.append(float(controller.info.action_shift))
    return float(np.mean(shifts))


def main(*runs: str) -> None:
    first, rows = open_run(runs[0]), []
    for name, rate in _RATES.items():
        kind = data_kind(first.origin.source, first.origin.name)
        row = {"data": kind, "task": first.task.name.removesuffix("-v2"), "controller": name}
        ways = {
            "shift": (_PARTICLES, rate),
            "fewer": (_PARTICLES // 8, rate),
            "slower": (_PARTICLES, rate / 10),
        }
        shifts = {
            way: float(
                np.mean([mean_shift(run, optimizer=name, M=M, eta=eta, K=2) for run in runs])
            )
            for way, (M, eta) in ways.items()
        }
        rows.append(row | shifts | study.provenance())
    study.write("inner_step", rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
