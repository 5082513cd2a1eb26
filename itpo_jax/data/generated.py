"""Datasets in the style of D4RL's, rolled out from behaviour snapshots of our own."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from itpo_jax.core.errors import require
from itpo_jax.core.files import atomic, cache_dir
from itpo_jax.data.behaviour import Snapshot, load_snapshots
from itpo_jax.data.navigation import navigate
from itpo_jax.envs.bodies import BODIES
from itpo_jax.envs.tasks import OWN_TASKS, Task

VERSION = 1  # in the cache file's name; raise it when the snapshots or the recipe change
ROWS = 100_000
KINDS = ("random", "medium", "medium-replay")
SNAPSHOTS = Path(__file__).parent / "snapshots"


class _Step(NamedTuple):
    observations: np.ndarray
    actions: np.ndarray
    rewards: float
    next_observations: np.ndarray
    terminals: bool
    timeouts: bool


def can_generate(name: str) -> bool:
    maze = name in OWN_TASKS and name.startswith("antmaze")
    return maze or any(name == f"{body}-{kind}-v2" for body in BODIES for kind in KINDS)


def generated_file(task: Task) -> Path:
    """The cached npz for this task, rolled out first if it is not there."""
    require(
        can_generate(task.name),
        f"There is no generated data for {task.name}. It exists for {', '.join(BODIES)}, each as "
        f"{', '.join(KINDS)}, and for AntMaze's six names. For another task, make some with "
        "`python -m experiments.collect`.",
    )
    path = cache_dir() / "generated" / f"{task.name.removesuffix('-v2')}-{VERSION}.npz"
    if not path.exists():
        arrays = generate(task, ROWS)
        with atomic(path) as temporary:
            np.savez(temporary, allow_pickle=False, format=VERSION, **arrays)
    return path


def generate(task: Task, rows: int) -> dict[str, np.ndarray]:
    snapshots, rng = load_snapshots(SNAPSHOTS / f"{task.body}.npz"), np.random.default_rng(0)
    steps: Iterator[Any] = (
        navigate(task, snapshots[-1], rng)
        if task.body == "antmaze"
        else _run(task, snapshots, rows, rng)
    )
    arrays: dict[str, np.ndarray] = {}
    bar = tqdm(itertools.islice(steps, rows), "generating data", rows, unit="row")
    for row, step in enumerate(bar):
        for key, value in step._asdict().items():
            if not row:
                arrays[key] = np.zeros((rows, *np.shape(value)), np.float32)
            arrays[key][row] = value
    return arrays


def _run(
    task: Task, snapshots: list[Snapshot], rows: int, rng: np.random.Generator
) -> Iterator[_Step]:
    """`random`: uniform actions. `medium`: the last snapshot. `medium-replay`: each in turn."""
    kind = task.name.removesuffix("-v2").split("-", 1)[1]
    choices: dict[str, list[Snapshot | None]] = {
        "random": [None],
        "medium": [snapshots[-1]],
        "medium-replay": [None, *snapshots],
    }
    behaviours, ended = choices[kind], True
    with task.make() as env:
        for row in range(rows):
            if ended:
                behaviour = behaviours[row * len(behaviours) // rows]
                observation, _ = env.reset(seed=int(rng.integers(2**31)))
            if behaviour is None:
                action = rng.uniform(-1, 1, env.action_space.shape).astype(np.float32)
            else:
                action = behaviour.sample(observation, rng)
            after, reward, fell, cut, _ = env.step(action)
            cut = not fell and (cut or row + 1 == rows)
            yield _Step(observation, action, float(reward), after, fell, cut)
            observation, ended = after, fell or cut
