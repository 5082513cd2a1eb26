"""NumPy's answer against JAX's own."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from itpo_jax.core.kernels import layer_norm, silu
from itpo_jax.deploy.host import translate

FUNCTIONS = {
    "relu": lambda w, x: jnp.tanh(nn.relu(x @ w + 1) @ w),
    "matrix first": lambda w, x: w @ nn.elu(w.T @ x),
    "our kernels": lambda w, x: layer_norm(silu(x @ w), w[0], w[1]),
    "split and joined": lambda w, x: jnp.concatenate(jnp.split(x @ w, [1])[::-1]),
    "slices": lambda w, x: x[1:3] * w[2, :2] + x[0] ** 3,
    "chosen": lambda w, x: jnp.where(x > 0, nn.leaky_relu(x - 1), x.clip(-0.5, -0.1)),
    "reduced": lambda w, x: jnp.where((abs(x) < 1.5).all(), x / x.max(), x - (w * x).mean(1)),
    "broadcast": lambda w, x: jnp.stack([x, jnp.full(4, x.sum())]) * (x[0] > 0),
    "unread": lambda w, x: w.sum(0),
}


def translated(function, *example):
    return translate(jax.make_jaxpr(function)(*example), 0)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_answer_is_jaxs_for_any_weights_and_input(name):
    rng, function = np.random.default_rng(0), FUNCTIONS[name]
    program = translated(function, np.zeros((4, 4), np.float32), np.zeros(4, np.float32))
    for w in rng.standard_normal((3, 4, 4), np.float32):
        run = program.given([w])
        for x in rng.standard_normal((4, 4), np.float32):
            assert run(x).dtype == np.float32
            np.testing.assert_allclose(run(x), function(w, x), rtol=1e-4, atol=1e-5)


def test_only_what_the_output_needs_is_kept_and_only_once():
    def both(w, x):
        return x @ w + x @ w, jnp.linalg.inv(w)

    example = np.eye(2, dtype=np.float32), np.ones(2, np.float32)
    names = [each.name for each in translated(both, *example).operations]
    assert names == ["dot_general", "add", "reshape"]
    assert translate(jax.make_jaxpr(both)(*example), 1) is None


@pytest.mark.parametrize(
    "function",
    [lambda x: (x.astype(int) // 2) * 1.0, jnp.sort, lambda x: x.astype(jnp.bfloat16) * x],
)
def test_what_numpy_might_compute_otherwise_is_refused(function):
    assert translated(function, np.ones(3, np.float32)) is None
