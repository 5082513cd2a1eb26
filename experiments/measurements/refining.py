"""The tables and the plot of what `refined` measured."""

import json
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from experiments.measurements.suite import RESULTS, ROOT, interval
from itpo_jax.core.grouping import grouped
from itpo_jax.evaluation.statistics import paired_gain
from itpo_jax.reports.plots import BLUE, GREY, STYLE, save_figure
from itpo_jax.reports.text import markdown

_KINDS = {"generated": "generated", "sample": "sample", "tqc": "near-expert"}
_COUNTS = ("0", "5", "10", "20")
_OTHERS = {"choosing alone": "s", "refitting alone": "^", "the agent on the same rows": "x"}


class Measured(NamedTuple):
    kind: str
    task: str
    seed: int
    ways: dict[str, dict[str, Any]]

    @property
    def name(self) -> str:
        return f"{self.kind} {self.task}"


def _measured(change: str = "unchanged") -> list[Measured]:
    found = []
    for path in (RESULTS / "refined" / change).glob("*.json"):
        kind, task, seed = re.findall(r"(\w+)-(.*)-rebrac-small-seed(\d+)", path.stem)[0]
        task = task.removesuffix("-expert")
        found.append(Measured(_KINDS[kind], task, int(seed), json.loads(path.read_text())))
    found = [run for run in found if "20" in run.ways]  # others are under way
    return sorted(found, key=lambda x: (list(_KINDS.values()).index(x.kind), x.task, x.seed))


def _scores(runs: Sequence[Measured], way: str, of: str = "scores") -> np.ndarray:
    """[runs, episodes]"""
    return np.array([run.ways[way][of] for run in runs])


def _means(runs: Sequence[Measured]) -> list[str]:
    found = [*(_scores(runs, way) for way in ("base", "0", "20")), _scores(runs, "20", "spent")]
    return [f"{scores.mean():.1f}" for scores in found]


def _run_gain(run: Measured) -> str:
    if not run.ways["20"]["leash"]:
        return "held"
    return interval(paired_gain(run.ways["base"]["scores"], run.ways["20"]["scores"]))


def _tables() -> tuple[str, str]:
    runs, header = _measured(), ["Base", "Offline", "Refined", "The 20 episodes"]
    groups = grouped(runs, lambda run: run.kind)
    groups["generated and sample"] = [run for run in runs if run.kind != "near-expert"]
    groups["in all"] = runs
    means = []
    for kind, own in groups.items():
        sets = grouped(own, lambda run: run.name).values()
        base, refined = ([_scores(each, way).mean() for each in sets] for way in ("base", "20"))
        means.append([f"{len(sets)} {kind}", *_means(own), interval(paired_gain(base, refined))])
    by_set = [
        [name, *_means(own), "; ".join(map(_run_gain, own))]
        for name, own in grouped(runs, lambda run: run.name).items()
    ]
    return (
        markdown(["Sets", *header, "Refined, against base"], means),
        markdown(["Set", *header, "Refined, against base, by seed"], by_set),
    )


def _compared() -> list[Measured]:
    return [run for run in _measured() if _OTHERS.keys() <= run.ways.keys()]


def _ways() -> str:
    runs = _compared()
    sets, whole = grouped(runs, lambda run: run.task), _scores(runs, "20").mean(1)
    rows = [
        [
            f"{way} real episodes" if way in _COUNTS else way.capitalize(),
            *(f"{_scores(own, way).mean():.0f}" for own in sets.values()),
            f"{_scores(runs, way).mean():.1f}",
            interval(paired_gain(whole, _scores(runs, way).mean(1))) * (way != "20"),
        ]
        for way in ("base", *_COUNTS, *_OTHERS)
    ]
    return markdown(["", *sets, "Mean", "Against 20 real episodes"], rows)


def _changed() -> str:
    rows = [
        [
            f"{run.name}, {change}",
            str(run.seed),
            *_means([run])[:3],
            *(
                "held" if (surprise := run.ways[way]["surprise"]) is None else f"{surprise:.1f}"
                for way in ("before the change", "0", "20")
            ),
        ]
        for change in ("weakened", "heavier")
        for run in _measured(change)
    ]
    surprises = ["Surprise before the change", "After it", "Refined"]
    return markdown(["Set", "Seed", "Base", "Adapted", "Refined", *surprises], rows)


def offline_scores() -> dict[str, list[tuple[float, float]]]:
    """Returns each run's base score, and its score before any real episode, by set."""
    return {
        name: [(_scores([run], "base").mean(), _scores([run], "0").mean()) for run in runs]
        for name, runs in grouped(_measured(), lambda run: run.name).items()
    }


def tables() -> dict[str, str]:
    means, by_set = _tables()
    return {"means": means, "sets": by_set, "ways": _ways(), "changed": _changed()}


@matplotlib.rc_context(STYLE)
def plot() -> None:
    runs, counts = _compared(), list(map(int, _COUNTS))
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for index, own in enumerate(grouped(runs, lambda run: run.name).values()):
        scores = [_scores(own, way).mean() for way in _COUNTS]
        axes.plot(counts, scores, color=BLUE, alpha=0.2, label=None if index else "each set")
    axes.plot(counts, [_scores(runs, x).mean() for x in _COUNTS], "o-", color=BLUE, label="refine")
    for way, marker in _OTHERS.items():
        mean = _scores(runs, way).mean()
        axes.plot(counts[-1], mean, marker, color="black", fillstyle="none", label=way)
    axes.axhline(_scores(runs, "base").mean(), color=GREY, linestyle="--", label="base policy")
    axes.set(xticks=counts, xlabel="real episodes spent", ylabel="normalised score")
    axes.set_title("Six real samples, two training seeds, fresh episodes", fontsize=10)
    figure.legend(loc="outside right center", frameon=False, fontsize=8)
    save_figure(figure, ROOT / "docs" / "refining.png")
