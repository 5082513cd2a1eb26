"""Finds the bounds of a log's actions, and whether the actions are in the same units."""

from collections.abc import Sequence

import numpy as np

from itpo_jax.core.errors import require
from itpo_jax.data.columns import Columns
from itpo_jax.envs.spaces import column_names

Bound = float | Sequence[float] | np.ndarray
Bounds = tuple[np.ndarray, np.ndarray]
_FEWEST_ROWS = 50


def _arrays(columns: Columns, bounds: tuple[Bound, Bound]) -> Bounds:
    actions = columns.arrays["actions"]
    size = actions.shape[1]
    for bound in bounds:
        require(
            np.shape(bound) in ((), (size,)),
            f"The data's actions have {size} numbers, but the bounds have {np.size(bound)}. "
            "Choose the --env that the data came from, or give one bound per action.",
        )
    low, high = (np.broadcast_to(np.asarray(bound, actions.dtype), size) for bound in bounds)
    require(bool((low <= high).all()), f"The lower action bound {low} must not pass {high}.")
    return low, high


def to_true_units(columns: Columns, bounds: tuple[Bound, Bound], *, confirmed: bool) -> Bounds:
    """Unscales a buffer's actions, and refuses others that seem scaled. Returns the bounds.

    Bounds are `confirmed` if the user gave them, and not only a task's name.
    """
    (low, high), actions = _arrays(columns, bounds), columns.arrays["actions"]
    known = bool(np.isfinite([low, high]).all())
    differ = (np.abs(np.array([low, high]) - [[-1], [1]]) > 1e-6).any()
    if columns.scaled_actions:
        require(
            known,
            "Stable-Baselines3 scales a buffer's actions to ±1, and does not store their bounds. "
            "Give the --env, or --action_low and --action_high (action_bounds= in Python).",
        )
        if differ:
            columns.arrays["actions"] = (high + low) / 2 + actions * (high - low) / 2
            columns.notes.append("the buffer's actions are brought from ±1 back to their bounds")
        return low, high
    reach = np.array([-actions.min(0), actions.max(0)])
    far = (np.abs(np.array([low, high]) - [[-1], [1]]) > 0.25).any()
    fills = len(actions) >= _FEWEST_ROWS and ((reach > 0.9) & (reach < 1 + 1e-6)).all()
    require(
        confirmed or not (known and far and fills),
        f"The actions fill ±1, where the bounds are {low} to {high}. They may be scaled, as a "
        "replay buffer keeps them. If so, bring them back to the environment's units. If not, say "
        "so by giving the bounds: --action_low and --action_high (action_bounds= in Python).",
    )
    return low, high


def complete(columns: Columns, bounds: Bounds, actions: np.ndarray) -> Bounds:
    """Returns the bounds with the logged range in place of missing ones, and checks the actions."""
    low, high = bounds
    if not (np.isfinite(low) & np.isfinite(high)).all():
        low = np.where(np.isfinite(low), low, actions.min(0))
        high = np.where(np.isfinite(high), high, actions.max(0))
        columns.notes.append(
            f"no action bounds given: using the logged range, {low.round(3)} to {high.round(3)} "
            "(--action_low and --action_high set others)"
        )
    beyond = np.maximum(low - actions, actions - high)
    far = (beyond > (high - low) / 2).mean(0)
    require(
        far.max() <= 0.5,
        f"Most values of {column_names(columns.action_layout, 'action')[far.argmax()]} lie far "
        f"outside the bounds {low} to {high}. Check the task, and the actions' order and units.",
    )
    if outside := (beyond > 1e-6 * (high - low)).any(1).sum():
        columns.findings.append(
            f"{outside:,} of {len(actions):,} rows have an action outside the bounds {low} to "
            f"{high}. Training clips them, as an environment does."
        )
    return low, high


def fixed_actions(columns: Columns, actions: np.ndarray) -> tuple[tuple[int, float], ...]:
    """Returns each action that never moves in the log, with its value, and notes it."""
    still = np.flatnonzero((np.ptp(actions, axis=0) == 0) & (len(actions) >= _FEWEST_ROWS))
    fixed = tuple((int(index), float(actions[0, index])) for index in still)
    names = column_names(columns.action_layout, "action")
    for index, value in fixed:
        columns.notes.append(
            f"{names[index]} never changes, so the controller leaves it at {value:g}"
        )
    return fixed
