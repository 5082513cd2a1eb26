"""The controller's gradient against the paper's theorem, and against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import itpo_jax
from itpo_jax.core.fit import Weights
from itpo_jax.core.nets import Standardizer, run
from itpo_jax.planning.rollout import draw_noise
from itpo_jax.world import diffusion
from itpo_jax.world.sampler import Denoiser

S, A, H, M, GAMMA = 3, 2, 3, 2, 0.9
CONFIG = diffusion.DiffusionConfig(width=8, depth=2, time_features=4, T=4)
NET = Denoiser(S, 8, 2)


@pytest.fixture(scope="module", autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def policy(psi, s):
    return jnp.tanh(psi[: S * A].reshape(A, S) @ s + psi[S * A :])


def reward(s, a):
    return jnp.sin(s[0] * a[0]) - s @ s / 3 + a[1]


def value(s, a):
    return jnp.cos(s.sum()) * (2 + a @ a)


@pytest.fixture(scope="module")
def world():
    rng = np.random.default_rng(0)
    flat, unravel = ravel_pytree(
        NET.init(jax.random.key(0), jnp.ones(S), jnp.ones(S + A), jnp.ones(4))
    )
    params = jax.tree.map(
        jnp.float64, unravel(0.7 * rng.normal(size=flat.shape).astype(flat.dtype))
    )
    same = Standardizer(jnp.zeros(S), jnp.ones(S))
    weights, sampler = (
        Weights(params, same, same),
        diffusion.sampler(CONFIG, S, K=4, ancestral=True),
    )
    model = itpo_jax.Model(
        policy=policy,
        dynamics=lambda s, a, noise: sampler.sample(weights, s, a, noise),
        reward=reward,
        value=value,
        discount=GAMMA,
        noise_shape=sampler.noise_shape,
    )
    psi, state = jnp.asarray(0.5 * rng.normal(size=S * A + A)), jnp.asarray(rng.normal(size=S))
    # One step of plain ascent with η = 1 adds the gradient to the weights.
    planner, key = itpo_jax.itpo(model, psi, optax.sgd(1.0), H=H, M=M), jax.random.key(1)
    after, _, info = jax.jit(planner.step)(planner.init(key), state)
    noise = draw_noise(model, jax.random.split(key)[1], state, H=H, M=M)

    @jax.jit
    def h(k, u, s, a, z):
        """The reverse step, as in the paper's main text."""
        alphas = 1 - jnp.linspace(1e-4, 2e-2, CONFIG.T)
        alpha, alpha_bar = alphas[k - 1], jnp.cumprod(alphas)[k - 1]
        guess = run(NET, params, u, jnp.concatenate([s, a]), diffusion.embed_level(CONFIG, k))
        return (u - (1 - alpha) / jnp.sqrt(1 - alpha_bar) * guess) / jnp.sqrt(alpha) + jnp.sqrt(
            1 - alpha
        ) * z

    partials = jax.jit(jax.jacfwd(h, (1, 2, 3)))

    def f(s, a, z):
        """The theorem's second part: the sample, with B_0 = ∇_s f and A_0 = ∇_a f."""
        u, a_k, b_k = z[0], np.zeros((S, A)), np.zeros((S, S))
        for k, z_k in zip(range(CONFIG.T, 0, -1), z[1:], strict=True):
            dh_du, dh_ds, dh_da = partials(k, u, s, a, z_k)
            u, a_k, b_k = h(k, u, s, a, z_k), dh_du @ a_k + dh_da, dh_du @ b_k + dh_ds
        return u, b_k, a_k

    return model, f, psi, state, noise, after.params - psi, info


def test_the_samplers_jacobians_follow_the_reverse_recursion(world):
    model, f, psi, state, noise, *_ = world
    inputs = state, policy(psi, state), noise[0, 0]
    got = model.dynamics(*inputs), *jax.jacrev(model.dynamics, (0, 1))(*inputs)
    for ours, theirs in zip(got, f(*inputs), strict=True):
        assert np.abs(theirs).max() > 0.01
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6)


def test_the_gradient_follows_the_rollout_recursion(world):
    _, f, psi, state, noise, gradient, info = world
    expected = 0
    for particle in noise:
        s, g = state, np.zeros((S, len(psi)))
        for j in range(H + 1):
            a, (pi_psi, pi_s) = policy(psi, s), jax.jacfwd(policy, (0, 1))(psi, s)
            d = pi_s @ g + pi_psi
            by_s, by_a = jax.grad(reward if j < H else value, (0, 1))(s, a)
            expected += GAMMA**j * (by_s @ g + by_a @ d) / M
            if j < H:
                s, f_s, f_a = f(s, a, particle[j])
                g = f_s @ g + f_a @ d
    np.testing.assert_allclose(gradient, expected, rtol=1e-4, atol=1e-6)
    assert info.gradient_norm == pytest.approx(np.linalg.norm(expected), rel=1e-4)


def test_the_gradient_matches_finite_differences(world):
    _, f, psi, state, noise, gradient, info = world

    def objective(psi):
        total = 0
        for particle in noise:
            s = state
            for j in range(H):
                total += GAMMA**j * reward(s, policy(psi, s))
                s = f(s, policy(psi, s), particle[j])[0]
            total += GAMMA**H * value(s, policy(psi, s))
        return total / M

    differences = [
        (objective(psi + e) - objective(psi - e)) / 2e-5 for e in 1e-5 * np.eye(len(psi))
    ]
    np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-6)
    assert info.imagined_return == pytest.approx(float(objective(psi)), rel=1e-5)
