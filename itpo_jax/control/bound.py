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
from itpo_jax.control.model import Trained, load_trained
from itpo_jax.control.monitor import Monitor, monitored
from itpo_jax.control.settings import ControlSettings, is_guarded
from itpo_jax.core.nets import matmul_precision
from itpo_jax.core.programs import shared
from itpo_jax.core.types import Array
from itpo_jax.planning import PLANNERS
from itpo_jax.planning.itpo import ItpoSettings, unadapted
from itpo_jax.planning.planner import Planner, Problem
from itpo_jax.planning.rollout import in_full_precision
from itpo_jax.planning.trust_region import near_base
from itpo_jax.planning.value import ValueConfig
from itpo_jax.run.record import Run
from itpo_jax.run.weights import value_state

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
    # From the weights, a state and an action to the next state's mean and spread.
    forecast: Callable[[Any, Array, Array], tuple[Array, Array]] | None = None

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


def planner_of(
    run: Run, control: ControlSettings, trained: Trained, traced: Mapping[str, Any] | None = None
) -> Planner:
    """Returns the monitored planner. `traced` has values in place of its traced settings."""
    model, base, choices = trained.model(run, control), trained.agent.actor, control.choices
    spec, latent = PLANNERS[choices.planner], run.agent.latent
    policy = in_full_precision(model).policy
    config = run.settings.stages.get(choices.planner)
    problem = Problem(
        model=model,
        params=base,
        action_size=run.spaces.action_size,
        cost_unit=trained.cost_unit(run),
        start=trained.value and trained.value.policy,
        units=trained.value and trained.value.units,
        learned=(config, trained.learned) if trained.learned else None,
        latent=latent(trained.agent) if latent and spec.agent else None,
    )
    radius: Array | float | None = None
    current = None
    if trained.value and _plans_actions(control):
        # V is the value of the fine-tuned policy, within its trust region and at its penalty.
        cloning = run.settings.of("value", ValueConfig).anchor * problem.cost_unit
        radius = trained.value.radius
        bounded = near_base(model, base, radius=radius, cloning=cloning)
        problem = dataclasses.replace(problem, model=bounded, params=trained.value.policy)
    if control.keeps_base:
        planner = unadapted(model, base)
    else:
        settings = dataclasses.replace(control.planning, **traced or {})
        planner = spec.build(settings, problem)
        if isinstance(settings, ItpoSettings) and settings.act_first:
            radius, current = settings.leash, lambda state, s: policy(state.params, s)
    monitor = Monitor(
        observation_size=run.spaces.state_size,
        base=functools.partial(policy, base),
        forecast=functools.partial(trained.forecast, run, model),
        coverage=trained.ensemble.coverage if trained.ensemble else None,
        falls_back=trained.falls_back and not spec.has_own_model,
        radius=radius,
        current=current,
    )
    return monitored(planner, monitor)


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
    traced = {name: np.float32(value) for name, value in control.traced().items()}

    def base(weights: AgentWeights) -> Planner:
        # Without the critic, so that its time per step is the policy's alone.
        model = trained.replace(agent=weights).model(run, control)
        plain = dataclasses.replace(model, value=lambda s, a: jnp.float32(math.nan))
        return unadapted(plain, weights.actor)

    def adapted(both: tuple[Trained, dict[str, Any]]) -> Planner:
        return planner_of(run, control, *both)

    def forecast(both: tuple[Trained, Any], s: Array, a: Array) -> tuple[Array, Array]:
        return both[0].forecast(run, both[0].model(run, control), s, a)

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
            1 if control.keeps_base else control.planning.M,
            forecast,
        ),
    )
