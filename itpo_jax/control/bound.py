"""Builds a controller's planner, and binds it to the run's weights."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from itpo_jax.agents.parts import AgentWeights
from itpo_jax.control.following import Follower
from itpo_jax.control.model import Trained, load_trained
from itpo_jax.control.monitor import Deciding, Monitor, Situation, monitored, remembering
from itpo_jax.control.settings import ControlSettings, goal_of, is_guarded, largest_change
from itpo_jax.core.nets import matmul_precision
from itpo_jax.core.programs import shared
from itpo_jax.core.types import Array
from itpo_jax.planning import PLANNERS
from itpo_jax.planning.context import Conditioned, Context
from itpo_jax.planning.itpo import ItpoSettings, unadapted
from itpo_jax.planning.limits import rate_limited
from itpo_jax.planning.planner import Planner, Problem
from itpo_jax.planning.rollout import Model, in_full_precision
from itpo_jax.planning.trust_region import near_base
from itpo_jax.planning.value import ValueConfig, radius_in
from itpo_jax.run.record import Run
from itpo_jax.run.weights import value_state
from itpo_jax.world.ensemble import EnsembleConfig
from itpo_jax.world.residual import Residual

LESS_MEMORY = "Lower --M, --H or --parallel, or imagine fewer particles at a time with --chunk."


@dataclasses.dataclass(frozen=True)
class BoundPlanner:
    """A bound planner is a function of its trained weights.

    The weights reach a compiled step as an argument, so the program is small and the same for
    every run of the same shape.
    """

    weights: Any
    planner: Callable[[Any], Planner]
    precision: str = "default"
    particles: int = 1  # imagined for each action

    @property
    def program(self) -> Hashable:
        leaves, structure = jax.tree.flatten(self.weights)
        return self.planner, self.precision, structure, *map(np.shape, leaves)

    def start(self, weights: Any, seed: Array) -> Any:
        return self.planner(weights).init(jax.random.key(seed))

    def step(self, weights: Any, state: Any, observation: Array) -> tuple[Any, Array, Array]:
        """Returns the new state, the action, and the diagnostics packed for one transfer."""
        with matmul_precision(self.precision):
            state, action, info = self.planner(weights).step(state, observation)
        return state, action, info.pack()


def _deciding(
    run: Run, control: ControlSettings, trained: Trained, traced: Mapping[str, Any], now: Situation
) -> Deciding:
    """Returns the planner for the actuators, the goal and the model's correction of one step."""
    choices, base, values = control.choices, trained.agent.actor, trained.value
    spec, latent = PLANNERS[choices.planner], run.agent.latent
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
        if values and _plans_actions(control):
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
    config, plans_actions = run.settings.stages.get(choices.planner), _plans_actions(control)
    problem = Problem(
        model=model_with(now.residual if plans_actions else None),
        params=values.policy if values and plans_actions else base,
        action_size=run.spaces.action_size,
        cost_unit=trained.cost_unit(run),
        start=values and values.policy,
        units=units,
        learned=(config, trained.learned) if trained.learned else None,
        latent=latent(trained.agent) if latent and spec.agent else None,
        corrected=(now.residual.in_use, model_with(now.residual)) if now.residual else None,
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


def planner_of(
    run: Run, control: ControlSettings, trained: Trained, traced: Mapping[str, Any]
) -> Planner:
    """Returns the whole controller. `traced` has its goal, and values for its traced settings."""
    model, members = trained.model(run, control), trained.ensemble
    follower = None
    if members and control.choices.follow:
        follower = Follower(run.settings.of("ensemble", EnsembleConfig), members)
    monitor = Monitor(
        structure=run.spaces.structure,
        base=functools.partial(in_full_precision(model).policy, trained.agent.actor),
        forecast=functools.partial(trained.forecast, run, model),
        goal=traced["goal"],
        coverage=members.coverage if members else None,
        falls_back=trained.falls_back and not PLANNERS[control.choices.planner].has_own_model,
        follower=follower,
        remember=run.remember,
        margins=run.wanted.margins if run.objective and run.objective.margin_stds else None,
        largest_change=largest_change(run.spaces, control),
    )
    return monitored(functools.partial(_deciding, run, control, trained, traced), monitor)


def _plans_actions(control: ControlSettings) -> bool:
    """Returns whether the planner optimises actions in the run's own world model."""
    planner = control.choices.planner
    return not is_guarded(planner) and not PLANNERS[planner].has_own_model


def limits_of(run: Run, control: ControlSettings) -> dict[str, float]:
    """Returns the trust region and the behaviour-cloning penalty for a planner of actions."""
    if control.choices.critic or not _plans_actions(control):
        return {}
    radius = value_state(run).weights.radius
    return {"leash": float(f"{radius:.3g}"), "anchor": run.settings.of("value", ValueConfig).anchor}


class PlannerPair(NamedTuple):
    base: BoundPlanner
    adapted: BoundPlanner


def bind(run: Run, control: ControlSettings) -> PlannerPair:
    trained = load_trained(run, control.choices)
    precision = control.choices.precision
    traced: dict[str, Any] = {name: np.float32(x) for name, x in control.traced().items()}
    traced["goal"] = goal_of(run.goals, control)

    def base(weights: AgentWeights) -> Planner:
        # Without the critic, so that its time per step is the policy's alone.
        model = trained.replace(agent=weights).model(run, control)
        plain = dataclasses.replace(model, value=lambda s, a: jnp.float32(math.nan))
        planner = unadapted(plain, weights.actor)
        return remembering(planner, run.spaces.structure, run.remember) if run.remember else planner

    def adapted(both: tuple[Trained, dict[str, Any]]) -> Planner:
        return planner_of(run, control, *both)

    return PlannerPair(
        BoundPlanner(
            dataclasses.replace(trained.agent, critic=()),
            shared(("base", run.program), lambda: base),
            precision,
        ),
        BoundPlanner(
            (trained, traced),
            shared((run.program, control.program()), lambda: adapted),
            precision,
            control.planning.M if control.updates else 1,
        ),
    )
