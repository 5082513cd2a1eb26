"""Prepares what one stage of one run trains on: its key, its rows, and what other stages add."""

import functools
import zlib
from typing import Any

import jax
import numpy as np

from itpo_jax.agents.parts import Agent, AgentWeights
from itpo_jax.core.programs import shared
from itpo_jax.core.types import Array, Batch, Key
from itpo_jax.data.batches import first_states, held_out_rows
from itpo_jax.data.dataset import Dataset
from itpo_jax.evaluation import in_training
from itpo_jax.run import weights
from itpo_jax.run.imagination import largest_gap, model_sample, own_reward
from itpo_jax.run.record import Run
from itpo_jax.run.settings import RECIPES
from itpo_jax.run.stages import Stage, stages_of
from itpo_jax.training.driver import Member
from itpo_jax.world import SAMPLERS, ensemble
from itpo_jax.world.ensemble import Ensemble, EnsembleConfig, Prediction
from itpo_jax.world.sampler import Likelihood, is_residual


def _key(run: Run, name: str) -> Key:
    """Returns a key by the stage's name, so that it does not matter which others are trained."""
    return jax.random.fold_in(jax.random.key(run.seed), zlib.crc32(name.encode()) >> 1)


def value_member(run: Run, rows: Batch, starts: np.ndarray) -> Member:
    """Returns the value's stage, whose chains restart at these rows and first states."""
    world = weights.load_world(run)
    if run.has_own_reward:  # which sets the level at which V starts
        earned = jax.jit(jax.vmap(functools.partial(own_reward, run, world, goal=None)))
        rows = rows.replace(rewards=earned(rows.observations, rows.actions, rows.next_observations))
    return Member(run.path / "value", _key(run, "value"), rows.replace(frozen=(world, starts)))


def member_of(run: Run, name: str, data: Dataset, rows: Batch) -> Member:
    """Returns the stage as the training loop takes it, once the stages that it needs are done."""
    stage = stages_of(run)[name]
    if name == "value":
        return value_member(run, rows, first_states(data, weights.FIRST_STATES, run.seed))
    key, rows = _key(run, name), _prepared(run, stage, rows)
    if name == run.agent_name and not run.policy:
        playing = functools.partial(in_training.evaluated, run)
        return Member(run.path / name, key, rows, None, run.settings.evaluations, playing)
    if stage.rows == "all":
        return Member(run.path / name, key, rows)
    usable = data.has_next | (stage.rows == "training")
    held = held_out_rows(len(data), run.settings.held_out, run.seed)
    rows = jax.device_get(rows)  # on a device, each new shape would be compiled for
    training, held_out = (rows.take(np.flatnonzero(usable & part)) for part in (~held, held))
    return Member(run.path / name, key, training, held_out)


def _prepared(run: Run, stage: Stage, rows: Batch) -> Batch:
    """Adds to the rows what the stage needs of other stages: their weights or predictions."""
    if stage.name in SAMPLERS:
        return _for_sampler(run, stage.name, rows)
    rows = RECIPES[stage.name].prepare(run.settings.stages[stage.name], rows)
    return _with_model(run, rows) if stage.needs else rows


def _with_model(run: Run, rows: Batch) -> Batch:
    """Adds the ensemble, for an agent that learns in it."""
    members, config = weights.ensemble_weights(run), run.settings.stages["ensemble"]
    gap = jax.jit(largest_gap, static_argnums=0)(config, members, rows)
    model = shared(("model sample", run.program), lambda: functools.partial(model_sample, run))
    ends = weights.survival_weights(run)
    return rows.replace(frozen=jax.tree_util.Partial(model, members, ends, gap))


def _for_sampler(run: Run, name: str, rows: Batch) -> Batch:
    """Adds the ensemble's predictions for a residual sampler, and log π for a tilted one."""
    config = run.settings.stages[name]
    if is_residual(config):
        members = weights.ensemble_weights(run)
        predicted = _ensemble_on_rows(run.settings.stages["ensemble"], members, rows)
        own = run.spaces.structure.is_predicted  # the other columns have no residual
        rows = rows.replace(
            expected=np.where(own, predicted.next_state, rows.next_observations),
            spread=np.where(own, predicted.spread, np.float32(1)),
        )
    if tilt := SAMPLERS[name].tilt(config):
        policy = _policy_on_rows(run.agent, weights.policy_weights(run), rows)
        rows = rows.replace(log_policy=tilt(Likelihood(rows.actions, *policy)))
    return rows


@functools.partial(jax.jit, static_argnums=0)
def _ensemble_on_rows(config: EnsembleConfig, members: Ensemble, rows: Batch) -> Any:
    def one(row: Batch) -> Prediction:
        return ensemble.predict(config, members, row.observations, row.actions)

    return jax.lax.map(one, rows, batch_size=4096)


@functools.partial(jax.jit, static_argnums=0)
def _policy_on_rows(agent: Agent[Any], own: AgentWeights, rows: Batch) -> Any:
    def one(row: Batch) -> tuple[Array, Array | None]:
        s, density = row.observations, agent.log_likelihood
        return agent.policy(own, s), density(own, s, row.actions) if density else None

    return jax.lax.map(one, rows, batch_size=4096)
