"""A run folder: what it was trained on, with which settings, and its trained parts."""

import contextlib
import dataclasses
import functools
import importlib.metadata
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np

from itpo_jax import remote
from itpo_jax.agents import own
from itpo_jax.agents.parts import Agent, AgentWeights
from itpo_jax.data import actors
from itpo_jax.data.dataset import Origin
from itpo_jax.envs.spaces import Spaces
from itpo_jax.envs.tasks import Task
from itpo_jax.errors import ItpoError, require, require_choice
from itpo_jax.runs import checkpoints, policies
from itpo_jax.runs.presets import AGENTS, Settings, concerns
from itpo_jax.settings import flatten, override
from itpo_jax.storage import read_json, replacing, write_json
from itpo_jax.types import Batch, Learner
from itpo_jax.world import diffusion, meanflow, reward, survival

FORMAT = 1  # of the whole folder, checkpoints included
ROOT = Path("runs")
SAMPLERS = ("diffusion", "meanflow")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Run:
    path: Path
    task: Task
    spaces: Spaces
    origin: Origin
    fingerprint: str  # of the rows trained on
    preset: str
    seed: int
    agent_name: str
    settings: Settings
    policy: policies.PolicyRecord | None = None  # of a user's own, for the agent `own`
    given: own.Policy | dict[str, np.ndarray] | None = None  # that policy, or its file's arrays

    @functools.cached_property
    def agent(self) -> Agent[Any]:
        config, spaces = getattr(self.settings, self.agent_name), self.spaces
        if self.policy is None:
            return AGENTS[self.agent_name](config, spaces.action_size, self.settings.discount)
        policy = self.given
        if policy is None:
            require(
                self.policy.imported,
                f"The run {self.path} is for a policy given in Python, and stores no code. "
                "Pass it again: itpo_jax.load_controller(run_dir, policy=policy).",
            )
            policy = actors.read_arrays(self.path / "policy.npz")
        if isinstance(policy, dict):
            policy = policies.imported(policy, spaces, config.activation)
        policies.require_same_policy(self.policy, policy)
        low, high = (jax.numpy.array(each) for each in (spaces.action_low, spaces.action_high))
        return own.agent(config, policy, low, high, self.settings.discount)

    @property
    def trains_agent(self) -> bool:
        return not (self.policy and self.policy.has_critic)

    def agent_weights(self) -> AgentWeights:
        return self.agent.weights(self.load(self.agent_name) if self.trains_agent else None)

    def learner(self, stage: str) -> Learner[Any]:
        settings, size = self.settings, self.spaces.observation_size
        return {
            self.agent_name: self.agent.learner,
            "reward": reward.learner(settings.reward),
            "survival": survival.learner(settings.survival),
            "diffusion": diffusion.learner(settings.diffusion, size),
            "meanflow": meanflow.learner(settings.meanflow, size),
        }[stage]

    def steps(self, stage: str) -> int:
        return int(getattr(self.settings, stage).steps)

    def has(self, stage: str) -> bool:
        return checkpoints.latest_step(self.path / stage / "checkpoints") == self.steps(stage)

    def load(self, stage: str) -> Any:
        """The final training state of a stage."""
        require(
            self.has(stage),
            f"The run {self.path} has not finished training its {stage}. "
            "Repeat its training command to resume.",
        )
        s = np.zeros((1, self.spaces.observation_size), np.float32)
        a = np.zeros((1, self.spaces.action_size), np.float32)
        rows = Batch(s, a, s[:, 0], s, a, s[:, 0])  # type: ignore[arg-type]
        like = jax.eval_shape(self.learner(stage).init, jax.random.key(0), rows)
        return checkpoints.restore(self.path / stage / "checkpoints", self.steps(stage), like)

    def summary(self) -> dict[str, Any]:
        """Each stage's last metrics, and the verdict on each sampler."""
        require(
            (self.path / "summary.json").exists(),
            f"The run {self.path} has not finished training. Repeat its command to resume.",
        )
        return read_json(self.path / "summary.json", version=FORMAT)

    def record(self) -> dict[str, Any]:
        """What identifies the run, as JSON. It holds no path, so the folder can be moved."""
        fields = dataclasses.asdict(dataclasses.replace(self, given=None))
        del fields["path"], fields["given"]
        settings = flatten(self.settings).items()
        return fields | {"settings": {k: v for k, v in settings if concerns(k, self.agent_name)}}


