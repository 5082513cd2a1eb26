"""Makes a study's tables."""

import dataclasses

import numpy as np

from itpo_jax.reports.comparisons import improvements, paired_tests
from itpo_jax.reports.layout import paper_tables
from itpo_jax.reports.quoted import quoted_ablations, quoted_scores
from itpo_jax.reports.statistics import iqm, mean, stratified
from itpo_jax.reports.study import Cell, Study
from itpo_jax.reports.text import Table, Value


def tuned_values(cell: Cell) -> str:
    tuned = trial.tuned if (trial := cell.results[0].trial) else {}
    return ", ".join(f"{name}={value}" for name, value in tuned.items())


def _remarks(cell: Cell) -> str:
    remarks = [f"tuned: {tuned_values(cell)}"] if tuned_values(cell) else []
    if cell.kept:
        remarks.append(f"base policy kept on {cell.kept} of {len(cell.pairs)}")
    if cell.data.unit == "returns":
        remarks.append("raw returns")
    if all(result.base.successes for result in cell.results):
        sides = ([r.base.successes or [], r.adapted.successes or []] for r in cell.results)
        base, adapted = np.hstack(list(sides)).mean(1)
        remarks.append(f"success {base:.0%} to {adapted:.0%}")
    return "; ".join(remarks)


def _gains(study: Study) -> Table:
    rows = []
    for cell in study.cells:
        numbers = [*cell.by_seed.mean(0).tolist(), *dataclasses.astuple(cell.gain), cell.over]
        rows.append([cell.data.label, cell.agent, cell.label, *numbers, _remarks(cell)])
    note = (
        "Normalised scores; a gain is adapted minus base on the same episode seeds. Low and high "
        "bound Student's 95% interval. One over episodes describes a single trained run, and says "
        "nothing about another seed. Tuned values were "
        "chosen in the real environment, on a seed that is not reported."
    )
    header = ["Data", "Agent", "Controller", "Base", "Adapted", "Gain", "Low", "High"]
    return Table("Paired gains", note, [*header, "Interval over", "Remarks"], rows)


def _aggregates(study: Study) -> Table:
    groups: dict[tuple[str, str, str], list[Cell]] = {}
    for cell in study.cells:
        if cell.data.unit == "scores" and not cell.imagined:
            groups.setdefault((cell.data.suite, cell.agent, cell.label), []).append(cell)
    rows: list[list[Value]] = []
    for names, cells in groups.items():
        counts = [len(cells), sum(len(cell.pairs) for cell in cells)]
        for what, weights in {"base": (1, 0), "adapted": (0, 1), "gain": (-1, 1)}.items():
            tasks = [cell.by_seed @ np.array(weights) for cell in cells]
            rows.append([*names, *counts, what, *stratified(mean, tasks), *stratified(iqm, tasks)])
    note = (
        "Mean and interquartile mean over each source's datasets, with 95% intervals from a "
        "bootstrap that resamples each dataset's training seeds. There is none where a dataset has "
        "one seed, and with fewer than about five it is too narrow. Compare only rows that cover "
        "the same datasets."
    )
    header = ["Source", "Agent", "Controller", "Datasets", "Runs", "Of"]
    header += ["Mean", "Mean low", "Mean high", "IQM", "IQM low", "IQM high"]
    return Table("Over all datasets", note, header, rows)


def _latency(study: Study) -> Table:
    rows: list[list[Value]] = [
        [c.data.label, c.agent, c.label, *c.ms_per_step] for c in study.cells
    ]
    note = (
        "The controller's time per action, shared among the episodes that ran side by side, and "
        "taken beside whatever else was running. For single actions, use itpo benchmark."
    )
    return Table(
        "Time per step", note, ["Data", "Agent", "Controller", "Base, ms", "Adapted, ms"], rows
    )


def _failures(study: Study) -> Table:
    rows: list[list[Value]] = [
        [each.trial.env, each.trial.agent, each.trial.name, each.trial.seed, each.error]
        for each in study.failures
    ]
    header = ["Task", "Agent", "Controller", "Seed", "Reason"]
    return Table("Failed trials", "These are missing from every table.", header, rows)


def tables_of(study: Study) -> dict[str, Table]:
    """Returns the tables by file name. Some may have no rows."""
    makers = {
        "failures": _failures,
        "gains": _gains,
        "aggregates": _aggregates,
        "pairs": paired_tests,
        "improvement": improvements,
        "quoted": quoted_scores,
        "quoted_ablations": quoted_ablations,
        "latency": _latency,
    }
    return {name: make(study) for name, make in makers.items()} | paper_tables(study)
