"""Whether a log's columns line up in time, judged by what predicts what."""

import numpy as np

FEWEST_ROWS = 200
_MOST_ROWS, _FEATURES, _LONGEST_LAG = 3000, 200, 256


def spread_out(rows: np.ndarray) -> np.ndarray:
    return rows[:: 1 + len(rows) // _MOST_ROWS]


def _standardized(x: np.ndarray) -> np.ndarray:
    x = x.astype(float)
    return np.asarray((x - x.mean(0)) / (x.std(0) + 1e-9))


def _ridge(x: np.ndarray, strength: float) -> np.ndarray:
    """The matrix that takes targets to their ridge regression's weights.

    Direct, since LAPACK's SVD fails to converge on some logs with a constant column.
    """
    return np.asarray(np.linalg.inv(x.T @ x + strength * len(x) * np.eye(x.shape[1])) @ x.T)


def unexplained(inputs: np.ndarray, targets: np.ndarray, *, linear: bool = False) -> np.ndarray:
    """Each target's mean squared error, by leave-one-out ridge regression on random features."""
    x, y = _standardized(inputs).clip(-8, 8), (targets - targets.mean(0)).astype(float)
    if not linear:
        rng, count = np.random.default_rng(0), min(_FEATURES, len(x) // 6)
        mixed = x @ rng.normal(size=(x.shape[1], count)) / np.sqrt(x.shape[1])
        x = np.hstack([x, x**2, np.maximum(mixed + rng.normal(size=count), 0)])
    x, errors = x - x.mean(0), []
    for strength in (1e-8, 1e-5, 1e-3, 1e-1):
        fit = _ridge(x, strength)
        leverage = np.minimum((x * fit.T).sum(1), 0.999)
        misses = (y - x @ (fit @ y)) / (1 - leverage)[:, None]
        errors.append(np.square(misses).mean(0))
    return np.asarray(np.min(errors, 0) + 1e-9 * y.var(0) + 1e-30)


def actions_are_late(
    s: np.ndarray, a: np.ndarray, ends: np.ndarray, after: np.ndarray | None = None
) -> bool:
    """Whether the next row's action explains a step, and the row's own adds nothing."""
    rows = spread_out(np.flatnonzero(~ends[:-1]))
    if len(rows) < FEWEST_ROWS:
        return False
    state, own, following = s[rows], a[rows], a[rows + 1]
    # Where the state decides the action, the next action only gives the next state away.
    if not (unexplained(state, own) > 0.02 * own.var(0)).any():
        return False
    change = (s[rows + 1] if after is None else after[rows]) - state
    without, only, both = (
        unexplained(np.hstack([state, *x]), change) for x in ([own], [following], [own, following])
    )
    return bool((only < 0.4 * without).any() and (both > 0.7 * only).all())


def rewards_are_late(
    s: np.ndarray, a: np.ndarray, after: np.ndarray, rewards: np.ndarray, ends: np.ndarray
) -> bool:
    """Whether a step explains the next row's reward far better than its own."""
    rows = spread_out(np.flatnonzero(~ends[:-1]))
    if len(rows) < FEWEST_ROWS or len(np.unique(rewards[rows])) < 20:
        return False
    step = np.hstack([s[rows], a[rows], after[rows] - s[rows]])
    own, following = unexplained(step, np.stack([rewards[rows], rewards[rows + 1]], 1))
    first = rewards[np.append(True, ends[:-1])]
    fillers = len(first) > 2 and not first.any() and (rewards != 0).mean() > 0.9
    return bool(following < (1.0 if fillers else 0.25) * own)


def interleaving(s: np.ndarray, a: np.ndarray, after: np.ndarray | None) -> int | None:
    """How many environments take turns, if a row leads to a later one than the next."""
    s, lags = s[:_MOST_ROWS], range(1, min(_LONGEST_LAG, len(s[:_MOST_ROWS]) // 4) + 1)
    if len(s) < FEWEST_ROWS:
        return None
    unit = s.std(0) + 1e-9
    start = s if after is None else after[: len(s)]
    gaps = np.array([np.median(np.abs((s[k:] - start[:-k]) / unit).mean(1)) for k in lags])
    lag = 1 + int(np.argmax(gaps <= 1.2 * gaps.min()))
    if lag == 1 or after is not None:
        return lag if lag > 1 and gaps[lag - 1] == 0 else None
    # A gait also comes round to a like state, but its next row is still the easier to predict.
    rows = len(s) - lag
    x = _standardized(np.hstack([s, a[: len(s)]])[:rows])
    fit = _ridge(x, 1e-8)
    near, far = (
        np.median(np.abs(x @ (fit @ y) - y).mean(1))
        for y in (_standardized(s[1 : rows + 1]), _standardized(s[lag:]))
    )
    return lag if far < 0.5 * near else None
