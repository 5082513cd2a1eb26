"""The tables of the paper's claim at its scale: strong base policies, large networks, AntMaze."""

from experiments.measurements.suite import RESULTS, run_row
from itpo_jax.core.grouping import grouped
from itpo_jax.reports.study import load_study
from itpo_jax.reports.text import markdown

_HEADERS = {
    "Algorithm 1": "Algorithm 1, tuned",
    "FlowMPC": "FlowMPC's gain",
    "DiffMPC": "DiffMPC's gain",
    "No verdict": "With no verdict",
}


def _runs(folder: str, *names: str) -> str:
    """A row for each run that all these controllers have played."""
    named = [(x.name, result) for x in load_study([RESULTS / folder]).cells for result in x.results]
    runs = grouped(named, lambda pair: (pair[1].task, pair[1].training.seed))
    rows = [
        [task.removesuffix("-v2"), *run_row([played[name] for name in names])]
        for (task, _), own in sorted(runs.items())
        if (played := dict(own)).keys() >= set(names)
    ]
    return markdown(["Set", "Seed", "Base score", *(_HEADERS[name] for name in names)], rows)


def tables() -> dict[str, str]:
    return {
        "strong": _runs("strong", "Algorithm 1", "FlowMPC", "DiffMPC", "No verdict"),
        "paper_sizes": _runs("paper_sizes", "FlowMPC", "No verdict"),
        "antmaze": _runs("antmaze", "FlowMPC", "No verdict"),
    }
