"""Fits a model by supervised learning with averaged weights."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.core.nets import Standardizer, Trainable
from itpo_jax.core.recipe import StageConfig
from itpo_jax.core.settings import setting
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics, Params


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitConfig(StageConfig):
    """The defaults are the paper's."""

    steps: int = setting(200_000, "updates", low=1)
    width: int = setting(512, "units per hidden layer", low=1)
    depth: int = setting(3, "hidden layers", low=1)
    batch_size: int = setting(2048, "rows per update", low=1)
    learning_rate: float = setting(3e-4, "Adam's rate")
    schedule: str = setting("constant", "of that rate", choices=("constant", "cosine"))
    clip_norm: float = setting(1.0, "bound on the gradient's norm", low=1e-12)
    ema: float = setting(0.999, "decay of the averaged weights; 0 keeps the last", high=1)

    def optimizer(self, rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
        return optax.adam(rate)  # the paper's AdamW has no weight decay


class Weights(struct.PyTreeNode):
    """These are a network's weights, with the statistics of its inputs and outputs."""

    params: Params
    states: Standardizer
    targets: Standardizer

    def inputs(self, states: Array, actions: Array) -> Array:
        return jnp.concatenate([self.states.encode(states), actions], -1)


class FitState(struct.PyTreeNode):
    live: Trainable
    averaged: Weights  # what is validated and used


def fitter(
    config: FitConfig,
    init: Callable[[Key, Batch], Weights],
    loss: Callable[[Weights, Batch, Key], tuple[Array, Metrics]],
    validate: Callable[[Weights, Batch, Key], Metrics] | None = None,
) -> Learner[FitState]:
    rate: optax.ScalarOrSchedule = config.learning_rate
    if config.schedule == "cosine":
        rate = optax.warmup_cosine_decay_schedule(
            0.0, config.learning_rate, config.steps // 50, config.steps
        )
    optimizer = optax.chain(optax.clip_by_global_norm(config.clip_norm), config.optimizer(rate))

    def start(key: Key, rows: Batch) -> FitState:
        weights = init(key, rows)
        return FitState(Trainable.create(weights.params, optimizer), weights)

    def update(state: FitState, batch: Batch, key: Key, index: Array) -> tuple[FitState, Metrics]:
        def with_params(params: Params) -> Weights:
            return dataclasses.replace(state.averaged, params=params)

        live, metrics = state.live.descend(lambda p: loss(with_params(p), batch, key), optimizer)
        # A plain mean at first, so that a short run does not average in its random start.
        step = jnp.maximum(1 - config.ema, 1 / (index + 1))
        averaged = optax.incremental_update(live.params, state.averaged.params, step)
        return FitState(live, with_params(averaged)), metrics

    if validate is None:
        return Learner(start, update, config.batch_size)
    return Learner(
        start, update, config.batch_size, lambda state, *held: validate(state.averaged, *held)
    )


def rmse(predicted: Array, actual: Array) -> Array:
    return jnp.sqrt(jnp.square(predicted - actual).mean())


def held_out_error(predicted: Array, actual: Array) -> Metrics:
    """Returns the RMSE, and its standard error over the rows by the delta method."""
    squares = jnp.square(predicted - actual).reshape(len(actual), -1).mean(1)
    root = jnp.sqrt(squares.mean())
    return {"rmse": root, "rmse_se": squares.std() / (2 * len(squares) ** 0.5 * root + 1e-30)}
