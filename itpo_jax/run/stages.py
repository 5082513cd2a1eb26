"""A run's stages, each with what it needs. Order, reuse and loading all follow from that."""

import dataclasses
import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Any, Literal, cast

import jax
import numpy as np

from itpo_jax.agents import AGENTS
from itpo_jax.agents.parts import Agent, AgentWeights
from itpo_jax.control.settings import Choices
from itpo_jax.core.errors import require
from itpo_jax.core.fit import FitState, Weights
from itpo_jax.core.programs import once, shared
from itpo_jax.core.settings import flatten
from itpo_jax.core.types import Array, Batch, Learner
from itpo_jax.data.batches import first_states, held_out_rows
from itpo_jax.data.dataset import Dataset
from itpo_jax.planning import LEARNED, value
from itpo_jax.planning.value import ValueConfig, ValueState
from itpo_jax.run.imagination import World, guess, imagination, largest_gap
from itpo_jax.run.record import Run
from itpo_jax.store import checkpoints
from itpo_jax.training.driver import Member
from itpo_jax.world import SAMPLERS, ensemble, reward, survival
from itpo_jax.world.ensemble import Ensemble, EnsembleConfig, EnsembleState, Prediction
from itpo_jax.world.sampler import Likelihood, is_residual

_REWARDS = ("reward_scale", "reward_shift")
_FIRST_STATES = 256


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stage:
    name: str
    learner: Callable[[], Learner[Any]]
    rows: Literal["all", "training", "with a successor"]  # the last two leave some held out
    reads: tuple[str, ...] = ()  # the run's settings that it reads, beside its own
    needs: tuple[str, ...] = ()  # the stages whose weights it reads
    reads_policy: bool = False  # which may be a user's own, and no stage
    # Adds to the rows what those weights say of each, or the weights themselves.
    prepare: Callable[[Dataset, Batch], Batch] = lambda data, rows: rows


def stages_of(run: Run) -> dict[str, Stage]:
    """All that the run can have, each after those that it needs."""
    settings = run.settings
    agent = _agent_stage(run)
    stages = [
        *[agent] * (not agent.needs),
        Stage(
            name="reward",
            learner=lambda: once(reward.learner, settings.stages["reward"]),
            rows="training",
            reads=_REWARDS,
        ),
        Stage(
            name="survival",
            learner=lambda: once(survival.learner, settings.stages["survival"]),
            rows="training",
        ),
        *(_ensemble_stage(run, name) for name in ("ensemble", "judge")),
        *[agent] * bool(agent.needs),
        Stage(
            name="value",
            learner=lambda: shared(("value", run.program), lambda: _value_learner(run)),
            rows="all",
            reads=("discount",),
            needs=(*_policy_stages(run), "ensemble", *_survival_stages(run)),
            reads_policy=True,
            prepare=lambda data, rows: rows.replace(
                frozen=(load_world(run), first_states(data, _FIRST_STATES, run.seed))
            ),
        ),
        *(_sampler_stage(run, name) for name in SAMPLERS),
        *(_planner_stage(run, name) for name in LEARNED),
    ]
    return {stage.name: stage for stage in stages}


def _policy_stages(run: Run) -> list[str]:
    """A user's own policy is no stage: its stage is only the fitted critic."""
    return [] if run.policy else [run.agent_name]


def _survival_stages(run: Run) -> list[str]:
    return ["survival"] * (run.path / "survival").exists()


def _agent_stage(run: Run) -> Stage:
    # A refined run keeps its first base policy, although its ensemble is fitted anew.
    imagines = not run.policy and not run.lineage and AGENTS[run.agent_name].imagines

    def with_model(data: Dataset, rows: Batch) -> Batch:
        members, config = ensemble_weights(run), run.settings.stages["ensemble"]
        gap = jax.jit(largest_gap, static_argnums=0)(config, members, rows)
        model = shared(("guess", run.program), lambda: functools.partial(guess, run))
        return rows.replace(
            frozen=jax.tree_util.Partial(model, members, survival_weights(run), gap)
        )

    return Stage(
        name=run.agent_name,
        learner=lambda: run.agent.learner,
        rows="all",
        reads=(*_REWARDS, "discount"),
        needs=("ensemble", *_survival_stages(run)) * imagines,
        reads_policy=True,
        prepare=with_model if imagines else lambda data, rows: rows,
    )


