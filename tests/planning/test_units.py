"""A step moves the actions alike, in whatever units a policy has its weights."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import itpo_jax
from itpo_jax.core.nets import muon
from itpo_jax.planning.units import in_units, units_of
from tests.conftest import TINY

STATES = np.random.default_rng(0).normal(size=(50, 2)).astype(np.float32)


def test_a_gains_unit_by_hand():
    units = units_of(lambda k, s: (k @ s)[None], jnp.zeros(2), jnp.float32([[1, 10], [-1, 10]]))
    np.testing.assert_allclose(units, [4 / 2**0.5, 0.4 / 2**0.5], rtol=1e-6)


@pytest.mark.parametrize("optimizer", [itpo_jax.steady_steps(0.01), muon(0.01, 10)])
@pytest.mark.parametrize("width", [3, 40])  # a unit for each weight, then for each array
def test_steps_are_the_same_in_any_units(optimizer, width):
    def actions_after_steps(first, second):
        def policy(w, s):
            return jnp.tanh(s @ w[0] / first) @ w[1] / second

        rng = np.random.default_rng(1)
        params = [jnp.float32(first * rng.normal(size=(2, width))), jnp.zeros((width, 1))]
        scaled = in_units(optimizer, units_of(policy, params, STATES))
        state = scaled.init(params)
        for _ in range(3):
            grads = jax.grad(lambda w: jnp.square(policy(w, STATES) - 1).mean())(params)
            updates, state = scaled.update(grads, state, params)
            params = optax.apply_updates(params, updates)
        return policy(params, STATES)

    plain = actions_after_steps(1, 1)
    assert abs(plain).max() > 1e-3
    np.testing.assert_allclose(actions_after_steps(1e3, 1e-2), plain, atol=2e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::itpo_jax.ItpoWarning")
def test_a_controller_is_the_same_for_gains_in_any_units(pendulum_log, tmp_path):
    data, shifts = itpo_jax.load_dataset(pendulum_log, env="Pendulum-v1"), []
    for units in (np.float32([1, 1, 1]), np.float32([1e3, 1e-2, 40])):
        policy = itpo_jax.Policy(lambda k, o, u=units: (k / u @ o)[None], units / 10)
        run = itpo_jax.train(data, tmp_path / str(len(shifts)), policy=policy, **TINY)
        controller = itpo_jax.load_controller(run, policy=policy, leash=1)
        shifts.append(controller.act([0.6, 0.8, -1]) - controller.info.base_action)
    assert abs(shifts[0]) > 1e-3
    assert shifts[1] == pytest.approx(shifts[0], rel=0.02)
