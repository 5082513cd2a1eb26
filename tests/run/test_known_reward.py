"""A reward function that JAX can trace is used as it is, with no code at loading."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import itpo_jax
from itpo_jax.commands import itpo_eval
from itpo_jax.control.defaults import control_settings
from itpo_jax.control.model import load_trained
from itpo_jax.planning.rollout import outcome
from itpo_jax.run import known_reward
from itpo_jax.run.record import open_run
from tests.conftest import TINY

pytestmark = [
    pytest.mark.usefixtures("no_learning"),
    pytest.mark.filterwarnings("ignore::itpo_jax.ItpoWarning"),
]


def peak(observations, actions):
    return jnp.log(observations[:, 0] + 1.5) - actions[:, 0] ** 2


@pytest.fixture(scope="module")
def run(pendulum_log, tmp_path_factory):
    data = itpo_jax.load_dataset(pendulum_log, env="Pendulum-v1", reward=peak)
    path = tmp_path_factory.mktemp("known") / "run"
    return open_run(itpo_jax.train(data, path, settings={"reward_scale": 3}, **TINY))


@pytest.mark.parametrize("settings", [{"update": "paper"}, {"penalty": 0, "ends": False}])
def test_both_updates_earn_its_value_and_follow_its_slope(run, settings):
    control = control_settings(run, settings)
    model = load_trained(run, control.choices).model(run, control)

    def reward(s, a):
        return model.reward(s, a) + outcome(model, s, a, jnp.zeros(3))[1]

    s, a = jnp.float32([[0.5, 0, 0], [-0.5, 1, 2]]), jnp.float32([[0.25], [-1]])  # torques of 2·a
    values, (by_s, by_a) = jax.jit(jax.vmap(jax.value_and_grad(reward, (0, 1))))(s, a)
    np.testing.assert_allclose(values, [3 * (np.log(2) - 0.25), -12], rtol=1e-5)
    np.testing.assert_allclose(by_s, [[1.5, 0, 0], [3, 0, 0]], rtol=1e-5)
    np.testing.assert_allclose(by_a, [[-6], [24]], rtol=1e-5)
    assert not run.has("reward")


def test_where_it_is_not_finite_it_gives_the_logs_lowest(run, pendulum_log):
    lowest = itpo_jax.load_dataset(pendulum_log, reward=peak).rewards.min()
    value, slope = jax.value_and_grad(run.known_reward)(jnp.float32([-9, 0, 0]), jnp.zeros(1))
    assert value == pytest.approx(3 * lowest)
    assert not slope.any()


def test_the_run_is_evaluated_and_exported_without_the_function(run, tmp_path):
    flags = ["--leash=1", "--episodes=2", "--max_episode_steps=3"]  # one on each device
    assert itpo_eval.main([f"--run_dir={run.path}", *flags]) == 0
    exported = itpo_jax.load_exported(itpo_jax.export(run.path, tmp_path / "c.npz", leash=1))
    own = itpo_jax.load_controller(run.path, leash=1)
    assert exported.act([1, 0, 0]) == pytest.approx(own.act([1, 0, 0]), abs=1e-6)
    assert own.info.action_shift > 0


@pytest.mark.parametrize(
    "function", [lambda o, a: np.cos(o[:, 0]), lambda o, a: o[:, 2] - o[:, 2].mean()]
)
def test_one_in_numpy_or_over_many_rows_is_learned_instead(pendulum_log, function):
    assert known_reward.traced(itpo_jax.load_dataset(pendulum_log, reward=function)) is None
