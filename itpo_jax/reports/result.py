"""One result in a few lines."""

import numpy as np

from itpo_jax.evaluation.verdict import MOST_DISAGREEMENT
from itpo_jax.store.results import Result
from itpo_jax.world import SAMPLERS


def controller_name(result: Result) -> str:
    sampler, planner, update = (str(result.settings[k]) for k in ("sampler", "planner", "update"))
    if planner != "itpo":
        return planner
    return f"{SAMPLERS[sampler].method if sampler in SAMPLERS else sampler} ({update})"


def is_doubtful(result: Result) -> bool:
    """Whether imagined episodes went where the log cannot say what happens."""
    return any(each.disagreement > MOST_DISAGREEMENT for each in (result.reach or {}).values())


def describe_result(result: Result) -> str:
    """A short table."""
    gain, lines = result.gain, []
    sides = (result.training.agent_name, result.base), (controller_name(result), result.adapted)
    for label, played in sides:
        columns = {"score": played.scores, "return": played.returns, "success": played.successes}
        means = {name: float(np.mean(each)) for name, each in columns.items() if each is not None}
        if result.reach:
            reach = result.reach["base" if played is result.base else "adapted"]
            means |= {"distance": reach.distance, "disagree": reach.disagreement}
        else:
            means["ms/step"] = played.ms_per_step
        lines.append(f"{label:<20}" + "".join(f"{value:>10.2f}" for value in means.values()))
    lines.insert(0, " " * 20 + "".join(f"{name:>10}" for name in means))
    spread = "one episode gives no interval"
    if gain.low is not None:
        count = len(result.episode_seeds)
        spread = f"95% interval over {count} paired episodes: {gain.low:+.2f} to {gain.high:+.2f}"
    title = "Imagined gain" if result.imagined else "Gain"
    lines.append(f"{title} in {gain.of[:-1]}: {gain.mean:+.2f} ({spread})")
    if skipped := result.adapted.skipped_updates:
        lines.append(f"{skipped:,} updates were skipped because they were not finite.")
    if steps := result.training.real_steps:
        lines.append(f"Not an offline result: the run was refined with {steps:,} real steps.")
    if result.reach:
        lines.insert(0, "IMAGINED: an estimate from learned models. No episode here was real.")
        lines.append(
            "The interval leaves out errors that all the models share. "
            "Distance from the data and "
            "the models' disagreement are 1 in the log itself."
        )
        if is_doubtful(result):
            lines.append(
                "These episodes go where the models disagree: do not rely on the estimate."
            )
    return "\n".join(lines)
