"""Writes out the derivatives of three operations, because those are where a CPU's time goes."""

from typing import cast

import jax
import jax.numpy as jnp

from itpo_jax.core.types import Array


@jax.custom_jvp
def silu(x: Array) -> Array:
    return jax.nn.silu(x)


@silu.defjvp
def _silu_jvp(inputs: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """In this form the backward pass keeps one array, the slope, where JAX's own keeps three."""
    gate = jax.nn.sigmoid(inputs[0])
    y = inputs[0] * gate
    return y, (gate + y * (1 - gate)) * tangents[0]


def _half_dot(a: Array, b: Array) -> Array:
    a, b = a.astype(jnp.bfloat16), b.astype(jnp.bfloat16)
    return jnp.dot(a, b, preferred_element_type=jnp.float32)


def _transposed(x: Array) -> Array:
    """Transposes in memory, since a CPU runs a matmul with a folded transpose in float32."""
    turned = x.reshape(-1, x.shape[-1]).T.astype(jnp.bfloat16)
    return cast(Array, jax.lax.optimization_barrier(turned))


@jax.custom_vjp
def half_matmul(x: Array, kernel: Array) -> Array:
    """Multiplies in bfloat16 and sums in float32, forward and backward."""
    return _half_dot(x, kernel)


def _half_backward(kept: tuple[Array, Array], pull: Array) -> tuple[Array, Array]:
    x, transposed = kept
    by_kernel = _half_dot(_transposed(x), pull.reshape(-1, pull.shape[-1]))
    return _half_dot(pull, transposed), by_kernel.astype(jnp.bfloat16)


half_matmul.defvjp(
    lambda x, kernel: (_half_dot(x, kernel), (x, _transposed(kernel))), _half_backward
)


@jax.custom_vjp
def layer_norm(x: Array, scale: Array, bias: Array) -> Array:
    """Computes Flax's LayerNorm, with fewer passes over the batch on the way back."""
    return _norm_forward(x, scale, bias)[0]


def _norm_forward(x: Array, scale: Array, bias: Array) -> tuple[Array, tuple[Array, ...]]:
    mean = x.mean(-1, keepdims=True)
    variance = jnp.maximum(jnp.square(x).mean(-1, keepdims=True) - jnp.square(mean), 0)
    gain = jax.lax.rsqrt(variance + 1e-6)
    z = (x - mean) * gain
    return z * scale + bias, (z, gain, scale)


def _norm_backward(kept: tuple[Array, ...], pull: Array) -> tuple[Array, Array, Array]:
    z, gain, scale = kept
    along, size = pull * z, len(scale)
    mean, slope = (jnp.dot(x, scale, precision="highest")[..., None] for x in (pull, along))
    by_x = pull * scale - (mean + z * slope) / size
    return gain * by_x, along.reshape(-1, size).sum(0), pull.reshape(-1, size).sum(0)


layer_norm.defvjp(_norm_forward, _norm_backward)
