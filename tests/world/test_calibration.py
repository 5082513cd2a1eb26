"""Noise is told from model error, and training stops when held-out rows get worse."""

import jax
import numpy as np
import pytest

from itpo_jax.core.structure import Structure
from itpo_jax.core.types import Batch
from itpo_jax.store import checkpoints
from itpo_jax.store.metrics import read_metrics
from itpo_jax.training.driver import Member, run_stage
from itpo_jax.world import calibration, ensemble, ensemble_fit, exogenous
from itpo_jax.world.calibration import caution, disagreement_error, model_error

RNG = np.random.default_rng(0)


def test_gaussian_noise_is_no_error_and_rare_large_misses_are():
    noise, spikes = RNG.normal(0, 0.5, (20_000, 3)), np.zeros((20_000, 3))
    spikes[::100] = 1
    assert model_error(noise, noise[:500]) < 0.015
    assert model_error(spikes, spikes[:500]) == pytest.approx(0.1)
    assert caution(np.float32(0.025)) == pytest.approx(0.25)
    assert caution(np.float32(0.1)) == 1


def test_rows_learned_by_heart_hide_no_error():
    held_out = np.tile([[0], [0], [0], [1.0]], (100, 1))
    assert model_error(np.zeros((100, 1)), held_out) ** 2 == pytest.approx(0.25 - 0.1 * 3**0.5 / 4)


def test_disagreement_counts_by_its_share_of_the_miss():
    apart = np.full((3, 1), 0.03)
    for miss, error in [(0.3, 0.003), (0.03, 0.03), (0.001, 0.03)]:
        assert disagreement_error(apart, np.full((3, 1), miss)) == pytest.approx(error)
    unknown = np.array([[0.3], [np.nan]])
    assert disagreement_error(np.array([[0.03], [9]]), unknown) == pytest.approx(0.003)


def rows_of(s, a, after):
    s, a, after = (np.float32(x) for x in (s, a, after))
    return Batch(s, a, s[:, 0], after, a, np.ones(len(s), np.float32))


def test_training_on_noise_stops_early_at_the_linear_truth(tmp_path):
    def noisy(count):
        s, a = RNG.normal(size=(count, 6)), RNG.uniform(-1, 1, (count, 1))
        return rows_of(s, a, 0.9 * s + 0.5 * a + RNG.normal(0, 0.1, s.shape))

    config = ensemble.EnsembleConfig(
        steps=2000,
        width=64,
        depth=2,
        batch_size=64,
        learning_rate=2e-2,
        linear=True,
        calibrated=True,
    )
    learner, key, rows = (
        ensemble_fit.learner(config, Structure(6, 1)),
        jax.random.key(0),
        noisy(400),
    )
    run_stage(learner, 2000, [Member(tmp_path, key, rows, noisy(400))])
    assert len(read_metrics(tmp_path)) <= 8
    like = jax.eval_shape(learner.init, key, rows)
    weights = checkpoints.restore(tmp_path / "checkpoints", 2000, like).weights
    found = ensemble.predict(config, weights, np.ones(6), np.ones(1)).next_state
    np.testing.assert_allclose(found, 1.4, atol=0.08)


@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_linear_plants_hard_reward_is_learned_to_the_end_and_is_no_error(tmp_path, noise):
    rng = np.random.default_rng(1)

    def kinked(count):
        s, a = rng.normal(size=(count, 4)), rng.uniform(-1, 1, (count, 1))
        rows = rows_of(s, a, 0.5 * s + a + rng.normal(0, noise, s.shape))
        return rows.replace(rewards=np.float32(np.exp(-2 * np.abs(s[:, 0] - s[:, 1]))))

    sizes = {"steps": 1000, "width": 32, "depth": 2, "batch_size": 64}
    config = ensemble.EnsembleConfig(**sizes, learning_rate=2e-2, linear=True, calibrated=True)
    learner, key = ensemble_fit.learner(config, Structure(4, 1)), jax.random.key(0)
    rows, other = kinked(2000), kinked(400)
    run_stage(learner, 1000, [Member(tmp_path, key, rows, other)])
    like = jax.eval_shape(learner.init, key, rows)
    weights = checkpoints.restore(tmp_path / "checkpoints", 1000, like).weights
    found = ensemble.predict(config, weights, other.observations, other.actions)
    assert np.std(found.reward - other.rewards) < 0.1 * other.rewards.std()
    assert weights.calibration.error < 0.015


def test_a_set_point_jumps_at_the_logs_rate_and_takes_its_error_signal_along():
    goals = RNG.normal(size=401).repeat(25)[:10_001]
    s = np.column_stack([np.zeros(10_001), goals, -goals])  # y, the set point, and y less that
    rows, structure = rows_of(s[:-1], s[:-1, :1], s[1:]), Structure(3, 1, exogenous=(1,))
    jumps = exogenous.fit(structure, rows, rows.next_observations - rows.observations)
    assert float(jumps.rate[0]) == pytest.approx(1 / 25, rel=0.15)
    moved = jax.vmap(
        lambda key: exogenous.jump(structure, jumps, np.float32([3, 1, 2]), np.full(3, 5), 10, key)
    )(jax.random.split(jax.random.key(0), 2000))
    np.testing.assert_allclose(np.unique(moved, axis=0), [[3, 1, 2], [3, 5, -2]], atol=1e-3)
    assert np.mean(moved[:, 1] > 2) == pytest.approx(10 * float(jumps.rate[0]), abs=0.04)


def test_one_wild_held_out_row_does_not_raise_the_typical_disagreement():
    seen, wild = np.full(1000, 2.0), np.append(np.ones(99), 100.0)
    assert calibration.typical_disagreement(seen, wild) == pytest.approx(2)
    assert calibration.typical_disagreement(seen, np.full(100, 3.0)) == pytest.approx(3)
