"""Keeps the held-out RMSE of each diffusion model that the results in paper_form* were played with.

python -m experiments.measurements.paper_form_errors RUNS
"""

import json
import sys
from pathlib import Path

from experiments.measurements.suite import RESULTS
from itpo_jax.evaluation.results import Result
from itpo_jax.run.record import open_run

if __name__ == "__main__":
    results = map(Result.read, RESULTS.glob("paper_form*/results/*/*.json"))
    played = {(result.training.weights or {})["diffusion"] for result in results}
    runs = [open_run(path.parent) for path in Path(sys.argv[1]).glob("*/summary.json")]
    errors = {
        digest: round(run.summary().stages["diffusion"]["held_out_rmse"], 4)
        for run in runs
        if (digest := run.digests(["diffusion"]).get("diffusion")) in played
    }
    text = json.dumps(errors, indent=1, sort_keys=True)
    (RESULTS / "paper_form_errors.json").write_text(text + "\n")
