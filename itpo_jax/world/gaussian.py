"""Samples from the ensemble's own Gaussian, as the baseline for any generative model.

All that its stage learns is one factor on each column's spread.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp

from itpo_jax.core.fit import FitState, Weights, held_out_error
from itpo_jax.core.nets import Standardizer, Trainable
from itpo_jax.core.recipe import StageConfig
from itpo_jax.core.settings import setting
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics
from itpo_jax.world.sampler import Sampler, SamplerSpec, residuals, sample_rows


@dataclasses.dataclass(frozen=True, kw_only=True)
class GaussianConfig(StageConfig):
    predicts: ClassVar[str] = "residual"
    steps: int = 100
    batch_size: int = setting(256, "rows per update", low=1)


def sampler(config: GaussianConfig, size: int) -> Sampler:
    return Sampler(lambda weights, s, a, noise: jnp.sqrt(weights.params) * noise, (size,))


def learner(config: GaussianConfig, size: int) -> Learner[FitState]:
    def holding(variance: Array) -> FitState:
        unit = Standardizer(jnp.zeros_like(variance), jnp.ones_like(variance))
        return FitState(Trainable(variance, ()), Weights(variance, unit, unit))

    def update(state: FitState, batch: Batch, key: Key, index: Array) -> tuple[FitState, Metrics]:
        so_far, here = state.live.params, jnp.square(residuals(batch)).mean(0)
        variance = so_far + (here - so_far) / (index + 1)
        return holding(variance), {"spread": jnp.sqrt(variance).mean()}

    def validate(state: FitState, rows: Batch, key: Key) -> Metrics:
        drawn = sample_rows(sampler(config, size), state.averaged, rows, key)
        return held_out_error(drawn, rows.next_observations)

    return Learner(lambda key, rows: holding(jnp.ones(size)), update, config.batch_size, validate)


SPEC = SamplerSpec(
    config=GaussianConfig(),
    small={"steps": 100},
    method="GaussianMPC",
    learner=learner,
    build=sampler,
)
