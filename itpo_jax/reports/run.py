"""Says what training found, in plain words."""

from pathlib import Path

import numpy as np

from itpo_jax.core.grouping import grouped
from itpo_jax.evaluation.in_training import best_in_training
from itpo_jax.run.improved import improved_policy
from itpo_jax.run.pid import PID
from itpo_jax.run.record import open_run
from itpo_jax.run.refinement import NAME, Refinement
from itpo_jax.run.summary import SafetyCheck


def _percent(share: float) -> str:
    """Returns a share with two significant digits."""
    return f"{np.format_float_positional(100 * share, 2, fractional=False, trim='-')}%"


def describe_run(path: Path) -> str:
    run = open_run(path)
    summary = run.summary()
    errors = [
        f"{name} {row['held_out_rmse']:.3g}"
        for name, row in summary.stages.items()
        if "held_out_rmse" in row
    ]
    lines = [f"Held-out RMSE: {', '.join(errors) or 'no rows were held out'}"] * (not run.acts_by)
    if best := best_in_training(run):
        lines.append(
            f"Best mean return in training: {best.mean_return:,.1f}, at update {best.step:,}"
        )
    if run.reward:
        lines.append("Imagined rollouts use your reward function.")
    if lineage := run.lineage:
        lines.append(
            f"Refined from {lineage.parent}. Real episodes spent in all: {lineage.real_episodes:,} "
            f"({lineage.real_steps:,} steps)"
        )
    if summary.errors:
        shares = ", ".join(f"{_percent(share)} after {n}" for n, share in summary.errors.items())
        lines.append(f"Held-out error over the state's change, by steps ahead: {shares}")
    for check, *_ in grouped(summary.trust.values(), SafetyCheck.describe).values():
        if (error := check.ensemble_error) is not None:
            lines.append(f"The model's error: {_percent(error)} of a step's spread")
        lines.append(check.describe())
    if run.policy and run.policy.loops and run.has("value") and not run.goals.size:
        improved = improved_policy(path)
        assert isinstance(improved, PID)
        for loop in improved.loops(run.spaces):
            lines.append(f"Improved gains: kp={loop.kp:.4g}, ki={loop.ki:.4g}, kd={loop.kd:.4g}")
    if summary.paper_only:
        lines.append(
            f"For Algorithm 1 alone, with no safety check: {', '.join(summary.paper_only)}"
        )
    return "\n".join([*lines, f"Run: {path}"])


def describe_refinement(path: Path) -> str:
    """Describes the real episodes that a refinement played, by controller."""
    episodes = Refinement.read(path / NAME).episodes
    lines = [f"{'Refits':>6}{'Radius':>8}{'Episodes':>10}{'Mean return':>14}"] * bool(episodes)
    for (refits, radius), own in grouped(episodes, lambda x: (x.refits, x.leash)).items():
        mean = sum(each.total_reward for each in own) / len(own)
        lines.append(f"{refits:>6}{radius or 'base':>8}{len(own):>10}{mean:>14,.1f}")
    return "\n".join(lines or ["No episode was played."])
