"""Defines a run folder, with what it was trained on and with which settings."""

import dataclasses
import functools
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from itpo_jax.agents import AGENTS, own
from itpo_jax.agents.parts import Agent, holding
from itpo_jax.core import archives
from itpo_jax.core.errors import ItpoError, require
from itpo_jax.core.goals import Goals
from itpo_jax.core.objective import Objective
from itpo_jax.core.programs import once
from itpo_jax.core.settings import Scalar, flatten, override
from itpo_jax.core.types import Array, Name
from itpo_jax.data import actors
from itpo_jax.data.dataset import Origin
from itpo_jax.envs.spaces import Spaces
from itpo_jax.envs.tasks import Task
from itpo_jax.run import known_reward, objectives, pid, policies
from itpo_jax.run.settings import OWN, RECIPES, Settings, concerns, optional_stages
from itpo_jax.run.summary import Summary
from itpo_jax.store import checkpoints
from itpo_jax.store.files import Record, replacing
from itpo_jax.store.folders import ROOT, differences, require_same
from itpo_jax.store.location import Location
from itpo_jax.store.versions import versions


@dataclasses.dataclass(frozen=True, kw_only=True)
class Lineage:
    """This says where a refined run came from. Its base policy is still the first run's."""

    parent: str  # the name of its folder
    parent_fingerprint: str
    first: Origin  # the log that the first run was trained on
    first_fingerprint: str
    real_episodes: int  # since the first run, as are the steps
    real_steps: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Identity:
    task: Task
    spaces: Spaces
    origin: Origin
    fingerprint: str  # of the rows trained on
    preset: str
    seed: int
    agent_name: str
    policy: policies.PolicyRecord | None = None  # of a user's own, for the agent `own`
    learns_ends: bool  # it has a survival stage: its data has terminal rows, and its task no rule
    named: tuple[str, ...] = ()  # the settings that a command gave, in place of the preset's
    lineage: Lineage | None = None
    reward: bytes | None = None  # the user's function as a program, if JAX could trace it
    objective: objectives.ObjectiveRecord | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class RunRecord(_Identity, Record):
    """This is run.json.

    It holds no path, so the folder can be moved. Its version is the folder's.
    """

    KIND: ClassVar[str] = "run"

    settings: dict[str, Scalar]
    versions: dict[str, str]


