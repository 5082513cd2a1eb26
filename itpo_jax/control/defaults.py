"""Fills in a controller's settings for one run, and refuses those that the run cannot play."""

import dataclasses
from collections.abc import Mapping

from itpo_jax.control.memory import default_chunk
from itpo_jax.control.model import kind_of
from itpo_jax.control.paper import paper_settings
from itpo_jax.control.settings import (
    DEFAULT_PLANNER,
    DEFAULT_SAMPLER,
    SAMPLING,
    ControlSettings,
    check_control,
    check_values,
    control_for,
    goal_of,
    is_guarded,
    largest_change,
    require_agent,
    unused_by_planner,
    unused_by_sampler,
)
from itpo_jax.core.errors import require, warn
from itpo_jax.core.recipe import DatasetFacts
from itpo_jax.core.settings import Changes, Scalar
from itpo_jax.planning import LEARNED, PLANNERS
from itpo_jax.run.record import Run
from itpo_jax.run.summary import SafetyCheck
from itpo_jax.world.ensemble import EnsembleConfig

_USELESS_ERROR = 0.3  # of a step's spread; near 0.2, the filter already has false alarms


def control_settings(run: Run, given: Mapping[str, object]) -> ControlSettings:
    """Returns `given`, checked, over the defaults for this run. None counts as not given."""
    asked = _asked(run, given)
    check = run.summary().trust.get(str(asked["sampler"]))
    can_fail = run.task.healthy_range() is not None
    paper = paper_settings(run.task.name, run.preset, run.steps(run.agent_name), can_fail)
    planner = PLANNERS[str(asked.get("planner", DEFAULT_PLANNER))]
    sized = planner.sized(run.preset, DatasetFacts(task=run.task.name))
    control = control_for(asked, run.settings, _allowed(run, check, asked), paper, sized)
    control = dataclasses.replace(control, has_objective=run.objective is not None)
    _require_playable(run, control, asked)
    if "chunk" in asked:
        return control
    planning = dataclasses.replace(control.planning, chunk=default_chunk(run, control))
    return dataclasses.replace(control, planning=planning)


def _asked(run: Run, given: Mapping[str, object]) -> dict[str, Scalar]:
    """Returns the given settings with a sampler, and with the update if the run has only one."""
    summary = run.summary()
    if run.acts_by:
        asked = {"sampler": DEFAULT_SAMPLER, "planner": run.acts_by} | check_values(given)
        require_agent(str(asked["planner"]), run.agent_name)
        return check_control(asked)
    samplers = summary.samplers
    default = DEFAULT_SAMPLER if DEFAULT_SAMPLER in samplers or not samplers else samplers[0]
    asked = {"sampler": default} | check_values(given)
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
    return asked


def _allowed(run: Run, check: SafetyCheck | None, asked: Changes) -> dict[str, Scalar]:
    """Returns the settings that follow from the run's safety check."""
    if check is None:
        return {"critic": True}
    if check.is_outdated:
        adapts = asked.get("leash", not asked.get("verdict", True))
        require(
            asked.get("critic", True) is True and not adapts,
            f"The run {run.path} has no value learned in imagination, so it plays only its base "
            "policy or --update=paper. Repeat its training command to add one.",
        )
        return {"critic": True, "leash": 0.0}
    # The filter reads a change from the model's misses, so it needs a model that has learned
    # what the actions do.
    evidence = run.summary().evidence
    calibrated = run.settings.of("ensemble", EnsembleConfig).calibrated
    follow = bool(calibrated and evidence and evidence.dithered and evidence.error < _USELESS_ERROR)
    if not asked.get("verdict", True):
        return {"leash": check.radius or 0.0, "follow": follow}
    radius = check.fine_tuned_radius if asked.get("warm_start") else check.leash
    return {"leash": radius, "warm_start": not check.refused, "follow": follow}


def _require_playable(run: Run, control: ControlSettings, asked: Changes) -> None:
    choices = control.choices
    if run.objective:
        require(
            not (choices.critic or PLANNERS[choices.planner].has_own_model),
            f"The run {run.path} is for an objective, of which the agent's critic and other "
            "systems' models know nothing. Play those on the run for the logged reward.",
        )
        run.wanted  # noqa: B018 (it refuses a run whose code is missing)
    largest_change(run.spaces, control)
    if caution := run.goals.unsupported(run.goals.from_unit(goal_of(run.goals, control))):
        warn(caution)
    if choices.critic:
        require(
            not choices.follow, "--follow is for the value learned in imagination. Leave it out."
        )
        require(run.has_critic or not control.adapts, f"The run {run.path} {no_critic(run)}")
        require(
            not (asked.get("penalty") or asked.get("warm_start")),
            "--penalty and --warm_start are for the value learned in imagination, not for the "
            "critic. Leave them out.",
        )
    require_agent(choices.planner, run.agent_name)
    require(
        choices.planner not in LEARNED or run.has(choices.planner),
        f"The run {run.path} has not trained {choices.planner}'s models. "
        f"Repeat its training command with --planner={choices.planner}.",
    )
    run.require_intact([*kind_of(choices).stages(run, choices.sampler), "survival"])


def no_critic(run: Run) -> str:
    """Returns the end of a sentence about a run of a user's policy, with the remedy."""
    if not run.steps(run.agent_name):
        return "has no critic. Train a run with --update=paper and without --own.steps=0."
    return "has no critic. To fit one, repeat its training with --update=paper and its --run_dir."


def unchecked(control: ControlSettings, check: SafetyCheck | None) -> str | None:
    """Returns a caution if this is not the controller that the safety check was made on."""
    if check is None or check.settings is None:
        return None
    checked = check.settings | {"chunk": control.planning.chunk, "verdict": control.choices.verdict}
    if not control.choices.verdict:  # then the boldest candidate plays, as was asked
        checked["leash"] = check.radius or 0.0
    checked.pop("act_first", None)  # the trust region bounds its actions all the same
    # It plays an unchanged plant, with goals of every kind. A rate limit is the plant's own.
    for name in ("follow", "policy_only", "long_H", "long_eta", "goal", "max_action_change"):
        checked.pop(name, None)
    if not control.adapts:
        checked["leash"] = 0.0
    if check.refused:  # then both starts were checked
        del checked["warm_start"]
    other = [f"{name}={x}" for name, x in control.flat().items() if checked.get(name, x) != x]
    if control.planning.update == "paper":
        other = ["update=paper"]
    elif not is_guarded(control.choices.planner):
        other = [f"planner={control.choices.planner}"]
    return f"The safety check did not cover these settings: {', '.join(other)}." if other else None
