"""Loads the weights of a run's trained stages."""

import dataclasses
import functools
from typing import Any, cast

import jax
import numpy as np

from itpo_jax.agents.parts import AgentWeights
from itpo_jax.core.errors import require
from itpo_jax.core.fit import FitState, Weights
from itpo_jax.core.programs import once
from itpo_jax.core.types import Batch
from itpo_jax.planning.fine_tuning import ValueState
from itpo_jax.run.imagination import World
from itpo_jax.run.record import Run
from itpo_jax.run.settings import RECIPES
from itpo_jax.run.stages import stages_of
from itpo_jax.store import checkpoints
from itpo_jax.world.ensemble import Ensemble
from itpo_jax.world.ensemble_fit import EnsembleState

FIRST_STATES = 256  # of logged episodes, which the value's stage keeps


def load_state(run: Run, name: str, frozen: object = None) -> Any:
    """Returns a stage's last training state. `frozen` has the shapes that its rows had."""
    require(
        run.has(name),
        f"The run {run.path} has not finished training its {name}. "
        "Repeat its training command to resume.",
    )
    s = np.zeros((1, run.spaces.state_size), np.float32)
    a = np.zeros((1, run.spaces.action_size), np.float32)
    rows = Batch(s, a, s[:, 0], s, a, s[:, 0], frozen=frozen)  # type: ignore[arg-type]
    rows = jax.eval_shape(functools.partial(RECIPES[name].prepare, run.settings.stages[name]), rows)
    init = once(jax.jit, stages_of(run)[name].learner().init)
    like = jax.eval_shape(init, jax.random.key(0), rows)
    return checkpoints.restore(run.path / name / "checkpoints", run.steps(name), like)


def agent_weights(run: Run) -> AgentWeights:
    """Returns the base policy's weights, with its critic's if the run has trained one."""
    untrained = run.policy and not run.has(run.agent_name)
    return run.agent.weights(None if untrained else load_state(run, run.agent_name))


def policy_weights(run: Run) -> AgentWeights:
    """Returns the base policy's weights alone."""
    weights = run.agent.weights(None) if run.policy else agent_weights(run)
    return dataclasses.replace(weights, critic=())


def fitted_weights(run: Run, name: str) -> Weights:
    return cast(FitState, load_state(run, name)).averaged


def survival_weights(run: Run) -> Weights | None:
    return fitted_weights(run, "survival") if run.learns_ends else None


def ensemble_weights(run: Run, name: str = "ensemble") -> Ensemble:
    return cast(EnsembleState, load_state(run, name)).weights


def load_world(run: Run) -> World:
    return World(policy_weights(run), ensemble_weights(run), survival_weights(run))


def value_state(run: Run, world: World | None = None) -> ValueState:
    starts = np.zeros((FIRST_STATES, run.spaces.state_size), np.float32)
    return cast(ValueState, load_state(run, "value", (world or load_world(run), starts)))
