"""Defines a causal transformer, whose keys and values can be kept from one token to the next."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp

from itpo_jax.core.nets import LayerNorm
from itpo_jax.core.types import Array, Key

Cache = tuple[Array, ...]  # for each layer, [N, 2, heads, width / heads] keys and values
small_normal = nn.initializers.normal(0.02)


class Causal(nn.Module):
    """These are GPT-2's blocks (Radford et al., 2019), with no embedding and no output layer."""

    width: int
    depth: int
    heads: int
    dropout: float
    activation: Callable[[Array], Array]

    @nn.compact
    def __call__(
        self,
        x: Array,
        allowed: Array,
        key: Key | None = None,
        cache: Cache | None = None,
        at: Array | int = 0,
    ) -> tuple[Array, Cache]:
        """Returns each token's features, and the keys and values of all N tokens.

        Args:
          x: [T, width] embedded tokens.
          allowed: [T, N] which tokens each may attend to. With no cache, N is T.
          key: for dropout, which is off without one.
          cache: from an earlier call, into which these tokens are written from place `at`.
        """
        keys = None if key is None else iter(jax.random.split(key, 3 * self.depth + 1))

        def dropped(y: Array) -> Array:
            if keys is None or not self.dropout:
                return y
            kept = jax.random.bernoulli(next(keys), 1 - self.dropout, y.shape)
            return y * kept / (1 - self.dropout)

        def dense(y: Array, features: int) -> Array:
            return nn.Dense(features, kernel_init=small_normal)(y)

        x, kept = dropped(x), []
        for layer in range(self.depth):
            three = dense(LayerNorm()(x), 3 * self.width).reshape(len(x), 3, self.heads, -1)
            queries, pairs = three[:, 0], three[:, 1:]
            if cache is not None:
                pairs = jax.lax.dynamic_update_slice_in_dim(cache[layer], pairs, at, 0)
            scores = jnp.einsum("thd,nhd->htn", queries, pairs[:, 0]) / queries.shape[-1] ** 0.5
            attention = dropped(jax.nn.softmax(jnp.where(allowed, scores, -1e9)))
            mixed = jnp.einsum("htn,nhd->thd", attention, pairs[:, 1]).reshape(x.shape)
            x += dropped(dense(mixed, self.width))
            x += dropped(dense(self.activation(dense(LayerNorm()(x), 4 * self.width)), self.width))
            kept.append(pairs)
        return LayerNorm()(x), tuple(kept)
