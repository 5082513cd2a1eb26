import jax
import numpy as np
import pytest

from itpo_jax.world import linear


@pytest.mark.parametrize("rank", [120, 30, 3])
def test_a_ridge_regression_predicts_as_in_double_precision_with_columns_that_repeat(rank):
    rng = np.random.default_rng(rank)
    x = rng.normal(size=(2000, rank)) @ rng.normal(size=(rank, 120))
    x /= x.std(0)
    y = x[:, :2] - x[:, 2:4] + 0.1 * rng.normal(size=(2000, 2))
    exact = np.linalg.solve(x.T @ x / 2000 + 1e-5 * np.eye(120), x.T @ y / 2000)
    found = jax.jit(linear.ridge)(np.float32(x), np.float32(y), np.ones(2000, np.float32))
    np.testing.assert_allclose(x @ found, x @ exact, atol=2e-3)
    assert np.abs(found).max() < 3
