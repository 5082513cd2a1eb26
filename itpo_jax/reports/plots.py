"""Plots base against adapted scores, and one episode's diagnostics."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from itpo_jax.core.errors import require
from itpo_jax.evaluation.results import Diagnostics, Result
from itpo_jax.reports.result import controller_name
from itpo_jax.store.files import MARK, is_marked, replacing, require_replaceable

GREY, BLUE = "#8a8f98", "#1f6fd0"
STYLE: Any = {
    "text.parse_math": False,  # a user's names are text
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def save_figure(figure: Figure, path: Path) -> None:
    require(path.suffix in (".png", ".svg", ".pdf"), f"Give {path} the suffix .png, .svg or .pdf.")
    require_replaceable(path, is_marked, "out")
    with replacing(path) as file:
        figure.savefig(file, dpi=130, metadata={"Creator": MARK})


@matplotlib.rc_context(STYLE)
def plot_results(results: list[Result], path: Path) -> None:
    """Draws a panel for each controller, in which a line joins the two episodes of each seed."""
    results = [each for result in results for each in result.each_controller()]
    figure = Figure(figsize=(3.9 * len(results), 3.6), layout="constrained")
    alike = len({(result.task, result.gain.of) for result in results}) == 1
    panels = figure.subplots(1, len(results), sharey=alike, squeeze=False)[0]
    for axes, result in zip(panels, results, strict=True):
        gain, pairs = result.gain, result.pairs.T
        axes.plot([0, 1], pairs, color=GREY, alpha=0.4, linewidth=1)
        for x, colour in enumerate((GREY, BLUE)):
            axes.plot(np.full(pairs.shape[1], x), pairs[x], "o", color=colour, alpha=0.7)
            mean = pairs[x].mean()
            axes.text(
                1.36 * x - 0.18,
                mean,
                f"{mean:.1f}",
                color=colour,
                ha="center",
                va="center",
                weight="bold",
            )
        interval = "" if gain.low is None else f" (95%: {gain.low:+.1f} to {gain.high:+.1f})"
        axes.set_title(
            f"{result.task.removesuffix('-v2')}, {result.source} data\n"
            f"{'imagined ' * result.imagined}gain {gain.mean:+.1f}{interval}",
            fontsize=10,
        )
        axes.set_xticks([0, 1], ["base policy", controller_name(result).replace(" (", "\n(")])
        axes.set_xlim(-0.4, 1.4)
        unit = "normalised score" if gain.of == "scores" else "return"
        axes.set_ylabel("imagined " * result.imagined + unit)
    save_figure(figure, path)


def diagnostics_figure(record: Diagnostics) -> Figure:
    series = record.diagnostics
    figure = Figure(figsize=(7.5, 1.25 * len(series) + 0.5), layout="constrained")
    panels = figure.subplots(len(series), sharex=True)
    for axes, (name, values) in zip(panels, series.items(), strict=True):
        axes.plot(np.array(values, float), color=BLUE, linewidth=0.8)
        axes.set_title(name.replace("_", " "), loc="left", fontsize=9)
    panels[-1].set_xlabel("step")
    figure.suptitle(f"{record.task}, episode seed {record.episode_seed}", fontsize=9)
    return figure


@matplotlib.rc_context(STYLE)
def plot_diagnostics(record: Diagnostics, path: Path) -> None:
    save_figure(diagnostics_figure(record), path)
