import functools
import os
import threading

import chex
import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

from itpo_jax import Model, itpo
from itpo_jax.control import batch
from itpo_jax.control.bound import BoundPlanner
from itpo_jax.envs.spaces import Spaces
from itpo_jax.evaluation import episodes
from itpo_jax.evaluation.episodes import play
from itpo_jax.evaluation.results import Interval
from itpo_jax.evaluation.statistics import paired_gain

SPACES = Spaces((("", 1),), (0.0,), (200.0,))


class Uneven(gymnasium.Env):
    """Episode `seed` lasts 7 - seed steps, and each step pays the action plus the random start."""

    observation_space = gymnasium.spaces.Box(0, 1, (1,))
    action_space = gymnasium.spaces.Box(0, 200, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left, self.start = 7 - seed, self.np_random.random(1)
        return self.start, {}

    def step(self, action):
        self.left -= 1
        return self.start, action[0] + self.start[0], self.left == 0, False, {}


def planner(weight, eta=0.01):
    """Each step adds 0.01 to the weight, so 1 to the action: 101, 102, ..."""
    model = Model(
        policy=lambda w, s: w[None],
        dynamics=lambda s, a, z: s,
        reward=lambda s, a: a[0],
        value=lambda s, a: a[0],
    )
    return itpo(model, weight, optax.sgd(eta), H=0)


@pytest.mark.parametrize("parallel", [1, 4])
def test_exactly_the_asked_episodes_run_each_from_its_seed_with_fresh_weights(parallel):
    chex.clear_trace_counter()

    def traced_once(weight):
        made = planner(weight)
        return made._replace(step=chex.assert_max_traces(made.step, n=1))

    played = list(
        play([BoundPlanner(jnp.zeros(()), traced_once)], Uneven, SPACES, [range(5)], parallel)
    )
    assert sorted(episode.seed for _, episode, _ in played) == list(range(5))
    for _, episode, info in played:
        steps, start = 7 - episode.seed, Uneven().reset(seed=episode.seed)[0][0]
        assert episode.steps == steps
        assert episode.total_reward == pytest.approx(
            steps * (100 + start) + steps * (steps + 1) / 2
        )
        np.testing.assert_allclose(info.action_shift, 0.01 * np.arange(1, steps + 1), rtol=1e-5)


def test_three_step_sizes_by_three_episodes_are_one_trace():
    chex.clear_trace_counter()

    def with_step_size(eta):
        made = planner(jnp.zeros(()), eta)
        return made._replace(step=chex.assert_max_traces(made.step, n=1))

    etas = np.float32([0.01, 0.02, 0.04])
    several = [BoundPlanner(eta, with_step_size) for eta in etas]
    played = list(play(several, Uneven, SPACES, [range(3)] * 3, 3))
    assert len(played) == 9
    for who, episode, info in played:
        assert info.action_shift[-1] == pytest.approx(etas[who] * episode.steps, rel=1e-5)


def test_an_ended_episode_of_many_particles_computes_no_more():
    calls = []

    def counting(weight):
        def step(state, observation):
            jax.debug.callback(lambda _: calls.append(1), observation)
            return made.step(state, observation)

        return (made := planner(weight))._replace(step=step)

    heavy = BoundPlanner(jnp.zeros(()), counting, particles=10**6)
    played = list(play([heavy] * 2, Uneven, SPACES, [[0, 5, 6]] * 2, 3))
    jax.effects_barrier()
    assert len(calls) == 2 * (7 + 2 + 1)
    for _, episode, info in played:
        np.testing.assert_allclose(info.action_shift[-1], 0.01 * (7 - episode.seed), rtol=1e-5)


def test_the_gain_is_paired_and_one_episode_has_no_interval():
    base, adapted = [10, 50, 90, 30], [12, 51, 95, 32]
    gain, interval = (
        paired_gain(base, adapted),
        stats.ttest_rel(adapted, base).confidence_interval(),
    )
    assert (gain.mean, gain.low, gain.high) == pytest.approx((2.5, *interval))
    assert paired_gain([1], [3]) == Interval(mean=2, low=None, high=None)


@pytest.mark.parametrize("broken", [False, True])
def test_simulators_step_in_threads_without_a_fork_and_an_error_surfaces(monkeypatch, broken):
    for module in (episodes, batch):
        monkeypatch.setattr(module, "cores", lambda: 2)
    monkeypatch.setattr(os, "fork", None)
    meeting = threading.Barrier(2)

    class Meeting(gymnasium.Wrapper):
        def step(self, action):
            if self.env.left == 7:  # the first step of the two episodes of seed 0
                meeting.wait(60)
                if broken:
                    raise OSError("the simulator broke")
            return self.env.step(action)

    seeds, several = [0, 0, 1, 2, 3, 4, 5, 6, 3], [BoundPlanner(jnp.zeros(()), planner)]
    run = functools.partial(play, several, lambda: Meeting(Uneven()), SPACES, [seeds], 9)
    if broken:
        with pytest.raises(OSError, match="the simulator broke"):
            list(run())
        return
    played = list(run())
    assert sorted(episode.seed for _, episode, _ in played) == sorted(seeds)
    for _, episode, info in played:
        np.testing.assert_allclose(
            info.action_shift, 0.01 * np.arange(1, 8 - episode.seed), rtol=1e-5
        )
