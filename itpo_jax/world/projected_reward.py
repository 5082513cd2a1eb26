"""Fits two small networks of the reward alone, which read a few projections of their inputs.

A plant's reward is mostly a sharp function of a few differences, less a cost of effort. A network
that also learns the dynamics blurs that peak, and leans on inputs that do not matter.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.core.kernels import silu
from itpo_jax.core.nets import Trainable, run
from itpo_jax.core.types import Array, Key, Metrics, Params

_PROJECTIONS, _WIDTH, _BATCH = 16, 32, 256
_RATE, _DECAY = 2e-2, 1e-5
_SMALLEST_ERROR = 0.003  # in the reward's deviations


class ProjectedReward(struct.PyTreeNode):
    members: Params  # stacked on a first axis
    in_use: Array  # whether they beat the ensemble's own reward on held-out rows


class _Network(nn.Module):
    @nn.compact
    def __call__(self, x: Array, a: Array) -> Array:
        small = nn.initializers.variance_scaling(0.1, "fan_in", "normal")
        x = nn.Dense(_PROJECTIONS, use_bias=False, kernel_init=small)(x)
        x = silu(nn.Dense(_WIDTH, bias_init=nn.initializers.normal(0.5))(x))
        x = jnp.concatenate([silu(nn.Dense(_WIDTH)(x)), jnp.square(a)], -1)
        return nn.Dense(1, kernel_init=nn.initializers.normal(0.01))(x)[..., 0]


def predict(weights: ProjectedReward, x: Array, a: Array) -> tuple[Array, Array]:
    """Returns the members' mean standardised reward, and half of their difference."""
    one, two = (
        run(_Network(), jax.tree.map(lambda p, i=i: p[i], weights.members), x, a) for i in range(2)
    )
    return (one + two) / 2, (one - two) / 2


def fit(key: Key, x: Array, a: Array, rewards: Array, steps: int) -> ProjectedReward:
    """Fits both members to standardised rewards, from a model's inputs `x` and the actions."""
    adam = optax.adam(optax.warmup_cosine_decay_schedule(0, _RATE, steps // 50, steps), b2=0.99)

    def update(state: Trainable, key: Key) -> tuple[Trainable, Metrics]:
        some = jax.random.randint(key, (_BATCH,), 0, len(x))

        def loss(params: Params) -> tuple[Array, Metrics]:
            """Returns a Gaussian's negative log-likelihood at its best σ, with weight decay."""
            misses = run(_Network(), params, x[some], a[some]) - rewards[some]
            variance = jnp.square(misses).mean() + _SMALLEST_ERROR**2
            return jnp.log(variance) / 2 + _DECAY * optax.tree.norm(params, squared=True), {}

        return state.descend(loss, adam)

    def member(key: Key) -> Params:
        start = Trainable.create(_Network().init(key, x[0], a[0]), adam)
        return jax.lax.scan(update, start, jax.random.split(key, steps))[0].params

    return ProjectedReward(jax.lax.map(member, jax.random.split(key)), jnp.zeros((), bool))
