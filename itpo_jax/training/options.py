"""What training is asked for, checked; and the run that follows from it."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from itpo_jax.agents import AGENTS
from itpo_jax.agents.own import OwnConfig, Policy
from itpo_jax.control.settings import require_agent
from itpo_jax.core.errors import require, require_choice
from itpo_jax.core.recipe import Log
from itpo_jax.core.settings import Changes, flatten, override, require_seed
from itpo_jax.core.types import Name
from itpo_jax.data import actors
from itpo_jax.data.dataset import Dataset
from itpo_jax.planning import PLANNERS
from itpo_jax.planning.value import ValueConfig
from itpo_jax.run import policies
from itpo_jax.run.editions import EDITION, kept_since
from itpo_jax.run.presets import settings_for
from itpo_jax.run.record import Run, default_path, open_run
from itpo_jax.run.settings import OWN, Settings
from itpo_jax.store import remote
from itpo_jax.training.actor_check import check_actor
from itpo_jax.training.matching import with_fingerprint
from itpo_jax.training.tracking import require_trackers
from itpo_jax.world import SAMPLERS
from itpo_jax.world.sampler import is_residual

DEFAULT_SAMPLERS = tuple(name for name, spec in SAMPLERS.items() if spec.by_default)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `train`. Making one refuses what is wrong with any data."""

    preset: str
    agent: str = "rebrac"
    samplers: Sequence[str] = DEFAULT_SAMPLERS
    planners: Sequence[str] = ()
    steps: int | None = None
    seed: int = 0
    settings: Changes | None = None
    policy: Policy | Name | None = None
    log: Sequence[str] = ()
    update: str = "guarded"

    def __post_init__(self) -> None:
        require_choice("agent", self.agent, AGENTS)
        require_choice("update", self.update, ("guarded", "paper"))
        require(
            self.policy is None or self.agent == "rebrac",
            f"A policy of your own takes the agent's place. Leave out --agent={self.agent}.",
        )
        require(
            isinstance(self.policy, Policy | str | os.PathLike | None),
            "policy must be an itpo_jax.Policy(apply, params), or the path of an actor's file.",
        )
        self.settings_for(Log())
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

    def settings_for(self, log: Log) -> Settings:
        return settings_for(
            self.preset,
            log,
            agent=self.agent_name,
            steps=self.steps,
            changes=self.settings,
            paper_only=self.paper_only,
        )


def new_run(data: Dataset, run_dir: Name | None, options: Options) -> Run:
    """The run that these options ask for. Nothing is written yet."""
    require(
        data.has_next.sum() >= 2,
        "The world model needs at least 2 rows with a known successor. Add 'next_observations'.",
    )
    log = Log(
        task=data.task.name,
        antmaze=data.task.body == "antmaze",
        rows=len(data),
        return_range=float(np.ptp(data.episode_returns)),
        sparse=data.is_sparse() and data.task.healthy_range() is None,
    )
    settings, policy, agent = options.settings_for(log), options.policy, options.agent_name
    require(
        log.sparse or not settings.of("value", ValueConfig).sparse,
        "value.sparse is for a log whose terminal rows have one reward, and all others a lower one "
        "of at most 0. This log's rewards are not so: leave it out.",
    )
    record, arrays = None, None
    if isinstance(policy, str | os.PathLike):
        arrays = actors.read_arrays(Path(policy))
        config = settings.of(OWN, OwnConfig)
        policy = policies.imported(arrays, data.spaces, config.activation, config.output)
        check_actor(arrays, config, data)
    if policy:
        record = policies.examine(policy, data, from_file=arrays is not None)
        require(
            not record.has_critic or (settings.reward_scale, settings.reward_shift) == (1, 0),
            "Your critic is in the data's own rewards. Leave out reward_scale and reward_shift.",
        )
    # Under the CPU presets its samplers are others, so such a run has a folder of its own.
    kind = options.preset + "-algorithm1" * (options.paper_only and options.preset != "paper")
    path = run_dir or default_path(data.task, data.origin, agent, kind, options.seed)
    asked = Run(
        path=remote.locate(path),
        task=data.task,
        spaces=data.spaces,
        origin=data.origin,
        fingerprint=data.fingerprint(),
        preset=options.preset,
        seed=options.seed,
        agent_name=agent,
        settings=settings,
        policy=record,
        given=arrays or policy,
        edition=EDITION,
    )
    return continuing(asked, data, options)


def continuing(run: Run, data: Dataset, options: Options) -> Run:
    """Returns the same run, with the preset and the columns as they were when it was begun."""
    if not (remote.pull(run.path) / "run.json").is_file():
        return run
    stored = open_run(run.path)
    both = run.spaces, stored.spaces
    bounds = [list(zip(each.action_low, each.action_high, strict=True)) for each in both]
    if run.fingerprint != stored.fingerprint:  # the actions may be in another order
        bounds = list(map(sorted, bounds))
    if bounds[0] == bounds[1] and with_fingerprint(data, stored.spaces, stored.fingerprint):
        run = dataclasses.replace(run, spaces=stored.spaces, fingerprint=stored.fingerprint)
    if stored.preset != run.preset:
        return run
    kept = kept_since(stored.edition, before := flatten(stored.settings))
    # A sampler keeps its form, whether the run was begun with --update=paper or without.
    for name in (name for name, spec in SAMPLERS.items() if spec.alone):
        if is_residual(stored.settings.stages[name]) != is_residual(run.settings.stages[name]):
            kept |= {f"{name}.{key}": before[f"{name}.{key}"] for key in SAMPLERS[name].alone}
    named = {
        *(options.settings or {}),
        *(k for k in kept if options.steps and k.endswith(".steps")),
    }
    settings = override(run.settings, {k: value for k, value in kept.items() if k not in named})
    return dataclasses.replace(run, settings=settings, edition=stored.edition)
