"""OGBench's single-task sets, on a small file in its format that its own simulator makes."""

import json

import gymnasium
import numpy as np
import pytest

import itpo_jax
from itpo_jax.__main__ import main

pytest.importorskip("ogbench")
NAME = "ogbench/pointmaze-medium-navigate-singletask-task1-v0"
pytestmark = pytest.mark.filterwarnings("ignore:.*precision lowered")


@pytest.fixture
def log(tmp_path, monkeypatch):
    """Three trajectories of 21 rows, in which the point passes through the goal from the left."""
    rows = []
    with itpo_jax.make_env(NAME) as env:
        for seed in range(3):
            env.reset(seed=seed)
            goal = np.array(env.unwrapped.cur_goal_xy)
            env.unwrapped.set_xy(s := goal - [1.5, 0.01 * seed])
            for step in range(21):
                a = np.array([0.7, 0.1 * (-1) ** step])
                rows.append((s, a, step == 20, s))
                s = env.step(a)[0]
    names = ("observations", "actions", "terminals", "qpos")
    arrays = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    for part in ("", "-val"):
        np.savez(tmp_path / f"pointmaze-medium-navigate-v0{part}.npz", **arrays)
    monkeypatch.setenv("ITPO_OGBENCH_DIR", str(tmp_path))
    return arrays, goal


def test_rows_get_the_tasks_rewards_and_only_the_goal_is_terminal(log):
    arrays, goal = log
    data, kept = itpo_jax.load_dataset(NAME.removeprefix("ogbench/")), ~arrays["terminals"]
    solved = np.linalg.norm(arrays["qpos"][kept] - goal, axis=1) <= 1
    assert 0 < solved.sum() < 50
    np.testing.assert_array_equal(data.terminals, solved)
    np.testing.assert_array_equal(data.rewards, solved - 1.0)
    after = arrays["observations"][np.roll(kept, 1)]
    np.testing.assert_allclose(data.next_observations, after, atol=1e-5)
    assert (data.task.name, len(data.episode_returns), data.is_sparse()) == (NAME, 3, True)


@pytest.mark.parametrize("name", [NAME, "ogbench/cube-single-play-singletask-v0"])
def test_an_episode_follows_from_its_seed_and_leaves_numpys_generator_alone(name):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    with itpo_jax.make_env(name) as env:
        first, other, again = (env.reset(seed=seed)[0] for seed in (1, 2, 1))
    np.testing.assert_array_equal(first, again)
    assert (first != other).any()
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_what_cannot_be_loaded_says_why(tmp_path, monkeypatch):
    monkeypatch.setenv("ITPO_OGBENCH_DIR", str(tmp_path))
    for name, message in {
        NAME: "forbids downloads. Put OGBench's pointmaze-medium-navigate-v0.npz",
        "ogbench/antmaze-large-navigate-v0": "only single-task sets",
        "visual-cube-single-play-singletask-v0": "with state observations",
    }.items():
        with pytest.raises(itpo_jax.ItpoError, match=message):
            itpo_jax.load_dataset(name)


@pytest.mark.slow
def test_a_sweep_scores_successes(log, tmp_path, monkeypatch):
    """The first episode is carried to the goal."""
    step = gymnasium.wrappers.TimeLimit.step

    def lucky(env, action):
        if env.unwrapped.np_random_seed == 0:
            env.unwrapped.set_xy(env.unwrapped.cur_goal_xy)
        return step(env, action)

    monkeypatch.setattr(gymnasium.wrappers.TimeLimit, "step", lucky)
    grid = ["--preset=smoke", "--steps=4", "--episodes=2", "--max_episode_steps=5"]
    assert main(["sweep", f"--env={NAME}", *grid, f"--out={tmp_path}/out"]) == 0
    (result,) = tmp_path.glob("out/results/*/*")
    base = json.loads(result.read_text())["base"]
    assert (base["scores"], base["returns"]) == ([100, 0], [0, -5])
