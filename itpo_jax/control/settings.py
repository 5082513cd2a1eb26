"""A controller's settings for one run."""

import dataclasses
from collections.abc import Mapping

from itpo_jax.config.control import (
    DEFAULT_SAMPLER,
    SAMPLING,
    ControlSettings,
    check_control,
    control_for,
    is_guarded,
    require_agent,
    unused_by_sampler,
)
from itpo_jax.control.memory import default_chunk
from itpo_jax.core.errors import require, warn
from itpo_jax.planning import LEARNED
from itpo_jax.planning.guard import NO_LEASH
from itpo_jax.store.run import Run
from itpo_jax.store.summary import Verdict


def control_settings(run: Run, given: Mapping[str, object]) -> ControlSettings:
    """`given`, checked, over the defaults for this run. None counts as not given."""
    asked, verdicts = check_control(given), run.summary().trust
    usual = (
        DEFAULT_SAMPLER if DEFAULT_SAMPLER in verdicts else next(iter(verdicts), DEFAULT_SAMPLER)
    )
    sampler = str(asked.setdefault("sampler", usual))
    require(
        sampler in verdicts,
        f"The run {run.path} has no {sampler} sampler. Use --sampler={', '.join(verdicts)}, "
        f"or add it by repeating the training command with --sampler={sampler}.",
    )
    for name in sorted(asked.keys() & unused_by_sampler(sampler)):
        owners = " or ".join(f"--sampler={each}" for each, own in SAMPLING.items() if name in own)
        warn(f"--{name} has no effect on the {sampler} sampler. It is for {owners}.")
    verdict = verdicts[sampler]
    require(
        not verdict.of_critic or asked.get("critic", True) is True,
        f"The run {run.path} has no value learned in imagination. Repeat its training command to "
        "add one, or leave out --nocritic.",
    )
    judged = {"leash": verdict.radius or NO_LEASH, "critic": verdict.of_critic}
    if asked.get("verdict", True):
        judged["leash"] = verdict.warm_leash if asked.get("warm_start") else verdict.leash
        judged["warm_start"] = not verdict.refused
    control = control_for(asked, run.task.name, run.settings, judged)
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
    require_agent(planner := control.choices.planner, run.agent_name)
    require(
        planner not in LEARNED or run.has(planner),
        f"The run {run.path} has not trained {planner}'s models. "
        f"Repeat its training command with --planner={planner}.",
    )
    if "chunk" in asked:
        return control
    planning = dataclasses.replace(control.planning, chunk=default_chunk(run, control))
    return dataclasses.replace(control, planning=planning)


def unjudged(control: ControlSettings, verdict: Verdict) -> str | None:
    """A caution, if this is not the controller that the verdict is about."""
    if verdict.settings is None:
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
