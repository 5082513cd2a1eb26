"""For each "No verdict" result of the suite, the imagined estimate of the same controller.

python -m experiments.measurements.imagined RUNS
"""

import sys
from pathlib import Path

from experiments.measurements.suite import RESULTS, SUITE
from itpo_jax.control.defaults import control_settings
from itpo_jax.evaluation.compare import Job
from itpo_jax.evaluation.estimate import estimate
from itpo_jax.evaluation.results import Result
from itpo_jax.run.record import open_run


def main(runs: Path) -> None:
    for path in (
        x for name in SUITE for x in sorted((RESULTS / name).glob("results/*/No-verdict*"))
    ):
        real, out = Result.read(path), RESULTS / "imagined" / path.parent.name / path.name
        folder = runs / f"{path.parent.name}-rebrac-small-seed{real.training.seed}"
        if out.exists() or not folder.exists():
            continue
        run, weights = open_run(folder), real.training.weights or {}
        if run.digests(weights) != weights:
            sys.exit(f"{folder} is not the run behind {path}. Repeat the sweep first.")
        out.parent.mkdir(parents=True, exist_ok=True)
        found: list[Result] = []
        control = control_settings(run, {"verdict": False})
        estimate(Job(run, control, 0, found.append), episodes=len(real.episode_seeds))
        found[0].write(out)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
