"""The committed comparisons of planners and of samplers."""

import json

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from experiments.measurements.suite import RESULTS, ROOT, interval, run_scores
from itpo_jax.commands.benchmark.record import Benchmark
from itpo_jax.core.grouping import grouped
from itpo_jax.evaluation.statistics import paired_gain
from itpo_jax.reports.plots import BLUE, GREY, STYLE, save_figure
from itpo_jax.reports.study import Cell, load_study
from itpo_jax.reports.text import markdown


def _planner_cells(sweep: str = "planners") -> dict[str, list[Cell]]:
    return grouped(load_study([RESULTS / sweep]).cells, lambda cell: cell.name)


def planners(sweep: str) -> str:
    cells = _planner_cells(sweep)
    scores = {name: run_scores(own) for name, own in cells.items()}
    rows = [
        [
            name,
            *(f"{cell.by_seed[:, 1].mean():.1f}" for cell in own),
            f"{scores[name][:, 1].mean():.1f}",
            interval(paired_gain(scores["itpo"][:, 1], scores[name][:, 1])) * (name != "itpo"),
        ]
        for name, own in cells.items()
    ]
    base = [f"{cell.by_seed[:, 0].mean():.1f}" for cell in cells["itpo"]]
    bodies = [cell.data.task.partition("-")[0] for cell in cells["itpo"]]
    rows.insert(0, ["The base policy", *base, f"{scores['itpo'][:, 0].mean():.1f}", ""])
    return markdown(["Planner", *bodies, "Mean", "Against itpo"], rows)


@matplotlib.rc_context(STYLE)
def plot_planners() -> None:
    times, cells = Benchmark.read(RESULTS / "benchmark.json").parts["planners"], _planner_cells()
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, own in ((name, cells.get(name, cells["itpo"])) for name in times):
        side, ms = int(name in cells), times[name]["ms"]
        scores = [x.pairs[:, side].mean() for cell in own for x in cell.results]
        axes.plot(np.full(len(scores), ms), scores, ".", color=GREY, alpha=0.6)
        axes.plot(ms, np.mean(scores), "o", color=BLUE)
        axes.annotate(name, (ms, max(scores)), (0, 6), textcoords="offset points", ha="center")
    axes.margins(0.12)
    axes.set(xlim=0, xlabel="ms from observation to action", ylabel="normalised score")
    axes.set_title("Real medium-replay samples: each run, and their mean", fontsize=10)
    save_figure(figure, ROOT / "docs" / "planners.png")


def samplers() -> str:
    times = Benchmark.read(RESULTS / "benchmark.json").parts["systems"]
    errors = json.loads((RESULTS / "sampler_errors.json").read_text())
    cells = grouped(
        load_study([RESULTS / "samplers"]).cells,
        lambda cell: str(cell.results[0].settings["sampler"]),
    )
    scores = {name: run_scores(own).T for name, own in cells.items()}
    rows = [
        [
            name,
            *(f"{x:.3f}" for x in np.mean(list(errors[name].values()), 0)[[0, -1]]),
            interval(paired_gain(base, adapted)),
            interval(paired_gain(scores["meanflow"][1], adapted)) * (name != "meanflow"),
            f"{times[name]['ms']:.2f}",
        ]
        for name, (base, adapted) in sorted(scores.items())
    ]
    header = ["Sampler", "Error after 1 step", "After 10", "Gain", "Against meanflow"]
    return markdown([*header, "ms per action"], rows)
