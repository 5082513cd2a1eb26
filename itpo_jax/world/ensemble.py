"""Fits two Gaussian models of the state's change and the reward.

They disagree where data is sparse.
"""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.core.fit import rmse
from itpo_jax.core.kernels import silu
from itpo_jax.core.nets import MLP, Standardizer, Trainable, muon, run
from itpo_jax.core.recipe import Recipe, StageConfig
from itpo_jax.core.sequences import has_next
from itpo_jax.core.settings import setting
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics, Params
from itpo_jax.world.coverage import Coverage

_LOG_STD = -6.0, 1.0  # its bounds, in deviations of the target


@dataclasses.dataclass(frozen=True, kw_only=True)
class EnsembleConfig(StageConfig):
    """The ensemble is not in the paper."""

    steps: int = setting(100_000, "updates", low=1)
    width: int = setting(256, "units per hidden layer", low=1)
    depth: int = setting(4, "hidden layers", low=1)
    batch_size: int = setting(1024, "rows per update, for each member", low=1)
    learning_rate: float = setting(3e-3, "Muon's first rate, which decays on a cosine")
    weight_decay: float = setting(0.1, "of the kernels")


class Ensemble(struct.PyTreeNode):
    members: Params
    targets: Standardizer  # of the state's change, then the reward
    usual: Array  # the median disagreement on the log
    coverage: Coverage


class EnsembleState(struct.PyTreeNode):
    weights: Ensemble
    opt_state: optax.OptState


class Prediction(struct.PyTreeNode):
    next_state: Array  # [..., S] the mean
    spread: Array  # [..., S] the standard deviation around it
    half_difference: Array  # [..., S] from the mean to the first member
    reward: Array
    disagreement: Array  # over its usual size on the log


def _net(config: EnsembleConfig, size: int) -> MLP:
    return MLP(2 * (size + 1), config.width, config.depth, silu)


def mean_and_log_std(outputs: Array) -> tuple[Array, Array]:
    (mean, raw), (low, high) = jnp.split(outputs, 2, -1), _LOG_STD
    return mean, low + (high - low) * jax.nn.sigmoid(raw + 1)


def beta_nll(miss: Array, log_std: Array) -> Array:
    """Returns β-NLL with β = 0.5 (Seitzer et al., 2022): each term is weighted by its own σ."""
    std = jnp.exp(log_std)
    return jax.lax.stop_gradient(std) * (jnp.square(miss / std) / 2 + log_std)


def _member(
    config: EnsembleConfig, weights: Ensemble, params: Params, s: Array, a: Array
) -> tuple[Array, Array]:
    """Returns the mean and log σ of the standardised target."""
    inputs = jnp.concatenate([weights.coverage.states.encode(s), a], -1)
    return mean_and_log_std(run(_net(config, s.shape[-1]), params, inputs))


def predict(config: EnsembleConfig, weights: Ensemble, s: Array, a: Array) -> Prediction:
    (one, log_one), (two, log_two) = (_member(config, weights, p, s, a) for p in weights.members)
    half = (one - two) / 2
    mean = weights.targets.decode(two + half)
    spread = weights.targets.std * jnp.exp((log_one + log_two) / 2)
    disagreement = jnp.sqrt(jnp.square(half).mean(-1) + 1e-12) / weights.usual
    half_difference = weights.targets.std * half
    return Prediction(
        s + mean[..., :-1], spread[..., :-1], half_difference[..., :-1], mean[..., -1], disagreement
    )


def _targets(rows: Batch) -> Array:
    return jnp.column_stack([rows.next_observations - rows.observations, rows.rewards])


def loss(config: EnsembleConfig, weights: Ensemble, params: Params, rows: Batch) -> Array:
    """Returns the members' loss. In a row with no true successor, only the reward counts."""
    mean, log_std = _member(config, weights, params, rows.observations, rows.actions)
    known = jnp.ones_like(mean).at[:, :-1].set(has_next(rows)[:, None].astype(mean.dtype))
    return (known * beta_nll(weights.targets.encode(_targets(rows)) - mean, log_std)).mean()


def learner(config: EnsembleConfig) -> Learner[EnsembleState]:
    optimizer = muon(config.learning_rate, config.steps, config.weight_decay)

    def init(key: Key, rows: Batch) -> EnsembleState:
        key, *member_keys = jax.random.split(key, 3)
        s, a = rows.observations[0], rows.actions[0]
        members = [_net(config, len(s)).init(each, jnp.concatenate([s, a])) for each in member_keys]
        targets = Standardizer.fit(_targets(rows))
        weights = Ensemble(members, targets, jnp.ones(()), Coverage.fit(key, rows))
        return EnsembleState(weights, optimizer.init(members))

    def update(
        state: EnsembleState, batch: Batch, key: Key, index: Array
    ) -> tuple[EnsembleState, Metrics]:
        halves = [batch.map_columns(lambda x, i=i: jnp.split(x, 2)[i]) for i in range(2)]

        def both(members: Params) -> tuple[Array, Metrics]:
            pairs = zip(members, halves, strict=True)
            value = jnp.stack([loss(config, state.weights, *pair) for pair in pairs]).sum()
            return value, {"loss": value / 2}

        new, metrics = Trainable(state.weights.members, state.opt_state).descend(both, optimizer)
        weights = dataclasses.replace(state.weights, members=new.params)

        def usual() -> Array:
            return jnp.median(
                predict(config, weights, batch.observations, batch.actions).disagreement
            )

        measured = jax.lax.cond(index == config.steps - 1, usual, lambda: weights.usual)
        return EnsembleState(dataclasses.replace(weights, usual=measured), new.opt_state), metrics

    def validate(state: EnsembleState, rows: Batch, key: Key) -> Metrics:
        found = predict(config, state.weights, rows.observations, rows.actions)
        known = has_next(rows)
        miss = rmse(known[:, None] * found.next_state, known[:, None] * rows.next_observations)
        return {
            "rmse": miss / jnp.sqrt(known.mean()),
            "reward_rmse": rmse(found.reward, rows.rewards),
        }

    return Learner(init, update, 2 * config.batch_size, validate)


RECIPE = Recipe(
    config=EnsembleConfig(),
    small={"steps": 10_000, "depth": 3, "learning_rate": 1e-2},
    mid={"depth": 4},
)
