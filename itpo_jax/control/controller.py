"""Makes a `Controller` from a run folder."""

from collections.abc import Mapping, Sequence
from typing import Any

from itpo_jax.agents.own import Policy
from itpo_jax.control.bound import LESS_MEMORY, bind
from itpo_jax.control.defaults import control_settings, unchecked
from itpo_jax.control.flat import Flat, flat_weights
from itpo_jax.control.identity import policy_ids
from itpo_jax.control.settings import ControlSettings, goal_of, largest_change
from itpo_jax.core.devices import memory_advice
from itpo_jax.core.errors import warn
from itpo_jax.core.objective import Objective
from itpo_jax.core.programs import shared
from itpo_jax.core.types import Name
from itpo_jax.deploy.controller import Controller
from itpo_jax.deploy.fallback import Fallback
from itpo_jax.deploy.programs import Interface, Programs
from itpo_jax.run.pid import PID
from itpo_jax.run.record import Run, open_run
from itpo_jax.run.refinement import step_limit_of


def settings_to_deploy(run: Run, given: Mapping[str, object]) -> ControlSettings:
    """Returns the settings, and warns if they keep the base policy or have had no safety check."""
    control = control_settings(run, given)
    check = run.summary().trust.get(control.choices.sampler)
    if check and not control.adapts and given.get("leash") is None:
        warn(check.describe())
    if caution := unchecked(control, check):
        warn(caution)
    return control


def interface_of(run: Run, control: ControlSettings, flat: Flat) -> Interface:
    largest = largest_change(run.spaces, control)
    return Interface(
        goals=run.goals,
        goal=tuple(goal_of(run.goals, control).tolist()),
        lasting=flat.lasting,
        largest_change=None if largest is None else tuple(largest.tolist()),
    )


def programs_of(run: Run, control: ControlSettings) -> Programs:
    bound = bind(run, control).adapted
    flat = shared(("flat", bound.program), lambda: Flat(bound))
    with memory_advice(LESS_MEMORY):
        return Programs(
            weights=flat_weights(bound),
            start=flat.start,
            step=flat.compiled_step,
            answer=flat.compiled_answer if control.acts_first else None,
            interface=interface_of(run, control, flat),
            players=policy_ids(run, control),
            base_returns=run.summary().base_returns,
            base_limit=step_limit_of(run.path),
        )


def load_controller(
    run_dir: Name,
    *,
    policy: Policy | PID | None = None,
    objective: Objective | None = None,
    fallback: Fallback | None = None,
    log: Name | None = None,
    base_returns: Sequence[float] | None = None,
    **settings: Any,
) -> Controller:
    """Opens a trained run. The other keywords are the controller flags of `itpo eval`.

    Args:
      policy: the `Policy` that the run was trained for, if it was given one.
      objective: the `Objective` that the run was trained for, if it was given one.
      fallback: an action, or a function from an observation to one. It acts when an observation
        is impossible or far outside the log.
      log: a folder in which `observe` records each step. `load_dataset` reads it.
      base_returns: of real episodes of the base policy, for `observe` to compare with.
    """
    run = open_run(run_dir, policy, objective)
    programs = programs_of(run, settings_to_deploy(run, settings))
    return Controller(programs, run.spaces, log, base_returns, fallback)
