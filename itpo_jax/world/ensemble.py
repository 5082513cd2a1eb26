"""Fits two Gaussian models of the state's change and the reward.

They disagree where data is sparse.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct

from itpo_jax.core.fit import rmse
from itpo_jax.core.kernels import silu
from itpo_jax.core.nets import MLP, Standardizer, Trainable, muon, run
from itpo_jax.core.recipe import Recipe, StageConfig
from itpo_jax.core.sequences import has_next
from itpo_jax.core.settings import setting
from itpo_jax.core.structure import Structure
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics, Params, Stopping, tree_map
from itpo_jax.world import calibration, exogenous, linear
from itpo_jax.world.coverage import Coverage
from itpo_jax.world.exogenous import Jumps
from itpo_jax.world.linear import Linear
from itpo_jax.world.residual import Residual

_TOLERANCE = 0.01  # of the held-out error
_GATE_TOLERANCE = 1.03
_PATIENCE = 4  # reviews, of which there are up to 20
_CALIBRATION_ROWS = 10_000
_JUMP = 4.0  # deviations of a column's change
_SMALLEST_ERROR = 0.01  # of a column's change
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
    linear: bool = setting(False, "learn what is left around a linear model")
    calibrated: bool = setting(
        False, "stop by held-out error, and scale all pessimism by the error beyond the noise"
    )


class Calibration(struct.PyTreeNode):
    error: Array  # beyond the noise, in units of a step's spread
    highest_reward: Array  # of the log


class Ensemble(struct.PyTreeNode):
    members: Params
    targets: Standardizer  # of the present columns' change, then the reward
    usual: Array  # the median disagreement on the log
    coverage: Coverage
    structure: Structure = struct.field(pytree_node=False)
    linear: Linear | None = None
    jumps: Jumps | None = None  # if there are exogenous columns
    calibration: Calibration | None = None

    @property
    def caution(self) -> Array | float:
        """Returns the share of the full pessimism that this model gets."""
        return calibration.caution(self.calibration.error) if self.calibration else 1.0


class Best(struct.PyTreeNode):
    """These are the last members that were about as good on held-out rows as any before them."""

    members: Params
    error: Array  # the lowest so far
    misses: Array  # reviews since, in a row


class EnsembleState(struct.PyTreeNode):
    weights: Ensemble
    opt_state: optax.OptState
    best: Best | None = None


class Prediction(struct.PyTreeNode):
    next_state: Array  # [..., S] the mean
    spread: Array  # [..., S] the standard deviation around it
    half_difference: Array  # [..., S] from the mean to the first member
    reward: Array
    disagreement: Array  # over its usual size on the log
    correction: Array  # [..., S] the part of the mean that is a residual's


def _net(config: EnsembleConfig, size: int) -> MLP:
    return MLP(2 * (size + 1), config.width, config.depth, silu)


def mean_and_log_std(outputs: Array) -> tuple[Array, Array]:
    (mean, raw), (low, high) = jnp.split(outputs, 2, -1), _LOG_STD
    return mean, low + (high - low) * jax.nn.sigmoid(raw + 1)


def beta_nll(miss: Array, log_std: Array) -> Array:
    """Returns β-NLL with β = 0.5 (Seitzer et al., 2022): each term is weighted by its own σ."""
    std = jnp.exp(log_std)
    return jax.lax.stop_gradient(std) * (jnp.square(miss / std) / 2 + log_std)


def _inputs(weights: Ensemble, s: Array, a: Array) -> Array:
    return jnp.concatenate(
        [weights.coverage.states.encode(s)[..., : weights.structure.plant], a], -1
    )


def _member(
    config: EnsembleConfig, weights: Ensemble, index: int, s: Array, a: Array
) -> tuple[Array, Array]:
    """Returns one member's mean and log σ of the standardised target."""
    net, inputs = _net(config, weights.structure.present), _inputs(weights, s, a)
    mean, log_std = mean_and_log_std(run(net, weights.members[index], inputs))
    if (fitted := weights.linear) is None:
        return mean, log_std
    mean = linear.apply(fitted.kernels[index], inputs) + fitted.gate * fitted.scale * mean
    return mean, log_std + jnp.log(fitted.scale)


def _modelled(structure: Structure) -> np.ndarray:
    """Returns a flag for each target: the predicted columns' change, and the reward."""
    return np.append(structure.is_predicted[: structure.present], True)


def features(config: EnsembleConfig, weights: Ensemble, s: Array, a: Array) -> Array:
    """Returns the first member's last hidden layer."""
    net = _net(config, weights.structure.present)
    return run(net, weights.members[0], _inputs(weights, s, a), True)


def expected_error(weights: Ensemble, prediction: Prediction) -> Array:
    """Returns the standard deviation of each column's miss, from the noise and the disagreement."""
    floor = _SMALLEST_ERROR * weights.structure.widened(weights.targets.std[:-1])
    return jnp.sqrt(prediction.spread**2 + 2 * prediction.half_difference**2 + floor**2)


