"""Datasets in the style of D4RL's, rolled out from behaviour snapshots of our own."""

from pathlib import Path

import numpy as np
from tqdm import tqdm

from itpo_jax.core.errors import require
from itpo_jax.core.files import atomic, cache_dir
from itpo_jax.data.behaviour import Snapshot, load_snapshots
from itpo_jax.envs.bodies import BODIES
from itpo_jax.envs.tasks import Task

VERSION = 1  # in the cache file's name; raise it when the snapshots or the recipe change
ROWS = 100_000
KINDS = ("random", "medium", "medium-replay")
SNAPSHOTS = Path(__file__).parent / "snapshots"
_KEYS = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")


def can_generate(name: str) -> bool:
    return any(name == f"{body}-{kind}-v2" for body in BODIES for kind in KINDS)


def generated_file(task: Task) -> Path:
    """The cached npz for this task, rolled out first if it is not there."""
    require(
        can_generate(task.name),
        f"There is no generated data for {task.name}. It exists for {', '.join(BODIES)}, each as "
        f"{', '.join(KINDS)}; for another task, make some with `python -m experiments.collect`.",
    )
    path = cache_dir() / "generated" / f"{task.name.removesuffix('-v2')}-{VERSION}.npz"
    if not path.exists():
        arrays = generate(task, ROWS)
        with atomic(path) as temporary:
            np.savez(temporary, allow_pickle=False, format=VERSION, **arrays)
    return path


def generate(task: Task, rows: int) -> dict[str, np.ndarray]:
    """`random`: uniform actions. `medium`: the last snapshot. `medium-replay`: each in turn."""
    snapshots = load_snapshots(SNAPSHOTS / f"{task.body}.npz")
    kind = task.name.removesuffix("-v2").split("-", 1)[1]
    choices: dict[str, list[Snapshot | None]] = {
        "random": [None],
        "medium": [snapshots[-1]],
        "medium-replay": [None, *snapshots],
    }
    behaviours = choices[kind]
    rng = np.random.default_rng(0)
    steps: list[tuple[object, ...]] = []
    with task.make() as env, tqdm(total=rows, desc="generating data", unit="row") as bar:
        while len(steps) < rows:
            behaviour = behaviours[len(steps) * len(behaviours) // rows]
            observation, _ = env.reset(seed=int(rng.integers(2**31)))
            while True:
                if behaviour is None:
                    action = rng.uniform(-1, 1, env.action_space.shape).astype(np.float32)
                else:
                    action = behaviour.sample(observation, rng)
                after, reward, fell, cut, _ = env.step(action)
                cut = not fell and (cut or len(steps) + 1 == rows)
                steps.append((observation, action, reward, after, fell, cut))
                observation = after
                if fell or cut:
                    break
            bar.update(len(steps) - bar.n)
    columns = zip(_KEYS, zip(*steps, strict=True), strict=True)
    return {key: np.array(column, np.float32) for key, column in columns}
