"""Generates AntMaze data by D4RL's recipe: a noisy walker follows waypoints."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from itpo_jax.data.generate.behaviour import Snapshot
from itpo_jax.envs.mazes import CELL, GOAL_RADIUS, MAZES, Maze, draw_goal, heading_observation
from itpo_jax.envs.tasks import Task

EPISODE = 1001  # rows; neither arriving nor falling over ends one
_ACTION_NOISE = 0.2
_MEAN_GOAL = 0.75  # the evaluation goal's mean offset from its cell's centre


class Step(NamedTuple):
    observations: np.ndarray
    actions: np.ndarray
    rewards: bool
    terminals: bool
    timeouts: bool


def distances(maze: Maze) -> np.ndarray:
    """Returns the distances between the free cells along the maze, in cells."""
    apart = scipy.spatial.distance.cdist(maze.free, maze.free)
    return np.asarray(scipy.sparse.csgraph.shortest_path(apart == CELL, unweighted=True))


def waypoint(
    cells: np.ndarray, left: np.ndarray, at: np.ndarray, goal: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """Returns the next cell on the way, or the goal if it is there. `left` counts cells to it."""
    here = np.square(cells - at).sum(1).argmin()
    if left[here] <= 1:
        return goal
    beside = np.flatnonzero(np.abs(cells - cells[here]).sum(1) == CELL)
    return np.asarray(cells[beside[left[beside].argmin()]] + shift)


def navigate(task: Task, walker: Snapshot, rng: np.random.Generator) -> Iterator[Step]:
    """Yields steps without end.

    `umaze` has one start and goal, `play` a few goals, and `diverse` any.
    """
    _, name, *kind = task.name.removesuffix("-v2").split("-")
    maze = MAZES[name]
    cells, apart, rewarded = maze.free, distances(maze), maze.centres("G")[0] + _MEAN_GOAL
    goals = cells if kind == ["diverse"] else maze.play_goals
    with task.make() as env:
        ant: Any = env.unwrapped
        while True:
            state, _ = ant.reset(seed=int(rng.integers(2**31)))
            if kind:
                state[:2] = rng.choice(cells) + rng.uniform(0, 1, 2)
                ant.set_state(state[: ant.model.nq], state[ant.model.nq :])
            cell = rng.choice(goals)
            goal = draw_goal(cell, rng)
            left = apart[np.square(cells - cell).sum(1).argmin()]
            for step in range(EPISODE):
                aim = waypoint(cells, left, state[:2], goal, rng.uniform(0, 1, 2))
                action = walker.mode(heading_observation(state, aim - state[:2]))
                action = (action + _ACTION_NOISE * rng.standard_normal(len(action))).clip(-1, 1)
                after = ant.step(action)[0]
                reached = bool(np.linalg.norm(after[:2] - rewarded) <= GOAL_RADIUS)
                yield Step(state, action, reached, reached, step == EPISODE - 1)
                state = after
