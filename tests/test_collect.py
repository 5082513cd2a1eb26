"""The online collector, and the data generated from its snapshots."""

import os
import signal

import jax
import numpy as np
import pytest

from itpo_jax import ItpoError, load_dataset
from itpo_jax.data import generated
from itpo_jax.data.behaviour import load_snapshots
from itpo_jax.envs.spaces import Spaces
from itpo_jax.envs.tasks import known_task
from itpo_jax.runs.collect import CollectConfig, collect
from itpo_jax.runs.interrupts import Interrupted
from itpo_jax.runs.replay import Replay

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


@pytest.mark.parametrize(
    ("body", "low", "high"),
    [("hopper", 1000, 1900), ("walker2d", 2800, 4200), ("halfcheetah", 4400, 5400)],
)
def test_the_last_snapshot_plays_at_d4rls_medium_level(body, low, high):
    rows = generated.generate(known_task(f"{body}-medium"), 5000)
    episodes = rows["terminals"].sum() + rows["timeouts"][:-1].sum()
    last_whole = np.flatnonzero((rows["terminals"] + rows["timeouts"])[:-1])[-1]
    assert low < rows["rewards"][: last_whole + 1].sum() / episodes < high


@pytest.mark.parametrize("kind", generated.KINDS)
@pytest.mark.parametrize("body", ["hopper", "walker2d", "halfcheetah"])
def test_each_kind_is_generated_offline_and_cached(body, kind, tmp_path, monkeypatch):
    monkeypatch.setenv("ITPO_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(generated, "ROWS", 300)
    data = load_dataset("generated", env=f"{body}-{kind}")
    assert (len(data), data.origin.source) == (300, "generated")
    assert data.has_next.all()
    monkeypatch.setattr(generated, "generate", None)
    assert load_dataset("generated", env=f"{body}-{kind}").fingerprint() == data.fingerprint()


def test_snapshots_stay_small_and_other_kinds_are_refused():
    assert sum(path.stat().st_size for path in generated.SNAPSHOTS.iterdir()) < 6e6
    with pytest.raises(ItpoError, match="no generated data for hopper-expert"):
        load_dataset("generated", env="hopper-expert")
