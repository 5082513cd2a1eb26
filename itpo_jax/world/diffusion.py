"""Defines a conditional diffusion model of the next state, sampled by DDIM or ancestrally."""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from itpo_jax.core import denoising
from itpo_jax.core.devices import on_accelerator
from itpo_jax.core.errors import require
from itpo_jax.core.fit import FitState, Weights
from itpo_jax.core.nets import run
from itpo_jax.core.settings import setting
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics
from itpo_jax.world.sampler import (
    SMALL_ALONE,
    SMALL_RESIDUAL,
    Denoiser,
    Sampler,
    SamplerConfig,
    SamplerSpec,
    Sampling,
    decode_target,
    encode_target,
    sampler_learner,
)

DEFAULT_K = 10


@dataclasses.dataclass(frozen=True, kw_only=True)
class DiffusionConfig(SamplerConfig):
    T: int = setting(200, "noise levels", low=1)
    noise_schedule: str = setting("linear", "of the noise levels", choices=("linear", "cosine"))
    target: str = setting("noise", "what the network regresses", choices=("noise", "state"))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Denoising(Sampling):
    K: int = setting(DEFAULT_K, "denoising steps of the diffusion sampler", low=1)
    ancestral: bool = setting(False, "sample the diffusion model ancestrally, not by DDIM")


def signal_levels(config: DiffusionConfig) -> np.ndarray:
    return denoising.signal_levels(config.T, config.noise_schedule)


def embed_level(config: DiffusionConfig, level: Array) -> Array:
    return denoising.embed_time(level / config.T, config.time_features, config.T / 2)


def _reverse_steps(
    config: DiffusionConfig, K: int, ancestral: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the K levels, noisiest first, and their (p, q, σ) in x ← p·x + q·net + σ·z."""
    levels = np.linspace(config.T, 0, K + 1).round().astype(int)
    signal = signal_levels(config)
    now, then = signal[levels[:-1]], signal[levels[1:]]
    alpha = now / then
    if ancestral:
        noise_gain = -(1 - alpha) / np.sqrt((1 - now) * alpha)
        sigma = np.sqrt(1 - alpha)
        sigma[-1] = np.sqrt(1 - signal[1])  # as at K = T: nothing would remove a larger last noise
    else:
        noise_gain = np.sqrt(1 - then) - np.sqrt((1 - now) / alpha)
        sigma = np.zeros(K)
    p, q = 1 / np.sqrt(alpha), noise_gain
    if config.target == "state":  # ε = (x - √ᾱ·net) / √(1 - ᾱ)
        p, q = p + q / np.sqrt(1 - now), -q * np.sqrt(now / (1 - now))
    return levels[:-1], np.stack([p, q, sigma], 1).astype(np.float32)


def sampler(
    config: DiffusionConfig,
    size: int,
    *,
    K: int,
    ancestral: bool = False,
    unroll: int | None = None,
) -> Sampler:
    """Denoises in K of the T steps. The noise is (z_K), or (z_K, ..., z_0) if `ancestral`.

    An accelerator unrolls the steps, since a loop copies every activation that the gradient needs.
    """
    unroll = unroll or (min(K, DEFAULT_K) if on_accelerator() else 1)
    require(
        1 <= K <= config.T,
        f"K (denoising steps) must be from 1 to the model's T = {config.T}; got {K}.",
    )
    net = Denoiser(size, config.width, config.depth)
    levels, gains = _reverse_steps(config, K, ancestral)

    def sample(weights: Weights, state: Array, action: Array, noise: Array) -> Array:
        inputs, times = weights.inputs(state, action), embed_level(config, jnp.asarray(levels))
        condition, times = cast(
            tuple[Array, Array], net.apply(weights.params, inputs, times, method=net.project)
        )

        def denoise(x: Array, step: tuple[Array, Array, Array | None]) -> tuple[Array, None]:
            time, (p, q, sigma), z = step
            out = cast(Array, net.apply(weights.params, x, condition + time, method=net.finish))
            x = p * x + q * out
            return x if z is None else x + sigma * z, None

        steps = (times, jnp.asarray(gains), noise[1:] if ancestral else None)
        target, _ = jax.lax.scan(denoise, noise[0], steps, unroll=unroll)
        return decode_target(config, weights, state, target)

    return Sampler(sample, (K + 1 if ancestral else 1, size))


def learner(config: DiffusionConfig, size: int) -> Learner[FitState]:
    net = Denoiser(size, config.width, config.depth)

    def loss(weights: Weights, batch: Batch, key: Key) -> tuple[Array, Metrics]:
        """Returns E|ε - ε̂(√ᾱ·x + √(1 - ᾱ)·ε, k, s, a)|², or the same error in the state x."""
        level_key, noise_key = jax.random.split(key)
        x = encode_target(config, weights, batch)
        level = jax.random.randint(level_key, (len(batch),), 1, config.T + 1)
        noise = jax.random.normal(noise_key, x.shape)
        signal = jnp.asarray(signal_levels(config), jnp.float32)[level, None]
        kept, lost = jnp.sqrt(signal), jnp.sqrt(1 - signal)
        inputs = weights.inputs(batch.observations, batch.actions)
        out = run(net, weights.params, kept * x + lost * noise, inputs, embed_level(config, level))
        target = noise if config.target == "noise" else x
        value = jnp.square(out - target).mean()
        return value, {"loss": value}

    validated = sampler(config, size, K=min(DEFAULT_K, config.T))
    return sampler_learner(config, net, config.time_features // 2 * 2, loss, validated)


SPEC = SamplerSpec(
    config=DiffusionConfig(),
    small={**SMALL_RESIDUAL, "noise_schedule": "cosine", "target": "state"},
    alone=SMALL_ALONE,
    method="DiffMPC",
    learner=learner,
    build=sampler,
    sampling=lambda config: Denoising(K=min(DEFAULT_K, config.T)),
)
