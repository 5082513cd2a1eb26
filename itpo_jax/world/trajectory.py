"""Defines a model that predicts, in one pass, all the states that a sequence of actions leads to.

Each state reads only the actions before it. A blind pass reads only the first, and so predicts
what followed in the log. A policy's rollout starts from that guess.
"""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from itpo_jax.core.errors import require
from itpo_jax.core.fit import FitConfig, FitState, Weights, fitter, held_out_error
from itpo_jax.core.kernels import silu
from itpo_jax.core.nets import MLP, Standardizer, orthogonal_steps, run
from itpo_jax.core.sequences import masked_mean, windows
from itpo_jax.core.settings import setting
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics
from itpo_jax.world.ensemble import beta_nll, mean_and_log_std
from itpo_jax.world.sampler import Sampler, SamplerSpec, Sampling, sample_rows

_MEASURED_WINDOWS = 4096


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrajectoryConfig(FitConfig):
    """The trajectory model is not in the paper."""

    batch_size: int = setting(256, "windows per update", low=1)
    learning_rate: float = setting(3e-3, "Muon's rate")
    schedule: str = "cosine"
    horizon: int = setting(10, "states that one pass gives, and so the largest H", low=1)
    blind_share: float = setting(0.25, "share of windows that show only their first action", high=1)

    def optimizer(self, rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
        return orthogonal_steps(rate, 0.1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Passes(Sampling):
    passes: int = setting(2, "of the trajectory model per rollout; H of them are exact", low=1)


def _net(config: TrajectoryConfig, size: int) -> MLP:
    return MLP(2 * size, config.width, config.depth, silu)


def _inputs(config: TrajectoryConfig, s: Array, actions: Array, blind: Array | bool) -> Array:
    """Returns [H, ...] inputs: each step's first state, visible actions and index."""
    H, places = len(actions), jnp.arange(config.horizon)
    # Latest first, so that a weight means the same at every step.
    ago = places[:H, None] - places
    seen = jnp.where(blind, ago == 0, ago >= 0)
    past = seen[..., None] * actions[ago.clip(0)]
    flag = (blind & (places[:H, None] > 0)).astype(s.dtype)
    own = jnp.eye(H, config.horizon, dtype=s.dtype)
    return jnp.concatenate([jnp.tile(s, (H, 1)), past.reshape(H, -1), own, flag], -1)


def _predict(
    config: TrajectoryConfig, weights: Weights, s: Array, actions: Array, blind: Array | bool
) -> tuple[Array, Array]:
    """The mean and log σ of the standardised changes from s. Both [H, S]."""
    inputs = _inputs(config, weights.states.encode(s), actions, blind)
    return mean_and_log_std(run(_net(config, len(s)), weights.params, inputs))


def sampler(config: TrajectoryConfig, size: int, *, passes: int = 2) -> Sampler:
    def ahead(weights: Weights, s: Array, actions: Array, noise: Array, blind: bool) -> Array:
        H = len(actions)
        require(
            config.horizon >= H,
            f"The trajectory model sees {config.horizon} steps ahead, and H is {H}. "
            "Lower --H, or train with a larger --trajectory.horizon.",
        )
        mean, log_std = _predict(config, weights, s, actions, blind)
        # A random walk of unit variance: an error at one step stays for the next.
        walk = noise.cumsum(0) / jnp.sqrt(jnp.arange(1, H + 1, dtype=s.dtype))[:, None]
        targets = jax.tree.map(lambda x: x[:H], weights.targets)
        changes: Array = targets.decode(mean + jnp.exp(log_std) * walk)
        return s + changes

    def sample(weights: Weights, s: Array, a: Array, noise: Array) -> Array:
        return ahead(weights, s, a[None], noise[None], False)[0]

    return Sampler(sample, (size,), ahead, passes)


def _changes(batch: Batch) -> Array:
    return batch.next_observations - batch.observations[:, :1]


def loss(config: TrajectoryConfig, weights: Weights, batch: Batch, key: Key) -> Array:
    assert batch.valid is not None
    blind = jax.random.uniform(key, (len(batch),)) < config.blind_share
    mean, log_std = jax.vmap(lambda *window: _predict(config, weights, *window))(
        batch.observations[:, 0], batch.actions, blind
    )
    terms = beta_nll(weights.targets.encode(_changes(batch)) - mean, log_std)
    return masked_mean(terms, batch.valid[..., None])


def learner(config: TrajectoryConfig, size: int) -> Learner[FitState]:
    def init(key: Key, rows: Batch) -> Weights:
        key, rows_key = jax.random.split(key)
        firsts = jax.random.randint(rows_key, (_MEASURED_WINDOWS,), 0, len(rows))
        some = windows(rows, firsts, config.horizon)
        inputs = _inputs(config, some.observations[0, 0], some.actions[0], False)
        states = Standardizer.for_inputs(rows.observations)
        return Weights(
            _net(config, size).init(key, inputs), states, Standardizer.fit(_changes(some))
        )

    def objective(weights: Weights, batch: Batch, key: Key) -> tuple[Array, Metrics]:
        value = loss(config, weights, batch, key)
        return value, {"loss": value}

    def validate(weights: Weights, rows: Batch, key: Key) -> Metrics:
        drawn = sample_rows(sampler(config, size), weights, rows, key)
        return held_out_error(drawn, rows.next_observations)

    return dataclasses.replace(fitter(config, init, objective, validate), window=config.horizon)


SPEC = SamplerSpec(
    config=TrajectoryConfig(),
    small={"steps": 10_000, "batch_size": 64, "learning_rate": 1e-2},
    method="TrajectoryMPC",
    learner=learner,
    build=sampler,
    sampling=lambda config: Passes(),
)
