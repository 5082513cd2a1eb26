"""Estimates the gain with no simulator, for each run of the suite that has a real gain.

python -m experiments.measurements.imagined RUNS
"""

import sys
from pathlib import Path

from experiments.measurements import study, tables
from experiments.measurements.record import row_of
from itpo_jax.control.defaults import control_settings
from itpo_jax.evaluation.compare import Job
from itpo_jax.evaluation.estimate import estimate
from itpo_jax.evaluation.results import Result
from itpo_jax.run.record import open_run


def _enter(result: Result) -> None:
    study.update("imagined", [row_of(result, tables.UNCHECKED)])


def main(runs: Path) -> None:
    real = tables.where(study.read(*tables.SUITE), controller=tables.UNCHECKED)
    episodes = {row["policy"]: row["episodes"] for row in real}
    done = {row["policy"] for row in study.existing("imagined")}
    for run in (open_run(path.parent) for path in sorted(runs.glob("*/summary.json"))):
        policy = run.digests([run.agent_name]).get(run.agent_name)
        if policy in episodes.keys() - done and not run.named:
            control = control_settings(run, {"verdict": False})
            estimate(Job(run, control, 0, _enter), episodes=episodes[policy])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
