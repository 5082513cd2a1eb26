"""Defines Diffuser's convolutional networks over time, each for one window [F, D]."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from itpo_jax.core.denoising import embed_time
from itpo_jax.core.nets import LayerNorm, fan_in_uniform
from itpo_jax.core.types import Array

GROUPS = 8
_HEADS, _HEAD_WIDTH = 4, 32


def _dense(x: Array, features: int) -> Array:
    return nn.Dense(features, kernel_init=fan_in_uniform)(x)


def _convolved(x: Array, features: int, size: int, stride: int = 1) -> Array:
    """Returns a convolution as one product, since XLA's own is far slower on a CPU."""
    reach = min(size // 2, len(x) - 1)  # weights beyond it would only ever meet the padding
    taps = min(size, 2 * reach + 1)
    padded = jnp.pad(x, ((reach, reach), (0, 0)))
    return _dense(jnp.hstack([padded[i : i + len(x) : stride] for i in range(taps)]), features)


def _doubled(x: Array) -> Array:
    """Returns a transposed convolution of size 4 and stride 2."""
    padded = jnp.pad(x, ((1, 1), (0, 0)))
    halves = [_dense(jnp.hstack([x, beside]), x.shape[1]) for beside in (padded[:-2], padded[2:])]
    return jnp.stack(halves, 1).reshape(-1, x.shape[1])


def _stage(x: Array, features: int) -> Array:
    return jax.nn.mish(nn.GroupNorm(GROUPS)(_convolved(x, features, 5)[None])[0])


def _block(x: Array, time: Array, features: int) -> Array:
    y = _stage(_stage(x, features) + _dense(jax.nn.mish(time), features), features)
    return y + (x if x.shape[1] == features else _dense(x, features))


def _attended(x: Array) -> Array:
    """Returns `x` plus linear attention over its steps."""
    three = _dense(LayerNorm()(x), 3 * _HEADS * _HEAD_WIDTH).reshape(len(x), 3, _HEADS, -1)
    context = jnp.einsum("thd,the->hde", jax.nn.softmax(three[:, 1], 0), three[:, 2])
    mixed = jnp.einsum("hde,thd->the", context, three[:, 0] / _HEAD_WIDTH**0.5)
    return x + _dense(mixed.reshape(len(x), -1), x.shape[1])


def _time(level: Array, width: int) -> Array:
    features = embed_time(level / 1e4, width, 1e4)  # at frequencies from 1e-4 to 1 per level
    return _dense(jax.nn.mish(_dense(features, 4 * width)), width)


class UNet(nn.Module):
    """This maps a noisy window and its noise level to a window."""

    widths: tuple[int, ...]
    attention: bool

    @nn.compact
    def __call__(self, x: Array, level: Array) -> Array:
        def attended(x: Array) -> Array:
            return _attended(x) if self.attention else x

        outputs, time, skips = x.shape[1], _time(level, self.widths[0]), []
        for index, width in enumerate(self.widths):
            if index:
                x = _convolved(x, x.shape[1], 3, stride=2)
            skips.append(x := attended(_block(_block(x, time, width), time, width)))
        x = _block(attended(_block(x, time, x.shape[1])), time, x.shape[1])
        for width in reversed(self.widths[:-1]):
            x = jnp.hstack([x, skips.pop()])
            x = _doubled(attended(_block(_block(x, time, width), time, width)))
        return _dense(_stage(x, self.widths[0]), outputs)


class WindowValue(nn.Module):
    """This maps a noisy window and its noise level to a number."""

    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, x: Array, level: Array) -> Array:
        time = _time(level, self.widths[0])
        for width in self.widths:
            x = _convolved(_block(_block(x, time, width), time, width), width, 3, stride=2)
        for width in (self.widths[-1] // 2, self.widths[-1] // 4):
            width = max(width, GROUPS)
            x = _convolved(_block(x, time, width), width, 3, stride=2)
        hidden = _dense(jnp.concatenate([x.ravel(), time]), max(x.size // 2, self.widths[0]))
        return _dense(jax.nn.mish(hidden), 1)[0]
