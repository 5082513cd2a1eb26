"""Rewrites the manual's measured tables from experiments/results.

python -m experiments.measurements.pages
"""

import re
from pathlib import Path

from experiments.measurements import (
    algorithm_1,
    comparisons,
    full_size,
    parts,
    refining,
    scale,
    suite,
    systems,
)
from experiments.measurements.suite import RESULTS, ROOT
from itpo_jax.commands.benchmark import tables as speed
from itpo_jax.commands.benchmark.record import Benchmark


def filled_pages() -> dict[Path, str]:
    """Each page with every `<!-- name -->` ... `<!-- end -->` filled in."""
    results = {
        **suite.tables(),
        "every_run": suite.every_run(refining.offline_scores()),
        **scale.tables(),
        **algorithm_1.tables(),
        **{name: comparisons.planners(name) for name in ("planners", "planners_cold")},
        "parts": parts.table("parts", "file"),
        "anchor": parts.table("parts", "generated"),
        "anchor_seeds": parts.each_seed("anchor"),
        "long": parts.table("long", "generated"),
        "imported": systems.imported(),
    }
    blocks = {
        "results.md": results,
        "data.md": {"returns": full_size.table()},
        "refine.md": refining.tables(),
        "systems.md": {"samplers": comparisons.samplers(), "systems": systems.table()},
        "speed.md": speed.render(Benchmark.read(RESULTS / "benchmark.json")),
    }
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
    comparisons.plot_planners()
    refining.plot()
