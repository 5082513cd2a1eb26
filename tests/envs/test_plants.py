"""The suite's plants against closed forms, Gymnasium's own tasks and NeoRL-2's real rows."""

import shutil

import gymnasium
import jax
import numpy as np
import pytest

import itpo_jax
from experiments.measurements import study
from itpo_jax.data.generate.plants import pid, play_many
from itpo_jax.envs.plant_table import REFERENCE_RETURNS, STEPS
from itpo_jax.envs.plants import DEVELOPMENT, PLANTS, REPORT
from itpo_jax.envs.tasks import known_task


def test_pendulum_moves_as_gymnasiums_does():
    env, plant = gymnasium.make("Pendulum-v1").unwrapped, PLANTS["itpo/Pendulum-v0"]
    env.reset(seed=0)
    for torque in np.random.default_rng(0).uniform(-2, 2, (20, 1)):
        x = plant.move(env.state, torque, 0)
        np.testing.assert_allclose(plant.sense(x, None), env.step(torque)[0], atol=1e-5)


def test_reacher_moves_and_pays_nearly_as_gymnasiums_does():
    env, plant = gymnasium.make("Reacher-v5").unwrapped, PLANTS["itpo/Reacher-v0"]
    target = env.reset(seed=0)[0][4:6]
    goal = np.array([target @ target / 0.04, np.arctan2(target[1], target[0])])
    for torque in np.random.default_rng(0).uniform(-0.5, 0.5, (10, 2)):
        x = plant.move(np.append(env.data.qpos[:2], env.data.qvel[:2]), torque, 0)
        observation, reward, *_ = env.step(torque)
        np.testing.assert_allclose(plant.sense(x, goal), observation, atol=0.01)
        assert plant.reward(x, torque, goal) == pytest.approx(reward, abs=1e-3)


def test_a_first_order_lag_follows_its_exponential_after_the_delay():
    plant, key = PLANTS["itpo/Column-v0"], jax.random.key(0)
    state, step = plant.reset(key)._replace(x=np.zeros(4, np.float32)), jax.jit(plant.step)
    for t in range(1, 12):
        state = step(state, np.float32([0.1, 0]), key)[0]
        rise = -np.expm1(-max(t - 3, 0) / np.array([16.7, 10.9]))
        np.testing.assert_allclose(state.x[::2], [1.28, 0.66] * rise, atol=1e-5)


def test_episodes_of_one_seed_meet_the_same_set_points_whatever_is_done():
    def set_points(seed, action):
        with itpo_jax.make_env("itpo/Reactor-v0") as env:
            env.reset(seed=seed)
            return np.array([env.step([action])[0][2] for _ in range(199)])

    first = set_points(1, 296)
    np.testing.assert_array_equal(first, set_points(1, 301))
    assert list(np.flatnonzero(np.diff(first))) == [48, 98, 148]
    assert first[0] != set_points(2, 296)[0]


def test_the_reference_returns_are_the_measured_ones_and_bracket_the_log():
    rows = study.read("best_known")
    assert {x["task"]: (x["random"], x["best"]) for x in rows} == REFERENCE_RETURNS
    assert {name: plant.steps for name, plant in PLANTS.items()} == STEPS
    assert all(x["random"] < x["log"] < x["best"] and x["pid"] < x["best"] for x in rows)
    assert len(REPORT) >= len(DEVELOPMENT)


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTS)
def test_a_plants_pid_still_earns_what_was_measured(name):
    (row,), plant = (x for x in study.read("best_known") if x["task"] == name), PLANTS[name]
    played = jax.jit(lambda: play_many(plant, pid(plant), 0, jax.random.key(9), 300))()
    returns = np.asarray(played.rewards, float).sum(1)
    assert returns.mean() == pytest.approx(row["pid"], abs=5 * returns.std() / 300**0.5)


@pytest.fixture
def neorl2(real_data, tmp_path, monkeypatch):
    monkeypatch.setenv("ITPO_NEORL2_DIR", str(tmp_path))
    for name in ("DMSD", "SafetyHalfCheetah"):
        source = real_data / "neorl2" / f"{name}-high-100000-train.npz"
        shutil.copy(source, tmp_path / f"{name}-train.npz")
    return tmp_path


def test_dmsd_reproduces_its_real_rows_and_their_published_score(neorl2):
    data, env = itpo_jax.load_dataset("neorl2/DMSD"), itpo_jax.make_env("neorl2/DMSD").unwrapped
    assert (data.origin.source, len(data), data.spaces.exogenous) == ("neorl2", 100_000, (4, 5))
    assert data.task.scores([data.episode_returns.mean()]) == pytest.approx([56.6], abs=0.1)
    for row in range(0, 4000, 40):  # none of these moves a target
        env.reset()
        env.state = data.observations[row].astype(float)
        observation, reward, *_ = env.step(data.actions[row])
        np.testing.assert_allclose(observation, data.next_observations[row], atol=1e-6)
        assert reward == pytest.approx(data.rewards[row], abs=1e-4)


def test_safety_half_cheetah_reproduces_its_real_rows_and_punishes_speed(neorl2):
    data = itpo_jax.load_dataset("neorl2/SafetyHalfCheetah")
    assert data.task.scores([data.episode_returns.mean()]) == pytest.approx([73.6], abs=0.1)
    env, misses = data.task.make(), []
    env.reset()
    for row in range(0, 2000, 40):
        env.unwrapped.set_state(*np.split(data.observations[row].astype(float), 2))
        observation, reward, *_ = env.step(data.actions[row])
        misses.append(abs(observation - data.next_observations[row]).max())
        assert reward == pytest.approx(data.rewards[row], abs=0.05)
    assert np.median(misses) < 1e-3
    env.unwrapped.set_state(np.eye(9)[1], 3.5 * np.eye(9)[0])  # in the air
    assert env.step(np.zeros(6))[1:3] == (-100, False)


def test_a_changed_or_missing_neorl2_file_is_refused_with_the_remedy(tmp_path, monkeypatch):
    monkeypatch.setenv("ITPO_NEORL2_DIR", str(tmp_path))
    with pytest.raises(itpo_jax.ItpoError, match=r"(?s)ITPO_OFFLINE.*DMSD/DMSD-train\.npz at"):
        itpo_jax.load_dataset("neorl2/DMSD")
    (tmp_path / "DMSD-train.npz").write_bytes(b"other")
    with pytest.raises(itpo_jax.ItpoError, match="another checksum"):
        itpo_jax.load_dataset("neorl2/DMSD")
    assert known_task("neorl2/DMSD").scores([30.6, 849.51]) == pytest.approx([0, 100])
