"""Finds values such as -9999, which loggers write where they have no reading."""

from collections.abc import Iterator

import numpy as np

from itpo_jax.data.columns import Columns
from itpo_jax.envs.spaces import column_names

_FEWEST_ROWS = 50
_CODES = (99, 999, 9999, 99999, 999999, 99.9, 999.9, 9999.9, 32767, 32768, 65535, 2**31)
_RARE = 0.05  # of the rows; a far value that is no usual code may be a true reading if it is common
_BLOCK = 1 << 16


def set_aside_sentinels(columns: Columns) -> None:
    """Removes the rows that hold one, and cuts the log there."""
    arrays, rows = columns.arrays, len(columns)
    missing = np.zeros(rows, bool)
    for field, names in {
        "observations": column_names(columns.layout),
        "actions": column_names(columns.action_layout, "action"),
        "rewards": ["the reward"],
    }.items():
        values = arrays[field].reshape(rows, -1)
        for column, value, gap in _far_values(values) if rows >= _FEWEST_ROWS else ():
            hit = values[:, column] == value
            code = np.isclose(abs(value), _CODES).any() or abs(value) > 1e15
            if field == "rewards":  # a large one for a goal or a crash is usual
                hit &= code & (~columns.ends() | (abs(value) > 1e15))
            elif not (code or (gap > 10 and 1 < hit.sum() < _RARE * rows and field != "actions")):
                continue
            if hit.any():
                columns.findings.append(
                    f"In {hit.sum():,} rows, {names[column]} is {value:g}, far from all its other "
                    "values. That is taken for a missing value, and those rows are set aside."
                )
            missing |= hit
            if field == "observations" and "next_observations" in arrays:
                columns.mark("unknown", arrays["next_observations"][:, column] == value)
    if missing.any():
        columns.drop(missing)


def _far_values(values: np.ndarray) -> Iterator[tuple[int, float, float]]:
    """Yields a column, an extreme value of it that stands apart, and by how many ranges."""
    blocks = [values[start : start + _BLOCK] for start in range(0, len(values), _BLOCK)]
    low, high = values.min(0), values.max(0)
    inner = [
        np.where((x == low) | (x == high), np.nan, x) for x in blocks[:: 1 + len(blocks) // 16]
    ]
    rest = np.concatenate(inner)
    for column in range(values.shape[1]):
        others = rest[~np.isnan(rest[:, column]), column].astype(float)
        if len(np.unique(others[:_BLOCK])) < 10:
            continue
        for value in (float(low[column]), float(high[column])):
            gap = max(others.min() - value, value - others.max()) / np.ptp(others)
            if gap >= 3:
                yield column, value, gap