def _planner_stage(run: Run, name: str) -> Stage:
    learned, config = LEARNED[name], run.settings.stages[name]
    return Stage(
        name=name,
        learner=lambda: once(learned.learner, config),
        rows="all",
        reads=_REWARDS,
        prepare=lambda data, rows: learned.prepare(config, rows),
    )


def _ensemble_stage(run: Run, name: str) -> Stage:
    config = run.settings.stages[name]
    return Stage(
        name=name, learner=lambda: once(ensemble.learner, config), rows="training", reads=_REWARDS
    )


def _value_learner(run: Run) -> Learner[ValueState]:
    config = run.settings.of("value", ValueConfig)
    return value.learner(config, functools.partial(imagination, run), run.settings.discount)


def _sampler_stage(run: Run, name: str) -> Stage:
    spec, config = SAMPLERS[name], run.settings.stages[name]
    tilt, residual = spec.tilt(config), is_residual(config)

    def prepare(data: Dataset, rows: Batch) -> Batch:
        if residual:
            own = run.settings.stages["ensemble"]
            found = _ensemble_on_rows(own, ensemble_weights(run), rows)
            rows = rows.replace(expected=found.next_state, spread=found.spread)
        return rows.replace(log_policy=tilt and tilt(_likelihood(run, rows)))

    return Stage(
        name=name,
        learner=lambda: once(spec.learner, config, run.spaces.state_size),
        rows="with a successor",
        needs=(*_policy_stages(run) * bool(tilt), *["ensemble"] * residual),
        reads_policy=bool(tilt),
        prepare=prepare,
    )


@functools.partial(jax.jit, static_argnums=0)
def _ensemble_on_rows(config: EnsembleConfig, weights: Ensemble, rows: Batch) -> Any:
    def one(row: Batch) -> Prediction:
        return ensemble.predict(config, weights, row.observations, row.actions)

    return jax.lax.map(one, rows, batch_size=4096)


def _likelihood(run: Run, rows: Batch) -> Likelihood:
    return Likelihood(rows.actions, *_policy_on_rows(run.agent, policy_weights(run), rows))


@functools.partial(jax.jit, static_argnums=0)
def _policy_on_rows(agent: Agent[Any], weights: AgentWeights, rows: Batch) -> Any:
    def one(row: Batch) -> tuple[Array, Array | None]:
        s, density = row.observations, agent.log_likelihood
        return agent.policy(weights, s), density(weights, s, row.actions) if density else None

    return jax.lax.map(one, rows, batch_size=4096)


def wanted_stages(
    run: Run, data: Dataset, parts: Sequence[str], paper_only: bool = False
) -> list[Stage]:
    """Those that a run with these samplers and planners trains, in order."""
    stages, unwanted = stages_of(run), {*SAMPLERS, *LEARNED} - set(parts)
    if paper_only:
        unwanted |= {"judge", "value"}
        if not stages[run.agent_name].needs:
            unwanted.add("survival")
        if not any("ensemble" in stages[name].needs for name in stages.keys() - unwanted):
            unwanted.add("ensemble")
    if not run.trains_agent:
        unwanted.add(run.agent_name)
    if not data.terminals.any() or run.task.healthy_range() is not None:
        unwanted.add("survival")
    return [stage for name, stage in stages.items() if name not in unwanted]


def controller_stages(run: Run, sampler: str, *, critic: bool) -> list[str]:
    """Those whose weights a controller with this sampler reads."""
    if not critic:
        return [*_policy_stages(run), *_survival_stages(run), "ensemble", "value", sampler]
    around = ["ensemble"] * is_residual(run.settings.stages[sampler])
    return [
        *[run.agent_name] * run.trains_agent,
        "reward",
        *_survival_stages(run),
        *around,
        sampler,
    ]


