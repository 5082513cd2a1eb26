"""Defines the reward model r(s, a)."""

import jax.numpy as jnp

from itpo_jax.core.fit import FitConfig, FitState, Weights, fitter, held_out_error
from itpo_jax.core.kernels import silu
from itpo_jax.core.nets import MLP, Standardizer, run
from itpo_jax.core.recipe import Recipe
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics


def _net(config: FitConfig) -> MLP:
    return MLP(1, config.width, config.depth, silu)


def predict(config: FitConfig, weights: Weights, states: Array, actions: Array) -> Array:
    out = run(_net(config), weights.params, weights.inputs(states, actions))
    return weights.targets.decode(out[..., 0])


def init_scalar(config: FitConfig, key: Key, rows: Batch, targets: Standardizer) -> Weights:
    params = _net(config).init(key, jnp.concatenate([rows.observations[0], rows.actions[0]]))
    return Weights(params, Standardizer.for_inputs(rows.observations), targets)


def learner(config: FitConfig) -> Learner[FitState]:
    def init(key: Key, rows: Batch) -> Weights:
        return init_scalar(config, key, rows, Standardizer.fit(rows.rewards))

    def loss(weights: Weights, batch: Batch, key: Key) -> tuple[Array, Metrics]:
        error = predict(config, weights, batch.observations, batch.actions) - batch.rewards
        value = jnp.square(error / weights.targets.std).mean()
        return value, {"loss": value}

    def validate(weights: Weights, rows: Batch, key: Key) -> Metrics:
        return held_out_error(
            predict(config, weights, rows.observations, rows.actions), rows.rewards
        )

    return fitter(config, init, loss, validate)


RECIPE = Recipe(config=FitConfig(), small={"steps": 6_000, "depth": 2})
