"""The reward's own model finds a sharp peak among inputs that do not matter."""

import jax
import numpy as np
import pytest

from itpo_jax.core.structure import Structure
from itpo_jax.core.types import Batch
from itpo_jax.world import ensemble, ensemble_fit, projected_reward
from itpo_jax.world.reward_kinds import DenseReward

CONFIG = ensemble.EnsembleConfig(width=8, depth=1, linear=True, calibrated=True, reward_steps=1500)


def rows_of(seed, count, reward, spread=0.2):
    rng = np.random.default_rng(seed)
    s, a = (
        np.float32(x) for x in (rng.normal(size=(count, 20)), rng.normal(0, spread, (count, 1)))
    )
    return Batch(s, a, np.float32(reward(s, a)), 0.5 * s + a, a, np.ones(count, np.float32))


def peak(s, a):
    return -np.abs(s[:, 0] - s[:, 1]) - 2 * a[:, 0] ** 2


@pytest.fixture(scope="module")
def fitted():
    learner = ensemble_fit.learner(CONFIG, Structure(20, 1))

    @jax.jit
    def fit(rows, held_out):
        state = learner.init(jax.random.key(0), rows)
        return learner.stopping.finish(state, rows, held_out).weights

    return lambda reward: fit(rows_of(0, 2000, reward), rows_of(1, 200, reward))


def test_it_holds_for_actions_three_times_as_large_as_the_logged_ones(fitted):
    rows = rows_of(2, 500, peak, spread=0.6)
    found = ensemble.predict(CONFIG, fitted(peak), rows.observations, rows.actions)
    assert np.abs(found.reward - rows.rewards).mean() < 0.05


def test_the_ensembles_own_reward_stays_where_it_is_better(fitted):
    assert not fitted(lambda s, a: s.sum(1)).rewards.in_use


def test_a_planner_is_paid_three_half_gaps_below_the_members_mean(fitted):
    weights, s, a = fitted(peak), np.linspace(-9, 9, 20, dtype=np.float32), np.ones(1, np.float32)
    mean, half = projected_reward.predict(weights.rewards, ensemble.inputs_of(weights, s, a), a)
    low, high = (weights.targets.decode(mean + x * abs(half))[-1] for x in (-1, 1))
    paid = DenseReward(weights, 100).reward(ensemble.predict(CONFIG, weights, s, a), 1)
    assert high - low > 1e-3
    assert paid == pytest.approx(float(low - (high - low)), abs=1e-5)
