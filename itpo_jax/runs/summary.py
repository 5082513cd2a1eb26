"""What training found, in plain words."""

from pathlib import Path
from typing import Any

from itpo_jax import remote
from itpo_jax.runs import trust
from itpo_jax.runs.control_settings import NO_LEASH
from itpo_jax.runs.folder import open_run


def describe_verdict(verdict: dict[str, Any]) -> str:
    if verdict["leash"] == 0:
        outcome = "keeps the base policy (--leash overrides this)"
    elif verdict["leash"] < NO_LEASH:
        outcome = f"adapts on a short leash of {verdict['leash']:g}"
    else:
        outcome = "adapts freely"
    return f"The guard {outcome}: {verdict['reason']}."


def describe_run(path: Path) -> str:
    run = open_run(path)
    summary, scale = run.summary(), run.settings.reward_scale
    errors = [
        f"{name} {row['held_out_rmse']:.3g}"
        for name, row in summary["stages"].items()
        if "held_out_rmse" in row
    ]
    lines = [f"Held-out RMSE: {', '.join(errors) or 'no rows were held out'}"]
    for sampler, verdict in summary["trust"].items():
        lines.append(f"How far {sampler} can be trusted:")
        if verdict["error"] is not None:
            lines.append(
                f"  typical held-out error: {verdict['error']:.0%} of a step's spread "
                f"(limit {trust.MOST_ERROR:.0%}), {verdict['overfit']:.2f} times that on training "
                f"rows (limit {trust.MOST_OVERFIT})"
            )
        if verdict["gain"] is not None:
            lines.append(
                f"  rehearsed in the model: a gain in return of {verdict['gain'] / scale:+,.1f} ± "
                f"{verdict['gain_error'] / scale:,.1f}, at {verdict['straying']:.1f} times the "
                f"usual distance from the data (limit {trust.MOST_STRAYING})"
            )
        lines.append(f"  {describe_verdict(verdict)}")
    return "\n".join([*lines, f"Run: {remote.shown(path)}"])
