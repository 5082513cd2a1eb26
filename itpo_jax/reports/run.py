"""What training found, in plain words."""

from pathlib import Path

from itpo_jax.evaluation.verdict import MOST_DISAGREEMENT, MOST_ERROR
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
    if summary.errors:
        shares = ", ".join(f"{share:.0%} after {n}" for n, share in summary.errors.items())
        lines.append(f"Held-out error over the state's change, by steps ahead: {shares}")
    for sampler, verdict in summary.trust.items():
        lines.append(f"How far {sampler} can be trusted:")
        if verdict.error is not None:
            lines.append(
                f"  held-out error: {verdict.error:.0%} of a step's spread (limit {MOST_ERROR:.0%})"
            )
        if verdict.gain is not None and verdict.gain_error is not None and verdict.disagreement:
            lines.append(
                f"  played in the judge: a gain in return of {verdict.gain / scale:+,.1f} ± "
                f"{verdict.gain_error / scale:,.1f}, at up to {verdict.disagreement:.1f} times its "
                f"members' usual disagreement (limit {MOST_DISAGREEMENT:g})"
            )
        lines.append(f"  {verdict.describe()}")
    return "\n".join([*lines, f"Run: {remote.shown(path)}"])
