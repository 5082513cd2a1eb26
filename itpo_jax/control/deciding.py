"""Builds a controller's planner for the situation of one step."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from itpo_jax.control.model import Trained
from itpo_jax.control.monitor import Deciding, Situation
from itpo_jax.control.settings import ControlSettings, is_guarded, largest_change
from itpo_jax.core.types import Array
from itpo_jax.planning import PLANNERS
from itpo_jax.planning.context import Conditioned, Context
from itpo_jax.planning.itpo import ItpoSettings, unadapted
from itpo_jax.planning.limits import rate_limited
from itpo_jax.planning.planner import Problem
from itpo_jax.planning.rollout import Model, in_full_precision
from itpo_jax.planning.trust_region import near_base
from itpo_jax.planning.value import ValueConfig, radius_in
from itpo_jax.run.record import Run
from itpo_jax.world.residual import Residual


def optimises_actions(control: ControlSettings) -> bool:
    """Returns whether the planner optimises actions in the run's own world model."""
    planner = control.choices.planner
    return not is_guarded(planner) and not PLANNERS[planner].has_own_model


def deciding_in(
    run: Run, control: ControlSettings, trained: Trained, traced: Mapping[str, Any], now: Situation
) -> Deciding:
    """Returns the planner for the actuators, the goal and the model's correction of one step."""
    choices, base, values = control.choices, trained.agent.actor, trained.value
    spec, latent, recurrent = PLANNERS[choices.planner], run.agent.latent, run.agent.recurrent
    own = {name: x for name, x in traced.items() if name != "goal"}
    settings = dataclasses.replace(control.planning, **own)
    low, high = now.actuators.reach()
    context = Context.unchanged(len(low), now.goal).replace(low=low, high=high)
    if values and isinstance(settings, ItpoSettings):
        context = context.replace(share=jnp.minimum(settings.leash / (values.radius + 1e-9), 1))
        widened: Any = settings.leash + values.radius * context.widening
        settings = dataclasses.replace(settings, leash=widened)
    largest = None if spec.has_own_model else largest_change(run.spaces, control)
    last = now.actuators.received(*[jnp.nan_to_num(now.last)] * 2)

    def model_with(residual: Residual | None) -> Model:
        model = trained.model(run, control, context, residual)
        if values and optimises_actions(control):
            # V is the value of the fine-tuned policy, within its trust region and at its penalty.
            cloning = run.settings.of("value", ValueConfig).anchor * trained.cost_unit(run)
            model = near_base(model, base, radius=radius_in(values, context), cloning=cloning)
        if largest is None:
            return model
        received = jnp.where(
            jnp.isnan(now.last), 2, (jnp.abs(now.actuators.gains) * largest).sum(1)
        )
        return rate_limited(model, received, jnp.zeros(run.spaces.state_size))

    def extended(s: Array) -> Array:
        return s if largest is None else jnp.append(s, last)

    units = values and values.units
    if isinstance(units, Conditioned) and not getattr(settings, "warm_start", True):
        units = units.own
    config, plans_actions = run.settings.stages.get(choices.planner), optimises_actions(control)
    corrected = None
    if now.residual:  # step by step, since a trajectory model takes no correction and sees less far
        corrected = now.residual.in_use, dataclasses.replace(model_with(now.residual), leap=None)
    problem = Problem(
        model=model_with(now.residual if plans_actions else None),
        params=values.policy if values and plans_actions else base,
        action_size=run.spaces.action_size,
        cost_unit=trained.cost_unit(run),
        start=values and values.policy,
        units=units,
        learned=(config, trained.learned) if trained.learned else None,
        latent=latent(trained.agent) if latent and spec.agent else None,
        recurrent=recurrent and functools.partial(recurrent, trained.agent),
        corrected=corrected,
    )
    radius: Array | float | None = radius_in(values, context) if values and plans_actions else None
    current = None
    if not control.updates:
        # With a radius of 0 and its actuators whole, this is the base policy.
        warm = (control.adapts or choices.follow) and getattr(settings, "warm_start", False)
        tuned = problem.start if warm else base
        planner, radius = unadapted(problem.model, tuned), getattr(settings, "leash", None)
    else:
        planner = spec.build(settings, problem)
        if isinstance(settings, ItpoSettings) and settings.act_first:
            policy, radius = in_full_precision(problem.model).policy, settings.leash

            def current(state: Any, s: Array) -> Array:
                return policy(state.params, extended(s))

    step = planner.step
    return Deciding(planner._replace(step=lambda x, s: step(x, extended(s))), radius, current)