def _identity(source: _Identity) -> dict[str, Any]:
    return {field.name: getattr(source, field.name) for field in dataclasses.fields(_Identity)}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Run(_Identity):
    path: Location
    settings: Settings
    unset: frozenset[str] = frozenset()  # stages whose settings are still open
    given: own.Policy | dict[str, np.ndarray] | None = None  # a user's policy, or its file's arrays
    code: Objective | None = None  # of the objective

    @functools.cached_property
    def agent(self) -> Agent[Any]:
        spaces, discount = self.spaces, self.settings.discount
        if self.policy is None:
            config = self.settings.stages[self.agent_name]
            agent = once(AGENTS[self.agent_name].build, config, spaces.action_size, discount)
            return once(holding, agent, tuple(dict(spaces.fixed_actions)))
        policy, config = (
            policies.on_states(self.own_policy, spaces),
            self.settings.of(OWN, own.OwnConfig),
        )
        low, high = jnp.array(spaces.action_low), jnp.array(spaces.action_high)
        agent = own.agent(config, policy, low, high, discount)
        return holding(agent, tuple(dict(spaces.fixed_actions)))

    @functools.cached_property
    def own_policy(self) -> own.Policy:
        """Returns the user's policy, for a run that has one."""
        assert self.policy
        policy, config = self.given, self.settings.of(OWN, own.OwnConfig)
        if self.policy.loops:
            return pid.as_policy(self.policy.loops)
        if policy is None:
            require(
                self.policy.imported,
                f"The run {self.path} is for a policy given in Python, and stores no code. "
                "Pass it again: itpo_jax.load_controller(run_dir, policy=policy).",
            )
            policy = actors.read_arrays(self.path / "policy.npz")
        if isinstance(policy, dict):
            policy = policies.imported(policy, self.spaces, config.activation, config.output)
        with jax.ensure_compile_time_eval():
            policies.require_same_policy(self.policy, policy)
        return policy

    @functools.cached_property
    def remember(self) -> Callable[[Array, Array], Array] | None:
        """Returns the function from a state and an action to the policy's next state, if any."""
        return policies.remembering(self.own_policy, self.spaces) if self.spaces.memory else None

    def next_state(self, s: Array, a: Array, drawn: Array) -> Array:
        """Returns the whole state after an action, from the predicted columns of `drawn`."""
        structure = self.spaces.structure
        after = structure.complete(s, a, drawn)
        return structure.with_memory(after, self.remember(s, a)) if self.remember else after

    @functools.cached_property
    def wanted(self) -> objectives.InUnits:
        """Returns the objective in the networks' units, for a run that has one."""
        if self.objective is None or self.code is None:
            raise ItpoError(
                f"The run {self.path} is for an objective, and stores no code. Pass it again: "
                "objective=objective in Python, or --objective=FILE.py to a command."
            )
        return objectives.InUnits(self.code, self.spaces, self.goals)

    @property
    def has_own_reward(self) -> bool:
        """Returns whether an objective takes the place of the logged reward."""
        return bool(self.objective and self.objective.has_reward)

    @property
    def goals(self) -> Goals:
        return self.objective.goals if self.objective else Goals()

    def scores(
        self, returns: list[float], successes: Sequence[bool | None] = ()
    ) -> list[float] | None:
        """Returns normalised scores, which only the task's own reward has."""
        return None if self.has_own_reward else self.task.scores(returns, successes)

    def known_reward(self, s: Array, a: Array) -> Array:
        """Returns the scaled reward by the user's function, for a run that has one."""
        assert self.reward
        reward = known_reward.reward_of(self.reward)(s[..., : self.spaces.structure.present], a)
        return self.settings.reward_scale * reward + self.settings.reward_shift

    @property
    def acts_by(self) -> str | None:
        """Returns the agent's one planner, if it has one. The run then has no other stage."""
        return None if self.policy else AGENTS[self.agent_name].acts_by

    def require_adaptable(self) -> None:
        require(
            not self.acts_by,
            f"The run {self.path} has no world model, since {self.agent_name} is never adapted.",
        )

    @property
    def has_critic(self) -> bool:
        return not self.policy or self.policy.has_critic or self.has(OWN)

    def steps(self, stage: str) -> int:
        return self.settings.stages[stage].steps

    def has(self, stage: str) -> bool:
        """Returns whether the stage's last checkpoint is there."""
        return checkpoints.latest_step(self.path / stage / "checkpoints") == self.steps(stage)

    def digests(self, stages: Iterable[str]) -> dict[str, str]:
        """Returns the digests of the weights of those of these stages that are trained."""
        return {
            name: checkpoints.digest(self.path / name / "checkpoints", self.steps(name))
            for name in stages
            if self.has(name)
        }

    @property
    def program(self) -> Hashable:
        """Returns a key that is equal for runs whose compiled programs are the same."""
        settings = tuple(flatten(self.settings).items())
        wanted = self.objective, self.code and (self.code.reward, self.code.limits)
        return self.agent, self.spaces, self.task.body, self.reward, wanted, settings

    def require_intact(self, stages: Iterable[str]) -> None:
        """Refuses stages whose weights are not those that the safety check was made on."""
        recorded = {
            k: v for x in self.summary().trust.values() for k, v in (x.rests_on or {}).items()
        }
        for name in recorded.keys() & stages:
            folder = self.path / name
            require(
                self.digests([name]).get(name) == recorded[name],
                f"The run is damaged: the weights in {folder} are missing, or are not those that "
                f"were trained. Restore them from a copy, or delete {folder} and repeat the "
                "training command.",
            )

    def summary(self) -> Summary:
        require(
            (self.path / "summary.json").exists(),
            f"The run {self.path} has not finished training. Repeat its command to resume.",
        )
        return Summary.read(self.path / "summary.json")

    def record(self) -> RunRecord:
        settings = {
            k: v for k, v in fixed_settings(self, self).items() if concerns(k, self.agent_name)
        }
        return RunRecord(**_identity(self), settings=settings, versions=versions())


def fixed_settings(run: Run, like: Run) -> dict[str, Scalar]:
    """Returns the run's settings, less those of the stages that are still open in `like`."""
    flat = flatten(run.settings)
    return {name: x for name, x in flat.items() if name.partition(".")[0] not in like.unset}


