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
from itpo_jax.control.deciding import deciding_in, optimises_actions
from itpo_jax.control.following import Follower
from itpo_jax.control.model import Trained, load_trained
from itpo_jax.control.monitor import Monitor, monitored, remembering
from itpo_jax.control.settings import ControlSettings, goal_of, largest_change
from itpo_jax.core.nets import matmul_precision
from itpo_jax.core.programs import shared
from itpo_jax.core.types import Array
from itpo_jax.planning import PLANNERS
from itpo_jax.planning.itpo import unadapted
from itpo_jax.planning.planner import Planner
from itpo_jax.planning.rollout import in_full_precision
from itpo_jax.planning.value import ValueConfig
from itpo_jax.run.record import Run
from itpo_jax.run.weights import value_state
from itpo_jax.world.ensemble import EnsembleConfig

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


def planner_of(
    run: Run, control: ControlSettings, trained: Trained, traced: Mapping[str, Any]
) -> Planner:
    """Returns the whole controller. `traced` has its goal, and values for its traced settings."""
    model, members = trained.model(run, control), trained.ensemble
    falls_back = trained.falls_back and not PLANNERS[control.choices.planner].has_own_model
    follower = None
    if members and control.choices.follow:
        follower = Follower(run.settings.of("ensemble", EnsembleConfig), members)
    monitor = Monitor(
        structure=run.spaces.structure,
        base=functools.partial(in_full_precision(model).policy, trained.agent.actor),
        forecast=functools.partial(trained.forecast, run, model),
        goal=traced["goal"],
        coverage=members.coverage if members else None,
        falls_back=falls_back,
        holds=falls_back and not control.asks_for_base,
        follower=follower,
        remember=run.remember,
        margins=run.wanted.margins if run.objective and run.objective.margin_stds else None,
        largest_change=largest_change(run.spaces, control),
    )
    return monitored(functools.partial(deciding_in, run, control, trained, traced), monitor)


def limits_of(run: Run, control: ControlSettings) -> dict[str, float]:
    """Returns the trust region and the behaviour-cloning penalty for a planner of actions."""
    if control.choices.critic or not optimises_actions(control):
        return {}
    radius = value_state(run).weights.radius
    return {"leash": float(f"{radius:.3g}"), "anchor": run.settings.of("value", ValueConfig).anchor}


class PlannerPair(NamedTuple):
    base: BoundPlanner
    adapted: BoundPlanner


def bind(run: Run, control: ControlSettings, given: Trained | None = None) -> PlannerPair:
    """Returns the base policy and the controller, with the given weights or else the run's."""
    trained = given or load_trained(run, control.choices)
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

    controller = BoundPlanner(
        (trained, traced),
        shared((run.program, control.program()), lambda: adapted),
        precision,
        control.planning.M if control.updates else 1,
    )
    if PLANNERS[control.choices.planner].is_base:
        return PlannerPair(controller, controller)
    actor = dataclasses.replace(trained.agent, critic=())
    policy = BoundPlanner(actor, shared(("base", run.program), lambda: base), precision)
    return PlannerPair(policy, controller)
