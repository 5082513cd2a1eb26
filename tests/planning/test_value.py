"""The value learned in imagination, where it has a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from itpo_jax import Guard, Model, itpo, steady_steps
from itpo_jax.core.types import Batch
from itpo_jax.planning import fine_tuning, value
from itpo_jax.planning.rollout import imagine, imagined_return
from itpo_jax.training.loop import make_advance

TRAINS_FOR_LONG = True
KEY = jax.random.key(0)
# s' = s/2 + a and r = s, so with the constant action w and γ = 0.8: V(s) = (s + 4w) / 0.6.
WORLD = Model(
    policy=lambda w, s: w,
    dynamics=lambda s, a, noise: (s / 2 + a, s[0]),
    reward=lambda s, a: jnp.zeros(()),
    value=lambda s, a: jnp.zeros(()),
    discount=0.8,
)


def test_lambda_returns_by_hand():
    weights, rewards = jnp.array([1, 0.5, 0.25, 0]), jnp.array([1.0, 2, 3])
    found = fine_tuning.lambda_returns(
        weights[:3] * rewards, jnp.array([9.0, 10, 20, 99]), weights, 0.5
    )
    # The episode ends after the third: G₂ = 3, G₁ = 2 + (10 + 1.5)/2, G₀ = 1 + (5 + G₁/2)/2.
    np.testing.assert_allclose(found, [5.4375, 7.75, 3])


def test_a_reward_from_the_dynamics_counts_beside_the_reward_models():
    both = Model(**vars(WORLD) | {"reward": lambda s, a: 10 * a[0]})
    path = imagine(both, jnp.ones(1), jnp.array([4.0]), jnp.zeros((2, 1)), jnp.zeros((3, 1)))
    assert imagined_return(both, path) == pytest.approx(14 + 0.8 * 13)


@pytest.mark.parametrize(
    ("changes", "action"),
    [
        ({"policy_learning_rate": 0.0}, 0),
        ({"anchor": 0.0}, 0.3),  # the radius
        ({"anchor": 4.0}, 1 / 6),  # where the cost's slope 8w equals dQ/da = 0.8 / 0.6
    ],
)
@pytest.mark.slow
def test_the_policy_goes_as_far_as_pays_and_the_value_is_its_own(changes, action):
    sizes = {"steps": 400, "width": 32, "depth": 2, "batch_size": 64, "action_noise": 0.0}
    rates = {"learning_rate": 2e-2, "policy_learning_rate": 1e-2, "polyak": 0.5}
    config = value.ValueConfig(**sizes | rates | changes)
    s = jnp.linspace(-2, 2, 1000)[:, None]
    a = jnp.resize(jnp.array([0.2, -0.2]), s.shape)
    rows = Batch(s, a, s[:, 0], s, a, jnp.ones(1000))
    world = fine_tuning.Imagination(lambda lean, goal: WORLD, jnp.zeros(1), s, jnp.ones(()))
    learner = fine_tuning.learner(config, lambda frozen: world, 0.8)
    state, _ = make_advance(learner)(learner.init(KEY, rows), rows, KEY, 0, config.steps)
    assert state.weights.radius == pytest.approx(0.3)
    assert min(state.weights.policy[0], 0.3) == pytest.approx(action, abs=0.03)
    at = np.float32([-0.5, 0, 0.5])
    expected = (at + 4 * action) / 0.6 - config.anchor * action**2 / 0.2
    np.testing.assert_allclose(
        value.predict(config, state.weights, at[:, None]), expected, atol=0.15
    )


@pytest.mark.parametrize(
    ("leash", "decay", "last"), [(2, 0.1, 0.6), (2, 0.5, 0.52), (0.3, 0.1, 0.3)]
)
def test_weights_decay_to_their_start_and_the_trust_region_is_the_bases(leash, decay, last):
    """Steps of 0.01 balance the decay at 0.01 / decay from the start."""
    guard = Guard(leash=leash, decay=decay)
    planner = itpo(
        WORLD, jnp.zeros(1), steady_steps(0.01), H=2, guard=guard, start=jnp.array([0.5])
    )
    _, actions = jax.lax.scan(
        lambda x, s: planner.step(x, s)[:2], planner.init(KEY), jnp.zeros((99, 1))
    )
    assert actions[0, 0] == pytest.approx(min(0.51, leash), abs=1e-5)
    assert actions[-1, 0] == pytest.approx(last, abs=1e-4)


@pytest.mark.parametrize(("goals", "start"), [(False, 25 * 1000), (True, 25 / 0.251)])
def test_the_value_starts_at_one_goals_pay_and_not_at_a_horizon_of_them(goals, start):
    s, reached = jnp.linspace(-2, 2, 100)[:, None], jnp.arange(100) % 4 == 0
    rows = Batch(s, s, 100.0 * reached, s, s, jnp.float32(~reached))
    world = fine_tuning.Imagination(lambda lean, goal: WORLD, jnp.zeros(1), s, jnp.ones(()), goals)
    learner = fine_tuning.learner(
        value.ValueConfig(width=4, batch_size=2), lambda frozen: world, 0.999
    )
    assert learner.init(KEY, rows).weights.returns.mean == pytest.approx(start, rel=1e-4)


def test_the_share_of_chains_that_begin_anew_is_the_one_asked_for():
    """In this world nothing ends, and only a new chain draws new errors."""
    s = jnp.linspace(-2, 2, 100)[:, None]
    rows = Batch(s, 0.1 * s, s[:, 0], s, s, jnp.ones(100))
    world = fine_tuning.Imagination(lambda lean, goal: WORLD, jnp.zeros(1), s, jnp.ones(()))
    config = value.ValueConfig(width=4, depth=1, batch_size=1000, H=1, restarts=0.4)
    learner = fine_tuning.learner(config, lambda frozen: world, 0.8)
    advance = make_advance(learner)
    first, _ = advance(learner.init(KEY, rows), rows, KEY, 0, 1)
    before = np.array(first.chains.errors)
    second, _ = advance(first, rows, KEY, 1, 1)
    assert np.mean(before != second.chains.errors) == pytest.approx(0.4, abs=0.04)
