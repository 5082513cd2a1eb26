"""What the diffusion and MeanFlow samplers share: their network, and what they predict."""

import dataclasses
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from itpo_jax.kernels import silu
from itpo_jax.nets import MLP, Standardizer, fan_in_uniform
from itpo_jax.settings import setting
from itpo_jax.types import Array, Batch, Key, Learner, Metrics
from itpo_jax.world.fit import FitConfig, FitState, Weights, fitter, rmse


@dataclasses.dataclass(frozen=True, kw_only=True)
class SamplerConfig(FitConfig):
    time_features: int = setting(128, "size of each time's embedding", low=2)
    predicts: str = setting("next", "the next state, or its change", choices=("next", "change"))


@dataclasses.dataclass(frozen=True)
class Sampler:
    """s' = f(s, a, ε), differentiable in s and a for fixed noise ε."""

    sample: Callable[[Weights, Array, Array, Array], Array]  # one transition
    noise_shape: tuple[int, ...]


def embed_time(time: Array, features: int, top_frequency: float) -> Array:
    """Sines and cosines of a time in [0, 1], at frequencies from 1 up."""
    angles = time[..., None] * np.geomspace(1, top_frequency, features // 2, dtype=np.float32)
    return jnp.concatenate([jnp.sin(angles), jnp.cos(angles)], -1)


class Denoiser(nn.Module):
    """An MLP on (noisy target, condition, time), with its first layer in three parts.

    The condition's part is the same in all K denoising steps and the time's is the same for all
    particles, so each is computed once.
    """

    outputs: int
    width: int
    depth: int

    def setup(self) -> None:
        self.noisy = nn.Dense(self.width, kernel_init=fan_in_uniform)
        self.condition = nn.Dense(self.width, use_bias=False, kernel_init=fan_in_uniform)
        self.time = nn.Dense(self.width, use_bias=False, kernel_init=fan_in_uniform)
        self.rest = MLP(self.outputs, self.width, self.depth - 1, silu)

    def __call__(self, noisy: Array, condition: Array, time: Array) -> Array:
        return self.finish(noisy, self.condition(condition) + self.time(time))

    def project(self, condition: Array, time: Array) -> tuple[Array, Array]:
        return self.condition(condition), self.time(time)

    def finish(self, noisy: Array, projected: Array) -> Array:
        return self.rest(silu(self.noisy(noisy) + projected))


def _origin(config: SamplerConfig, states: Array) -> Array:
    return states if config.predicts == "change" else jnp.zeros_like(states)


def encode_target(config: SamplerConfig, weights: Weights, batch: Batch) -> Array:
    return weights.targets.encode(batch.next_observations - _origin(config, batch.observations))


def decode_target(config: SamplerConfig, weights: Weights, state: Array, target: Array) -> Array:
    return weights.targets.decode(target) + _origin(config, state)


def sample_rows(sampler: Sampler, weights: Weights, rows: Batch, key: Key) -> Array:
    """One sampled successor for each row."""
    noise = jax.random.normal(key, (len(rows), *sampler.noise_shape))
    return jax.vmap(sampler.sample, (None, 0, 0, 0))(
        weights, rows.observations, rows.actions, noise
    )


def sampler_learner(
    config: SamplerConfig,
    net: Denoiser,
    time_inputs: int,
    loss: Callable[[Weights, Batch, Key], tuple[Array, Metrics]],
    sampler: Sampler,
) -> Learner[FitState]:
    def init(key: Key, rows: Batch) -> Weights:
        s, a = rows.observations[0], rows.actions[0]
        states = targets = Standardizer.fit(rows.observations)
        if config.predicts == "change":
            targets = Standardizer.fit(rows.next_observations - rows.observations)
        params = net.init(key, s, jnp.concatenate([s, a]), jnp.zeros(time_inputs))
        return Weights(params, states, targets)

    def validate(weights: Weights, rows: Batch, key: Key) -> Metrics:
        return {"rmse": rmse(sample_rows(sampler, weights, rows, key), rows.next_observations)}

    return fitter(config, init, loss, validate)
