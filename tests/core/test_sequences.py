import jax.numpy as jnp
import pytest

from itpo_jax.core.sequences import ages, previous_actions, returns_to_go, windows
from itpo_jax.core.types import Batch

# Three episodes: one falls, one is cut by a time-out, and one is cut by the log's end. The second
# starts in the very state in which the first fell.
ROWS = Batch(
    observations=jnp.array([[0.0], [1], [2], [3], [7], [8]]),
    actions=jnp.array([[1.0], [2], [3], [4], [5], [6]]),
    rewards=jnp.array([1.0, 2, 4, 8, 16, 32]),
    next_observations=jnp.array([[1.0], [2], [3], [4], [8], [9]]),
    next_actions=jnp.zeros((6, 1)),
    continues=jnp.array([1.0, 0, 1, 1, 1, 1]),
)


def test_a_window_stays_in_its_episode():
    found = windows(ROWS, jnp.array([0, 1, 2, 4]), 3)
    assert found.rewards.tolist() == [[1, 2, 2], [2, 2, 2], [4, 8, 8], [16, 32, 32]]
    assert found.valid.tolist() == [[1, 1, 0], [1, 0, 0], [1, 1, 0], [1, 1, 0]]
    assert windows(ROWS, jnp.array([4]), 2, size=5).valid.tolist() == [[1, 0]]


def test_previous_actions_and_returns():
    assert previous_actions(ROWS)[:, 0].tolist() == [0, 1, 0, 3, 0, 5]
    assert ages(ROWS).tolist() == [0, 1, 0, 1, 0, 1]
    assert returns_to_go(ROWS, 0.5, 10).tolist() == pytest.approx([-3, -8, 8, 8, 32, 32])
