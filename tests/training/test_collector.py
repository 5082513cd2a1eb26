"""The online collector."""

import os
import signal

import jax
import numpy as np
import pytest

from itpo_jax.core.interrupts import Interrupted
from itpo_jax.data.generate.behaviour import load_snapshots
from itpo_jax.envs.spaces import Spaces
from itpo_jax.envs.tasks import known_task
from itpo_jax.training.collect.collector import CollectConfig, collect
from itpo_jax.training.collect.replay import Replay

TRAINS_FOR_LONG = True


def test_lookahead_sums_rewards_within_an_episode():
    replay = Replay.empty(6, 1, 1)
    replay.rewards[:] = [1, 2, 4, 8, 16, 32]
    replay.next_observations[:, 0] = np.arange(1, 7)
    replay.ends[3] = replay.terminals[3] = True
    batch = replay.lookahead(np.array([0, 2, 4]), size=6, steps=3, discount=0.5)
    assert batch.rewards.tolist() == [3, 8, 32]
    assert batch.continues.tolist() == [0.25, 0, 0.5]
    assert batch.next_observations[:, 0].tolist() == [3, 4, 6]


@pytest.mark.slow
def test_sac_learns_to_swing_up_a_pendulum(tmp_path):
    config = CollectConfig(steps=9000, random_steps=600, target_return=-500)
    replay, _ = collect(known_task("Pendulum-v1"), config, tmp_path)
    returns = [episode.rewards.sum() for episode in replay.episodes()]
    assert np.mean(returns[:3]) < -900
    assert np.mean(returns[-10:]) >= -500
    assert len(load_snapshots(tmp_path / "snapshots.npz")) >= 2


def test_an_interrupted_collection_resumes_exactly(tmp_path, monkeypatch):
    task, config = known_task("Pendulum-v1"), CollectConfig(steps=500, random_steps=150)
    straight, _ = collect(task, config, tmp_path / "straight")
    with monkeypatch.context() as patch:
        calls, from_unit = iter(range(10**6)), Spaces.from_unit

        def interrupting(spaces, action):
            if next(calls) == 120:
                os.kill(os.getpid(), signal.SIGINT)
            return from_unit(spaces, action)

        patch.setattr(Spaces, "from_unit", interrupting)
        with pytest.raises(Interrupted):
            collect(task, config, tmp_path / "cut")
    resumed, _ = collect(task, config, tmp_path / "cut")
    jax.tree.map(np.testing.assert_array_equal, resumed, straight)
