import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from itpo_jax.core import kernels


def flax_norm(x, scale, bias):
    return nn.LayerNorm().apply({"params": {"scale": scale, "bias": bias}}, x)


def half(x, kernel):
    return kernels.half_matmul(x, kernel.astype(jnp.bfloat16))


@pytest.mark.parametrize("rows", [(), (5,), (2, 3)])
@pytest.mark.parametrize(
    ("ours", "theirs", "shapes", "tolerance"),
    [
        (kernels.silu, jax.nn.silu, [], 1e-5),
        (kernels.layer_norm, flax_norm, [(8,), (8,)], 1e-4),
        (half, jnp.dot, [(8, 4)], 0.06),
    ],
)
def test_the_written_out_derivatives_match_jaxs(ours, theirs, shapes, tolerance, rows):
    rng = np.random.default_rng(0)
    inputs = [np.float32(rng.normal(size=shape)) for shape in [(*rows, 8), *shapes]]

    def both_ways(function):
        value, pull_back = jax.vjp(function, *inputs)
        return value, *pull_back(jnp.cos(jnp.arange(value.size).reshape(value.shape)))

    for got, expected in zip(
        *(jax.jit(both_ways, static_argnums=0)(f) for f in (ours, theirs)), strict=True
    ):
        np.testing.assert_allclose(got, expected, atol=tolerance)
