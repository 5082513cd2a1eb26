"""Finds a log's exogenous columns, and how many earlier steps help to predict the next."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from itpo_jax.core.errors import require
from itpo_jax.core.structure import Structure
from itpo_jax.data.dataset import Dataset
from itpo_jax.data.names import matches
from itpo_jax.data.timing import FEWEST_ROWS, ages_of, some_columns, spread_out, unexplained
from itpo_jax.envs.spaces import Spaces, column_names

_HISTORIES = (1, 2, 4, 8)
_WIDEST = 64  # columns of history; more would cost more rows than they save
_WORTHWHILE = 0.75  # of the squared error with no history
_ENOUGH = 1.05  # times the error of the best history
_NEGLIGIBLE = 0.01  # of a step's variance: an error below this is the regression's own
_AHEAD = 8  # steps, within which an action's effect must show


def _is_set_point(values: np.ndarray, after: np.ndarray, ends: np.ndarray) -> bool:
    """Returns whether a column stands still, but for rare, single and large steps.

    A quantised sensor takes small steps, an object that is pushed takes many in a row, and a
    contact has only two values.
    """
    moves = after != values
    if moves.mean() > 0.1 or len(np.unique(values)) <= 2:
        return False
    if not moves.any():
        return True
    in_a_row = (moves[1:] & moves[:-1] & ~ends[:-1]).sum() / moves.sum()
    sizes = np.abs(after - values)[moves]
    quantised = np.median(sizes) < 1.5 * sizes.min() and len(sizes) > 2
    return bool(in_a_row < 0.2 and np.median(sizes) > 0.3 * values.std() and not quantised)


def exogenous_columns(
    s: np.ndarray, a: np.ndarray, after: np.ndarray, ends: np.ndarray
) -> tuple[int, ...]:
    """Returns the set points, and the disturbances that nothing but their own past predicts."""
    found = {i for i in range(s.shape[1]) if _is_set_point(s[:, i], after[:, i], ends)}
    ages = ages_of(ends)
    rows = spread_out(np.flatnonzero((ages[:-_AHEAD] >= 2) & (ages[_AHEAD:] > ages[:-_AHEAD])))
    rows = rows[ages[rows + _AHEAD] == ages[rows] + _AHEAD]
    if len(rows) >= 5 * FEWEST_ROWS and s.shape[1] <= _WIDEST:
        later = np.stack([s[rows + 1], s[rows + _AHEAD]], -1) - s[rows, :, None]
        known = np.hstack([s[rows], s[rows] - s[rows - 1], a[rows], a[rows - 1]])
        targets = later.reshape(len(rows), -1)
        errors = np.minimum(*(unexplained(known, targets, linear=x) for x in (True, False)))
        for i, best in enumerate(errors.reshape(-1, 2)):
            own = np.column_stack([s[rows, i], s[rows, i] - s[rows - 1, i]])
            alone = unexplained(own, later[:, i], linear=True)
            moving = (later[:, i, 0] != 0).mean() > 0.5
            # It must wander, since sensor noise on a constant is predicted by nothing else either.
            wanders = later[:, i, 1].var() > 2 * later[:, i, 0].var()
            if moving and wanders and (best > 0.98 * alone).all():
                found.add(i)
    return tuple(sorted(found)) if len(found) < s.shape[1] else ()


def history_errors(
    s: np.ndarray, a: np.ndarray, after: np.ndarray, ends: np.ndarray, exogenous: tuple[int, ...]
) -> dict[int, float]:
    """Returns, for each length of history, the columns' geometric mean unexplained share."""
    none = Structure(s.shape[1], a.shape[1], exogenous)
    lengths = [k for k in _HISTORIES if k * (len(none.predicted) + a.shape[1]) <= _WIDEST]
    rows = spread_out(np.flatnonzero(~ends & (ages_of(ends) >= max(lengths, default=0))))
    if not lengths or len(rows) < 5 * FEWEST_ROWS:
        return {0: 1.0}
    change = (after - s)[:, none.predicted]
    targets, now = change[rows], np.hstack([some_columns(s[rows]), a[rows]])
    errors = {}
    for k in (0, *lengths):
        past = [np.hstack([change[rows - lag], a[rows - lag]]) for lag in range(1, k + 1)]
        fits = (unexplained(np.hstack([now, *past]), targets, linear=x) for x in (True, False))
        shares = np.minimum(*fits) / (targets.var(0, dtype=float) + 1e-30)
        errors[k] = float(np.exp(np.log(shares + _NEGLIGIBLE).mean()))
    return errors


def history_length(errors: dict[int, float]) -> int:
    """Returns the shortest history that predicts about as well as any, if that is worthwhile."""
    best = min(errors.values())
    if best > _WORTHWHILE * errors[0]:
        return 0
    return min(k for k, error in errors.items() if error <= _ENOUGH * best)


def _declared(spaces: Spaces, patterns: str | int | Sequence[str | int]) -> list[int]:
    """Returns the observation's columns that these names, patterns or indices stand for."""
    names, found = column_names(spaces.layout), []
    parts = [path for path, size in spaces.layout for _ in range(size)]
    for each in [patterns] if isinstance(patterns, str | int) else patterns:
        hits = set(matches([*names, *parts], str(each)))
        own = [i for i, both in enumerate(zip(names, parts, strict=True)) if hits & set(both)]
        own = own or [i for i in range(len(names)) if str(i) == str(each)]
        require(
            bool(own),
            f"No observation matches {each!r}, for the exogenous columns. Give an index from 0, "
            f"or one of: {', '.join(names[:40])}. An exogenous column must also be observed.",
        )
        found += own
    require(len(set(found)) < len(names), "Not every observation can be exogenous.")
    return found


def with_structure(
    data: Dataset, declared: str | int | Sequence[str | int] | None, notes: list[str]
) -> Spaces:
    """Returns the log's spaces with its exogenous columns and its history, and notes them."""
    spaces = data.spaces
    sources = spaces.coordinates.sources(spaces.observation_size)
    rows = data.states, spaces.to_unit(data.actions), data.next_states, data.episode_ends()
    if declared is not None:
        exogenous = tuple(np.flatnonzero(np.isin(sources, _declared(spaces, declared))).tolist())
    else:  # D4RL's bodies are known to have neither
        exogenous = () if data.task.body else exogenous_columns(*rows)
    history = 0 if data.task.body else history_length(history_errors(*rows, exogenous))
    if exogenous:
        names = dict.fromkeys(column_names(spaces.layout)[sources[i]] for i in exogenous)
        notes.append(f"exogenous, so not predicted: {', '.join(names)}")
    if history:
        notes.append(f"earlier steps help to predict the next, so the controller keeps {history}")
    return dataclasses.replace(spaces, exogenous=exogenous, history=history)
