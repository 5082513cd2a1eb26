"""The tables of the paper's claim at its scale: strong base policies, large networks, AntMaze."""

from experiments.measurements.suite import RESULTS, run_row
from itpo_jax.core.grouping import grouped
from itpo_jax.evaluation.results import Result
from itpo_jax.reports.study import load_study
from itpo_jax.reports.text import markdown

_HEADERS = {
    "Algorithm 1": "FlowMPC (residual model), tuned",
    "GuardedMPC": "GuardedMPC's gain",
    "GuardedMPC (diffusion)": "With diffusion",
    "No verdict": "With no verdict",
}


def _gain(result: Result | None) -> str:
    if result is None:
        return "not measured"
    refused = result.trust and result.trust.refused
    cold = refused and result.settings["verdict"] and not result.settings["critic"]
    return run_row([result])[-1] + ", no warm start" * bool(cold)


def _runs(sweeps: str, *names: str) -> str:
    """A row for each run."""
    cells = load_study(sorted(RESULTS.glob(sweeps))).cells
    named = [(x.name, result) for x in cells for result in x.results]
    runs = grouped(named, lambda pair: (pair[1].task, pair[1].training.seed))
    rows = [
        [
            task.removesuffix("-v2"),
            *run_row([result for _, result in own])[:2],
            *map(_gain, map(dict(own).get, names)),
        ]
        for (task, _), own in sorted(runs.items())
    ]
    return markdown(["Set", "Seed", "Base score", *(_HEADERS[name] for name in names)], rows)


def tables() -> dict[str, str]:
    return {
        "strong": _runs(
            "strong*", "Algorithm 1", "GuardedMPC", "GuardedMPC (diffusion)", "No verdict"
        ),
        "paper_sizes": _runs("paper_sizes", "GuardedMPC", "No verdict"),
        "antmaze": _runs("antmaze", "GuardedMPC", "No verdict"),
    }
