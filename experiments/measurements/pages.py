"""Rewrites the tables of docs/results.md and docs/speed.md from experiments/results.

python -m experiments.measurements.pages
"""

import re
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from experiments.benchmark import tables as speed
from experiments.benchmark.record import Benchmark
from itpo_jax.core.grouping import grouped
from itpo_jax.evaluation.statistics import paired_gain
from itpo_jax.reports.plots import BLUE, GREY, STYLE, save_figure
from itpo_jax.reports.result import is_doubtful
from itpo_jax.reports.study import Cell, load_study
from itpo_jax.reports.text import markdown
from itpo_jax.store.results import Interval, Result

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "experiments" / "results"
SUITE = {"generated": "generated", "samples": "sample", "near_expert": "near-expert"}
_LOSS = -3.0  # points


def _suite() -> dict[str, dict[str, dict[str, Cell]]]:
    """By kind of set, then set, then controller."""
    found: dict[str, dict[str, dict[str, Cell]]] = {}
    for folder, kind in SUITE.items():
        for cell in load_study([RESULTS / folder]).cells:
            task = cell.data.task.removesuffix("-v2").removesuffix("-expert")
            found.setdefault(kind, {}).setdefault(f"{kind} {task}", {})[cell.name] = cell
    return found


def _interval(gain: Interval) -> str:
    return "{mean:+.1f} ({low:+.1f}, {high:+.1f})".format(**vars(gain))


def _main(sets: dict[str, dict[str, Cell]]) -> str:
    rows = []
    for name, cells in sets.items():
        flow, diffusion = cells["FlowMPC"], cells["DiffMPC"]
        for pair in zip(*(_by_seed(each) for each in (flow, diffusion)), strict=True):
            gains = ["held" if x.settings["leash"] == 0 else _interval(x.gain) for x in pair]
            rows.append(
                [name, str(pair[0].training.seed), f"{pair[0].pairs[:, 0].mean():.1f}", *gains]
            )
    return markdown(["Set", "Seed", "Base score", "FlowMPC's gain", "DiffMPC's gain"], rows)


def _by_seed(cell: Cell) -> list[Result]:
    return sorted(cell.results, key=lambda result: result.training.seed)


def _means(suite: dict[str, dict[str, dict[str, Cell]]]) -> str:
    groups = {kind: list(sets.values()) for kind, sets in suite.items()}
    groups["generated and sample"] = groups["generated"] + groups["sample"]
    rows = []
    for kind, sets in groups.items():
        for method in ("FlowMPC", "DiffMPC"):
            base, adapted = np.array([cells[method].by_seed.mean(0) for cells in sets]).T
            results = [result for cells in sets for result in cells[method].results]
            lost = sum(x.gain.mean < _LOSS and (x.gain.high or 0) < 0 for x in results)
            held = sum(x.settings["leash"] == 0 for x in results)
            scores = (
                f"{base.mean():.1f}",
                f"{adapted.mean():.1f}",
                _interval(paired_gain(base, adapted)),
            )
            rows.append(
                [f"{len(sets)} {kind}", method, *scores, *map(str, (len(results), held, lost))]
            )
    return markdown(["Sets", "Controller", "Base", "Adapted", "Gain", "Runs", "Held", "Lost"], rows)


def _verdicts(sets: dict[str, dict[str, Cell]]) -> str:
    rows = []
    for name, cells in sets.items():
        for result in _by_seed(cells["No verdict"]):
            trust = result.trust
            judged = (
                "{gain:+.0f} ± {gain_error:.0f}".format(**vars(trust)),
                f"{trust.disagreement:.1f}",
            )
            verdict = "adapt" if trust.leash else "hold"
            rows.append(
                [
                    name,
                    str(result.training.seed),
                    f"{trust.radius:.2f}",
                    *judged,
                    verdict,
                    _interval(result.gain),
                ]
            )
    header = ["Set", "Seed", "Radius", "Gain in the judge", "Disagreement", "Verdict"]
    return markdown([*header, "Real gain, with no verdict"], rows)


def _acting_first(sets: dict[str, dict[str, Cell]]) -> str:
    """Against FlowMPC, on the runs where the guard adapts. On the others they are the same."""
    rows = []
    for label, part in {"Broad (medium-replay)": "replay", "All": ""}.items():
        pairs = [
            (usual.gain.mean, first.gain.mean)
            for name, cells in sets.items()
            if part in name and "Act first" in cells
            for usual, first in zip(
                _by_seed(cells["FlowMPC"]), _by_seed(cells["Act first"]), strict=True
            )
            if usual.settings["leash"]
        ]
        usual, first = np.transpose(pairs)
        gains = f"{usual.mean():+.1f}", f"{first.mean():+.1f}", f"{first.sum() / usual.sum():.0%}"
        rows.append([label, str(len(pairs)), *gains, _interval(paired_gain(usual, first))])
    return markdown(["Sets", "Runs", "FlowMPC's gain", "Acting first", "Kept", "Difference"], rows)


