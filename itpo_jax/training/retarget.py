"""Gives a trained run a new objective, in its own world model: with no log and no simulator."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from itpo_jax.agents.own import Policy
from itpo_jax.core.errors import ItpoError, require
from itpo_jax.core.objective import Objective
from itpo_jax.core.types import Batch, Name
from itpo_jax.evaluation.safety import check_in_model, for_samplers
from itpo_jax.run import progress, weights
from itpo_jax.run.imagination import World
from itpo_jax.run.pid import PID
from itpo_jax.run.presets import with_objective_settings
from itpo_jax.run.record import Run, open_run
from itpo_jax.run.stages import stages_of
from itpo_jax.store.folders import claimed
from itpo_jax.store.location import Location
from itpo_jax.store.metrics import read_metrics
from itpo_jax.training.driver import run_stage
from itpo_jax.training.members import value_member
from itpo_jax.training.options import with_objective
from itpo_jax.training.reuse import copied
from itpo_jax.training.train import computing
from itpo_jax.world import ensemble
from itpo_jax.world.ensemble import EnsembleConfig


def _imagined_rows(run: Run, world: World, variety: float) -> Batch:
    """Returns one predicted step from each logged state that the two ensembles keep."""
    kept = world.ensemble.coverage, weights.ensemble_weights(run, "judge").coverage
    s = jnp.concatenate([each.states.decode(each.kept) for each in kept])

    @jax.jit
    def step(world: World, s: jax.Array) -> Batch:
        a = jax.vmap(run.agent.policy, (None, 0))(world.agent, s)
        noise = variety * jax.random.normal(jax.random.key(0), a.shape)
        a = (a + run.spaces.moves * noise).clip(-1, 1)
        found = ensemble.predict(run.settings.of("ensemble", EnsembleConfig), world.ensemble, s, a)
        return Batch(s, a, found.reward, found.next_state, a, jnp.ones(len(s)))

    rows: Batch = step(world, s)
    return rows


def retarget(
    run_dir: Name, into: Name, objective: Objective, *, policy: Policy | PID | None = None
) -> Path:
    """Writes a new run for the objective, and returns its folder. The same call resumes.

    The base policy and the world model are copied. The value, the fine-tuned policy and the safety
    check are made anew.

    Args:
      run_dir: the run to start from, which stays as it is.
      into: the folder or URL of the new run.
      objective: the new reward, limits and goals. It takes the place of any that the run had.
      policy: the `Policy` that the run was trained for, if it was given one.
    """
    parent, path = open_run(run_dir, policy), Location.of(into).forget()
    require(
        not path.resolve().is_relative_to(parent.path.resolve()),
        f"{run_dir} stays as it is. Name a folder outside it for the new run.",
    )
    parent.require_adaptable()
    summary = parent.summary()
    if (evidence := summary.evidence) is None or not summary.trust:
        raise ItpoError(
            f"The run {run_dir} has not measured its model's error, which a new objective needs. "
            "Train a new run, with no --update=paper."
        )
    parent.require_intact(stages_of(parent))
    world = weights.load_world(parent)
    rows = _imagined_rows(parent, world, evidence.variety)
    starts = np.asarray(weights.value_state(parent, world).starts)
    run = with_objective(parent, objective, rows)
    settings = with_objective_settings(run.settings, run.preset, run.named, objective)
    run = dataclasses.replace(run, settings=settings)
    kept = [x for x in stages_of(parent) if x != "value" and progress.is_trained(parent, x)]
    with claimed(path, "run.json", "into"), computing(run):
        run = copied(run, path, kept)
        if not progress.is_trained(run, "value"):
            progress.begin(run, "value")
            member = value_member(run, rows, starts)
            run_stage(stages_of(run)["value"].learner(), run.steps("value"), [member])
        if not (path / "summary.json").exists():
            dataclasses.replace(
                summary,
                stages=summary.stages | {"value": read_metrics(path / "value")[-1]},
                trust=for_samplers(check_in_model(run, evidence), run, summary.trust),
                base_returns=[],
                paper_only=[],
            ).write(path / "summary.json")
    return path
