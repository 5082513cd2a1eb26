"""Draws a study's figures."""

import dataclasses
import io
import math
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, StrMethodFormatter

from itpo_jax.core.grouping import grouped
from itpo_jax.reports.comparisons import entrants_of
from itpo_jax.reports.plots import BLUE, GREY, STYLE, diagnostics_figure
from itpo_jax.reports.statistics import profile
from itpo_jax.reports.study import Cell, Study

_COLUMNS = 3
_BELOW: Any = {
    "loc": "upper center",
    "bbox_to_anchor": (0.5, -0.22),
    "frameon": False,
    "fontsize": 7,
}


@dataclasses.dataclass(frozen=True)
class Picture:
    title: str
    note: str
    png: bytes
    pdf: bytes


def _panels(titles: Sequence[str], height: float = 3.0) -> tuple[Figure, list[Axes]]:
    columns, rows = min(len(titles), _COLUMNS), math.ceil(len(titles) / _COLUMNS)
    figure = Figure(figsize=(max(4.0 * columns, 6), height * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(len(titles))]
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(textwrap.fill(title, 48), fontsize=9)
    return figure, panels


def _errors(cells: Sequence[Cell]) -> tuple[list[float], list[float]]:
    gains = [cell.gain for cell in cells]
    halves = [math.nan if g.high is None else g.high - g.mean for g in gains]
    return [g.mean for g in gains], halves


def _names(cells: Sequence[Cell]) -> list[str]:
    several = len({cell.agent for cell in cells}) > 1
    return [f"{cell.agent}: {cell.label}" if several else cell.label for cell in cells]


def _gains(study: Study) -> Figure:
    groups = grouped(study.cells, lambda cell: cell.data)
    height = 1.1 + 0.24 * max(map(len, groups.values()))
    figure, panels = _panels([data.label for data in groups], height)
    for axes, (data, cells) in zip(panels, groups.items(), strict=True):
        means, halves = _errors(cells)
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.errorbar(means, range(len(cells)), xerr=halves, fmt="o", color=BLUE, markersize=4)
        for row, cell in enumerate(cells):
            gains = np.diff(cell.by_seed).ravel()
            axes.plot(gains, np.full(len(gains), row), "|", color="black", alpha=0.5)
        axes.set_yticks(range(len(cells)), [name[:45] for name in _names(cells)], fontsize=8)
        axes.set_ylim(len(cells) - 0.5, -0.5)
        axes.set_xlabel(f"gain in {data.unit[:-1]}")
    return figure


def _ablations(study: Study) -> Figure | None:
    points = [
        (cell, key)
        for cell in study.cells
        for key, value in cell.varied.items()
        if type(value) in (int, float)
    ]
    lines = grouped(points, lambda p: (p[0].data, p[1], p[0].agent, p[0].label_without(p[1])))
    groups = grouped((name for name in lines if len(lines[name]) > 1), lambda name: name[:2])
    if not groups:
        return None
    figure, panels = _panels([data.label for data, _ in groups], 3.5)
    for axes, ((data, key), names) in zip(panels, groups.items(), strict=True):
        # Evenly spaced, since a grid is seldom linear and can hold zero.
        values = sorted({cell.number(key) for name in names for cell, _ in lines[name]})
        drawn = []
        for name in names:
            cells = [cell for cell, _ in lines[name]]
            places = [values.index(cell.number(key)) for cell in cells]
            drawn.append(axes.errorbar(places, *_errors(cells), fmt="o-", capsize=3, markersize=4))
            for seed in sorted(set.intersection(*(set(cell.pairs) for cell in cells))):
                gains = [np.diff(cell.pairs[seed]).mean() for cell in cells]
                axes.plot(places, gains, color=drawn[-1][0].get_color(), alpha=0.3, linewidth=0.8)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.set_xticks(range(len(values)), [f"{value:g}" for value in values])
        axes.set(xlabel=key, ylabel=f"gain in {data.unit[:-1]}")
        axes.legend(drawn, [f"{agent}: {label}" for *_, agent, label in names], **_BELOW)
    return figure


def _profiles(study: Study) -> Figure | None:
    scored = (each for each in entrants_of(study) if each.data.unit == "scores")
    if not (suites := grouped(scored, lambda each: each.data.suite)):
        return None
    named = {suite: grouped(own, lambda each: each.name) for suite, own in suites.items()}
    figure, panels = _panels(list(suites), 3.2 + 0.16 * max(map(len, named.values())))
    for axes, (suite, controllers) in zip(panels, named.items(), strict=True):
        scores = np.concatenate([each.runs for each in suites[suite]])
        thresholds, drawn = np.linspace(min(scores.min(), 0) - 1, scores.max() + 1, 200), []
        for index, own in enumerate(controllers.values()):
            share, low, high = profile([each.runs for each in own], thresholds)
            dashes = ["-", "--", ":"][index // 10 % 3]
            drawn += axes.plot(thresholds, share, dashes, color=f"C{index}", linewidth=1.2)
            axes.fill_between(thresholds, low, high, color=f"C{index}", alpha=0.15, linewidth=0)
        axes.set(xlabel="score τ", ylabel="share of runs above τ", ylim=(-0.02, 1.02))
        names = [f"{name[:50]} (tasks: {len(own)})" for name, own in controllers.items()]
        axes.legend(drawn, names, **_BELOW)
    return figure


def _training(study: Study) -> Figure | None:
    curves = [
        (_family(run), rows)
        for run, stages in study.curves.items()
        for logged in stages.values()
        if (rows := [row for row in logged if "evaluation_return" in row])
    ]
    if not (groups := grouped(curves, lambda curve: curve[0])):
        return None
    figure, panels = _panels(list(groups), 2.5)
    for axes, own in zip(panels, groups.values(), strict=True):
        unit = "score" if all("evaluation_score" in rows[0] for _, rows in own) else "return"
        for _, rows in own:
            steps, values = ([row[key] for row in rows] for key in ("step", f"evaluation_{unit}"))
            axes.plot(steps, values, ".-", color=BLUE, linewidth=1)
        axes.set(xlabel="updates", ylabel=unit)
    return figure


def _family(run: str) -> str:
    return Path(run).name.rpartition("-seed")[0] or Path(run).name


def _latency(study: Study) -> Figure:
    groups = grouped(study.cells, lambda cell: cell.data)
    height = 3.0 + 0.09 * max(map(len, groups.values()))
    figure, panels = _panels([data.label for data in groups], height)
    for axes, (data, cells) in zip(panels, groups.items(), strict=True):
        drawn = []
        for index, cell in enumerate(cells):
            base, adapted = cell.by_seed.mean(0)
            marker = "os^Dv"[index // 10 % 5]
            axes.plot(cell.ms_per_step[0], base, "x", color=GREY)
            drawn += axes.plot(cell.ms_per_step[1], adapted, marker, color=f"C{index}")
        axes.set(xscale="log", xlabel="ms per step", ylabel=data.unit[:-1])
        # The usual labels of a log axis are TeX, which is switched off.
        axes.xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_locator=NullLocator())
        names = [name[:32] for name in _names(cells)]
        axes.legend(drawn, names, ncols=2, **_BELOW)
    return figure


def _learning(study: Study) -> Figure | None:
    curves = [
        (_family(run), stage, rows)
        for run, stages in study.curves.items()
        for stage, logged in stages.items()
        if (rows := [row for row in logged if "held_out_rmse" in row])
    ]
    if not (groups := grouped(curves, lambda curve: curve[0])):
        return None
    figure, panels = _panels(list(groups), 2.5)
    colours = {"diffusion": BLUE, "meanflow": "#e07b00", "reward": GREY}
    for axes, own in zip(panels, groups.values(), strict=True):
        drawn = {}
        for _, stage, rows in own:
            steps, errors = ([row[key] for row in rows] for key in ("step", "held_out_rmse"))
            (drawn[stage],) = axes.plot(steps, errors, color=colours.get(stage), linewidth=1)
        axes.set(xlabel="updates", ylabel="held-out RMSE", ylim=(0, None))
        axes.legend(drawn.values(), drawn.keys(), fontsize=7)
    return figure


def _diagnostics(study: Study) -> Figure | None:
    if not study.diagnostics:
        return None
    run, record = study.diagnostics[0]
    title = ", ".join(filter(None, [run, record.controller]))
    return diagnostics_figure(dataclasses.replace(record, task=title))


_FIGURES: dict[str, tuple[Callable[[Study], Figure | None], str, str]] = {
    "gains": (_gains, "Gains", "Means with their 95% intervals. A tick is one training seed."),
    "ablations": (
        _ablations,
        "Ablations",
        "The gain, with its 95% interval, against each varied setting. A faint line is one seed.",
    ),
    "profiles": (
        _profiles,
        "Performance profiles",
        "The share of runs above each score, with each task counted once (Agarwal et al., 2021). "
        "Bands are pointwise 95% intervals. Compare only lines of the same tasks.",
    ),
    "training": (_training, "Evaluations during training", "One line for each training seed."),
    "latency": (_latency, "Score against latency", "A grey cross is a base policy."),
    "learning": (_learning, "World-model learning", "One line for each training seed."),
    "diagnostics": (_diagnostics, "One episode", "What the controller saw and did at each step."),
}


@matplotlib.rc_context(STYLE)
def pictures_of(study: Study) -> dict[str, Picture]:
    """Returns the pictures that the study has data for, by file name."""
    found = {}
    for name, (draw, title, note) in _FIGURES.items():
        if figure := draw(study):
            figure.savefig(image := io.BytesIO(), format="png", dpi=110)
            # Journals refuse Type 3 fonts, and a date would make equal reports differ.
            with matplotlib.rc_context({"pdf.fonttype": 42}):
                figure.savefig(pdf := io.BytesIO(), format="pdf", metadata={"CreationDate": None})
            found[name] = Picture(title, note, image.getvalue(), pdf.getvalue())
    return found
