"""What training found, in plain words."""

from pathlib import Path

from itpo_jax.evaluation.verdict import MOST_DISTANCE, MOST_ERROR, MOST_OVERFIT
from itpo_jax.store import remote
from itpo_jax.store.run import open_run


def describe_run(path: Path) -> str:
    run = open_run(path)
    summary, scale = run.summary(), run.settings.reward_scale
    errors = [
        f"{name} {row['held_out_rmse']:.3g}"
        for name, row in summary.stages.items()
        if "held_out_rmse" in row
    ]
    lines = [f"Held-out RMSE: {', '.join(errors) or 'no rows were held out'}"]
    for sampler, verdict in summary.trust.items():
        lines.append(f"How far {sampler} can be trusted:")
        if verdict.error is not None:
            lines.append(
                f"  typical held-out error: {verdict.error:.0%} of a step's spread "
                f"(limit {MOST_ERROR:.0%}), {verdict.overfit:.2f} times that on training "
                f"rows (limit {MOST_OVERFIT})"
            )
        if verdict.gain is not None and verdict.gain_error is not None:
            lines.append(
                f"  evaluated in the model: a gain in return of {verdict.gain / scale:+,.1f} ± "
                f"{verdict.gain_error / scale:,.1f}, at {verdict.straying:.1f} times the "
                f"usual distance from the data (limit {MOST_DISTANCE})"
            )
        lines.append(f"  {verdict.describe()}")
    return "\n".join([*lines, f"Run: {remote.shown(path)}"])
