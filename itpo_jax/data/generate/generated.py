"""Rolls out datasets in the style of D4RL's from behaviour snapshots of our own."""

from pathlib import Path

import numpy as np

from itpo_jax.core import archives, migrate
from itpo_jax.core.errors import require
from itpo_jax.core.files import atomic, cache_dir
from itpo_jax.data.generate.behaviour import load_snapshots
from itpo_jax.data.generate.plants import plant_log
from itpo_jax.data.generate.rollouts import Behaviour, roll_out
from itpo_jax.envs.bodies import BODIES
from itpo_jax.envs.plants import PLANTS
from itpo_jax.envs.tasks import OWN_TASKS, Task

VERSION = migrate.FORMATS["generated data"].version
ROWS = 100_000
KINDS = ("random", "medium", "medium-replay")
SNAPSHOTS = Path(__file__).parent / "snapshots"


def kind_of(task: Task) -> str:
    """Returns a kind such as `medium-replay` or `umaze`, or "" for a task that has no D4RL name."""
    named = task.name in OWN_TASKS and task.name.startswith(f"{task.body}-")
    return task.name.removesuffix("-v2").partition("-")[2] if named else ""


def can_generate(task: Task) -> bool:
    if task.name in PLANTS:
        return True
    return bool(kind_of(task)) and (task.body == "antmaze" or kind_of(task) in KINDS)


def generated_file(task: Task) -> Path:
    """Returns the cached npz for this task, rolled out first if it is not there."""
    require(
        can_generate(task),
        f"There is no generated data for {task.name}. It exists for {', '.join(BODIES)}, each as "
        f"{', '.join(KINDS)}, for AntMaze's six names, and for our plants. "
        "--dataset=generated-full has D4RL's other locomotion names. "
        "For another task, make some with `itpo collect`.",
    )
    name = task.name.removesuffix("-v2").replace("/", "-")
    path = cache_dir() / "generated" / f"{name}-{VERSION}.npz"
    if not path.exists():
        plant = PLANTS.get(task.name)
        store(path, plant_log(plant) if plant else generate(task, ROWS))
    return path


def store(path: Path, arrays: dict[str, np.ndarray]) -> None:
    with atomic(path) as temporary:
        archives.write(temporary, arrays, "generated data")


def generate(task: Task, rows: int) -> dict[str, np.ndarray]:
    snapshots = load_snapshots(SNAPSHOTS / f"{task.body}.npz")
    kinds: dict[str, list[Behaviour]] = {"random": [None], "medium-replay": [None, *snapshots]}
    behaviours = kinds.get(kind_of(task), [snapshots[-1]])
    return roll_out(task, behaviours, rows, np.random.default_rng(0), "generating data")
