"""Defines a sampler, and the network and targets that diffusion and MeanFlow share."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

from itpo_jax.core.devices import on_accelerator
from itpo_jax.core.fit import FitConfig, FitState, Weights, fitter, held_out_error
from itpo_jax.core.kernels import silu
from itpo_jax.core.nets import MLP, Standardizer, fan_in_uniform, orthogonal_steps
from itpo_jax.core.recipe import Config, Recipe
from itpo_jax.core.settings import Changes, setting
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics

_MUON_DECAY = 0.1


@dataclasses.dataclass(frozen=True, kw_only=True)
class SamplerConfig(FitConfig):
    time_features: int = setting(128, "size of each time's embedding", low=2)
    predicts: str = setting(
        "next",
        "the next state, its change, or what is left around the ensemble's mean",
        choices=("next", "change", "residual"),
    )
    muon: bool = setting(False, "train with Muon and weight decay, in place of the paper's Adam")

    def optimizer(self, rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
        return orthogonal_steps(rate, _MUON_DECAY) if self.muon else super().optimizer(rate)


# What `small` makes of both samplers. The ensemble does most of the work.
SMALL_RESIDUAL: Changes = {"predicts": "residual", "steps": 2_000, "width": 64, "depth": 2}
# The same in a run for Algorithm 1 alone, which has no ensemble.
SMALL_ALONE: Changes = {
    **{"predicts": "change", "steps": 10_000, "width": 128, "depth": 3},
    **{"muon": True, "learning_rate": 1e-2},
}
_WIDEST_RESIDUAL = 5.0  # in the ensemble's standard deviations


def is_residual(config: object) -> bool:
    """Returns whether samples are offsets from the ensemble's mean, in its standard deviations."""
    return getattr(config, "predicts", None) == "residual"


@dataclasses.dataclass(frozen=True)
class Sampler:
    """A sampler is s' = f(s, a, ε), which is differentiable in s and a for fixed noise ε."""

    sample: Callable[[Weights, Array, Array, Array], Array]  # one transition
    noise_shape: tuple[int, ...]
    # These are a `TrajectoryModel`'s `states`, with the weights first, and its `passes`.
    ahead: Callable[[Weights, Array, Array, Array, bool], Array] | None = None
    passes: int = 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sampling:
    """These are a sampler's own settings in a controller. A subclass adds them."""


class Likelihood(NamedTuple):
    """This says how likely a trained policy finds the logged rows."""

    logged_actions: Array  # [N, A]
    policy_actions: Array  # [N, A]
    log_policy: Array | None  # [N] log π(a | s), if the policy is stochastic


@dataclasses.dataclass(frozen=True, kw_only=True)
class SamplerSpec(Recipe[Config]):
    """This is a sampler's line in the table.

    Both factories take its settings and the state's size.
    """

    method: str  # what reports call Algorithm 1 on this sampler
    learner: Callable[[Config, int], Learner[FitState]]
    build: Callable[..., Sampler]  # and the fields of `sampling`, as keywords
    sampling: Callable[[Config], Sampling] = lambda config: Sampling()  # their defaults
    # What makes `Batch.log_policy`, where these settings tilt training toward the policy.
    tilt: Callable[[Config], Callable[[Likelihood], Array] | None] = lambda config: None


def _activation(x: Array) -> Array:
    """Returns SiLU. An accelerator, whose limit is its memory's speed, keeps no slope for later."""
    return cast(Array, jax.checkpoint(jax.nn.silu)(x)) if on_accelerator() else silu(x)


class Denoiser(nn.Module):
    """This MLP reads a noisy target, a condition and a time, through a first layer in three parts.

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
        self.rest = MLP(self.outputs, self.width, self.depth - 1, _activation)

    def __call__(self, noisy: Array, condition: Array, time: Array) -> Array:
        return self.finish(noisy, self.condition(condition) + self.time(time))

    def project(self, condition: Array, time: Array) -> tuple[Array, Array]:
        return self.condition(condition), self.time(time)

    def finish(self, noisy: Array, projected: Array) -> Array:
        return self.rest(_activation(self.noisy(noisy) + projected))


def _origin(config: SamplerConfig, states: Array) -> Array:
    return states if config.predicts == "change" else jnp.zeros_like(states)


def residuals(batch: Batch) -> Array:
    """Returns each successor's offset from the ensemble's mean, in its standard deviations."""
    assert batch.expected is not None
    assert batch.spread is not None
    residual = (batch.next_observations - batch.expected) / batch.spread
    return residual.clip(-_WIDEST_RESIDUAL, _WIDEST_RESIDUAL)


def _target(config: SamplerConfig, batch: Batch) -> Array:
    if batch.expected is None:
        return batch.next_observations - _origin(config, batch.observations)
    return residuals(batch)


def encode_target(config: SamplerConfig, weights: Weights, batch: Batch) -> Array:
    return weights.targets.encode(_target(config, batch))


def decode_target(config: SamplerConfig, weights: Weights, state: Array, target: Array) -> Array:
    return weights.targets.decode(target) + _origin(config, state)


def sample_rows(sampler: Sampler, weights: Weights, rows: Batch, key: Key) -> Array:
    """Returns one sampled successor for each row."""
    noise = jax.random.normal(key, (len(rows), *sampler.noise_shape))
    drawn = jax.vmap(sampler.sample, (None, 0, 0, 0))(
        weights, rows.observations, rows.actions, noise
    )
    return (
        drawn
        if rows.expected is None or rows.spread is None
        else rows.expected + rows.spread * drawn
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
        states = Standardizer.for_inputs(rows.observations)
        logged = rows.observations if config.predicts == "next" else _target(config, rows)
        targets = Standardizer.fit(logged)
        params = net.init(key, s, jnp.concatenate([s, a]), jnp.zeros(time_inputs))
        return Weights(params, states, targets)

    def validate(weights: Weights, rows: Batch, key: Key) -> Metrics:
        return held_out_error(sample_rows(sampler, weights, rows, key), rows.next_observations)

    return fitter(config, init, loss, validate)
