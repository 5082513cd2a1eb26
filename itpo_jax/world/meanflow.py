"""Defines a one-step MeanFlow model of the next state (Geng et al., 2025), with a policy tilt."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from itpo_jax.core.denoising import embed_time
from itpo_jax.core.errors import require
from itpo_jax.core.fit import FitState, Weights
from itpo_jax.core.nets import run
from itpo_jax.core.settings import setting
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics
from itpo_jax.world.sampler import (
    SMALL_ALONE,
    SMALL_RESIDUAL,
    Denoiser,
    Likelihood,
    Sampler,
    SamplerConfig,
    SamplerSpec,
    decode_target,
    encode_target,
    sampler_learner,
)

# The target holds the network's derivative in time, which high frequencies would make rough.
_TOP_FREQUENCY = 4.0
_SHORTEST_TIME = 0.05


@dataclasses.dataclass(frozen=True, kw_only=True)
class MeanFlowConfig(SamplerConfig):
    tilt: float = setting(1.0, "strength of the tilt toward the policy; 0 is uniform training")
    tilt_width: float = setting(1.0, "standard deviation around a deterministic policy", low=1e-6)
    least_share: float = setting(
        0.5, "effective sample share that a stochastic policy's tilt is weakened to keep", high=0.99
    )
    output: str = setting("velocity", "what the network gives", choices=("velocity", "state"))
    loss_power: float = setting(0.0, "p of the adaptive weight; 0 is the plain squared error")
    instant_share: float = setting(0.75, "share of each batch at r = t", high=1)
    whole_share: float = setting(0.0, "share of each batch at (r, t) = (0, 1)", high=1)

    def check(self) -> None:
        require(
            self.instant_share + self.whole_share <= 1,
            "meanflow.instant_share and meanflow.whole_share must not add up to more than 1.",
        )


def log_likelihood(config: MeanFlowConfig, actions: Array, policy_actions: Array) -> Array:
    """Returns log π(a | s) up to a constant, for a fixed Gaussian around the policy's action."""
    return -jnp.square((actions - policy_actions) / config.tilt_width).sum(-1) / 2


def tilt_weights(log_policy: Array, tilt: float) -> Array:
    """Returns exp(η log π) over its minibatch mean, computed in log space."""
    return len(log_policy) * jax.nn.softmax(tilt * log_policy)


def tempered(config: MeanFlowConfig, log_policy: Array) -> Array:
    """Flattens a likelihood just enough that its weights fall on more than a handful of rows."""

    def halve(_: int, bounds: Array) -> Array:
        middle = bounds.mean()
        share = 1 / jnp.square(tilt_weights(middle * log_policy, config.tilt)).mean()
        return bounds.at[jnp.where(share >= config.least_share, 0, 1)].set(middle)

    bounds: Array = jax.lax.fori_loop(0, 24, halve, jnp.array([0.0, 1.0]))
    return bounds[0] * log_policy


def _log_policy(config: MeanFlowConfig, rows: Likelihood) -> Array:
    if rows.log_policy is None:
        return log_likelihood(config, rows.logged_actions, rows.policy_actions)
    return tempered(config, rows.log_policy)


def _velocity(
    config: MeanFlowConfig, weights: Weights, inputs: Array, z: Array, r: Array, t: Array
) -> Array:
    """Returns u(z, r, t; s, a), the average velocity between times r and t."""
    times = [embed_time(time, config.time_features, _TOP_FREQUENCY) for time in (t, t - r)]
    net = Denoiser(z.shape[-1], config.width, config.depth)
    out = run(net, weights.params, z, inputs, jnp.concatenate(times, -1))
    # On a straight path u = (z - x) / t. Predicting x spares the network from carrying the noise
    # through every layer only to cancel it.
    return (
        out
        if config.output == "velocity"
        else (z - out) / jnp.maximum(t, _SHORTEST_TIME)[..., None]
    )


def sampler(config: MeanFlowConfig, size: int) -> Sampler:
    def sample(weights: Weights, state: Array, action: Array, noise: Array) -> Array:
        """Returns ε - u(ε, 0, 1; s, a)."""
        inputs = weights.inputs(state, action)
        velocity = _velocity(config, weights, inputs, noise, jnp.zeros(()), jnp.ones(()))
        return decode_target(config, weights, state, noise - velocity)

    return Sampler(sample, (size,))


def _draw_times(config: MeanFlowConfig, key: Key, rows: int) -> tuple[Array, Array]:
    pair = jax.nn.sigmoid(jax.random.normal(key, (2, rows)) - 0.4)
    r, t = pair.min(0), pair.max(0)
    place = (jnp.arange(rows) + 0.5) / rows
    r = jnp.where(place < config.instant_share, t, r)
    whole = place > 1 - config.whole_share
    return jnp.where(whole, 0, r), jnp.where(whole, 1, t)


def loss(config: MeanFlowConfig, weights: Weights, batch: Batch, key: Key) -> tuple[Array, Metrics]:
    """Returns E w̄(s, a)·|u - sg(v - (t - r)·du/dt)|², with z = (1 - t)·x + t·ε and v = ε - x."""
    time_key, noise_key = jax.random.split(key)
    x = encode_target(config, weights, batch)
    noise = jax.random.normal(noise_key, x.shape)
    r, t = _draw_times(config, time_key, len(batch))
    inputs = weights.inputs(batch.observations, batch.actions)
    v = noise - x
    u, du_dt = jax.jvp(
        lambda z, t: _velocity(config, weights, inputs, z, r, t),
        (x + t[:, None] * v, t),
        (v, jnp.ones_like(t)),
    )
    error = jnp.square(u - jax.lax.stop_gradient(v - (t - r)[:, None] * du_dt)).sum(-1)
    adapted = error / jax.lax.stop_gradient((error + 0.01) ** config.loss_power)
    # After the adaptive weight, which would otherwise all but cancel it.
    tilt = (
        jnp.ones_like(t)
        if batch.log_policy is None
        else tilt_weights(batch.log_policy, config.tilt)
    )
    metrics = {"loss": error.mean(), "effective_sample_share": 1 / jnp.square(tilt).mean()}
    return (tilt * adapted).mean(), metrics


def learner(config: MeanFlowConfig, size: int) -> Learner[FitState]:
    return sampler_learner(
        config,
        Denoiser(size, config.width, config.depth),
        config.time_features // 2 * 4,
        lambda weights, batch, key: loss(config, weights, batch, key),
        sampler(config, size),
    )


SPEC = SamplerSpec(
    config=MeanFlowConfig(),
    small={
        **SMALL_RESIDUAL,
        "loss_power": 0.5,
        "output": "state",
        "instant_share": 0.5,
        "whole_share": 0.2,
    },
    alone=SMALL_ALONE,
    method="FlowMPC",
    learner=learner,
    build=sampler,
    tilt=lambda config: functools.partial(_log_policy, config) if config.tilt else None,
)
