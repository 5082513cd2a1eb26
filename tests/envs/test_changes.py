"""Changed plants, against what their equations say."""

import gymnasium
import numpy as np
import pytest

from itpo_jax import ItpoError
from itpo_jax.envs.changes import Change, Changed


class Echo(gymnasium.Env):
    action_space = gymnasium.spaces.Box(np.float32([0, -2]), np.float32([10, 2]))
    observation_space = action_space

    def reset(self, *, seed=None, options=None):
        return np.zeros(2), {}

    def step(self, action):
        return action, 0.0, False, False, {}


@pytest.mark.parametrize(
    ("text", "first", "second"),
    [
        ("weak:0:0.5", [7, 1], [4, -2]),
        ("dead:all", [5, 0], [5, 0]),
        ("reversed:1@1", [9, 1], [3, 2]),
        ("swapped:0:1", [7.5, 1.6], [0, -0.8]),
        ("offset:all:0.4", [10, 1.8], [5, -1.2]),
        ("clipped:1:0.25", [9, 0.5], [3, -0.5]),
        ("delay:1", [5, 0], [9, 1]),
    ],
)
def test_what_the_plant_receives_in_each_episode(text, first, second):
    env = Changed(Echo(), Change.parse(text))
    for _ in range(2):
        env.reset()
        got = [env.step(np.float32(action))[0] for action in ([9, 1], [3, -2])]
        np.testing.assert_allclose(got, [first, second], atol=1e-6)


def test_a_body_in_free_fall_feels_the_slope_from_its_step_and_not_after_a_reset():
    env = Changed(gymnasium.make("itpo/Hopper-v0"), Change.parse("slope:30@2"))
    for _ in range(2):
        speeds = [env.reset(seed=0)[0][5], *(env.step(np.zeros(3))[0][5] for _ in range(4))]
        np.testing.assert_allclose(np.diff(speeds) / 0.008, [0, 0, -4.905, -4.905], atol=0.6)


def test_a_slower_plant_moves_by_that_share():
    def move(env):
        env.reset(seed=0)
        before = env.unwrapped._state.x
        env.step(np.ones(2))
        return env.unwrapped._state.x - before

    usual = move(gymnasium.make("itpo/Reacher-v0"))
    slower = move(Changed(gymnasium.make("itpo/Reacher-v0"), Change.parse("slower:2")))
    np.testing.assert_allclose(slower, usual / 2, atol=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "wek:0:1",
        "weak:0",
        "dead:x",
        "mass:0",
        "mass:nan",
        "swapped:all:1",
        "dead:0@-1",
        "dead:2",
        "mass:2",
        "load:1",
    ],
)
def test_a_change_that_makes_no_sense_is_refused(text):
    with pytest.raises(ItpoError):
        Changed(Echo(), Change.parse(text))
