"""Checks what training is asked for, and derives the run from it."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from itpo_jax.agents import AGENTS
from itpo_jax.agents.own import OwnConfig, Policy
from itpo_jax.control.settings import require_agent
from itpo_jax.core.digests import json_digest
from itpo_jax.core.errors import require, require_choice, warn
from itpo_jax.core.objective import Objective
from itpo_jax.core.recipe import DatasetFacts
from itpo_jax.core.settings import Changes, flatten, override, require_seed
from itpo_jax.core.types import Batch, Name
from itpo_jax.data import actors, onnx_actor
from itpo_jax.data.batches import as_batch
from itpo_jax.data.dataset import Dataset
from itpo_jax.planning import PLANNERS
from itpo_jax.planning.value import ValueConfig
from itpo_jax.run import known_reward, objectives, pid, policies
from itpo_jax.run.presets import settings_for, with_objective_settings
from itpo_jax.run.record import Run, default_path, fixed_settings, open_run
from itpo_jax.run.settings import OWN, Settings
from itpo_jax.store.folders import differences, require_same
from itpo_jax.store.location import Location
from itpo_jax.training.actor_check import check_actor
from itpo_jax.training.matching import as_trained, with_fingerprint
from itpo_jax.training.tracking import require_trackers
from itpo_jax.world import DEFAULT_SAMPLERS, SAMPLERS
from itpo_jax.world.ensemble import EnsembleConfig


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """These are the keywords of `train`. Making one refuses what would be wrong with any data."""

    preset: str
    agent: str = "rebrac"
    samplers: Sequence[str] = DEFAULT_SAMPLERS
    planners: Sequence[str] = ()
    steps: int | None = None
    seed: int = 0
    settings: Changes | None = None
    policy: Policy | pid.PID | Name | None = None
    log: Sequence[str] = ()
    update: str = "guarded"
    objective: Objective | None = None

    def __post_init__(self) -> None:
        require_choice("agent", self.agent, AGENTS)
        require_choice("update", self.update, ("guarded", "paper"))
        require(
            self.policy is None or self.agent == "rebrac",
            f"A policy of your own takes the agent's place. Leave out --agent={self.agent}.",
        )
        require(
            isinstance(self.policy, Policy | pid.PID | str | os.PathLike | None),
            "policy must be an itpo_jax.Policy(apply, params), an itpo_jax.PID, or the path of an "
            "actor's file.",
        )
        require(
            self.objective is None or not self.paper_only,
            "Algorithm 1's critic knows only the logged reward. Leave out the objective or "
            "--update=paper.",
        )
        require(
            isinstance(self.objective, Objective | None), "objective must be an itpo_jax.Objective."
        )
        self.settings_for(DatasetFacts())
        require_seed(self.seed)
        require_trackers(self.log)
        for sampler in self.samplers or [""]:
            require_choice("sampler", sampler, SAMPLERS)
        for planner in self.planners:
            require_choice("planner", planner, PLANNERS)
            require_agent(planner, self.agent_name)

    @property
    def parts(self) -> list[str]:
        return [*self.samplers, *self.planners]

    @property
    def paper_only(self) -> bool:
        return self.update == "paper"

    @property
    def agent_name(self) -> str:
        return OWN if self.policy else self.agent

    @property
    def named(self) -> tuple[str, ...]:
        """Returns the names of the settings that these options give, with "steps" for `steps`."""
        return tuple(sorted({*(self.settings or {}), *(["steps"] if self.steps else [])}))

    def settings_for(self, facts: DatasetFacts) -> Settings:
        settings = settings_for(
            self.preset,
            facts,
            agent=self.agent_name,
            steps=self.steps,
            changes=self.settings,
            paper_only=self.paper_only,
        )
        if self.objective is None:
            return settings
        return with_objective_settings(settings, self.preset, self.named, self.objective)


def _facts(data: Dataset) -> DatasetFacts:
    return DatasetFacts(
        task=data.task.name,
        antmaze=data.task.body == "antmaze",
        rows=len(data),
        columns=data.spaces.observation_size + data.spaces.action_size,
        return_range=float(np.ptp(data.episode_returns)),
        sparse=data.is_sparse() and data.task.healthy_range() is None,
    )


def learns_ends(data: Dataset) -> bool:
    """Returns whether a run on this data needs a learned rule for the ends of episodes."""
    return bool(data.terminals.any()) and data.task.healthy_range() is None


def new_run(data: Dataset, run_dir: Name | None, options: Options) -> Run:
    """Returns the run that these options ask for. Nothing is written yet."""
    require(
        data.has_next.sum() >= 2,
        "The world model needs at least 2 rows with a known successor. Add 'next_observations'.",
    )
    require(
        not AGENTS[options.agent].acts_by or not (options.objective or options.paper_only),
        f"--agent={options.agent} is never adapted. Leave out the objective or --update=paper.",
    )
    facts = _facts(data)
    settings, policy, agent = options.settings_for(facts), options.policy, options.agent_name
    require(
        facts.sparse or not settings.of("value", ValueConfig).sparse,
        "value.sparse is for a log whose terminal rows have one reward, and all others a lower one "
        "of at most 0. This log's rewards are not so: leave it out.",
    )
    require(
        not settings.evaluations or (not policy and data.task.step_limit() is not None),
        "--evaluations needs an agent that trains, and an --env with a step limit to play it in.",
    )
    record, arrays = None, None
    loops = policy.loops(data.spaces) if isinstance(policy, pid.PID) else ()
    if isinstance(policy, pid.PID):
        policy = pid.as_policy(loops)
    if isinstance(policy, str | os.PathLike):
        arrays = actors.read_arrays(Path(policy))
        config = settings.of(OWN, OwnConfig)
        policy = policies.imported(arrays, data.spaces, config.activation, config.output)
        if not onnx_actor.is_chain(arrays):  # which says all that the check would guess
            check_actor(arrays, config, data)
    if policy:
        record = policies.examine(policy, data, from_file=arrays is not None)
        if loops:  # its weights do not say what it reads
            record = dataclasses.replace(
                record, loops=loops, digest=json_digest([vars(x) for x in loops])
            )
        require(
            not record.has_critic or (settings.reward_scale, settings.reward_shift) == (1, 0),
            "Your critic is in the data's own rewards. Leave out reward_scale and reward_shift.",
        )
    # Under the CPU presets its samplers are others, so such a run has a folder of its own.
    kind = options.preset
    if options.paper_only and kind != "paper":
        kind += "-algorithm1"
    if options.objective:
        kind += "-objective"
    path = run_dir or default_path(data.task, data.origin, agent, kind, options.seed)
    asked = Run(
        path=Location.of(path),
        task=data.task,
        spaces=dataclasses.replace(data.spaces, memory=policy.state_size if policy else 0),
        origin=data.origin,
        fingerprint=data.fingerprint(),
        preset=options.preset,
        seed=options.seed,
        agent_name=agent,
        settings=settings,
        policy=record,
        given=None if loops else arrays or policy,
        learns_ends=learns_ends(data),
        named=options.named,
        reward=None if facts.sparse else known_reward.traced(data),
    )
    if options.objective:
        asked = with_objective(asked, options.objective, as_batch(as_trained(data, asked), 1.0))
    return _resumed(asked, data, own_folder=run_dir is not None)


def with_objective(run: Run, objective: Objective, rows: Batch) -> Run:
    """Returns the run for this objective, and warns of goals that these rows do not support."""
    record = objectives.examine(objective, run.spaces, rows)
    if caution := record.goals.unsupported(record.goals.low, record.goals.high):
        warn(caution)
    return dataclasses.replace(run, objective=record, code=objective)


def _resumed(run: Run, data: Dataset, *, own_folder: bool) -> Run:
    """Returns the run with the columns and the settings that its folder has, if it has any.

    Stored settings win over the preset's, which may have changed since. They do not win over those
    that the command names, so a conflict is refused later. Nor does a default folder pass for the
    default run when an earlier command named other settings for it.
    """
    if not (run.path.fetch() / "run.json").is_file():
        return run
    stored = open_run(run.path)
    both = run.spaces, stored.spaces
    bounds = [list(zip(each.action_low, each.action_high, strict=True)) for each in both]
    if run.fingerprint != stored.fingerprint:  # the actions may be in another order
        bounds = list(map(sorted, bounds))
    # Before there were calibrated ensembles, no column was exogenous.
    if (
        run.fingerprint == stored.fingerprint
        and stored.settings.of("ensemble", EnsembleConfig).calibrated
    ):
        found = [{"exogenous columns": each.exogenous} for each in reversed(both)]
        require_same(run.path, differences(*found))
    alike = bounds[0] == bounds[1] and run.spaces.memory == stored.spaces.memory
    if alike and with_fingerprint(data, stored.spaces, stored.fingerprint):
        run = dataclasses.replace(
            run, spaces=stored.spaces, fingerprint=stored.fingerprint, reward=stored.reward
        )
    if (stored.preset, stored.agent_name) != (run.preset, run.agent_name):
        return run
    named = tuple(sorted({*run.named, *stored.named}))
    binding = run.named if own_folder else named
    kept = {
        name: value
        for name, value in fixed_settings(stored, stored).items()
        if name not in binding and not (name.endswith(".steps") and "steps" in binding)
    }
    return dataclasses.replace(run, settings=override(run.settings, kept), named=named)


def kept_settings(run: Run, data: Dataset, options: Options) -> list[str]:
    """Returns the stored settings of a resumed run that the preset would choose otherwise."""
    forms = (dataclasses.replace(options, update=each) for each in ("guarded", "paper"))
    presets = [flatten(each.settings_for(_facts(data))) for each in forms]
    own = flatten(run.settings).items()
    return [f"{k}={v}" for k, v in own if all(preset[k] != v for preset in presets)]
