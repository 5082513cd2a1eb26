"""Holds TD-MPC2's layers, and its two-hot code for rewards and values."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from itpo_jax.core.nets import LayerNorm
from itpo_jax.core.types import Array, Key

BINS, _EDGE = 101, 10.0
GROUP = 8
_DROPOUT = 0.01


class Head(nn.Module):
    """Each hidden layer is dense, then LayerNorm and Mish. With a `key`, the first has dropout."""

    outputs: int
    width: int
    depth: int
    layer_norm: bool
    simplicial: bool = False  # SimNorm: a softmax within each group of outputs
    starts_at_zero: bool = False

    @nn.compact
    def __call__(self, x: Array, key: Key | None = None) -> Array:
        normal = nn.initializers.normal(0.02)
        for layer in range(self.depth):
            x = nn.Dense(self.width, kernel_init=normal)(x)
            if key is not None and not layer:
                x *= jax.random.bernoulli(key, 1 - _DROPOUT, x.shape) / (1 - _DROPOUT)
            x = mish(LayerNorm()(x) if self.layer_norm else x)
        last = nn.initializers.zeros if self.starts_at_zero else normal
        x = nn.Dense(self.outputs, kernel_init=last, name="output")(x)
        if not self.simplicial:
            return x
        return jax.nn.softmax(LayerNorm()(x).reshape(*x.shape[:-1], -1, GROUP)).reshape(x.shape)


def mish(x: Array) -> Array:
    """Returns x·tanh(softplus x), with one exponential in place of three transcendentals."""
    e = jnp.exp(jnp.minimum(x, 20))
    return x * (1 - 2 / (e * (e + 2) + 2))


def _bins() -> Array:
    return jnp.linspace(-_EDGE, _EDGE, BINS)


def two_hot(x: Array) -> Array:
    """Returns sign(x)·log(1 + |x|), split between the two nearest bins."""
    squashed = (jnp.sign(x) * jnp.log1p(jnp.abs(x))).clip(-_EDGE, _EDGE)
    return jax.nn.relu(1 - jnp.abs(squashed[..., None] - _bins()) * (BINS - 1) / (2 * _EDGE))


def decode(logits: Array) -> Array:
    squashed = (jax.nn.softmax(logits) * _bins()).sum(-1)
    # Not by its sign, whose slope is zero where the heads start.
    return jnp.where(squashed > 0, jnp.expm1(squashed), -jnp.expm1(-squashed))
