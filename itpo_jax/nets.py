"""The MLP behind every network, weights under training, and standardisation."""

from collections.abc import Callable
from typing import cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.types import Array, Key, Metrics, Params

Initializer = Callable[..., Array]


def symmetric_uniform(bound: float) -> Initializer:
    def init(key: Key, shape: tuple[int, ...], dtype: jnp.dtype = jnp.float32) -> Array:
        return jax.random.uniform(key, shape, dtype, -bound, bound)

    return init


# A variance of 1 / (3 fan_in) is U(±1/√fan_in).
fan_in_uniform = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


class MLP(nn.Module):
    """`depth` hidden layers, each dense, activation, then LayerNorm if asked; a linear output."""

    outputs: int
    width: int
    depth: int
    activation: Callable[[Array], Array] = nn.relu
    layer_norm: bool = False
    hidden_bias: float = 0.0
    output_bound: float = 3e-3

    @nn.compact
    def __call__(self, x: Array) -> Array:
        bias = nn.initializers.constant(self.hidden_bias)
        for layer in range(self.depth):
            dense = nn.Dense(
                self.width, kernel_init=fan_in_uniform, bias_init=bias, name=f"hidden_{layer}"
            )
            x = self.activation(dense(x))
            if self.layer_norm:
                x = nn.LayerNorm(name=f"norm_{layer}")(x)
        small = symmetric_uniform(self.output_bound)
        return nn.Dense(self.outputs, kernel_init=small, bias_init=small, name="output")(x)


def run(module: nn.Module, params: Params, *inputs: Array) -> Array:
    """`module.apply` for a network with one output and no mutable state."""
    return cast(Array, module.apply(params, *inputs))


class Trainable(struct.PyTreeNode):
    """Weights with their optimiser's state."""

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


class Standardizer(struct.PyTreeNode):
    mean: Array  # [D]
    std: Array  # [D]

    @classmethod
    def fit(cls, rows: Array) -> "Standardizer":
        return cls(rows.mean(0), rows.std(0) + 1e-6)

    def encode(self, x: Array) -> Array:
        return (x - self.mean) / self.std

    def decode(self, z: Array) -> Array:
        return z * self.std + self.mean
