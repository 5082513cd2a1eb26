"""Maps a task's name to an environment and its reference scores."""

import contextlib
import dataclasses
import importlib.util
import io
import json
import re
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec

from itpo_jax.core.errors import ItpoError
from itpo_jax.envs import ogbench
from itpo_jax.envs.bodies import BODIES
from itpo_jax.envs.mazes import MAZES
from itpo_jax.envs.plant_table import REFERENCE_RETURNS

KINDS = ("random", "medium", "expert", "medium-expert", "medium-replay", "full-replay")
_MAZE_KINDS = (
    "umaze",
    "umaze-diverse",
    "medium-play",
    "medium-diverse",
    "large-play",
    "large-diverse",
)
_NEORL2 = {"DMSD": (30.60, 849.51), "SafetyHalfCheetah": (-283.0, 2507.0)}  # reference returns
_RECORDER = re.compile(r"Monitor|^Record|DataCollector|RolloutInfo|Logg(er|ing)")
ROBOTICS_HINT = (
    "For Gymnasium-Robotics' tasks, install itpo-jax with its `robotics` extra, which picks a "
    "MuJoCo that they work with."
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Task:
    """A task says where a policy is evaluated, in plain values that a run folder can store."""

    name: str
    env_id: str | None = None
    env_spec: str | None = None  # Gymnasium's JSON, from a Minari dataset; it wins over the id
    reference_returns: tuple[float, float] | None = None  # normalised scores 0 and 100
    body: str | None = None  # a key of BODIES, or "antmaze"; only in D4RL's physics

    def scores(
        self, returns: list[float], successes: Sequence[bool | None] = ()
    ) -> list[float] | None:
        """Returns normalised scores. OGBench's are 100 for a success."""
        if self.name.startswith(ogbench.PREFIX) and successes and None not in successes:
            return [100.0 * bool(each) for each in successes]
        if self.reference_returns is None:
            return None
        low, high = self.reference_returns
        return [100 * (value - low) / (high - low) for value in returns]

    def healthy_range(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Returns the box of observations outside which an episode fails, if that is known."""
        return BODIES[self.body].healthy_range() if self.body in BODIES else None

    def step_limit(self) -> int | None:
        """Returns the environment's step limit, if it has one and can be built."""
        if self.env_id is not None:
            with contextlib.suppress(ItpoError), self.make() as env:
                return env.spec.max_episode_steps if env.spec else None
        return None

    def make(self, **kwargs: Any) -> gymnasium.Env:
        if self.env_id is None:
            raise ItpoError(
                f"{self.name} names no environment. To evaluate, train with --env set to a "
                "Gymnasium id, or estimate with --imagined; "
                "to act in your own loop, use itpo_jax.load_controller."
            )
        try:
            if self.env_id.startswith(ogbench.PREFIX):
                return ogbench.make(self.env_id, **kwargs)
            if self.env_spec is not None:
                if "gymnasium_robotics" in json.loads(self.env_spec)["entry_point"]:
                    _import_robotics()
                return gymnasium.make(
                    _without_recorders(EnvSpec.from_json(self.env_spec)), **kwargs
                )
            if self.env_id not in gymnasium.registry:
                _import_robotics()
            return gymnasium.make(self.env_id, **kwargs)
        except ItpoError:
            raise
        except (ImportError, gymnasium.error.Error) as error:
            raise ItpoError(
                f"Cannot build the environment {self.env_id}: {error}. Install or import the "
                f"package that provides it. {ROBOTICS_HINT}"
            ) from error
        except Exception as error:  # an environment's own code can raise anything
            raise ItpoError(
                f"The environment {self.env_id} failed as it was built ({error!r}). Check that its "
                f"package fits the installed MuJoCo and Gymnasium. {ROBOTICS_HINT}"
            ) from error


def _without_recorders(spec: EnvSpec) -> EnvSpec:
    """Drops recording wrappers, which leave the task as it is and often cannot be rebuilt."""
    kept = (each for each in spec.additional_wrappers if not _RECORDER.search(each.name))
    return dataclasses.replace(spec, additional_wrappers=tuple(kept))


def _own_tasks() -> dict[str, Task]:
    tasks = {}
    for name, body in BODIES.items():
        for alias in (body.env_id, *(f"{name}-{kind}-v2" for kind in KINDS)):
            tasks[alias] = Task(
                name=alias, env_id=body.env_id, reference_returns=body.reference_returns, body=name
            )
    for name, maze in MAZES.items():
        kinds = (kind for kind in _MAZE_KINDS if kind.startswith(name))
        for alias in (maze.env_id, *(f"antmaze-{kind}-v2" for kind in kinds)):
            tasks[alias] = Task(
                name=alias, env_id=maze.env_id, reference_returns=(0.0, 1.0), body="antmaze"
            )
    for name, returns in REFERENCE_RETURNS.items():
        tasks[name] = Task(name=name, env_id=name, reference_returns=returns)
    for name, returns in _NEORL2.items():
        for alias in (env_id := f"itpo/{name}-v0", f"neorl2/{name}"):
            tasks[alias] = Task(name=alias, env_id=env_id, reference_returns=returns)
    return tasks


OWN_TASKS = _own_tasks()


def known_task(name: str) -> Task | None:
    """Returns the task of a D4RL name, with or without `-v2`, or of a Gymnasium id, or None."""
    if own := OWN_TASKS.get(name) or OWN_TASKS.get(f"{name}-v2"):
        return own
    if name not in gymnasium.registry and (single := ogbench.task_name(name)):
        return Task(name=single, env_id=single)
    if name not in gymnasium.registry and "/" not in name:
        _import_robotics()
    # Gymnasium reads "module:Name-v0" as: import the module, which registers the name.
    if name in gymnasium.registry or ":" in name:
        return Task(name=name, env_id=name)
    return None


def _import_robotics() -> None:
    """Registers Gymnasium-Robotics' tasks, where it is installed."""
    if importlib.util.find_spec("gymnasium_robotics"):
        with contextlib.redirect_stderr(io.StringIO()):  # it prints release notes on import
            importlib.import_module("gymnasium_robotics")
