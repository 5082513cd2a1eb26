"""Generated AntMaze data: the route, and D4RL's quirks."""

import numpy as np
import pytest

from itpo_jax import load_dataset, make_env
from itpo_jax.data.generate import generated, navigation
from itpo_jax.envs.mazes import MAZES
from itpo_jax.envs.tasks import OWN_TASKS, known_task


def route(maze, start, goal):
    cells, goal = maze.free, np.array(goal, float)
    left = navigation.distances(maze)[cells.tolist().index(goal.tolist())]
    found = [start]
    while found[-1] != goal.tolist():
        found.append(navigation.waypoint(cells, left, np.array(found[-1]), goal, 0).tolist())
    return found


def test_waypoints_go_round_the_walls_by_the_shortest_way():
    around = [[0, 0], [4, 0], [8, 0], [8, 4], [8, 8], [4, 8], [0, 8]]
    assert route(MAZES["umaze"], [0, 0], [0, 8]) == around
    assert len(route(MAZES["medium"], [0, 0], [20, 20])) == 11
    assert len(route(MAZES["large"], [0, 0], [32, 24])) == 15
    assert [len(maze.play_goals) for maze in MAZES.values()] == [1, 3, 7]


def test_the_walker_is_paid_its_speed_along_the_heading():
    with make_env("itpo/AntHeading-v0") as env:
        first, _ = env.reset(seed=0)
        before = env.unwrapped.data.qpos[:2].copy()
        _, reward, *_ = env.step(np.ones(8, np.float32))
        assert reward == pytest.approx((env.unwrapped.data.qpos[:2] - before) @ first[-2:] / 0.1)
        headings = [env.step(np.zeros(8, np.float32))[0][-2:] for _ in range(99)]
    assert (headings[-2] == first[-2:]).all()
    assert not np.allclose(headings[-1], first[-2:])


def test_the_ant_walks_the_u_maze_and_goes_on_through_the_goal():
    rows = generated.generate(known_task("antmaze-umaze"), 3 * 1001)
    assert "next_observations" not in rows
    assert np.flatnonzero(rows["timeouts"]).tolist() == [1000, 2001, 3002]
    assert np.abs(rows["observations"][::1001, :2]).max() <= 0.1
    near = np.linalg.norm(rows["observations"][1:, :2] - [0.75, 8.75], axis=1) <= 0.5
    inside = rows["timeouts"][:-1] == 0
    assert (rows["rewards"][:-1] == near)[inside].all()
    assert (rows["rewards"] == rows["terminals"]).all()
    assert (near[1:] & near[:-1]).any()


@pytest.mark.parametrize("name", [name for name in OWN_TASKS if name.startswith("antmaze")])
def test_each_name_loads_in_whole_episodes(name, tmp_path, monkeypatch):
    monkeypatch.setenv("ITPO_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(generated, "ROWS", 200)
    monkeypatch.setattr(navigation, "EPISODE", 20)
    data = load_dataset("generated", env=name)
    assert (data.has_next.sum(), data.origin.source) == (190, "generated")  # no last row has one
    spread = np.ptp(data.observations[data.has_next][::19, :2], axis=0).max()
    assert (spread < 0.3) == (name == "antmaze-umaze-v2")
