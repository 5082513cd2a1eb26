"""A controller's settings for one run."""

import dataclasses
from collections.abc import Mapping

from itpo_jax.control.memory import default_chunk
from itpo_jax.control.paper import paper_settings
from itpo_jax.control.settings import (
    DEFAULT_PLANNER,
    DEFAULT_SAMPLER,
    SAMPLING,
    ControlSettings,
    check_control,
    check_values,
    control_for,
    is_guarded,
    require_agent,
    unused_by_planner,
    unused_by_sampler,
)
from itpo_jax.core.errors import require, warn
from itpo_jax.core.settings import Changes, Scalar
from itpo_jax.planning import LEARNED, PLANNERS
from itpo_jax.planning.trust_region import NO_LEASH
from itpo_jax.run.record import Run
from itpo_jax.run.stages import controller_stages
from itpo_jax.run.summary import Verdict


def control_settings(run: Run, given: Mapping[str, object]) -> ControlSettings:
    """`given`, checked, over the defaults for this run. None counts as not given."""
    summary = run.summary()
    samplers = summary.samplers
    usual = (
        DEFAULT_SAMPLER if DEFAULT_SAMPLER in samplers else next(iter(samplers), DEFAULT_SAMPLER)
    )
    asked = {"sampler": usual} | check_values(given)
    sampler, planner = str(asked["sampler"]), str(asked.get("planner", DEFAULT_PLANNER))
    require(
        sampler in samplers,
        f"The run {run.path} has no {sampler} sampler. Use --sampler={', '.join(samplers)}, "
        f"or add it by repeating the training command with --sampler={sampler}.",
    )
    if sampler in summary.paper_only and not PLANNERS[planner].has_own_model:
        guards = unused_by_planner(asked | {"update": "paper"}) - unused_by_planner(asked)
        require(
            asked.setdefault("update", "paper") == "paper" and guards.isdisjoint(asked),
            f"The run {run.path} was trained for Algorithm 1 alone, and these settings are for "
            "the guarded update. Repeat its training command without --update=paper.",
        )
    asked = check_control(asked)
    for name in sorted(asked.keys() & unused_by_sampler(sampler)):
        owners = " or ".join(f"--sampler={each}" for each, own in SAMPLING.items() if name in own)
        warn(f"--{name} has no effect on the {sampler} sampler. It is for {owners}.")
    judged = _judged(run, summary.trust.get(sampler), asked)
    can_fall = run.task.healthy_range() is not None
    paper = paper_settings(run.task.name, run.preset, run.steps(run.agent_name), can_fall)
    control = control_for(asked, run.settings, judged, paper)
    require(
        not control.choices.critic
        or run.trains_agent
        or bool(run.policy and run.policy.has_critic),
        f"The run {run.path} has no critic, which --critic, --H=0 and --update=paper need. "
        "Train a run without --own.steps=0.",
    )
    require(
        not control.choices.critic or not (asked.get("penalty") or asked.get("warm_start")),
        "--penalty and --warm_start are for the value learned in imagination, not for the critic. "
        "Leave them out.",
    )
    require_agent(planner, run.agent_name)
    require(
        planner not in LEARNED or run.has(planner),
        f"The run {run.path} has not trained {planner}'s models. "
        f"Repeat its training command with --planner={planner}.",
    )
    run.require_intact(
        [*controller_stages(run, sampler, critic=control.choices.critic), "survival"]
    )
    if "chunk" in asked:
        return control
    planning = dataclasses.replace(control.planning, chunk=default_chunk(run, control))
    return dataclasses.replace(control, planning=planning)


def _judged(run: Run, verdict: Verdict | None, asked: Changes) -> dict[str, Scalar]:
    """Returns the settings that follow from the run's verdict."""
    if verdict is None:
        return {"critic": True}
    require(
        not verdict.of_critic or asked.get("critic", True) is True,
        f"The run {run.path} has no value learned in imagination. Repeat its training command to "
        "add one, or leave out --nocritic.",
    )
    radius = NO_LEASH if verdict.radius is None else verdict.radius
    judged: dict[str, Scalar] = {"leash": radius, "critic": verdict.of_critic}
    if asked.get("verdict", True):
        judged["leash"] = verdict.warm_leash if asked.get("warm_start") else verdict.leash
        judged["warm_start"] = not verdict.refused
    return judged


def unjudged(control: ControlSettings, verdict: Verdict | None) -> str | None:
    """A caution, if this is not the controller that the verdict is about."""
    if verdict is None or verdict.settings is None:
        return None
    judged = verdict.settings | {
        "chunk": control.planning.chunk,
        "verdict": control.choices.verdict,
    }
    if control.holds:
        judged["leash"] = 0.0
    if verdict.refused:  # then both starts were judged
        del judged["warm_start"]
    other = [f"{name}={x}" for name, x in control.flat().items() if judged.get(name, x) != x]
    if control.planning.update == "paper":
        other = ["update=paper"]
    elif not is_guarded(control.choices.planner):
        other = [f"planner={control.choices.planner}"]
    if other:
        return f"The verdict is on other settings. These were not judged: {', '.join(other)}."
    return None
