"""Fits the linear part of a world model, around which its networks learn what is left.

Many plants are nearly linear. A network alone would need far more rows to be as exact on them, and
would extrapolate worse.
"""

import jax
import jax.numpy as jnp
from flax import struct

from itpo_jax.core.flow import solve
from itpo_jax.core.types import Array, Key

_RIDGE = 1e-5
_BLOCK = 25  # neighbouring rows are resampled together, since their errors are alike
_SMALLEST_SCALE = 1e-3


class Linear(struct.PyTreeNode):
    kernels: Array  # [members, inputs + 1, targets] each from its own resampling of the rows
    scale: Array  # [targets] the standard deviation of what is left
    gate: Array  # [targets] the share of the networks' output that held-out rows bear out


def ridge(x: Array, y: Array, weights: Array) -> Array:
    """Returns the [inputs, targets] weights of a weighted ridge regression."""
    with jax.default_matmul_precision("highest"):
        weighted = x.T * weights / (weights.sum() + 1e-6)
        return solve(weighted @ x + _RIDGE * jnp.eye(len(x.T)), weighted @ y)


def apply(kernel: Array, x: Array) -> Array:
    with jax.default_matmul_precision("highest"):
        return x @ kernel[:-1] + kernel[-1]


def fit(key: Key, x: Array, y: Array, known: Array, members: int) -> Linear:
    """Fits each member on a Bayesian bootstrap of the `known` rows."""
    draws = jax.random.exponential(key, (members, 1 + len(x) // _BLOCK))
    weights = known * draws[:, jnp.arange(len(x)) // _BLOCK]
    with_bias = jnp.pad(x, ((0, 0), (0, 1)), constant_values=1)
    kernels = jax.vmap(ridge, (None, None, 0))(with_bias, y, weights)
    left = jnp.square(y - apply(kernels.mean(0), x))
    variance = (known @ left) / (known.sum() + 1e-6)
    return Linear(kernels, jnp.sqrt(variance) + _SMALLEST_SCALE, jnp.ones_like(variance))