def digests_for(run: Run, choices: Choices) -> dict[str, str]:
    """Of all the weights that a controller reads."""
    own = [choices.planner] * (choices.planner in LEARNED)
    return run.digests([*controller_stages(run, choices.sampler, critic=choices.critic), *own])


def judged_stages(run: Run, sampler: str, *, critic: bool = False) -> list[str]:
    """Those on which a verdict rests."""
    return [*controller_stages(run, sampler, critic=critic), *["judge"] * (not critic)]


def inputs_of(run: Run, name: str) -> dict[str, object]:
    """All that decides a stage's weights, through the stages that it needs."""
    stage, settings = stages_of(run)[name], flatten(run.settings)
    reads = ["precision", *stage.reads, *["held_out"] * (stage.rows != "all")]
    found: dict[str, object] = {
        "data": run.fingerprint,
        "action bounds": (run.spaces.action_low, run.spaces.action_high),
        "seed": run.seed,
    }
    if stage.reads_policy:
        found |= {"agent": run.agent_name, "policy": run.policy and run.policy.digest}
        found["the agent's data"] = run.lineage.first_fingerprint if run.lineage else found["data"]
    for needed in stage.needs:
        found |= inputs_of(run, needed)
    return found | {k: v for k, v in settings.items() if k in reads or k.startswith(f"{name}.")}


def member_of(run: Run, name: str, data: Dataset, rows: Batch) -> Member:
    stage = stages_of(run)[name]
    # By name, so that a stage comes out the same whichever others are trained.
    key = jax.random.fold_in(jax.random.key(run.seed), zlib.crc32(name.encode()) >> 1)
    rows = stage.prepare(data, rows)
    if stage.rows == "all":
        return Member(run.path / name, key, rows)
    usable = data.has_next | (stage.rows == "training")
    held = held_out_rows(len(data), run.settings.held_out, run.seed)
    rows = jax.device_get(rows)  # on a device, each new shape would be compiled for
    sides = (rows.take(np.flatnonzero(usable & side)) for side in (~held, held))
    return Member(run.path / name, key, *sides)


def load_state(run: Run, name: str, frozen: object = None) -> Any:
    """A stage's last training state. `frozen` is as its rows have it."""
    require(
        run.has(name),
        f"The run {run.path} has not finished training its {name}. "
        "Repeat its training command to resume.",
    )
    s = np.zeros((1, run.spaces.state_size), np.float32)
    a = np.zeros((1, run.spaces.action_size), np.float32)
    rows = Batch(s, a, s[:, 0], s, a, s[:, 0], frozen=frozen)  # type: ignore[arg-type]
    like = jax.eval_shape(
        once(jax.jit, stages_of(run)[name].learner().init), jax.random.key(0), rows
    )
    return checkpoints.restore(run.path / name / "checkpoints", run.steps(name), like)


def agent_weights(run: Run) -> AgentWeights:
    return run.agent.weights(load_state(run, run.agent_name) if run.trains_agent else None)


def fitted_weights(run: Run, name: str) -> Weights:
    return cast(FitState, load_state(run, name)).averaged


def policy_weights(run: Run) -> AgentWeights:
    """With no critic."""
    weights = run.agent.weights(None) if run.policy else agent_weights(run)
    return dataclasses.replace(weights, critic=())


def survival_weights(run: Run) -> Weights | None:
    return fitted_weights(run, "survival") if _survival_stages(run) else None


def ensemble_weights(run: Run, name: str = "ensemble") -> Ensemble:
    return cast(EnsembleState, load_state(run, name)).weights


def load_world(run: Run) -> World:
    return World(policy_weights(run), ensemble_weights(run), survival_weights(run))


def value_state(run: Run, world: World) -> ValueState:
    starts = np.zeros((_FIRST_STATES, run.spaces.state_size), np.float32)
    return cast(ValueState, load_state(run, "value", (world, starts)))