def predict(
    config: EnsembleConfig, weights: Ensemble, s: Array, a: Array, residual: Residual | None = None
) -> Prediction:
    """Returns the members' prediction, with the `residual`'s correction if that is in use."""
    structure, modelled = weights.structure, _modelled(weights.structure)
    (one, log_one), (two, log_two) = (_member(config, weights, i, s, a) for i in range(2))
    half = modelled * (one - two) / 2
    mean = weights.targets.decode(two + half)
    correction = jnp.zeros_like(s)
    if residual:
        change = residual.in_use * residual.predict(features(config, weights, s, a))
        correction = (change[:, None] * np.eye(len(s), dtype=bool)[structure.predicted]).sum(0)
        mean += jnp.append(correction[: structure.present], 0)
    spread = modelled * weights.targets.std * jnp.exp((log_one + log_two) / 2)
    disagreement = jnp.sqrt(jnp.square(half).sum(-1) / modelled.sum() + 1e-12) / weights.usual
    return Prediction(
        next_state=structure.complete(s, a, s[..., : structure.present] + mean[..., :-1]),
        spread=structure.widened(spread[..., :-1]),
        half_difference=structure.widened((weights.targets.std * half)[..., :-1]),
        reward=mean[..., -1],
        disagreement=disagreement,
        correction=correction,
    )


def _targets(structure: Structure, rows: Batch) -> Array:
    change = (rows.next_observations - rows.observations)[:, : structure.present]
    return jnp.column_stack([change, rows.rewards])


def _is_steady(structure: Structure, targets: Array) -> Array:
    """Returns the rows in which no exogenous column jumps. Nothing could predict the others."""
    return (jnp.abs(targets[:, list(structure.exogenous)]) < _JUMP).all(1)


def loss(config: EnsembleConfig, weights: Ensemble, index: int, rows: Batch) -> Array:
    """Returns a member's loss. In a row with no true successor, only the reward counts."""
    structure, scale = weights.structure, weights.linear.scale if weights.linear else 1.0
    mean, log_std = _member(config, weights, index, rows.observations, rows.actions)
    targets = weights.targets.encode(_targets(structure, rows))
    known = jnp.ones_like(mean).at[:, :-1].set(has_next(rows)[:, None].astype(mean.dtype))
    known *= _modelled(structure) * _is_steady(structure, targets)[:, None]
    return jnp.mean(known * beta_nll((targets - mean) / scale, log_std - jnp.log(scale)))


def _misses(config: EnsembleConfig, weights: Ensemble, rows: Batch) -> tuple[Array, Array]:
    """Returns the standardised misses, with the reward's last, and the disagreements.

    Misses are NaN in the rows that no model could predict: with no successor, with an exogenous
    jump, or so early in an episode that the history is incomplete.
    """
    structure, found = weights.structure, predict(config, weights, rows.observations, rows.actions)
    change = (found.next_state - rows.observations)[:, : structure.present]
    targets = weights.targets.encode(_targets(structure, rows))
    misses = weights.targets.encode(jnp.column_stack([change, found.reward])) - targets
    counted = has_next(rows) & _is_steady(structure, targets)
    counted &= structure.has_history(rows.observations)
    return jnp.where(counted[:, None], misses, jnp.nan)[:, _modelled(structure)], found.disagreement


@functools.partial(jax.jit, static_argnums=0)
def calibrate(
    config: EnsembleConfig, weights: Ensemble, rows: Batch, held_out: Batch
) -> tuple[Array, Array]:
    """Returns the error beyond the noise, and the RMS disagreement that goes with that error."""
    misses, seen = _misses(config, weights, rows)
    other, unseen = _misses(config, weights, held_out) if len(held_out) else (misses[:0], seen)
    disagreement = jnp.sqrt(jnp.square(unseen).mean())
    error = calibration.model_error(misses[:, :-1], other[:, :-1])
    return jnp.maximum(error, disagreement * weights.usual), disagreement


def _gated(config: EnsembleConfig, weights: Ensemble, held_out: Batch) -> Ensemble:
    """Shrinks the networks' part of each target as far as held-out rows allow.

    They may have fitted one column's noise while another still needed them.
    """
    if (fitted := weights.linear) is None or len(held_out) < calibration.FEWEST_HELD_OUT:
        return weights

    def errors(gate: Array) -> Array:
        tried = weights.replace(linear=fitted.replace(gate=gate))
        return jnp.nanmean(jnp.abs(_misses(config, tried, held_out)[0]), 0)

    gates = jnp.linspace(0, 1, 5)
    found = jax.vmap(errors)(gates)
    best = gates[(found <= _GATE_TOLERANCE * found.min(0)).argmax(0)]
    gate = fitted.gate.at[_modelled(weights.structure)].set(best)
    return weights.replace(linear=fitted.replace(gate=gate))


