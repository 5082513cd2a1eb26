"""Fits the ensemble until held-out rows get worse, and then measures its error."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct

from itpo_jax.core.fit import rmse
from itpo_jax.core.nets import Standardizer, Trainable, muon
from itpo_jax.core.recipe import Recipe
from itpo_jax.core.sequences import has_next
from itpo_jax.core.structure import Structure
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics, Params, Stopping, tree_map
from itpo_jax.world import calibration, exogenous, linear, projected_reward
from itpo_jax.world.coverage import Coverage
from itpo_jax.world.ensemble import (
    SMALLEST_ERROR,
    Calibration,
    Ensemble,
    EnsembleConfig,
    Prediction,
    beta_nll,
    inputs_of,
    member_outputs,
    modelled_targets,
    network,
    predict,
)

_TOLERANCE = 0.01  # of the held-out error
_GATES = np.linspace(0, 1, 5, dtype=np.float32)
_GATE_TOLERANCE = 1.03
_PATIENCE = 4  # reviews, of which there are up to 20
_CALIBRATION_ROWS = 10_000
_JUMP = 4.0  # deviations of a column's change


class Best(struct.PyTreeNode):
    """These are the last members that were about as good on held-out rows as any before them."""

    members: Params
    error: Array  # the lowest so far
    misses: Array  # reviews since, in a row


class EnsembleState(struct.PyTreeNode):
    weights: Ensemble
    opt_state: optax.OptState
    best: Best | None = None


def _targets(structure: Structure, rows: Batch) -> Array:
    change = (rows.next_observations - rows.observations)[:, : structure.present]
    return jnp.column_stack([change, rows.rewards])


def _is_steady(structure: Structure, targets: Array) -> Array:
    """Returns the rows in which no exogenous column jumps. Nothing could predict the others."""
    return (jnp.abs(targets[:, list(structure.exogenous)]) < _JUMP).all(1)


def loss(config: EnsembleConfig, weights: Ensemble, index: int, rows: Batch) -> Array:
    """Returns a member's loss. In a row with no true successor, only the reward counts."""
    structure, scale = weights.structure, weights.linear.scale if weights.linear else 1.0
    mean, log_std = member_outputs(config, weights, index, rows.observations, rows.actions)
    targets = weights.targets.encode(_targets(structure, rows))
    known = jnp.ones_like(mean).at[:, :-1].set(has_next(rows)[:, None].astype(mean.dtype))
    known *= modelled_targets(structure) * _is_steady(structure, targets)[:, None]
    return jnp.mean(known * beta_nll((targets - mean) / scale, log_std - jnp.log(scale)))


def _misses(config: EnsembleConfig, weights: Ensemble, rows: Batch) -> tuple[Array, Prediction]:
    """Returns the standardised misses, with the reward's last, and the predictions.

    Misses are NaN in the rows that no model could predict: with no successor, with an exogenous
    jump, or so early in an episode that the history is incomplete.
    """
    structure, found = weights.structure, predict(config, weights, rows.observations, rows.actions)
    change = (found.next_state - rows.observations)[:, : structure.present]
    targets = weights.targets.encode(_targets(structure, rows))
    misses = weights.targets.encode(jnp.column_stack([change, found.reward])) - targets
    counted = has_next(rows) & _is_steady(structure, targets)
    counted &= structure.has_history(rows.observations)
    return jnp.where(counted[:, None], misses, jnp.nan)[:, modelled_targets(structure)], found


@functools.partial(jax.jit, static_argnums=0)
def calibrate(
    config: EnsembleConfig, weights: Ensemble, rows: Batch, held_out: Batch
) -> tuple[Array, Array]:
    """Returns the error beyond the noise, and the RMS disagreement that goes with that error.

    The error is of the next state alone. A wrong reward cannot take the plant out of the data.
    """
    misses, seen = _misses(config, weights, rows)
    if not len(held_out):
        return jnp.ones(()), jnp.sqrt(jnp.square(seen.disagreement).mean())
    other, unseen = _misses(config, weights, held_out)
    columns = weights.structure.predicted
    apart = unseen.half_difference[:, columns] / weights.targets.std[columns]
    error = jnp.maximum(
        calibration.model_error(misses[:, :-1], other[:, :-1]),
        calibration.disagreement_error(apart, other[:, :-1]),
    )
    return error, calibration.typical_disagreement(seen.disagreement, unseen.disagreement)


