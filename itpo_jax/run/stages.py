"""Declares a run's stages and what each needs. Order, reuse and loading all follow from that."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any, Literal

from itpo_jax.agents import AGENTS
from itpo_jax.core.programs import once, shared
from itpo_jax.core.settings import flatten
from itpo_jax.core.structure import Structure
from itpo_jax.core.types import Learner
from itpo_jax.planning import LEARNED, fine_tuning
from itpo_jax.planning.fine_tuning import ValueState
from itpo_jax.planning.value import ValueConfig
from itpo_jax.run.imagination import imagination
from itpo_jax.run.record import Run
from itpo_jax.world import SAMPLERS, ensemble_fit, reward, survival
from itpo_jax.world.sampler import is_residual

_REWARDS = ("reward_scale", "reward_shift")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stage:
    name: str
    learner: Callable[[], Learner[Any]]
    rows: Literal["all", "training", "with a successor"]  # the last two leave some held out
    reads: tuple[str, ...] = ()  # the run's settings that it reads, beside its own
    needs: tuple[str, ...] = ()  # the stages whose weights it reads
    reads_policy: bool = False  # which may be a user's own, and no stage


def stages_of(run: Run) -> dict[str, Stage]:
    """Returns all the stages that the run can have, each after those that it needs."""

    def fitted(name: str, learner: Callable[..., Learner[Any]], *reads: str) -> Stage:
        make = functools.partial(once, learner, run.settings.stages[name])
        return Stage(name=name, learner=make, rows="training", reads=reads)

    agent, gaussians = _agent_stage(run), once(_ensemble_learner, run.spaces.structure)
    models = [
        fitted("reward", reward.learner, *_REWARDS),
        fitted("survival", survival.learner),
        fitted("ensemble", gaussians, *_REWARDS),
        fitted("judge", gaussians, *_REWARDS),  # the validation ensemble
    ]
    stages = [
        *([*models, agent] if agent.needs else [agent, *models]),
        Stage(
            name="value",
            learner=lambda: shared(("value", run.program), lambda: _value_learner(run)),
            rows="all",
            reads=("discount",),
            needs=(*_policy_stages(run), *_world_stages(run)),
            reads_policy=True,
        ),
        *(_sampler_stage(run, name) for name in SAMPLERS),
        *(_planner_stage(run, name) for name in LEARNED),
    ]
    return {stage.name: stage for stage in stages}


def _ensemble_learner(structure: Structure) -> Callable[..., Learner[Any]]:
    return functools.partial(ensemble_fit.learner, structure=structure)


def _policy_stages(run: Run) -> tuple[str, ...]:
    """Returns the agent's stage. A user's own policy has none: its stage is only a critic."""
    return () if run.policy else (run.agent_name,)


def _reward_stages(run: Run) -> tuple[str, ...]:
    return () if run.reward or run.objective else ("reward",)


def _world_stages(run: Run) -> tuple[str, ...]:
    return ("ensemble", "survival") if run.learns_ends else ("ensemble",)


def _residual_stages(run: Run, sampler: str) -> tuple[str, ...]:
    return ("ensemble",) if is_residual(run.settings.stages[sampler]) else ()


def _agent_stage(run: Run) -> Stage:
    # A refined run keeps its first base policy, although its ensemble is fitted anew.
    imagines = not run.policy and not run.lineage and AGENTS[run.agent_name].imagines
    return Stage(
        name=run.agent_name,
        learner=lambda: run.agent.learner,
        rows="all",
        reads=(*_REWARDS, "discount", "evaluations", "evaluation_episodes"),
        needs=_world_stages(run) if imagines else (),
        reads_policy=True,
    )


def _value_learner(run: Run) -> Learner[ValueState]:
    config = run.settings.of("value", ValueConfig)
    world = functools.partial(imagination, run)
    return fine_tuning.learner(config, world, run.settings.discount, own=run.policy is not None)


def _sampler_stage(run: Run, name: str) -> Stage:
    spec, config = SAMPLERS[name], run.settings.stages[name]
    tilted = spec.tilt(config) is not None
    return Stage(
        name=name,
        learner=lambda: once(spec.learner, config, run.spaces.state_size),
        rows="with a successor",
        needs=(*(_policy_stages(run) if tilted else ()), *_residual_stages(run, name)),
        reads_policy=tilted,
    )


def _planner_stage(run: Run, name: str) -> Stage:
    make = functools.partial(once, LEARNED[name].learner, run.settings.stages[name])
    return Stage(name=name, learner=make, rows="all", reads=_REWARDS)


def value_stages(run: Run, sampler: str) -> list[str]:
    """Returns the stages that a controller reads if it plans with the value V."""
    return [*_policy_stages(run), *_world_stages(run), "value", sampler]


def critic_stages(run: Run, sampler: str) -> list[str]:
    """Returns the stages that it reads if it plans with the critic, as Algorithm 1 does."""
    agent = [] if run.policy and run.policy.has_critic else [run.agent_name]
    return [*agent, *_reward_stages(run), *_residual_stages(run, sampler), sampler]


def checked_stages(run: Run, sampler: str) -> list[str]:
    """Returns the stages on which a safety check rests."""
    return [*value_stages(run, sampler), "judge"]


def wanted_stages(run: Run, parts: Collection[str], paper_only: bool = False) -> list[str]:
    """Returns the stages to train for these samplers and planners, in order."""
    if run.acts_by:
        return [run.agent_name]
    stages = stages_of(run)
    wanted = {*_policy_stages(run), *_reward_stages(run)}
    wanted |= stages.keys() & parts & {*SAMPLERS, *LEARNED}
    if not paper_only:
        wanted |= {"judge", "value"}
    # Only Algorithm 1 reads the critic of a user's policy, so it is fitted only on request.
    asked = paper_only or f"{run.agent_name}.steps" in run.named
    if run.policy and not run.policy.has_critic and asked and run.steps(run.agent_name):
        wanted.add(run.agent_name)
    for stage in reversed(stages.values()):
        if stage.name in wanted:
            wanted.update(stage.needs)
    return [name for name in stages if name in wanted]


def inputs_of(run: Run, name: str) -> dict[str, object]:
    """Returns all that decides a stage's weights, through the stages that it needs."""
    stage, settings = stages_of(run)[name], flatten(run.settings)
    reads = ["precision", *stage.reads]
    if stage.rows != "all":
        reads.append("held_out")
    found: dict[str, object] = {
        "data": run.fingerprint,
        "action bounds": (run.spaces.action_low, run.spaces.action_high),
        "seed": run.seed,
        "structure": run.spaces.structure,
        "known reward": run.reward is not None,
    }
    if name == "value":
        found["objective"] = run.objective
    if stage.reads_policy:
        found |= {"agent": run.agent_name, "policy": run.policy and run.policy.digest}
        found["the agent's data"] = run.lineage.first_fingerprint if run.lineage else found["data"]
    for needed in stage.needs:
        found |= inputs_of(run, needed)
    return found | {k: v for k, v in settings.items() if k in reads or k.startswith(f"{name}.")}
