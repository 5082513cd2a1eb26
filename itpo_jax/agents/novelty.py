"""Measures SAC-RND's novelty of an action, as a predictor's error against a random network."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.core.nets import Standardizer, Trainable, fan_in_uniform, run, symmetric_uniform
from itpo_jax.core.types import Array, Batch, Key, Metrics, Params

_FEATURES = 32
_ADAM = optax.adam(3e-4)


def _dense(x: Array, size: int, name: str) -> Array:
    bias = symmetric_uniform(x.shape[-1] ** -0.5)
    return nn.Dense(size, kernel_init=fan_in_uniform, bias_init=bias, name=name)(x)


class Prior(nn.Module):
    """The state enters late, as a gain and a shift (FiLM)."""

    width: int

    @nn.compact
    def __call__(self, s: Array, a: Array) -> Array:
        x = nn.relu(_dense(nn.relu(_dense(a, self.width, "first")), self.width, "second"))
        gain, shift = jnp.split(_dense(s, 2 * self.width, "film"), 2, -1)
        return _dense(nn.relu(gain * _dense(x, self.width, "third") + shift), _FEATURES, "output")


class Predictor(nn.Module):
    """Its first layer is bilinear in the action and the state."""

    width: int

    @nn.compact
    def __call__(self, s: Array, a: Array) -> Array:
        products = (a[..., :, None] * s[..., None, :]).reshape(*a.shape[:-1], -1)
        init = symmetric_uniform(a.shape[-1] ** -0.5)
        x = nn.relu(nn.Dense(self.width, kernel_init=init, bias_init=init, name="first")(products))
        x = nn.relu(_dense(nn.relu(_dense(x, self.width, "second")), self.width, "third"))
        return _dense(x, _FEATURES, "output")


class Novelty(struct.PyTreeNode):
    prior: Params
    predictor: Trainable
    states: Standardizer
    actions: Standardizer
    moments: Array  # [2] the error's mean and mean square, over every row seen in fitting
    width: int = struct.field(pytree_node=False)

    @classmethod
    def create(cls, width: int, key: Key, rows: Batch) -> "Novelty":
        prior_key, predictor_key = jax.random.split(key)
        s, a = rows.observations, rows.actions
        predictor = Trainable.create(Predictor(width).init(predictor_key, s[0], a[0]), _ADAM)
        prior = Prior(width).init(prior_key, s[0], a[0])
        return cls(
            prior,
            predictor,
            Standardizer.for_inputs(s),
            Standardizer.for_inputs(a),
            jnp.zeros(2),
            width,
        )

    def _error(self, predictor: Params, s: Array, a: Array) -> Array:
        inputs = self.states.encode(s), self.actions.encode(a)
        target = jax.lax.stop_gradient(run(Prior(self.width), self.prior, *inputs))
        return jnp.square(run(Predictor(self.width), predictor, *inputs) - target).sum(-1)

    def fit(self, batch: Batch, index: Array) -> tuple["Novelty", Array]:
        def loss(params: Params) -> tuple[Array, Metrics]:
            error = self._error(params, batch.observations, batch.actions)
            return error.mean(), {"moments": jnp.stack([error, jnp.square(error)]).mean(1)}

        predictor, found = self.predictor.descend(loss, _ADAM)
        moments = self.moments + (found["moments"] - self.moments) / (index + 1)
        return dataclasses.replace(self, predictor=predictor, moments=moments), found["moments"][0]

    def bonus(self, s: Array, a: Array) -> Array:
        """Returns b(s, a) = |predictor - sg(prior)|² / σ."""
        variance = jnp.maximum(self.moments[1] - jnp.square(self.moments[0]), 1e-12)
        return self._error(self.predictor.params, s, a) / jnp.sqrt(variance)
