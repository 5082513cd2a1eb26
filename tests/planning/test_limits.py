"""Limits and contexts, by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from itpo_jax import Model
from itpo_jax.core.nets import Standardizer
from itpo_jax.planning.context import Context, draw_context, in_context, with_head
from itpo_jax.planning.limits import corrected, rate_limited, safe_margins
from itpo_jax.planning.rollout import imagine

BOX = -jnp.ones(2), jnp.ones(2)
MODEL = Model(
    policy=lambda w, s: w + 0 * s,
    dynamics=lambda s, a, z: s + a,
    reward=lambda s, a: a[0],
    value=lambda s, a: s[0],
)


def test_a_margin_loses_the_models_error_through_its_slope():
    def margins(s, a, next_s):
        return jnp.array([10 - 3 * next_s[0] - 2 * next_s[1], a[0]])

    found = safe_margins(margins, jnp.zeros(2), jnp.ones(1), jnp.ones(2), jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(found, [5 - 5, 1], atol=1e-6)


def test_the_correction_is_the_nearest_action_that_keeps_three_errors_from_the_limit():
    def correct(a):
        return corrected(
            lambda s, a, next_s: 1 - next_s,
            lambda a: (a.sum(keepdims=True), jnp.full(1, 0.1)),
            jnp.zeros(1),
            jnp.array(a),
            BOX,
        )

    np.testing.assert_allclose(correct([0.9, 0.4]), [0.6, 0.1], atol=1e-3)
    assert correct([0.25, 0.25]).tolist() == [0.25, 0.25]


def test_limits_on_the_action_alone_hold_even_against_one_on_the_state():
    def margins(s, a, next_s):
        return jnp.array([0.25 - a @ a, a[1] + 0.1, next_s[0] - 5])

    def correct(a):
        return corrected(margins, lambda a: (a[:1], jnp.zeros(1)), jnp.zeros(1), a, BOX)

    actions = jax.vmap(correct)(np.random.default_rng(0).uniform(-1, 1, (200, 2)))
    assert (np.square(actions).sum(1) <= 0.25).all()
    assert (actions[:, 1] >= -0.1).all()


def test_a_rollout_knows_the_rate_limit():
    model = rate_limited(MODEL, jnp.array([0.25]), jnp.zeros(1))
    path = imagine(model, jnp.ones(1), jnp.array([0, 0.5]), jnp.zeros((3, 1)), jnp.zeros((4, 1)))
    assert path.actions[:, 0].tolist() == [0.75, 1, 1, 1]
    assert path.states[:, 0].tolist() == [0, 0.75, 1.75, 2.75]


def test_on_an_unchanged_plant_the_head_is_silent_and_on_a_weak_one_actions_are_cut():
    whole, s = Context.unchanged(1, jnp.zeros(0)), jnp.ones(1)
    weights = with_head(jax.random.key(0), jnp.full(1, 0.75), s, whole)
    models = [
        in_context(MODEL, each, Standardizer(0.0, 1.0), True)
        for each in (whole, whole.replace(high=jnp.full(1, 0.5)))
    ]
    assert [each.policy(weights, s)[0] == 0.75 for each in models] == [True, False]
    assert [each.dynamics(s, weights.own, s)[0] for each in models] == [1.75, 1.5]


def test_training_meets_unchanged_weak_and_offset_actuators_in_their_shares():
    keys = jax.random.split(jax.random.key(0), 4000)
    drawn = jax.vmap(lambda key: draw_context(key, 3, 1, 0.4, 0.25))(keys)
    assert (drawn.widening > 0).mean() == pytest.approx(0.4, abs=0.03)
    assert (drawn.share < 1).mean() == pytest.approx(0.25, abs=0.03)
    assert (drawn.low != -drawn.high).any(1).mean() == pytest.approx(0.12, abs=0.02)
    assert (drawn.high - drawn.low).min() < 0.05
    assert (drawn.goal.min(), drawn.goal.max()) == (-1, 1)
