import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.linalg import solve_discrete_are

from itpo_jax import Guard, Model, itpo, steady_steps
from itpo_jax.evaluation.in_model import ImaginedPlant, play_in_model
from itpo_jax.planning.gradient import return_and_gradient
from itpo_jax.planning.itpo import SPEC, ItpoSettings, unadapted
from itpo_jax.planning.planner import Problem
from itpo_jax.planning.rollout import imagine, imagined_return

KEY = jax.random.key(0)
# The state counts the steps; the action earns itself.
COUNTER = Model(
    policy=lambda w, s: w * jnp.ones(1),
    dynamics=lambda s, a, noise: s + 1,
    reward=lambda s, a: a[0],
    value=lambda s, a: jnp.float32(100),
    discount=0.9,
)
ZERO, ONE = jnp.zeros(1), jnp.float32(1)


def linear_quadratic():
    """A noisy double integrator, its exact Q function, and the optimal gain."""
    a, b, gamma = np.array([[1, 0.3], [0, 1]]), np.array([[0], [0.5]]), 0.9
    p = solve_discrete_are(gamma**0.5 * a, gamma**0.5 * b, np.eye(2), np.eye(1))
    best = -np.linalg.solve(1 + gamma * b.T @ p @ b, gamma * b.T @ p @ a)

    def reward(s, u):
        return -s @ s - u @ u

    model = Model(
        policy=lambda gain, s: gain @ s,
        dynamics=lambda s, u, noise: a @ s + b @ u + 0.02 * noise,
        reward=reward,
        value=lambda s, u: reward(s, u) - gamma * (a @ s + b @ u) @ p @ (a @ s + b @ u),
        discount=gamma,
    )
    return model, best


@pytest.mark.parametrize(
    ("optimizer", "guard", "H"),
    [(optax.sgd(5e-3), None, 3), (optax.sgd(2e-2), None, 0), (steady_steps(1e-2), Guard(), 3)],
    ids=["paper", "no rollout", "guarded"],
)
def test_the_update_reaches_the_linear_quadratic_optimum(optimizer, guard, H):
    model, best = linear_quadratic()
    planner = itpo(model, jnp.zeros((1, 2)), optimizer, H=H, E=2, guard=guard)
    states = jax.random.normal(KEY, (400, 2))
    last, _ = jax.lax.scan(lambda state, s: planner.step(state, s)[:2], planner.init(KEY), states)
    assert np.abs(best).min() > 0.4
    np.testing.assert_allclose(last.params, best, atol=0.04)


@pytest.mark.parametrize(("optimizer", "step"), [("sgd", 0.19), ("sum", 0.76), ("adam", 0.1)])
def test_each_inner_optimizers_first_step_by_hand(optimizer, step):
    """The gradient is 1.9 for each of four particles, and Adam's first step is its rate."""
    settings = ItpoSettings(update="paper", optimizer=optimizer, H=2, M=4, eta=0.1)
    planner = SPEC.build(settings, Problem(model=COUNTER, params=ONE, action_size=1, cost_unit=ONE))
    assert planner.step(planner.init(KEY), ZERO)[1][0] == pytest.approx(1 + step, abs=1e-5)


def test_algorithm_one_by_hand():
    planner = itpo(COUNTER, ONE, optax.sgd(0.1), H=2, E=3, M=2)
    state, action, info = planner.step(planner.init(KEY), ZERO)
    # dJ/dw = 1 + 0.9, three times; the action comes from the updated weights, which persist.
    assert action[0] == pytest.approx(1.57)
    assert info.imagined_return == pytest.approx(1.9 * 1.38 + 81)
    assert (info.gradient_norm, info.action_shift) == pytest.approx((1.9, 0.57))
    assert planner.step(state, ZERO)[1][0] == pytest.approx(2.14)
    assert planner.init(KEY).params == 1


