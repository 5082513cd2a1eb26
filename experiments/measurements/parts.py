"""The tables of what each part of the default contributes."""

import numpy as np

from experiments.measurements.suite import RESULTS, by_seed, interval, is_loss, run_scores
from itpo_jax.core.grouping import grouped
from itpo_jax.evaluation.results import Result
from itpo_jax.evaluation.statistics import paired_gain
from itpo_jax.reports.study import Cell, load_study
from itpo_jax.reports.text import markdown

WHOLE = "All parts"


def _scores(cells: list[Cell]) -> np.ndarray:
    return run_scores(cells)[:, 1]


def _against(whole: list[Cell], own: list[Cell]) -> str:
    return interval(paired_gain(_scores(whole), _scores(own))) * (own[0].name != WHOLE)


def _judged_gain(result: Result) -> float:
    return result.gain.mean if result.trust and result.trust.leash else 0.0


def table(sweep: str, source: str) -> str:
    """On the samples, which are of the source `file`, or on the `generated` sets."""
    study = load_study([RESULTS / sweep])
    cells = grouped((x for x in study.cells if x.data.source == source), lambda cell: cell.name)
    rows = [
        [
            name,
            *(f"{cell.gain.mean:+.0f}" for cell in own),
            f"{np.mean([cell.gain.mean for cell in own]):+.1f}",
            _against(cells[WHOLE], own),
            str(sum(is_loss(x) for cell in own for x in cell.results)),
            f"{np.mean([_judged_gain(x) for cell in own for x in cell.results]):+.1f}",
        ]
        for name, own in sorted(cells.items(), key=lambda x: (x[0] != WHOLE, -_scores(x[1]).mean()))
    ]
    sets = [cell.data.task.removesuffix("-v2") for cell in cells[WHOLE]]
    header = ["Controller", *sets, "Mean", "Against all parts", "Lost", "Mean, with the verdict"]
    return markdown(header, rows)


def each_seed(sweep: str) -> str:
    """For a sweep of one set."""
    cells = {cell.name: cell for cell in load_study([RESULTS / sweep]).cells}
    rows = [
        [
            name,
            *(f"{x.gain.mean:+.0f}" for x in by_seed(cell)),
            f"{cell.gain.mean:+.1f}",
            _against([cells[WHOLE]], [cell]),
        ]
        for name, cell in sorted(cells.items())
    ]
    seeds = [f"Seed {x.training.seed}" for x in by_seed(cells[WHOLE])]
    return markdown(["Controller", *seeds, "Mean", "Against all parts"], rows)