def default_path(task: Task, origin: Origin, agent: str, preset: str, seed: int) -> Path:
    words = [task.name.removesuffix("-v2") if task.body else task.name]
    if origin.source == "generated":
        words.append(origin.asked_as)
    elif origin.name != task.name:
        words.append(Path(origin.name).stem)
    if agent != "rebrac":
        words.append(agent)
    return ROOT / re.sub(r"[^\w.-]+", "-", "-".join([*words, preset, f"seed{seed}"]))


def mismatch(stored: Run, asked: Run) -> list[str]:
    """Returns the reasons why one run cannot be resumed as the other."""

    def identity(each: Run) -> dict[str, object]:
        return {
            "task": each.task.name,
            "data": each.fingerprint,
            "action bounds": (each.spaces.action_low, each.spaces.action_high),
            "seed": each.seed,
            "agent": each.agent_name,
            "policy": each.policy
            and (each.policy.digest, each.policy.has_critic, each.policy.loops),
            "objective": each.objective is not None,
            **fixed_settings(each, stored),
        }

    return differences(identity(stored), identity(asked))


def start_or_resume(run: Run) -> None:
    if not (run.path / "run.json").exists():
        run.record().write(run.path / "run.json")
    stored = open_run(run.path)
    require_same(run.path, mismatch(stored, run))
    if stored.objective and run.code:
        objectives.require_same_objective(stored.objective, run.code, run.spaces)
    record, now = RunRecord.read(run.path / "run.json"), run.record()
    record_now = dataclasses.replace(
        record,
        settings=record.settings | now.settings,
        learns_ends=now.learns_ends,
        named=now.named,
    )
    if record_now != record:
        record_now.write(run.path / "run.json")
    if isinstance(run.given, dict) and not (run.path / "policy.npz").exists():
        with replacing(run.path / "policy.npz") as file:
            archives.write(file, run.given)
    elif isinstance(run.given, own.Policy) and stored.policy:
        policies.require_same_policy(stored.policy, run.given)


def open_run(
    name: Name, policy: own.Policy | pid.PID | None = None, objective: Objective | None = None
) -> Run:
    path = Location.of(name).fetch()
    require(
        (path / "run.json").is_file(),
        f"There is no run at {name}. Check --run_dir, or train one: itpo train.",
    )
    stored = RunRecord.read(path / "run.json")
    require(
        policy is None or stored.policy is not None,
        f"The run {name} has an agent of its own. Leave out `policy`, or train a run with it.",
    )
    require(
        objective is None or stored.objective is not None,
        f"The run {name} was trained for the logged reward, with no objective. Make a run for "
        "yours with itpo_jax.retarget or itpo retarget.",
    )
    if stored.policy and (stored.policy.loops or isinstance(policy, pid.PID)):
        given = policy.loops(stored.spaces) if isinstance(policy, pid.PID) else policy
        require(
            given is None or given == stored.policy.loops,
            f"This is not the policy that the run {name} was trained for. A PID is stored in its "
            "run, and need not be passed again.",
        )
    if isinstance(policy, pid.PID):
        policy = None
    if stored.objective and objective is not None:
        objectives.require_same_objective(stored.objective, objective, stored.spaces)
    require(
        stored.agent_name in RECIPES,
        f"The run {name} has the agent {stored.agent_name!r}, which is none of ours. Install the "
        "package that adds it.",
    )
    # It may hold the settings of a sampler or a planner whose package is no longer there.
    absent = {key.partition(".")[0] for key in stored.settings if "." in key} - RECIPES.keys()
    known = {k: v for k, v in stored.settings.items() if k.partition(".")[0] not in absent}
    settings = override(Settings(), known)
    # A stage's settings are open if the run stores none, or if it is optional and never began.
    unset = frozenset(name for name in settings.stages if f"{name}.steps" not in stored.settings)
    unset |= {name for name in optional_stages() if not (path / name).exists()}
    return Run(
        **_identity(stored), path=path, settings=settings, unset=unset, given=policy, code=objective
    )


def newest_finished() -> Path:
    """Returns the newest finished run, by the date of the summary that training writes last."""
    summaries = sorted(ROOT.glob("*/summary.json"), key=lambda path: path.stat().st_mtime)
    require(
        bool(summaries),
        f"There is no finished run under {ROOT}/. Train one (itpo train), "
        "or name its folder with --run_dir.",
    )
    return summaries[-1].parent