def test_noise_is_fixed_over_inner_steps_and_fresh_at_each_real_one():
    model = dataclasses.replace(
        COUNTER, dynamics=lambda s, a, noise: noise, value=lambda s, a: s @ a
    )
    once, twice = (itpo(model, ONE, optax.sgd(1.0), H=1, E=E, M=1) for E in (1, 2))
    state, first, _ = once.step(once.init(KEY), ZERO)
    assert twice.step(twice.init(KEY), ZERO)[1] - 1 == pytest.approx(2 * (first.item() - 1))
    assert once.step(state, ZERO)[1] - first != pytest.approx(first.item() - 1)


def mean_return(*inputs):
    return return_and_gradient(*inputs)[0]


def ends_on_step_two(model):
    return dataclasses.replace(model, survival=lambda s, a, next_s: (next_s[0] < 2) * 1.0)


def test_nothing_is_earned_after_an_imagined_end():
    noise = jnp.zeros((1, 5, 1))
    assert mean_return(ends_on_step_two(COUNTER), ONE, ZERO, noise) == pytest.approx(1.9)
    assert mean_return(COUNTER, ONE, ZERO, noise) == pytest.approx(4.0951 + 59.049)
    coin = dataclasses.replace(COUNTER, survival=lambda *_: 0.5)
    assert mean_return(coin, ONE, ZERO, noise[:, :2]) == pytest.approx(1 + 0.45 + 0.45**2 * 100)


def test_blending_averages_the_horizons_with_the_last_twice():
    path = imagine(COUNTER, ONE, ZERO, jnp.zeros((2, 1)), jnp.zeros((3, 1)))
    blended = imagined_return(COUNTER, path, blend=1.0)
    assert blended == pytest.approx((91 + 2 * 82.9) / 3)
    assert imagined_return(COUNTER, path, blend=0.5) == pytest.approx((45.5 + 2 * 82.9) / 2.5)


def test_a_nan_after_an_imagined_failure_leaves_the_gradient_finite():
    model = dataclasses.replace(
        COUNTER,
        dynamics=lambda s, a, noise: s + 1 + 0 * jnp.sqrt(1.5 - s) * a,
        reward=lambda s, a: a[0] + 0 * jnp.sqrt(1.5 - s[0]) * a[0],
    )
    planner = itpo(ends_on_step_two(model), ONE, optax.sgd(0.1), H=5)
    _, _, info = planner.step(planner.init(KEY), ZERO)
    assert (info.gradient_norm, info.skipped) == pytest.approx((1.9, 0))


@pytest.mark.parametrize("guarded", [False, True])
def test_a_nan_in_one_episode_of_four_is_skipped_there_alone(guarded):
    model = dataclasses.replace(
        COUNTER, dynamics=lambda s, a, noise: jnp.log(s), value=lambda s, a: s[0]
    )
    if guarded:
        model = dataclasses.replace(model, survival=lambda s, a, next_s: (next_s[0] > 0) * 1.0)
    planner = itpo(model, ONE, steady_steps(0.25), H=1, E=2, guard=Guard() if guarded else None)
    states = jax.vmap(planner.init)(jax.random.split(KEY, 4))
    states, actions, info = jax.vmap(planner.step)(states, jnp.array([[2.0], [-1], [3], [4]]))
    assert info.skipped.tolist() == [0, 2, 0, 0]
    np.testing.assert_allclose(actions[:, 0], [1.5, 1, 1.5, 1.5], rtol=1e-6)
    chex.assert_tree_all_finite(states.opt_state)


def test_an_update_that_breaks_the_policy_is_undone():
    model = dataclasses.replace(COUNTER, policy=lambda w, s: -jnp.sqrt(2 - w)[None])
    planner = itpo(model, ONE, optax.sgd(10.0), H=1)
    state, action, info = planner.step(planner.init(KEY), ZERO)
    assert (state.params, action[0], info.skipped) == (1, -1, 1)


def test_three_episodes_by_three_step_sizes_trace_once():
    model, _ = linear_quadratic()

    def one(eta, key, s):
        planner = itpo(model, jnp.zeros((1, 2)), optax.sgd(eta), H=2)
        return planner.step(planner.init(key), s)[1][0]

    chex.clear_trace_counter()
    grid = jax.jit(
        jax.vmap(jax.vmap(chex.assert_max_traces(one, n=1), (None, 0, 0)), (0, None, None))
    )
    for scale in (1e-3, 2e-3):
        actions = grid(scale * jnp.array([1.0, 2, 4]), jax.random.split(KEY, 3), jnp.eye(3, 2) + 1)
        np.testing.assert_allclose(actions / actions[0], np.tile([[1], [2], [4]], 3), rtol=1e-5)


