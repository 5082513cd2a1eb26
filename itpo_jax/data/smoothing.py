"""Finds the columns of a log that wrap around, flip sign, or are too large for float32."""

import math
from collections.abc import Iterator

import numpy as np

from itpo_jax.data.columns import Columns
from itpo_jax.envs.coordinates import Angle, Coordinates, Quaternion
from itpo_jax.envs.spaces import column_names, needs_float64

_SAMPLE = 4096
_LOST = 0.01  # of a usual step, by float32's rounding


def _offsets(columns: Columns) -> dict[int, float]:
    """Returns the middle of each column whose steps would lose their digits without it."""
    s, stored = columns.arrays["observations"], columns.arrays.get("next_observations")
    low, high = s.min(0).astype(float), s.max(0).astype(float)
    middle, found = (low + high) / 2, {}
    spacing = np.spacing(np.abs(middle).astype(np.float32))
    moves = (high - low > 16 * spacing) | (high - low > 1e-3)  # by more than a solver's residue
    for column in np.flatnonzero((np.abs(middle) > high - low) & moves).tolist():
        steps = np.diff(s[:, column]) if stored is None else stored[:, column] - s[:, column]
        steps = np.abs(steps[steps != 0])
        if steps.size and spacing[column] > _LOST * np.quantile(steps, 0.75):
            found[column] = float(np.float32(middle[column]))
    return found


def narrow(columns: Columns) -> None:
    """Brings the observations and the actions to float32, unless they need more digits."""
    arrays = columns.arrays
    observed = [name for name in ("observations", "next_observations") if name in arrays]
    if any(arrays[name].dtype == np.float32 for name in observed) or not _offsets(columns):
        for name in observed:
            arrays[name] = arrays[name].astype(np.float32, copy=False)
    actions = arrays["actions"]
    if not needs_float64(np.array([np.fmin.reduce(actions), np.fmax.reduce(actions)])):
        arrays["actions"] = actions.astype(np.float32, copy=False)


def _quaternions(s: np.ndarray, after: np.ndarray, steps: np.ndarray) -> Iterator[Quaternion]:
    """Yields four neighbouring columns of unit length that now and then all change sign."""
    squares = np.square(s[:: 1 + len(s) // 64], dtype=float)
    free = 0
    for first in range(s.shape[1] - 3):
        four = slice(first, first + 4)
        if first >= free and np.abs(squares[:, four].sum(1) - 1).max() < 0.05:
            overlap = (s[:, four] * after[:, four]).sum(1)[steps]
            if (overlap < -0.8).any() and (np.abs(overlap) > 0.8).mean() > 0.9:
                free = first + 4
                yield Quaternion(first, int(s[:, four].min(0).argmax()))


def _periods(span: float) -> list[float]:
    """Returns the periods that a column of this range could have."""
    digit = 10.0 ** (math.floor(math.log10(span)) - 1)
    round_ones = [digit * math.ceil(span / digit - 1e-3), digit * math.ceil(span / digit + 1e-3)]
    others = [math.pi, 2.0 ** math.ceil(math.log2(span)), 365, 1440, 86400, *round_ones]
    return [each for each in (math.tau, 360.0, *others) if 0.75 * each < span < 1.01 * each]


def _angle(column: int, values: np.ndarray, steps: np.ndarray, calm: np.ndarray) -> Angle | None:
    """Returns the column as an angle if its largest steps are ordinary ones, less a period.

    `steps` is NaN where an episode ends, and `ordinary` says where the other columns step as usual.
    """
    low, high = float(values.min()), float(values.max())
    wraps = np.flatnonzero(np.abs(steps) > 0.6 * (high - low))
    digit = np.abs(steps[np.abs(steps) > 0]).min()
    # Other periods are also those of a switch or a reset, so they need more evidence.
    goes_round = len(wraps) > 1 and calm[wraps].mean() > 0.8
    goes_round &= bool(np.histogram(values, 6)[0].all())
    fitting = []
    for period in _periods(high - low):
        centres = [x for x in (0, period / 2) if max(high - x, x - low) < 0.505 * period]
        left = steps - period * np.round(steps / period)
        around = np.pad(np.nan_to_num(left), 1)
        expected = (around[:-2] + around[2:]) / 2
        errors, usual = np.nan_to_num(np.abs(left - expected)), period in (math.tau, 360)
        # An angle may rest at its seam. Anything else must pass it at a steady pace.
        allowed = 3 * np.quantile(errors, 0.9) * usual + 0.6 * np.abs(expected[wraps]) + 2 * digit
        smooth = errors[wraps] <= np.minimum(allowed, period / 10)
        steady = goes_round and errors.mean() < 0.3 * np.nanmean(np.abs(left))
        if centres and (np.abs(left) > 0).any() and (usual or steady) and smooth.mean() > 0.8:
            fitting.append((not usual, float(errors[wraps].mean()), period, centres[0]))
    return Angle(column, *map(float, min(fitting)[2:])) if fitting else None


def find_coordinates(columns: Columns) -> Coordinates:
    """Returns the coordinates in which the log's steps are smooth, and notes them."""
    s, after = columns.arrays["observations"], columns.successors()
    steps = ~np.append(columns.ends()[:-1], True)
    if "unknown" in columns.arrays:
        steps &= ~columns.arrays["unknown"]
    if not steps.any():
        return Coordinates()
    quaternions = tuple(_quaternions(s, after, steps))
    taken = {each.first + index for each in quaternions for index in range(4)}
    some = np.flatnonzero(steps)[:: 1 + len(s) // _SAMPLE]
    usual = np.quantile(np.abs(after[some] - s[some]), 0.95, axis=0)
    angles = []
    for column in np.flatnonzero(np.ptp(s, axis=0) > 0).tolist():
        change = np.where(steps, after[:, column] - s[:, column], np.nan)
        large = np.flatnonzero(np.abs(change) > 0.6 * np.ptp(s[:, column]))
        if column in taken or not 0 < len(large) < 0.3 * len(s):
            continue
        if np.quantile(np.abs(change[some]), 0.7) > 0.3 * np.ptp(s[:, column]):
            continue
        others, calm = (usual > 0) & (np.arange(len(usual)) != column), np.zeros(len(s), bool)
        if others.any():
            calm[large] = (np.abs(after[large] - s[large]) <= 4 * usual)[:, others].mean(1) > 0.7
        if angle := _angle(column, s[:, column], change, calm):
            angles.append(angle)
            taken.add(column)
    offsets = {column: x for column, x in _offsets(columns).items() if column not in taken}
    names = column_names(columns.layout)
    columns.notes += [
        *(f"{names[x.column]} wraps around with a period of {x.period:.4g}" for x in angles),
        *(f"{names[x.first]} to {names[x.first + 3]} are a quaternion" for x in quaternions),
        *(f"{names[column]} is learned relative to {x:,.10g}" for column, x in offsets.items()),
    ]
    return Coordinates(tuple(offsets.items()), tuple(angles), quaternions)
