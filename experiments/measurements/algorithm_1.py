"""The tables of Algorithm 1 itself, and the measurement of its inner step.

python -m experiments.measurements.algorithm_1 RUN [RUN ...]
"""

import json
import sys
from typing import Any

import numpy as np

import itpo_jax
from experiments.measurements.suite import RESULTS, by_seed, interval, is_loss, run_scores
from itpo_jax.core.grouping import grouped
from itpo_jax.evaluation.statistics import paired_gain
from itpo_jax.reports.study import load_study
from itpo_jax.reports.text import markdown
from itpo_jax.run.record import open_run

FILE = RESULTS / "inner_step.json"
_PARTICLES, _STEPS, _EPISODES = 512, 100, 2
_RATES = {"sgd": 1e-5, "sum": 1e-5 / _PARTICLES, "adam": 1e-5}


def _samples() -> str:
    forms = grouped(load_study([RESULTS / "algorithm_1"]).cells, lambda cell: cell.name)
    names = sorted(forms, reverse=True)
    rows = [
        [
            cells[0].data.task.removesuffix("-v2"),
            f"{cells[0].results[0].settings['eta']:g}",
            ", ".join(f"{x:.1f}" for x in cells[0].by_seed[:, 0]),
            *(", ".join(f"{x.gain.mean:+.1f}" for x in by_seed(cell)) for cell in cells),
        ]
        for cells in zip(*(forms[name] for name in names), strict=True)
    ]
    scores = [run_scores(forms[name]).T for name in names]
    rows.append(
        ["Mean", "", f"{scores[0][0].mean():.1f}", *(interval(paired_gain(*x)) for x in scores)]
    )
    lost = (sum(is_loss(x) for cell in forms[name] for x in cell.results) for name in names)
    rows.append(["Runs that lost", "", "", *map(str, lost)])
    return markdown(["Sample", "η", "Base, by seed", *names], rows)


def _forms() -> str:
    names = ("Residual", "Paper's form, small", "Paper's form, large")
    errors = json.loads((RESULTS / "paper_form_errors.json").read_text())
    cells = load_study(sorted(RESULTS.glob("paper_form*/"))).cells
    named = [(cell.name, result) for cell in cells for result in cell.results]
    rows = []
    for (source, task, seed), own in sorted(
        grouped(named, lambda x: (x[1].source, x[1].task, x[1].training.seed)).items()
    ):
        results = [dict(own)[name] for name in names]
        shown = (
            f"{interval(x.gain)}; {errors[(x.training.weights or {})['diffusion']]:.2f}"
            for x in results
        )
        name = f"{'sample' if source == 'file' else 'full-size'} {task.removesuffix('-v2')}"
        rows.append([name, str(seed), f"{results[0].pairs[:, 0].mean():.1f}", *shown])
    return markdown(["Set", "Seed", "Base", *names], rows)


def _inner_step() -> str:
    rows = [
        [name, f"{whole:.3f}", f"{fewer / whole:.2f}", f"{slower / whole:.2f}"]
        for name, (whole, fewer, slower) in json.loads(FILE.read_text()).items()
    ]
    return markdown(["Optimizer", "Action shift", "With M / 8", "With η / 10"], rows)


def tables() -> dict[str, str]:
    return {"algorithm_1": _samples(), "paper_form": _forms(), "inner_step": _inner_step()}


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


if __name__ == "__main__":
    found = {
        name: [
            np.mean([mean_shift(run, optimizer=name, M=M, eta=eta, K=2) for run in sys.argv[1:]])
            for M, eta in ((_PARTICLES, rate), (_PARTICLES // 8, rate), (_PARTICLES, rate / 10))
        ]
        for name, rate in _RATES.items()
    }
    FILE.write_text(json.dumps(found, indent=1) + "\n")