def _errors_by_gate(config: EnsembleConfig, weights: Ensemble, held_out: Batch) -> Array:
    """Returns each target's mean absolute miss, for each of `_GATES` if there is a linear part."""

    def errors(tried: Ensemble) -> Array:
        return jnp.nanmean(jnp.abs(_misses(config, tried, held_out)[0]), 0)

    if (fitted := weights.linear) is None:
        return errors(weights)[None]
    return jax.vmap(lambda x: errors(weights.replace(linear=fitted.replace(gate=x))))(_GATES)


def _gated(config: EnsembleConfig, weights: Ensemble, held_out: Batch) -> Ensemble:
    """Shrinks the networks' part of each target as far as held-out rows allow.

    They may have fitted one column's noise while another still needed them.
    """
    if (fitted := weights.linear) is None or len(held_out) < calibration.FEWEST_HELD_OUT:
        return weights
    found = _errors_by_gate(config, weights, held_out)
    best = jnp.asarray(_GATES)[(found <= _GATE_TOLERANCE * found.min(0)).argmax(0)]
    gate = fitted.gate.at[modelled_targets(weights.structure)].set(best)
    return weights.replace(linear=fitted.replace(gate=gate))


def _with_better_reward(config: EnsembleConfig, weights: Ensemble, held_out: Batch) -> Ensemble:
    """Takes the reward from its own small model, if that is better on held-out rows."""
    if (own := weights.rewards) is None or len(held_out) < calibration.FEWEST_HELD_OUT:
        return weights

    def error(in_use: Array) -> Array:
        tried = weights.replace(rewards=own.replace(in_use=in_use))
        found = predict(config, tried, held_out.observations, held_out.actions)
        return rmse(found.reward, held_out.rewards)

    alone, shared = jax.vmap(error)(jnp.array([True, False]))
    return weights.replace(rewards=own.replace(in_use=alone < shared))


def _stopping(config: EnsembleConfig) -> Stopping[EnsembleState]:
    def review(state: EnsembleState, held_out: Batch) -> EnsembleState:
        best, members = state.best, state.weights.members
        assert best
        misses = _errors_by_gate(config, state.weights, held_out)
        errors = jnp.log(jnp.nan_to_num(misses) + SMALLEST_ERROR)
        error, ungated = errors.min(0).mean(), errors[-1].mean()
        new = optax.tree.where(
            # Noise fitted in a column that the gate will shut must not stop another's learning.
            (error < best.error) | (ungated <= best.error + _TOLERANCE),
            Best(members, jnp.minimum(error, best.error), 0 * best.misses),
            best.replace(misses=best.misses + 1),
        )
        return state.replace(best=optax.tree.where(best.misses < _PATIENCE, new, best))

    def finish(state: EnsembleState, rows: Batch, held_out: Batch) -> EnsembleState:
        assert state.best
        members = state.best.members if len(held_out) else state.weights.members
        weights = state.weights.replace(members=members, usual=jnp.ones(()))
        weights = _with_better_reward(config, _gated(config, weights, held_out), held_out)
        some = rows.map_columns(lambda x: x[:: 1 + len(rows) // _CALIBRATION_ROWS])
        weights = weights.replace(usual=jnp.median(_misses(config, weights, some)[1].disagreement))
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
        members = [network(config, structure.present).init(each, example) for each in member_keys]
        targets = Standardizer.fit(changes := _targets(structure, rows))
        coverage = Coverage.fit(key, rows, structure)
        weights = Ensemble(members, targets, jnp.ones(()), coverage, structure)
        x, y = inputs_of(weights, rows.observations, rows.actions), targets.encode(changes)
        if config.calibrated and config.reward_steps:
            given = x, rows.actions, y[:, -1], config.reward_steps
            rewards = projected_reward.fit(jax.random.fold_in(key, 3), *given)
            weights = weights.replace(rewards=rewards)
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
    published=lambda facts: {"linear": True, "calibrated": True, "reward_steps": 3000},
    small={"steps": 10_000, "depth": 3, "learning_rate": 1e-2},
    mid={"depth": 4},
    for_data=lambda config, facts: {
        **facts.narrower,
        "steps": min(config.steps, max(3 * facts.rows // 10, 2_000)),
    },
)