def _planner_cells() -> dict[str, list[Cell]]:
    return grouped(load_study([RESULTS / "planners"]).cells, lambda cell: cell.name)


def _planners() -> str:
    cells = _planner_cells()
    scores = {
        name: np.array([x.pairs.mean(0) for cell in own for x in _by_seed(cell)])
        for name, own in cells.items()
    }
    rows = [
        [
            name,
            *(f"{cell.by_seed[:, 1].mean():.1f}" for cell in own),
            f"{scores[name][:, 1].mean():.1f}",
            _interval(paired_gain(scores["itpo"][:, 1], scores[name][:, 1])) * (name != "itpo"),
        ]
        for name, own in cells.items()
    ]
    base = [f"{cell.by_seed[:, 0].mean():.1f}" for cell in cells["itpo"]]
    bodies = [cell.data.task.partition("-")[0] for cell in cells["itpo"]]
    rows.insert(0, ["The base policy", *base, f"{scores['itpo'][:, 0].mean():.1f}", ""])
    return markdown(["Planner", *bodies, "Mean", "Against itpo"], rows)


@matplotlib.rc_context(STYLE)
def _plot_planners() -> None:
    times, cells = Benchmark.read(RESULTS / "benchmark.json").parts["planners"], _planner_cells()
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, own in [("base policy", cells["itpo"]), *cells.items()]:
        side, ms = int(name in cells), times[name]["ms"]
        scores = [x.pairs[:, side].mean() for cell in own for x in cell.results]
        axes.plot(np.full(len(scores), ms), scores, ".", color=GREY, alpha=0.6)
        axes.plot(ms, np.mean(scores), "o", color=BLUE)
        axes.annotate(name, (ms, max(scores)), (0, 6), textcoords="offset points", ha="center")
    axes.margins(0.12)
    axes.set(xlim=0, xlabel="ms from observation to action", ylabel="normalised score")
    axes.set_title("Real medium-replay samples: each run, and their mean", fontsize=10)
    save_figure(figure, ROOT / "docs" / "planners.png")


def _errors(sets: dict[str, dict[str, Cell]]) -> str:
    rows = []
    for method in ("FlowMPC", "DiffMPC"):
        verdicts = [result.trust for cells in sets.values() for result in cells[method].results]
        ratios = [x.error / x.ensemble_error for x in verdicts if x.error and x.ensemble_error]
        rows.append([method, str(len(ratios)), f"{np.median(ratios):.3f}", f"{max(ratios):.3f}"])
    return markdown(["Sampler of", "Runs", "Median", "Worst"], rows)


def _imagined(sets: dict[str, dict[str, Cell]]) -> str:
    estimates = {
        (x.dataset.fingerprint, x.training.seed): x
        for x in map(Result.read, RESULTS.glob("imagined/*/*"))
    }
    real = [result for cells in sets.values() for result in cells["No verdict"].results]
    keyed = {(x.dataset.fingerprint, x.training.seed): x.gain.mean for x in real}
    pairs = [(estimate, keyed[key]) for key, estimate in estimates.items()]
    clear = [(x, gain) for x, gain in pairs if (x.gain.low or 0) * (x.gain.high or 0) > 0]
    groups = {"All": pairs, "Its interval is clear of zero": clear}
    groups["That, and it brings no warning"] = [
        (x, gain) for x, gain in clear if not is_doubtful(x)
    ]
    rows = []
    for name, own in groups.items():
        right = sum(x.gain.mean * gain > 0 for x, gain in own)
        covered = sum((x.gain.low or 0) <= gain <= (x.gain.high or 0) for x, gain in own)
        miss = np.median([abs(x.gain.mean - gain) for x, gain in own])
        rows.append([name, *map(str, (len(own), right, covered)), f"{miss:.1f}"])
    return markdown(
        ["Estimates", "Runs", "Right sign", "Interval holds the real gain", "Median miss, points"],
        rows,
    )


def filled_pages() -> dict[Path, str]:
    """Each page with every `<!-- name -->` ... `<!-- end -->` filled in."""
    benchmark, suite = Benchmark.read(RESULTS / "benchmark.json"), _suite()
    sets = {name: cells for own in suite.values() for name, cells in own.items()}
    results = {
        "means": _means(suite),
        "main": _main(sets),
        "verdict": _verdicts(sets),
        "first": _acting_first(sets),
        "planners": _planners(),
        "errors": _errors(sets),
        "imagined": _imagined(sets),
    }
    blocks = {"results.md": results, "speed.md": speed.render(benchmark)}
    return {ROOT / "docs" / name: _filled(name, each) for name, each in blocks.items()}


def _filled(page: str, blocks: dict[str, str]) -> str:
    return re.sub(
        r"(?s)<!-- (\w+) -->\n.*?<!-- end -->",
        lambda found: f"<!-- {found[1]} -->\n{blocks[found[1]]}\n<!-- end -->",
        (ROOT / "docs" / page).read_text(),
    )


if __name__ == "__main__":
    for path, text in filled_pages().items():
        path.write_text(text)
    _plot_planners()
