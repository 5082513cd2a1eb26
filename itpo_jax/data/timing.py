"""Finds whether a log's columns line up in time, from what predicts what."""

import numpy as np
import scipy.special

FEWEST_ROWS = 200
_MOST_ROWS, _FEATURES, _LONGEST_LAG = 3000, 200, 256
_MOST_COLUMNS = 64  # a regression's time grows with their cube
_LONGEST_DELAY = 8


def some_columns(states: np.ndarray) -> np.ndarray:
    return states[:, :: -(-states.shape[1] // _MOST_COLUMNS)]


def spread_out(rows: np.ndarray) -> np.ndarray:
    return rows[:: 1 + len(rows) // _MOST_ROWS]


def ages_of(ends: np.ndarray) -> np.ndarray:
    """Returns each row's number of steps since its episode began."""
    index = np.arange(len(ends))
    return np.asarray(index - np.maximum.accumulate(np.where(np.append(True, ends[:-1]), index, 0)))


def _standardized(x: np.ndarray) -> np.ndarray:
    x = x.astype(float)
    return np.asarray((x - x.mean(0)) / (x.std(0) + 1e-9))


def _ridge(x: np.ndarray, strength: float) -> np.ndarray:
    """Returns the matrix that takes targets to their ridge regression's weights.

    It is solved directly, since LAPACK's SVD fails to converge on some logs with a constant column.
    """
    return np.asarray(np.linalg.inv(x.T @ x + strength * len(x) * np.eye(x.shape[1])) @ x.T)


def _misses(inputs: np.ndarray, targets: np.ndarray, linear: bool = False) -> np.ndarray:
    """Returns each target's errors, by leave-one-out ridge regression on random features."""
    x, y = _standardized(inputs).clip(-8, 8), (targets - targets.mean(0)).astype(float)
    if not linear:
        rng, count = np.random.default_rng(0), min(_FEATURES, len(x) // 6)
        mixed = x @ rng.normal(size=(x.shape[1], count)) / np.sqrt(x.shape[1])
        x = np.hstack([x, x**2, np.maximum(mixed + rng.normal(size=count), 0)])
    x, misses = x - x.mean(0), []
    for strength in (1e-8, 1e-5, 1e-3, 1e-1):
        fit = _ridge(x, strength)
        leverage = np.minimum((x * fit.T).sum(1) + 1 / len(x), 1 - 1e-12)  # with the mean's share
        misses.append((y - x @ (fit @ y)) / (1 - leverage)[:, None])
    best = np.square(misses).mean(1).argmin(0)
    return np.asarray(np.take_along_axis(np.array(misses), best[None, None], 0)[0])


def unexplained(inputs: np.ndarray, targets: np.ndarray, *, linear: bool = False) -> np.ndarray:
    """Returns each target's mean squared error in a regression on the inputs."""
    errors = np.square(_misses(inputs, targets, linear)).mean(0)
    return np.asarray(errors + 1e-9 * targets.var(0, dtype=float) + 1e-30)


def variety(s: np.ndarray, a: np.ndarray) -> np.ndarray:
    """Returns an upper bound on each action's spread for a given state."""
    rows = spread_out(np.arange(len(s)))
    return np.asarray(np.sqrt(unexplained(some_columns(s[rows]), a[rows])))


def dither(s: np.ndarray, a: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Returns the size of each action's variation that is no feedback.

    That is what the state leaves open, or else what the last three steps do: a PID's integral looks
    like noise given the state alone. A smooth test signal is no feedback, though its own past
    predicts it. Only rows in which the action moves count, so that held steps count too.
    """
    s, rows = some_columns(s), spread_out(np.flatnonzero(ages_of(ends) >= 2))
    given_state = variety(s, a)
    if len(rows) < FEWEST_ROWS:  # as in a log of single steps
        return given_state

    def left_by(*inputs: np.ndarray) -> np.ndarray:
        # The median, since a regression misses the few rows around a saturation.
        misses = [np.abs(_misses(np.hstack(inputs), a[rows], x)) for x in (True, False)]
        moving = np.ma.array(misses, mask=[a[rows] == a[rows - 1]] * 2)
        return np.asarray(np.ma.median(moving, 1).filled(np.inf).min(0) / scipy.special.ndtri(0.75))

    own, given_state = (a[rows - 1], a[rows - 2]), np.minimum(given_state, left_by(s[rows]))
    given_all = left_by(*own, s[rows], s[rows] - s[rows - 1], s[rows - 1] - s[rows - 2])
    is_feedback = left_by(*own) > 2 * given_all + 1e-4
    return np.asarray(np.where(is_feedback, np.minimum(given_all, given_state), given_state))


def actions_are_late(s: np.ndarray, a: np.ndarray, after: np.ndarray, ends: np.ndarray) -> bool:
    """Returns whether the next row's action explains a step, and the row's own adds nothing.

    A feedback controller's next action also gives a step away, since it answers the next state.
    So only the part of it counts that the next state leaves open, and only if its effect lasts,
    which a sensor's noise does not.
    """
    rows = spread_out(np.flatnonzero(~ends[:-2] & ~ends[1:-1]))
    if len(rows) < FEWEST_ROWS:
        return False
    state, own, following = some_columns(s[rows]), a[rows], a[rows + 1]
    free = _misses(some_columns(after[rows]), following)
    if not (np.square(free).mean(0) > 0.02 * following.var(0)).any():
        return False
    change, longer = (some_columns(after[each]) - state for each in (rows, rows + 1))

    def error(target: np.ndarray, *actions: np.ndarray) -> np.ndarray:
        return unexplained(np.hstack([state, *actions]), target)

    without = error(change, own)
    if not (explained := error(change, free) < 0.5 * without).any():
        return False
    only = error(change, following)
    if not (error(change, own, following) > 0.7 * only).all():
        return False
    # The slope on that action after two steps, over its slope after one.
    left = _misses(np.hstack([state, a[rows + 2]]), np.hstack([change, longer, following]))
    steps, action = np.hsplit(left, [2 * state.shape[1]])
    one, two = np.vsplit(steps.T @ action, 2)
    lasts = (one * two).sum(1) > 0.5 * np.square(one).sum(1)
    return bool((explained & (only < 0.4 * without) & lasts).any())


def next_reward_error(
    s: np.ndarray, a: np.ndarray, after: np.ndarray, rewards: np.ndarray, ends: np.ndarray
) -> float:
    """Returns a step's error in explaining the next row's reward, over its error on its own."""
    rows = spread_out(np.flatnonzero(~ends[:-1]))
    if len(rows) < FEWEST_ROWS or len(np.unique(rewards[rows])) < 20:
        return np.inf
    step = np.hstack([some_columns(s[rows]), a[rows], some_columns(after[rows] - s[rows])])
    errors = unexplained(step, np.stack([rewards[rows], rewards[rows + 1]], 1))
    own, following = errors + 1e-4 * rewards[rows].var()  # below that, both are explained
    return float(following / own)


def delays(s: np.ndarray, a: np.ndarray, after: np.ndarray, ends: np.ndarray) -> dict[int, int]:
    """Returns, for each action that has no effect at once, the rows until it has one."""
    rows = spread_out(np.flatnonzero(~ends & (ages_of(ends) >= _LONGEST_DELAY)))
    if len(rows) < FEWEST_ROWS:
        return {}
    state, count = some_columns(s[rows]), min(a.shape[1], _MOST_COLUMNS)
    change = some_columns(after[rows]) - state
    past = np.hstack([a[rows - lag, :count] for lag in range(_LONGEST_DELAY + 1)])
    # What the state leaves open of each, so that the rest is a linear question.
    x, y = np.hsplit(_misses(state, _standardized(np.hstack([past, change]))), [past.shape[1]])
    gram, cross, total = x.T @ x / len(x), x.T @ y / len(x), np.square(y).mean(0)

    def error(*used: int) -> np.ndarray:
        inverse = np.linalg.inv(gram[np.ix_(used, used)] + 1e-6 * np.eye(len(used)))
        return np.asarray(total - (cross[[*used]] * (inverse @ cross[[*used]])).sum(0) + 1e-4)

    found, now = {}, error(*range(count))
    for action in range(count):
        lags = range(1, _LONGEST_DELAY + 1)
        both = [error(*range(count), lag * count + action) for lag in lags]
        best = int(np.argmin([(each / now).min() for each in both]))
        without = error(*(x for x in range(count) if x != action), lags[best] * count + action)
        if (both[best] < 0.4 * now).any() and (both[best] > 0.7 * without).all():
            found[action] = lags[best]
    return found


def is_shuffled(s: np.ndarray, a: np.ndarray, ends: np.ndarray) -> bool:
    """Returns whether the columns depend on each other, and yet no row on the one before."""
    rows = spread_out(np.flatnonzero(~ends[:-1]))
    if len(rows) < FEWEST_ROWS:
        return False
    now, following = (_standardized(some_columns(s[each])) for each in (rows, rows + 1))
    causes = np.hstack([now, _standardized(a[rows])])
    if np.abs(causes.T @ following / len(rows)).max() > 0.25:
        return False
    both = _standardized(np.hstack([now, now**2]))
    related = np.abs(both.T @ both / len(rows)) > 0.5
    own = np.arange(len(related)) % now.shape[1]
    return bool(related[own[:, None] != own].any())


def interleaving(s: np.ndarray, a: np.ndarray) -> int | None:
    """Returns how many environments take turns, if a row leads to a later one than the next."""
    s = some_columns(s[:_MOST_ROWS])
    lags = range(1, min(_LONGEST_LAG, len(s) // 4) + 1)
    if len(s) < FEWEST_ROWS:
        return None
    unit = s.std(0) + 1e-9
    gaps = np.array([np.median(np.abs((s[k:] - s[:-k]) / unit).mean(1)) for k in lags])
    lag = 1 + int(np.argmax(gaps <= 1.2 * gaps.min()))
    if lag == 1:
        return None
    # A gait also comes round to a like state, but its next row is still the easier to predict.
    rows = len(s) - lag
    x = _standardized(np.hstack([s, a[: len(s)]])[:rows])
    fit = _ridge(x, 1e-8)
    near, far = (
        np.median(np.abs(x @ (fit @ y) - y).mean(1))
        for y in (_standardized(s[1 : rows + 1]), _standardized(s[lag:]))
    )
    return lag if far < 0.5 * near else None
