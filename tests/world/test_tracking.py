"""The filter and the residual, on linear plants whose changes are known."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from itpo_jax.core.flow import solve, when
from itpo_jax.world import tracking
from itpo_jax.world.actuators import Actuators
from itpo_jax.world.residual import Residual

B = np.random.default_rng(0).normal(size=(5, 3)).astype(np.float32)
NOISE, STEPS = 0.05, 200


def actuators(gains=(1, 1, 1), offsets=(0, 0, 0), delay=0.0):
    gains = np.diag(gains) if np.ndim(gains) == 1 else gains
    return Actuators(jnp.float32(gains), jnp.float32(offsets), jnp.float32(delay))


@jax.jit
def follow(before, after, seed, lost=-1):
    """The beliefs along random commands. The plant changes half-way, and one step may be NaN."""
    keys = jax.random.split(jax.random.key(seed))
    commands = jax.random.uniform(keys[0], (STEPS + 1, 3), minval=-0.6, maxval=0.6)
    noise = NOISE * jax.random.normal(keys[1], (STEPS, 5))

    def step(belief, t):
        both = jnp.stack([commands[t + 1], commands[t]])
        got = jnp.where(t < STEPS // 2, before.received(*both), after.received(*both))
        seen = jnp.where(t == lost, jnp.nan, B @ got + noise[t])

        def miss(received):
            return seen - B @ received[0], jnp.full(5, NOISE**2)

        belief = tracking.observe(belief, miss, both, jnp.ones(1), 0.0)
        return belief, belief

    return jax.lax.scan(step, tracking.first_belief(3), jnp.arange(STEPS))[1]


def at(beliefs, step):
    return jax.tree.map(lambda x: x[step], beliefs.actuators)


def test_what_the_plant_receives_and_how_that_is_undone_by_hand():
    changed = actuators([[0, -0.5], [1, 0]], [0.1, 0], 0.25)
    np.testing.assert_allclose(changed.received(jnp.array([0.4, 0.8]), jnp.zeros(2)), [-0.2, 0.3])
    np.testing.assert_allclose(changed.reach(), [[-0.4, -1], [0.6, 1]])
    np.testing.assert_allclose(changed.command(jnp.array([0.3, 0.5])), [0.5, -0.4], atol=0.04)
    np.testing.assert_allclose(changed.command(jnp.array([1.0, 0.5]))[1], -1, atol=0.07)


def test_a_dead_actuator_is_not_driven_to_its_limit():
    command = actuators([0.01, 1, 1]).command(jnp.array([0.3, 0.5, -0.2]))
    np.testing.assert_allclose(command, [0.3, 0.5, -0.2], atol=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_noise_alone_is_never_taken_for_a_change(seed):
    beliefs = follow(actuators(), actuators(), seed)
    assert (beliefs.actuators.gains == np.eye(3)).all()
    assert not beliefs.actuators.offsets.any()


@pytest.mark.parametrize(
    "changed",
    [
        actuators([1, -1, 1]),
        actuators([0, 1, 1]),
        actuators([0.5, 0.6, 0.7]),
        actuators([[0, 0, 1], [0, 1, 0], [1, 0, 0]]),
        actuators(offsets=[0, 0.3, -0.2]),
        actuators(delay=1.0),
    ],
)
def test_a_change_in_mid_episode_is_found_and_so_is_its_repair(changed):
    np.testing.assert_allclose(
        at(follow(actuators(), changed, 0), -1).pack(), changed.pack(), atol=0.1
    )
    np.testing.assert_allclose(
        at(follow(changed, actuators(), 0), -1).pack(), actuators().pack(), atol=0.1
    )


def test_a_proven_change_outlasts_steps_that_do_not_exercise_it():
    reversed_ = actuators([1, -1, 1])
    belief = jax.tree.map(lambda x: x[-1], follow(reversed_, reversed_, 0))

    @jax.jit
    def at_rest(belief):
        def miss(received):
            return -B @ received[0], jnp.full(5, NOISE**2)

        return tracking.observe(belief, miss, jnp.zeros((2, 3)), jnp.ones(1), 1.0)

    for _ in range(60):
        belief = at_rest(belief)
    assert belief.actuators.gains[1, 1] == pytest.approx(-1, abs=0.1)


def test_a_step_that_is_not_finite_teaches_nothing():
    beliefs = follow(reversed_ := actuators([1, -1, 1]), reversed_, 0, 20)
    np.testing.assert_array_equal(beliefs.mean[20], beliefs.mean[19])
    assert (beliefs.mean[21] != beliefs.mean[20]).any()


def fitted(misses, features):
    def step(residual, row):
        return residual.observe(*row, jnp.full(2, 0.1), jnp.full(2, 100.0)), None

    return jax.lax.scan(step, Residual.first(features, 2), (features, misses))[0]


def test_the_residual_is_a_ridge_regression_and_is_used_only_if_it_predicts():
    rng = np.random.default_rng(0)
    features, noise = np.float32(rng.normal(size=(80, 4))), np.float32(rng.normal(size=(80, 2)))
    misses = np.float32(features @ rng.normal(size=(4, 2))) + 0.1 * noise
    centred = features - features.mean(0)
    x = np.column_stack([centred / np.sqrt(centred.var(0).sum()), np.full(80, 0.3)])
    ridge = np.linalg.solve(x.T @ x + np.eye(5), x.T @ misses)
    found = fitted(misses, features)
    np.testing.assert_allclose(found.weights, ridge, atol=0.1 * np.abs(ridge).max())  # it forgets
    assert found.in_use
    assert not fitted(0.1 * noise, features).in_use


@pytest.mark.parametrize("size", [1, 4, 17])
def test_solving_agrees_with_numpy(size):
    root, right = np.random.default_rng(size).normal(size=(2, size, size))
    matrix = root @ root.T + np.eye(size)
    np.testing.assert_allclose(solve(matrix, right), np.linalg.solve(matrix, right), atol=1e-4)


def test_when_changes_only_the_flagged_episodes():
    changed = jax.vmap(functools.partial(when, change=lambda x: 2 * x))
    assert changed(jnp.array([True, False]), tree=jnp.array([3, 4])).tolist() == [6, 4]
