"""The planners that optimise actions."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from itpo_jax import grad_mpc, mppi, shooting
from tests.planning.test_itpo import COUNTER, KEY, ONE, ZERO, linear_quadratic

STATES = jnp.array([[1.0, 0.5], [-1, 0], [0.2, -1.2], [0, 1]])
PLANNERS = {
    "grad_mpc": lambda *both, H: grad_mpc(*both, eta=0.05, H=H, E=100, bound=3),
    "mppi": lambda *both, H: mppi(*both, action_size=1, H=H, temperature=100.0, bound=3),
    "shooting": lambda *both, H: shooting(*both, H=H, M=20_000, spread=1.0, bound=3),
}


def first_actions(planner, states):
    return jax.jit(jax.vmap(lambda s: planner.step(planner.init(KEY), s)[1:]))(states)


@pytest.mark.parametrize("H", [0, 2])
@pytest.mark.parametrize("name", PLANNERS)
def test_each_finds_the_linear_quadratic_optimum_from_a_policy_that_does_nothing(name, H):
    model, best = linear_quadratic()
    # Two of them plan for a single draw of the noise, which would shift their optimum.
    model = dataclasses.replace(model, dynamics=lambda s, a, z, f=model.dynamics: f(s, a, 0 * z))
    if H:  # the optimal value, so that the policy's last action does not bend the plan
        model = dataclasses.replace(model, value=lambda s, a, q=model.value: q(s, best @ s))
    actions, info = first_actions(PLANNERS[name](model, jnp.zeros((1, 2)), H=H), STATES)
    optimal = STATES @ best.T
    assert np.abs(optimal).min() > 0.4
    np.testing.assert_allclose(actions, optimal, atol=0.06)
    np.testing.assert_allclose(info.action_shift, np.abs(actions[:, 0]), rtol=1e-5)


def test_grad_mpc_by_hand():
    planner = grad_mpc(COUNTER, ONE / 2, eta=0.1, H=2, E=3)
    _, action, info = planner.step(planner.init(KEY), ZERO)
    # Each step adds 0.1 to the first action and 0.09 to the second.
    assert action[0] == pytest.approx(0.8)
    assert info.imagined_return == pytest.approx(0.7 + 0.9 * 0.68 + 81)
    assert grad_mpc(COUNTER, ONE / 2, eta=9.0).step(KEY, ZERO)[1][0] == 1


def test_mppi_starts_from_its_last_plan_shifted():
    model = dataclasses.replace(COUNTER, reward=lambda s, a: -100 * (a[0] - 0.3 * s[0]) ** 2)
    planner = mppi(model, 0 * ONE, action_size=1)
    state, _, _ = jax.jit(planner.step)(planner.init(KEY), ZERO)
    np.testing.assert_allclose(state.mean[:, 0], [0.3, 0.6, 0], atol=0.03)


@pytest.mark.parametrize("name", PLANNERS)
def test_a_broken_model_leaves_the_policys_action_in_that_episode_alone(name):
    model = dataclasses.replace(COUNTER, reward=lambda s, a: a[0] * jnp.sqrt(s[0]))
    actions, info = first_actions(PLANNERS[name](model, ONE / 2, H=1), jnp.array([[1.0], [-1]]))
    assert info.skipped.tolist() == [0, 1]
    assert actions[0, 0] > 2
    assert actions[1, 0] == 0.5
