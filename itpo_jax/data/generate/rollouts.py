"""Plays behaviour snapshots to make the rows of a log."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from itpo_jax.data.generate.behaviour import Snapshot
from itpo_jax.data.generate.navigation import navigate
from itpo_jax.envs.tasks import Task

Behaviour = Snapshot | None  # None acts uniformly at random


class _Step(NamedTuple):
    observations: np.ndarray
    actions: np.ndarray
    rewards: float
    next_observations: np.ndarray
    terminals: bool
    timeouts: bool


def roll_out(
    task: Task, behaviours: Sequence[Behaviour], rows: int, rng: np.random.Generator, label: str
) -> dict[str, np.ndarray]:
    """Each behaviour in turn plays an equal share of the rows. A maze has one: its walker."""
    steps: Iterator[Any] = _episodes(task, behaviours, rows, rng)
    if task.body == "antmaze":
        (walker,) = behaviours
        assert walker
        steps = navigate(task, walker, rng)
    arrays: dict[str, np.ndarray] = {}
    for row, step in enumerate(tqdm(itertools.islice(steps, rows), label, rows, unit="row")):
        for key, value in step._asdict().items():
            if not row:
                arrays[key] = np.zeros((rows, *np.shape(value)), np.float32)
            arrays[key][row] = value
    return arrays


def _episodes(
    task: Task, behaviours: Sequence[Behaviour], rows: int, rng: np.random.Generator
) -> Iterator[_Step]:
    ended = True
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
