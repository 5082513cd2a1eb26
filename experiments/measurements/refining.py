"""Makes the tables and the plot of what `refined` measured."""

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from experiments.measurements.study import ROOT, Row, read
from experiments.measurements.tables import against, by, is_loss, mean, over_sets, where
from itpo_jax.reports.plots import BLUE, GREY, STYLE, save_figure
from itpo_jax.reports.text import markdown

FULL = "20 episodes"
_COUNTS = (0, 5, 10, 20)
_OTHERS = {"choosing alone": "s", "refitting alone": "^", "the agent on the same rows": "x"}


def refined_runs() -> list[Row]:
    return where(read("refined"), controller=FULL, change=None)


def _means() -> str:
    groups = by(runs := refined_runs(), "data")
    groups["generated and sample"] = [row for row in runs if row["data"] != "near-expert"]
    rows = [
        [
            f"{len(by(own, 'data', 'task'))} {kind}",
            *over_sets(own),
            str(sum(map(is_loss, own))),
            f"{mean(own, 'spent'):.1f}",
        ]
        for kind, own in groups.items()
    ]
    return markdown(["Sets", "Base", "Refined", "Gain", "Lost", "The 20 episodes"], rows)


def _samples() -> dict[str, list[Row]]:
    return by(where(read("refined"), data="sample", change=None), "controller")


def _ways() -> str:
    named = _samples()
    rows = [
        [way.capitalize(), against(named[way], named[FULL])]
        for way in (*(f"{count} episodes" for count in _COUNTS[:-1]), *_OTHERS)
    ]
    return markdown(["", "Against 20 episodes"], rows)


def _changed() -> str:
    rows, changed = [], [row for row in read("refined") if row["change"]]
    for (task, change, seed), own in by(changed, "task", "change", "seed").items():
        ways = {row["controller"].removeprefix(f"{change}, "): row for row in own}
        before, after, refined = (ways[x] for x in ("before the change", "0 episodes", FULL))
        scores = (f"{x:.1f}" for x in (after["base"], after["adapted"], refined["adapted"]))
        errors = ", ".join(f"{row['surprise']:.1f}" for row in (before, after, refined))
        rows.append([f"{task.partition('-')[0]}, {change}", str(seed), *scores, errors])
    return markdown(["Plant", "Seed", "Base", "Adapted", "Refined", "Prediction error"], rows)


def tables() -> dict[str, str]:
    return {"refined": _means(), "ways": _ways(), "changed": _changed()}


@matplotlib.rc_context(STYLE)
def plot() -> None:
    named = _samples()
    curve = [named[f"{count} episodes"] for count in _COUNTS]
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    sets = np.array([list(map(mean, by(rows, "task").values())) for rows in curve])
    axes.plot(_COUNTS, sets, color=BLUE, alpha=0.2)[0].set_label("each set")
    axes.plot(_COUNTS, list(map(mean, curve)), "o-", color=BLUE, label="refine")
    for way, marker in _OTHERS.items():
        axes.plot(_COUNTS[-1], mean(named[way]), marker, color="black", fillstyle="none", label=way)
    axes.axhline(mean(curve[0], "base"), color=GREY, linestyle="--", label="base policy")
    axes.set(xticks=_COUNTS, xlabel="real episodes spent", ylabel="normalised score")
    axes.set_title("Six real samples, two training seeds, fresh episodes", fontsize=10)
    figure.legend(loc="outside right center", frameon=False, fontsize=8)
    save_figure(figure, ROOT / "docs" / "refining.png")
