"""Defines networks from a sequence and a condition to a sequence."""

import flax.linen as nn
import jax.numpy as jnp

from itpo_jax.core.denoising import embed_time
from itpo_jax.core.kernels import silu
from itpo_jax.core.nets import MLP
from itpo_jax.core.types import Array

_POSITION_FEATURES = 16


class FlatSequence(nn.Module):
    """This MLP reads all the steps at once, as `([F, D], [C]) -> [F, outputs]`."""

    outputs: int
    width: int
    depth: int

    @nn.compact
    def __call__(self, steps: Array, condition: Array) -> Array:
        net = MLP(len(steps) * self.outputs, self.width, self.depth, silu)
        return net(jnp.concatenate([steps.ravel(), condition])).reshape(len(steps), -1)


class Transformer(nn.Module):
    """Each step is a token, and so is the condition. The shapes are `FlatSequence`'s."""

    outputs: int
    width: int
    depth: int
    heads: int = 8

    @nn.compact
    def __call__(self, steps: Array, condition: Array) -> Array:
        F, width = len(steps), self.width
        places = embed_time(jnp.arange(F) / F, _POSITION_FEATURES, F)
        tokens = nn.Dense(width)(jnp.concatenate([steps, places], -1))
        x = jnp.concatenate([nn.Dense(width)(condition)[None], tokens])
        for _ in range(self.depth):
            x += nn.MultiHeadAttention(self.heads, qkv_features=self.heads * max(width // 2, 1))(
                nn.LayerNorm()(x)
            )
            x += nn.Dense(width)(nn.gelu(nn.Dense(8 * width)(nn.LayerNorm()(x))))
        return nn.Dense(self.outputs, kernel_init=nn.initializers.zeros)(nn.LayerNorm()(x[1:]))