def versions() -> dict[str, str]:
    packages = ("itpo-jax", "jax", "flax", "optax", "mujoco", "gymnasium", "minari", "numpy")
    found = {"python": platform.python_version()}
    for name in packages:
        try:
            found[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found


def default_path(task: Task, origin: Origin, agent: str, preset: str, seed: int) -> Path:
    words = [task.name.removesuffix("-v2") if task.body else task.name]
    if origin.source == "generated":
        words.append("generated")
    elif origin.name != task.name:
        words.append(Path(origin.name).stem)
    if agent != "rebrac":
        words.append(agent)
    return ROOT / re.sub(r"[^\w.-]+", "-", "-".join([*words, preset, f"seed{seed}"]))


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    path.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(path / ".lock", timeout=0):
            yield
    except filelock.Timeout as error:
        raise ItpoError(
            f"Another process is working in {path}. Wait for it, or choose another --run_dir."
        ) from error


def claim(path: Path, marker: str) -> bool:
    """Whether the folder is new. One that is in use for something else is refused."""
    if (path / marker).exists():
        return False
    require(
        all(entry.name.startswith(".") for entry in path.glob("*")),
        f"{path} holds other files. Choose another --run_dir.",
    )
    return True


def require_same(path: Path, stored: dict[str, Any], asked: dict[str, Any]) -> None:
    differences = [
        f"{k} is {stored[k]} there, {asked[k]} here" for k in asked if stored[k] != asked[k]
    ]
    require(
        not differences,
        f"{path} holds a different run: {'; '.join(differences[:8])}. "
        "Choose another --run_dir, or repeat the settings to resume.",
    )


def start_or_resume(run: Run) -> None:
    def identity(each: Run) -> dict[str, Any]:
        return {
            "task": each.task.name,
            "data": each.fingerprint,
            "action bounds": (each.spaces.action_low, each.spaces.action_high),
            "seed": each.seed,
            "agent": each.agent_name,
            "policy": each.policy and (each.policy.digest, each.policy.has_critic),
            **flatten(each.settings),
        }

    if claim(run.path, "run.json"):
        write_json(
            run.path / "run.json", {"format": FORMAT, **run.record(), "versions": versions()}
        )
    stored = open_run(run.path)
    require_same(run.path, identity(stored), identity(run))
    if isinstance(run.given, dict):
        with replacing(run.path / "policy.npz") as file:
            np.savez(file, allow_pickle=False, **run.given)
    elif run.given and stored.policy:
        policies.require_same_policy(stored.policy, run.given)


def open_run(name: str | os.PathLike[str], policy: own.Policy | None = None) -> Run:
    path = remote.pull(remote.locate(name))
    require(
        (path / "run.json").is_file(),
        f"There is no run at {name}. Check --run_dir, or train one: python -m experiments.train.",
    )
    stored = read_json(path / "run.json", version=FORMAT)
    record = stored.get("policy")
    require(
        policy is None or bool(record),
        f"The run {name} has an agent of its own. Leave out `policy`, or train a run with it.",
    )
    try:
        require_choice("The run's agent", stored["agent_name"], [*AGENTS, "own"])
        return Run(
            policy=record and policies.PolicyRecord(**_tuples(record)),
            given=policy,
            path=path,
            task=Task(**_tuples(stored["task"])),
            spaces=Spaces(**_tuples(stored["spaces"])),
            origin=Origin(**stored["origin"]),
            settings=override(Settings(), stored["settings"]),
            **{name: stored[name] for name in ("fingerprint", "preset", "seed", "agent_name")},
        )
    except (KeyError, TypeError) as error:
        raise ItpoError(
            f"{path / 'run.json'} is damaged ({error}). Restore it from a copy."
        ) from error


def _tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def newest_finished() -> Path:
    """Training writes its summary last, so that file marks and dates a finished run."""
    summaries = sorted(ROOT.glob("*/summary.json"), key=lambda path: path.stat().st_mtime)
    require(
        bool(summaries),
        f"There is no finished run under {ROOT}/. Train one (python -m experiments.train), "
        "or name its folder with --run_dir.",
    )
    return summaries[-1].parent