@pytest.mark.parametrize("guard", [None, Guard(leash=0.1)])
def test_the_step_runs_under_shard_map(guard):
    planner = itpo(linear_quadratic()[0], jnp.zeros((1, 2)), steady_steps(0.01), H=2, guard=guard)
    inputs = jax.random.split(KEY, 2), jnp.array([[1.0, 0], [-1, 2]])

    def first_action(keys, observations):
        return planner.step(planner.init(keys[0]), observations[0])[1][None]

    mesh, spec = jax.sharding.Mesh(jax.devices()[:2], "episodes"), jax.P("episodes")
    sharded = jax.jit(jax.shard_map(first_action, mesh=mesh, in_specs=spec, out_specs=spec))
    alone = [jax.jit(first_action)(*(x[i : i + 1] for x in inputs))[0] for i in range(2)]
    np.testing.assert_allclose(sharded(*inputs), alone, rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_steady_steps_have_one_length(scale):
    optimizer, gradient = steady_steps(0.5), scale * jnp.array([2.0, -1, 4, 2])
    update, _ = optimizer.update(gradient, optimizer.init(gradient))
    np.testing.assert_allclose(update, [-0.2, 0.1, -0.4, -0.2], rtol=1e-5)


@pytest.mark.parametrize(
    "policy", [lambda w, s: w * jnp.ones(1), lambda w, s: jnp.tanh(9 * (w - 1))[None]]
)
def test_the_trust_region_bounds_the_action_and_says_how_much_it_held(policy):
    model = dataclasses.replace(COUNTER, policy=policy)
    planner = itpo(model, ONE, steady_steps(0.4), H=1, guard=Guard(leash=0.1))
    state, action, info = planner.step(planner.init(KEY), ZERO)
    assert action - policy(ONE, ZERO) == pytest.approx(0.1, abs=1e-6)
    proposed = (policy(ONE + 0.4, ZERO) - policy(ONE, ZERO)).item()
    assert info.held_back == pytest.approx(1 - 0.1 / proposed, abs=1e-5)
    assert state.params == pytest.approx(1.4)


def test_the_cloning_penalty_balances_the_reward():
    planner = itpo(COUNTER, ONE, optax.sgd(0.1), H=1, E=60, guard=Guard(anchor=2.0))
    # a - 2·(a - 1)² is largest at 1.25.
    assert planner.step(planner.init(KEY), ZERO)[1][0] == pytest.approx(1.25)


@pytest.mark.parametrize(
    "wrong",
    [
        {"reward": lambda s, a: a},
        {"value": lambda s, a: jnp.zeros(2)},
        {"dynamics": lambda s, a, noise: jnp.zeros(2)},
        {"dynamics": lambda s, a, noise: (s, a)},
    ],
    ids=["reward", "value", "next state", "the dynamics' reward"],
)
def test_a_function_of_the_wrong_shape_is_refused_and_not_broadcast(wrong):
    planner = itpo(dataclasses.replace(COUNTER, **wrong), ONE, optax.sgd(0.1), H=3)
    with pytest.raises(AssertionError, match="shape"):
        planner.step(planner.init(KEY), ZERO)


def test_an_episode_in_the_model_sums_rewards_until_the_end():
    model = ends_on_step_two(COUNTER)
    plant = ImaginedPlant(model, lambda s, a: (0.0, 0.0), lambda s, key: s)
    assert play_in_model(plant, unadapted(model, ONE), ZERO, KEY, 6, ONE).rewards.sum() == 2
    played = play_in_model(plant, itpo(model, ONE, optax.sgd(0.5), H=1), ZERO, KEY, 6, ONE)
    assert played.rewards.sum() == pytest.approx(1.5 + 2)
    assert played.alive.tolist() == [1, 1, 0, 0, 0, 0]
    assert played.shift[:2] == pytest.approx([0.5, 1])
