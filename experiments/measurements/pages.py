"""Rewrites the measured figures of the README and the manual from experiments/results.

python -m experiments.measurements.pages
"""

import re
from pathlib import Path
from statistics import fmean

from experiments.measurements import (
    changes,
    full_size,
    held_out,
    objectives,
    refining,
    speed,
    tables,
)
from experiments.measurements.record import benchmark_parts
from experiments.measurements.study import RESULTS, ROOT, read
from itpo_jax.commands.accelerator.record import Study, targets
from itpo_jax.reports.text import markdown


def _headline(parts: speed.Parts) -> str:
    def scores(rows: list[tables.Row]) -> str:
        sets = tables.by(rows, "task").values()
        means = (fmean(tables.mean(own, name) for own in sets) for name in ("base", "adapted"))
        return "{:.1f} → {:.1f}".format(*means)

    dmsd, samples = tables.where(read("development"), task="neorl2/DMSD"), read("fresh_seeds")
    diffmpc = tables.where(read("algorithm_1"), controller="DiffMPC (residual model)")
    hopper, times = parts["latency"]["hopper"], parts["step"]["times"]
    faster = [times[name]["ms"] / times["float32"]["ms"] for name in ("baseline", "compiled")]
    both = (tables.where(changes.under_change(), controller=x) for x in ("Fixed", tables.DEFAULT))
    followed = "{:.1f} → {:.1f}".format(*map(tables.mean, both))
    native = parts["native"]["paced"]["c"]
    unseen = read("plants")
    rows = [
        [f"Mean score on {len(tables.by(unseen, 'task'))} held-out plants", scores(unseen)],
        ["Score on NeoRL-2's DMSD, where the published record is 78.7", scores(dmsd)],
        ["Mean score on six samples of D4RL", scores(samples)],
        ["The paper's DiffMPC on those, with small networks", f"{scores(diffmpc)}, within noise"],
        ["Mean score of three bodies under eleven changes, without following and with", followed],
        [
            f"Time to an action on Hopper, in a loop paced at {hopper['period']:g} ms",
            f"{hopper['p50']:.1f} ms (p99: {hopper['p99']:.1f} ms)",
        ],
        ["The same, exported as C", f"{native['p50']:.2f} ms (p99: {native['p99']:.2f} ms)"],
        [
            "A step at the paper's sizes, against plain JAX and PyTorch",
            "{:.1f}× and {:.1f}× as fast".format(*faster),
        ],
    ]
    return markdown(["On two CPU cores", "Measured"], rows)


def blocks() -> dict[str, str]:
    """Returns every generated piece of text, by the name that marks its place in a page."""
    parts = benchmark_parts()
    plain = (
        *(tables.plants, tables.algorithm_1, tables.paper_form, tables.inner_step),
        *(tables.strong, tables.other_runs, tables.variants, tables.parts, tables.dt),
        *(tables.cloning, changes.by_plant, changes.by_change, changes.update_gain, changes.defect),
        *(objectives.speed_table, objectives.limit_text, held_out.held_out, tables.door),
    )
    return {
        **{make.__name__: make() for make in plain},
        **{name: tables.by_set(name) for name in ("development", "fresh_seeds")},
        "planners": tables.planners(parts["planners"]),
        "samplers": tables.samplers(parts["systems"]),
        "systems": tables.systems(parts["costs"]),
        "accelerator": targets(Study.read(RESULTS / "accelerator.json")),
        "returns": full_size.table(),
        "headline": _headline(parts),
        **refining.tables(),
        **speed.tables(parts),
    }


def filled_pages() -> dict[Path, str]:
    """Returns each page with every `<!-- name -->` ... `<!-- end -->` filled in."""
    found = blocks()

    def filled(page: Path) -> str:
        return re.sub(
            r"(?s)<!-- (\w+) -->\n.*?<!-- end -->",
            lambda mark: f"<!-- {mark[1]} -->\n{found[mark[1]]}\n<!-- end -->",
            page.read_text(),
        )

    return {page: filled(page) for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


if __name__ == "__main__":
    for path, text in filled_pages().items():
        path.write_text(text)
    refining.plot()
