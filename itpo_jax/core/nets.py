"""Defines the MLP behind every network, weights under training, and standardisation."""

import contextlib
from collections.abc import Callable
from typing import cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct

from itpo_jax.core.kernels import half_matmul, layer_norm
from itpo_jax.core.types import Array, Key, Metrics, Params

Initializer = Callable[..., Array]
_MUTED = 1e12


def symmetric_uniform(bound: float) -> Initializer:
    def init(key: Key, shape: tuple[int, ...], dtype: jnp.dtype = jnp.float32) -> Array:
        return jax.random.uniform(key, shape, dtype, -bound, bound)

    return init


# A variance of 1 / (3 fan_in) is U(±1/√fan_in).
fan_in_uniform = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


class Hidden(nn.Module):
    """This dense layer multiplies in bfloat16 if its kernel is stored so."""

    width: int
    bias: float

    @nn.compact
    def __call__(self, x: Array) -> Array:
        kernel = self.param("kernel", fan_in_uniform, (x.shape[-1], self.width), jnp.float32)
        bias = self.param("bias", nn.initializers.constant(self.bias), (self.width,), jnp.float32)
        return (half_matmul(x, kernel) if kernel.dtype == jnp.bfloat16 else x @ kernel) + bias


class LayerNorm(nn.Module):
    @nn.compact
    def __call__(self, x: Array) -> Array:
        scale = self.param("scale", nn.initializers.ones, x.shape[-1:], jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, x.shape[-1:], jnp.float32)
        return layer_norm(x, scale, bias)


class MLP(nn.Module):
    """Each of `depth` hidden layers is dense, activation, then LayerNorm if asked.

    The output is linear.
    """

    outputs: int
    width: int
    depth: int
    activation: Callable[[Array], Array] = nn.relu
    layer_norm: bool = False
    hidden_bias: float = 0.0
    output_bound: float = 3e-3

    @nn.compact
    def __call__(self, x: Array, hidden: bool = False) -> Array:
        """Returns the outputs, or with `hidden` the last hidden layer."""
        for layer in range(self.depth):
            x = self.activation(Hidden(self.width, self.hidden_bias, name=f"hidden_{layer}")(x))
            if self.layer_norm:
                x = LayerNorm(name=f"norm_{layer}")(x)
        if hidden:
            return x
        small = symmetric_uniform(self.output_bound)
        return nn.Dense(self.outputs, kernel_init=small, bias_init=small, name="output")(x)


def run(module: nn.Module, params: Params, *inputs: Array | bool) -> Array:
    """Returns `module.apply` for a network with one output and no mutable state."""
    return cast(Array, module.apply(params, *inputs))


def halve_hidden(params: Params) -> Params:
    """Returns a network's weights, with those between its hidden layers in bfloat16.

    These are nearly all of its work. The narrow first and last layers keep the inputs' and the
    outputs' digits.
    """

    def halve(path: tuple[object, ...], x: Array) -> Array:
        between = "hidden_" in jax.tree_util.keystr(path) and x.shape[:1] == x.shape[1:]
        return x.astype(jnp.bfloat16) if between else x

    return jax.tree.map_with_path(halve, params)


def matmul_precision(name: str) -> contextlib.AbstractContextManager[object]:
    """Returns a context in which `highest` holds for all that is traced.

    Others keep JAX's setting.
    """
    return jax.default_matmul_precision(name) if name == "highest" else contextlib.nullcontext()


class Trainable(struct.PyTreeNode):
    """These are weights with their optimiser's state."""

    params: Params
    opt_state: optax.OptState

    @classmethod
    def create(cls, params: Params, optimizer: optax.GradientTransformation) -> "Trainable":
        return cls(params, optimizer.init(params))

    def descend(
        self,
        loss: Callable[[Params], tuple[Array, Metrics]],
        optimizer: optax.GradientTransformation,
    ) -> tuple["Trainable", Metrics]:
        grads, metrics = jax.grad(loss, has_aux=True)(self.params)
        updates, opt_state = optimizer.update(grads, self.opt_state, self.params)
        return Trainable(optax.apply_updates(self.params, updates), opt_state), metrics


def orthogonal_steps(rate: optax.ScalarOrSchedule, decay: float) -> optax.GradientTransformation:
    """Returns Muon (Jordan et al., 2024), which at our sizes needs far fewer updates than Adam."""
    return optax.contrib.muon(rate, ns_steps=3, weight_decay=decay, consistent_rms=0.2)


def muon(rate: float, steps: int, decay: float = 0.0) -> optax.GradientTransformation:
    """Returns Muon with clipped gradients and a rate that decays on a cosine."""
    schedule = optax.warmup_cosine_decay_schedule(0.0, rate, steps // 50, steps)
    return optax.chain(optax.clip_by_global_norm(1.0), orthogonal_steps(schedule, decay))


def stands_still(rows: Array | np.ndarray) -> Array | np.ndarray:
    """Returns, for each column, whether it varies by no more than float32's rounding."""
    low, high = rows.min(0), rows.max(0)
    return high - low <= 1e-6 * abs(high) + 1e-12


class Standardizer(struct.PyTreeNode):
    mean: Array  # [D]
    std: Array  # [D]

    @classmethod
    def fit(cls, rows: Array) -> "Standardizer":
        return cls(rows.mean(0), rows.std(0) + 1e-6)

    @classmethod
    def for_inputs(cls, rows: Array, floor: float = 1e-6) -> "Standardizer":
        """Returns a standardiser that mutes constant columns, which taught the network nothing."""
        return cls(rows.mean(0), jnp.where(stands_still(rows), _MUTED, rows.std(0) + floor))

    def encode(self, x: Array) -> Array:
        return (x - self.mean) / self.std

    def decode(self, z: Array) -> Array:
        return z * self.std + self.mean
