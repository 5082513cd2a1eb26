"""Networks that are a constant or a line in the action, and an update with fixed noise."""

import dataclasses

import jax
import jax.numpy as jnp
import pytest

from itpo_jax.core.types import Batch

KEY = jax.random.key(0)
STILL = {"width": 2, "depth": 1, "actor_learning_rate": 0.0, "critic_learning_rate": 0.0}
BATCH = Batch(
    observations=jnp.array([[1.0], [3.0]]),
    actions=jnp.array([[0.25], [0.0]]),
    rewards=jnp.array([1.0, 2.0]),
    next_observations=jnp.array([[1.0], [1.0]]),
    next_actions=jnp.zeros((2, 1)),
    continues=jnp.array([1.0, 0.0]),
)


def line(layers, level, slope=0.0):
    """The network level + slope·a, for the last input a > -2."""
    layers = jax.tree.map(jnp.zeros_like, layers)
    layers["output"]["bias"] += jnp.asarray(level) - 2 * slope
    if slope:
        layers["hidden_0"]["kernel"] = layers["hidden_0"]["kernel"].at[-1, 0].set(1)
        layers["hidden_0"]["bias"] += jnp.array([2.0, 0])
        layers["output"]["kernel"] = layers["output"]["kernel"].at[0, 0].set(slope)
    return layers


def twins(like, first, second):
    like = like["params"]["q_0"]
    return {"params": {"q_0": line(like, *first), "q_1": line(like, *second)}}


def having(trainable, params):
    return dataclasses.replace(trainable, params=params)


def constant(trainable, level):
    return having(trainable, {"params": line(trainable.params["params"], level)})


def one_update(learner, state, index=0, batch=BATCH):
    """Every normal draw is 1, and every uniform one is 0."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax.random, "normal", lambda key, shape: jnp.ones(shape))
        patch.setattr(jax.random, "uniform", lambda key, shape, *_, **__: jnp.zeros(shape))
        state, metrics = jax.jit(lambda x: learner.update(x, batch, KEY, index))(state)
    return state, {name: float(value) for name, value in metrics.items()}
