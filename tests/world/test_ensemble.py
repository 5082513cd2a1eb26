import jax
import jax.numpy as jnp
import numpy as np
import pytest

from itpo_jax.core.structure import Structure
from itpo_jax.training.loop import make_advance
from itpo_jax.world import diffusion, ensemble, ensemble_fit
from itpo_jax.world.coverage import Coverage
from itpo_jax.world.sampler import sample_rows
from tests.world.test_models import KEY, QUICK, batch, fit

TRAINS_FOR_LONG = True
CONFIG = ensemble.EnsembleConfig(steps=1200, width=32, depth=2, batch_size=128, learning_rate=2e-2)


@pytest.fixture(scope="module")
def trained():
    """s' = s + sin(2a), with noise of 0.05 below s = 0 and 0.2 above; r = 10·s·a.

    Rows with s > 0.8 are terminal, pay 5 more, and have no successor.
    """
    rng = np.random.default_rng(0)
    s, a, z = *rng.uniform(-1, 1, (2, 20_000)), rng.normal(size=20_000)
    after, last = s + np.sin(2 * a) + np.where(s < 0, 0.05, 0.2) * z, s > 0.8
    rewards, continues = jnp.float32(10 * s * a + 5 * last), jnp.float32(~last)
    rows = batch(s, a, np.where(last, s, after), rewards=rewards, continues=continues)
    learner = ensemble_fit.learner(
        CONFIG, Structure(rows.observations.shape[1], rows.actions.shape[1])
    )
    state, _ = make_advance(learner)(learner.init(KEY, rows), rows, KEY, 0, CONFIG.steps)
    return rows, lambda *inputs: ensemble.predict(CONFIG, state.weights, *inputs)


def test_it_learns_the_mean_the_noise_and_the_reward_even_of_rows_with_no_successor(trained):
    s, a = np.float32([[-0.5], [0.4], [0.95]]), np.float32([[0.6], [-0.5], [0.5]])
    found = trained[1](s, a)
    np.testing.assert_allclose(found.next_state, s + np.sin(2 * a), atol=0.08)
    np.testing.assert_allclose(found.spread[:2, 0], [0.05, 0.2], rtol=0.25)
    np.testing.assert_allclose(found.reward, [-3, -2, 9.75], atol=0.6)


def test_disagreement_is_one_on_the_log_and_grows_off_it(trained):
    rows, predict = trained
    assert np.median(predict(rows.observations, rows.actions).disagreement) == pytest.approx(
        1, abs=0.25
    )
    assert np.median(predict(rows.observations - 4, rows.actions).disagreement) > 5


def test_a_residual_sampler_adds_the_shape_that_a_gaussian_lacks():
    rng = np.random.default_rng(0)
    s, a = rng.uniform(-1, 1, (2, 5000))
    rows = batch(s, a, 7 * a + 3 * rng.choice([-1, 1], 5000))
    rows = rows.replace(expected=7 * rows.actions, spread=jnp.full((5000, 1), 3.0))
    recipe = {"predicts": "residual", "noise_schedule": "cosine", "target": "state", "steps": 600}
    config = diffusion.DiffusionConfig(**QUICK | recipe, time_features=8)
    weights = fit(diffusion.learner(config, 1), rows, config.steps)
    offsets = sample_rows(diffusion.sampler(config, 1, K=10), weights, rows, KEY) - rows.expected
    assert np.mean(np.abs(np.abs(offsets) - 3) < 0.3) > 0.85  # a Gaussian: 0.1
    assert np.mean(offsets > 0) == pytest.approx(0.5, abs=0.07)


def test_coverage_by_hand():
    s = np.column_stack([np.linspace(2, 4, 5000), np.full(5000, 7.0)])
    coverage = Coverage.fit(
        KEY, batch(s, s, s, rewards=jnp.full(5000, 3.0)), Structure(s.shape[1], 1)
    )
    inside = jax.vmap(coverage.contains)(jnp.array([[1.1, 7], [4.9, -50], [0.9, 7], [5.1, 7]]))
    assert inside.tolist() == [True, True, False, False]  # the still column has no bounds
    assert coverage.reward_std == pytest.approx(0.3, rel=1e-4)
    distances = jax.vmap(coverage.distance)(jnp.asarray(s))
    assert np.median(distances) == pytest.approx(1, abs=0.3)
    # With 512 points at random on a length of 2, the median gap to the nearest is ln 2 / 512.
    assert coverage.distance(jnp.array([5.0, 7])) == pytest.approx(512 / np.log(2), rel=0.25)


@pytest.mark.parametrize(
    ("usual", "last", "falls"), [(1, 1, True), (0, 100, False), (-1, -1, False), (-1, -100, True)]
)
@pytest.mark.parametrize("every", [100, 2])
def test_an_end_is_a_failure_unless_it_is_a_goal_or_ends_a_cost(usual, last, falls, every):
    s, ended = np.arange(1000.0), np.arange(1000) % every == 1
    rows = batch(s, s, s, rewards=jnp.where(ended, last, usual), continues=jnp.float32(~ended))
    assert Coverage.fit(KEY, rows, Structure(rows.observations.shape[1], 1)).ends_are_falls == falls
