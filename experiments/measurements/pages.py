"""Rewrites the tables of docs/results.md and docs/speed.md from experiments/results.

python -m experiments.measurements.pages
"""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from experiments.benchmark import tables as speed
from experiments.benchmark.record import Benchmark
from itpo_jax.planning.guard import NO_LEASH
from itpo_jax.reports.study import Cell, load_study
from itpo_jax.reports.tables import tuned_values
from itpo_jax.reports.text import markdown

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "experiments" / "results"
BODIES = ("halfcheetah", "hopper", "walker2d")
BROAD = [f"generated-{body}-medium-replay" for body in BODIES]
_LEASHES = {0: "hold", NO_LEASH: "free"}
SETS = [
    f"{source}-{body}-{kind}"
    for source in ("generated", "sample")
    for kind in ("medium-replay", "medium")
    for body in BODIES
]


def _cells(*folders: str) -> list[Cell]:
    return load_study([RESULTS / folder for folder in folders]).cells


def _by_set(*folders: str) -> dict[tuple[str, str], Cell]:
    def name(cell: Cell) -> str:
        source = "generated" if cell.data.source == "generated" else "sample"
        return f"{source}-{cell.data.task.removesuffix('-v2')}"

    return {(name(cell), cell.label): cell for cell in _cells(*folders)}


def _gain(cell: Cell) -> str:
    if cell.held == len(cell.pairs):
        return "0.0 (held)"
    return "{mean:+.1f} ({low:+.1f}, {high:+.1f})".format(**vars(cell.gain))


def _score(cell: Cell, side: int = 0) -> str:
    return f"{cell.by_seed[:, side].mean():.1f}"


def _main(suite: dict[tuple[str, str], Cell]) -> str:
    labels = ("Algorithm 1", "FlowMPC", "DiffMPC")
    rows = []
    for name in SETS:
        tuned, flow, diffusion = (suite[name, label] for label in labels)
        by_seed = ", ".join(f"{gain:+.1f}" for gain in np.diff(flow.by_seed).ravel())
        eta = tuned_values(tuned).removeprefix("eta=")
        rows.append([name, _score(flow), eta, *map(_gain, (tuned, flow, diffusion)), by_seed])
    for title, names in {"Mean of the 3 broad": SETS[:3], "Mean of the 9 narrow": SETS[3:]}.items():
        means = [np.mean([suite[n, label].gain.mean for n in names]) for label in labels]
        rows.append([title, "", "", *(f"{mean:+.1f}" for mean in means), ""])
    header = ["Set", "Base score", "η", "Algorithm 1", "Guarded FlowMPC", "Guarded DiffMPC"]
    return markdown([*header, "FlowMPC by seed"], rows)


def _parts(suite: dict[tuple[str, str], Cell]) -> str:
    parts = _by_set("parts")
    rows = [["All parts", *(_gain(suite[name, "No verdict"]) for name in BROAD)]]
    for label in dict.fromkeys(label for _, label in parts):
        rows.append([label, *(_gain(parts[name, label]) for name in BROAD)])
    return markdown(["Update", *BODIES], rows)


def _verdict(suite: dict[tuple[str, str], Cell]) -> str:
    rows = []
    for name in SETS:
        free = suite[name, "No verdict"]
        trust, imagined = free.results[0].trust, ["", ""]
        if trust.gain is not None:
            imagined = [
                "{gain:+.0f} ± {gain_error:.0f}".format(**vars(trust)),
                f"{trust.straying:.1f}",
            ]
        verdict = _LEASHES.get(trust.leash, "short leash")
        gain = f"{np.diff(suite[name, 'FlowMPC'].pairs[1]).mean():+.1f}"
        rows.append([name, f"{trust.overfit:.2f}", *imagined, verdict, gain, _gain(free)])
    header = ["Set", "Overfit", "Gain in the model", "Distance", "Verdict", "Gain"]
    return markdown([*header, "Gain with no verdict"], rows)


def _agents() -> str:
    cells = {(cell.agent, cell.label): cell for cell in _cells("agents")}
    rows = []
    for agent in dict.fromkeys(agent for agent, _ in cells):
        default, free = cells[agent, "FlowMPC"], cells[agent, "No verdict"]
        earned = np.mean([result.base.returns for result in default.results])
        scores = [f"{earned:,.0f}", _score(default), _score(default, 1)]
        verdict = _LEASHES.get(float(default.results[0].settings["leash"]), "short leash")
        rows.append([agent.split()[0], *scores, verdict, _gain(default), _gain(free)])
    header = [
        "Agent",
        "Base return",
        "Base score",
        "Adapted score",
        "Verdict",
        "Gain",
        "Gain with no verdict",
    ]
    return markdown(header, rows)


def _planners() -> str:
    cells = _by_set("planners")
    rows = [["Base policy", *(_score(cells[name, "itpo"]) for name in BROAD), ""]]
    for label in ("itpo", "itpo with H = 0", "grad_mpc", "shooting", "mppi"):
        own: Sequence[Cell] = [cells[name, label] for name in BROAD]
        values = [tuned_values(cell).split("=") for cell in own]
        tuned = f"{values[0][0]}: {', '.join(value for _, value in values)}"
        scores = [f"{_score(cell, 1)}: {_gain(cell)}" for cell in own]
        rows.append([label, *scores, tuned])
    return markdown(["Planner", *BODIES, "Tuned"], rows)


def _own() -> str:
    rows = [
        [
            "No verdict" if cell.varied["leash"] else "Default",
            *(
                f"{np.mean(getattr(cell.results[0], side).returns):,.0f}"
                for side in ("base", "adapted")
            ),
            _gain(cell),
        ]
        for cell in _cells("own")
    ]
    return markdown(["Controller", "Base return", "Adapted return", "Gain in score"], rows)


def filled_pages() -> dict[Path, str]:
    """Each page with every `<!-- name -->` ... `<!-- end -->` filled in."""
    benchmark = Benchmark.read(RESULTS / "benchmark.json")
    suite = _by_set("generated", "samples")
    results = {
        "main": _main(suite),
        "parts": _parts(suite),
        "verdict": _verdict(suite),
        "agents": _agents(),
        "planners": _planners(),
        "own": _own(),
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