def _stopping(config: EnsembleConfig) -> Stopping[EnsembleState]:
    def review(state: EnsembleState, held_out: Batch) -> EnsembleState:
        best, members = state.best, state.weights.members
        assert best
        misses = jnp.nanmean(jnp.abs(_misses(config, state.weights, held_out)[0]), 0)
        error = jnp.log(jnp.nan_to_num(misses) + 1e-6).mean()
        new = optax.tree.where(
            error <= best.error + _TOLERANCE,
            Best(members, jnp.minimum(error, best.error), 0 * best.misses),
            best.replace(misses=best.misses + 1),
        )
        return state.replace(best=optax.tree.where(best.misses < _PATIENCE, new, best))

    def finish(state: EnsembleState, rows: Batch, held_out: Batch) -> EnsembleState:
        assert state.best
        members = state.best.members if len(held_out) else state.weights.members
        weights = state.weights.replace(members=members, usual=jnp.ones(()))
        weights = _gated(config, weights, held_out)
        some = rows.map_columns(lambda x: x[:: 1 + len(rows) // _CALIBRATION_ROWS])
        weights = weights.replace(usual=jnp.median(_misses(config, weights, some)[1]))
        error, _ = calibrate(config, weights, some, held_out)
        weights = weights.replace(calibration=Calibration(error, rows.rewards.max()))
        # Nothing else is kept, so that it does not matter how long other seeds trained on.
        return tree_map(jnp.zeros_like, state).replace(weights=weights)

    return Stopping(
        review, lambda state: bool(state.best and state.best.misses >= _PATIENCE), finish
    )


def learner(config: EnsembleConfig, structure: Structure) -> Learner[EnsembleState]:
    optimizer = muon(config.learning_rate, config.steps, config.weight_decay)

    def init(key: Key, rows: Batch) -> EnsembleState:
        key, *member_keys = jax.random.split(key, 3)
        example = jnp.concatenate([rows.observations[0, : structure.plant], rows.actions[0]])
        members = [_net(config, structure.present).init(each, example) for each in member_keys]
        targets = Standardizer.fit(changes := _targets(structure, rows))
        coverage = Coverage.fit(key, rows, structure)
        weights = Ensemble(members, targets, jnp.ones(()), coverage, structure)
        x, y = _inputs(weights, rows.observations, rows.actions), targets.encode(changes)
        if config.linear:
            known = 1.0 * has_next(rows) * _is_steady(structure, y)
            fitted = linear.fit(jax.random.fold_in(key, 2), x, y, known, 2)
            weights = weights.replace(linear=fitted)
            y -= linear.apply(fitted.kernels.mean(0), x)
        if structure.exogenous:
            weights = weights.replace(
                jumps=exogenous.fit(structure, rows, (y * targets.std)[:, :-1])
            )
        if not config.calibrated:
            return EnsembleState(weights, optimizer.init(members))
        weights = weights.replace(calibration=Calibration(jnp.ones(()), rows.rewards.max()))
        best = Best(members, jnp.float32(1e30), jnp.zeros((), int))
        return EnsembleState(weights, optimizer.init(members), best)

    def update(
        state: EnsembleState, batch: Batch, key: Key, index: Array
    ) -> tuple[EnsembleState, Metrics]:
        halves = [batch.map_columns(lambda x, i=i: jnp.split(x, 2)[i]) for i in range(2)]

        def both(members: Params) -> tuple[Array, Metrics]:
            weights = state.weights.replace(members=members)
            value = jnp.stack([loss(config, weights, *each) for each in enumerate(halves)]).sum()
            return value, {"loss": value / 2}

        new, metrics = Trainable(state.weights.members, state.opt_state).descend(both, optimizer)
        weights = dataclasses.replace(state.weights, members=new.params)

        def usual() -> Array:
            return jnp.median(
                predict(config, weights, batch.observations, batch.actions).disagreement
            )

        measured = jax.lax.cond(index == config.steps - 1, usual, lambda: weights.usual)
        weights = weights.replace(usual=measured)
        return state.replace(weights=weights, opt_state=new.opt_state), metrics

    def validate(state: EnsembleState, rows: Batch, key: Key) -> Metrics:
        found = predict(config, state.weights, rows.observations, rows.actions)
        known = has_next(rows)
        both = (known[:, None] * x for x in (found.next_state, rows.next_observations))
        miss = rmse(*(x[:, structure.predicted] for x in both))
        return {
            "rmse": miss / jnp.sqrt(known.mean()),
            "reward_rmse": rmse(found.reward, rows.rewards),
        }

    stopping = _stopping(config) if config.calibrated else None
    return Learner(init, update, 2 * config.batch_size, validate, stopping=stopping)


RECIPE = Recipe(
    config=EnsembleConfig(),
    published=lambda facts: {"linear": True, "calibrated": True},
    small={"steps": 10_000, "depth": 3, "learning_rate": 1e-2},
    mid={"depth": 4},
    for_data=lambda config, facts: {"steps": min(config.steps, max(3 * facts.rows // 10, 2_000))},
)
