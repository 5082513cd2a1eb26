"""The trajectory model, rollouts in passes, and the Gaussian sampler."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from itpo_jax.core.nets import Standardizer
from itpo_jax.core.sequences import windows
from itpo_jax.planning.gradient import return_and_gradient
from itpo_jax.planning.itpo import Guard
from itpo_jax.planning.rollout import Model, TrajectoryModel
from itpo_jax.planning.trust_region import near_base
from itpo_jax.world import gaussian, trajectory
from tests.agents.by_hand import KEY
from tests.core.test_sequences import ROWS

CONFIG = trajectory.TrajectoryConfig(width=8, depth=1, horizon=3)


@pytest.fixture(scope="module")
def weights():
    return jax.jit(trajectory.learner(CONFIG, 1).init)(KEY, ROWS).averaged


def test_the_loss(weights):
    params = jax.tree.map(jnp.zeros_like, weights.params)
    # The mean is 1. The log-std is -6 + 7·sigmoid(raw + 1), and so 0.
    params["params"]["output"]["bias"] = jnp.array([1, math.log(6) - 1])
    plain = weights.replace(params=params, targets=Standardizer(jnp.zeros(1), jnp.ones(1)))
    found = trajectory.loss(CONFIG, plain, windows(ROWS, jnp.array([0, 3]), 3), KEY)
    # The valid changes are (1, 2) and (1).
    assert found == pytest.approx(0.5 / 3, rel=1e-4)


@pytest.mark.parametrize(
    ("blind", "read"), [(False, np.tri(3)), (True, np.outer([1, 1, 1], [1, 0, 0]))]
)
def test_a_state_reads_only_earlier_actions(weights, blind, read):
    def states(actions):
        ahead = trajectory.sampler(CONFIG, 1).ahead
        return ahead(weights, jnp.ones(1), actions[:, None], jnp.ones((3, 1)), blind)[:, 0]

    np.testing.assert_array_equal(jax.jacobian(states)(jnp.ones(3)) != 0, read)


def earned(s, a, next_s):
    return (s * a - next_s**2)[0]


def exact(s, actions, noise, blind):
    seen = actions.at[1:].set(0) if blind else actions
    return s + (seen + noise).cumsum(0)


@pytest.mark.parametrize("guard", [None, Guard(anchor=0.3, leash=0.5)])
def test_as_many_passes_as_steps_give_the_rollouts_own_return_and_gradient(guard):
    stepwise = Model(
        policy=lambda gain, s: jnp.tanh(gain * s),
        dynamics=lambda s, a, noise: (s + a + noise, earned(s, a, s + a + noise)),
        reward=lambda s, a: -(a @ a),
        value=lambda s, a: s @ a,
        discount=0.9,
        survival=lambda s, a, next_s: jax.nn.sigmoid(next_s[0]),
    )

    def found(passes):
        leap = TrajectoryModel(states=exact, earned=earned, passes=passes) if passes else None
        model = dataclasses.replace(stepwise, leap=leap)
        model = near_base(model, 0.1, radius=guard.leash, cloning=guard.anchor) if guard else model
        noise = jax.random.normal(KEY, (5, 4, 1))
        return np.array(jax.jit(lambda: return_and_gradient(model, -0.7, jnp.ones(1), noise))())

    np.testing.assert_allclose(found(4), found(0), rtol=1e-4)
    assert not np.allclose(found(2), found(0), rtol=1e-3)


def test_the_gaussian_takes_the_residuals_own_spread():
    config = gaussian.GaussianConfig()
    learner = gaussian.learner(config, 1)
    state = learner.init(KEY, ROWS)
    for index, miss in enumerate([2.0, 4.0]):
        rows = ROWS.replace(expected=ROWS.next_observations - miss, spread=jnp.full((6, 1), 2.0))
        state, _ = learner.update(state, rows, KEY, index)
    drawn = gaussian.sampler(config, 1).sample(state.averaged, None, None, jnp.array([3.0]))
    assert drawn.item() == pytest.approx(3 * math.sqrt((1 + 4) / 2))
