"""Describes one result in a few lines."""

import numpy as np

from itpo_jax.core.settings import Changes
from itpo_jax.evaluation.results import Played, Reach, Result
from itpo_jax.planning import PLANNERS
from itpo_jax.world import SAMPLERS

GUARDED = "GuardedMPC"
_MOST_DISAGREEMENT = 5.0
_FORMS = {"residual": "residual model", "change": "model of the change"}


def paper_name(settings: Changes, training: Changes) -> str:
    """Returns the name of Algorithm 1 on a sampler, with all in which it is not the paper's."""
    sampler, optimizer = str(settings["sampler"]), settings.get("optimizer", "sgd")
    method = SAMPLERS[sampler].method if sampler in SAMPLERS else sampler
    notes = [_FORMS.get(str(training.get(f"{sampler}.predicts")))]
    notes.append(None if optimizer == "sgd" else str(optimizer))
    return f"{method} ({', '.join(filter(None, notes))})" if any(notes) else method


def controller_name(result: Result) -> str:
    settings = result.settings
    if settings["planner"] != "itpo":
        return str(settings["planner"])
    if settings["update"] == "paper":
        return paper_name(settings, result.training.settings)
    return f"{GUARDED} ({settings['sampler']})"


def plays_base(result: Result) -> bool:
    """Returns whether the result's planner is the base policy itself."""
    planner = str(result.settings["planner"])
    return planner in PLANNERS and PLANNERS[planner].is_base


def is_doubtful(result: Result) -> bool:
    """Returns whether imagined episodes went where the log cannot say what happens."""
    return any(each.disagreement > _MOST_DISAGREEMENT for each in (result.reach or {}).values())


def _means(played: Played, reach: Reach | None) -> dict[str, float]:
    columns = {"score": played.scores, "return": played.returns, "success": played.successes}
    means = {name: float(np.mean(each)) for name, each in columns.items() if each is not None}
    if played.broken is not None:
        means["% broken"] = 100 * sum(played.broken) / sum(played.lengths)
    if reach:
        return means | {"distance": reach.distance, "disagree": reach.disagreement}
    return means | {"ms/step": played.ms_per_step}


def _gain(result: Result) -> str:
    gain, spread = result.gain, "one episode gives no interval"
    if result.imagined:
        spread = "no interval, since it could not cover the errors that all the models share"
    elif gain.low is not None:
        count = len(result.episode_seeds)
        spread = f"95% interval over {count} paired episodes: {gain.low:+.2f} to {gain.high:+.2f}"
    title = "Imagined gain" if result.imagined else "Gain"
    return f"{title} in {gain.of[:-1]}: {gain.mean:+.2f} ({spread})"


def describe_result(result: Result, absent: str | None = None) -> str:
    """Returns a short table. `absent` says why the guarded controller was not played."""

    def cells(played: Played, reach: Reach | None) -> str:
        return "".join(f"{value:>10.2f}" for value in _means(played, reach).values())

    controllers = [each for each in result.each_controller() if not plays_base(each)]
    reach = (result.reach or {}).get("base")
    rows = [
        ("", "".join(f"{name:>10}" for name in _means(result.base, reach))),
        (result.training.agent_name, cells(result.base, reach)),
    ]
    if result.paper_skipped:
        name = paper_name(result.settings, result.training.settings)
        rows.append((name, f"  not played: {result.paper_skipped}"))
    for each in controllers:
        rows.append((controller_name(each), cells(each.adapted, (each.reach or {}).get("adapted"))))
    if absent:
        rows.append((GUARDED, f"  not played: {absent}"))
    width = max(len(label) for label, _ in rows)
    lines = [f"{label:<{width}}{text}" for label, text in rows]
    if logged := result.logged:
        lines.append(
            f"The logging controller's mean return: {logged.mean:,.2f}, over {logged.episodes:,} "
            f"logged episodes of {logged.steps:,.0f} steps on average"
        )
    for each in controllers:
        of = f" for {controller_name(each)}" if len(controllers) > 1 else ""
        lines.append(_gain(each) + of)
        if skipped := each.adapted.skipped_updates:
            lines.append(f"{skipped:,} updates were skipped because they were not finite.")
    if change := result.environment.change:
        lines.append(f"The plant was changed: {change}.")
    if steps := result.training.real_steps:
        lines.append(f"Not an offline result: the run was refined with {steps:,} real steps.")
    if result.reach:
        lines.insert(0, "IMAGINED: an estimate from learned models. No episode here was real.")
        lines.append("In the log itself, the distance is 1 and the disagreement at most 1.")
        if is_doubtful(result):
            lines.append(
                "These episodes go where the models disagree: do not rely on the estimate."
            )
    return "\n".join(lines)
