"""One result in a few lines."""

import numpy as np

from itpo_jax.store.results import Result
from itpo_jax.world import SAMPLERS


def controller_name(result: Result) -> str:
    sampler, planner, update = (str(result.settings[k]) for k in ("sampler", "planner", "update"))
    if planner != "itpo":
        return planner
    return f"{SAMPLERS[sampler].method if sampler in SAMPLERS else sampler} ({update})"


def describe_result(result: Result) -> str:
    """A short table."""
    gain, lines = result.gain, []
    sides = (result.training.agent_name, result.base), (controller_name(result), result.adapted)
    for label, played in sides:
        columns = {"score": played.scores, "return": played.returns, "success": played.successes}
        means = {name: float(np.mean(each)) for name, each in columns.items() if each is not None}
        means["ms/step"] = played.ms_per_step
        lines.append(f"{label:<20}" + "".join(f"{value:>10.2f}" for value in means.values()))
    lines.insert(0, " " * 20 + "".join(f"{name:>10}" for name in means))
    spread = "one episode gives no interval"
    if gain.low is not None:
        count = len(result.episode_seeds)
        spread = f"95% interval over {count} paired episodes: {gain.low:+.2f} to {gain.high:+.2f}"
    lines.append(f"Gain in {gain.of[:-1]}: {gain.mean:+.2f} ({spread})")
    if skipped := result.adapted.skipped_updates:
        lines.append(f"{skipped:,} updates were skipped because they were not finite.")
    return "\n".join(lines)
