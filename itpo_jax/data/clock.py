"""A log's clock puts its rows in order, finds its gaps and repeats, and gives its period."""

from typing import NamedTuple

import numpy as np

from itpo_jax.core.errors import ItpoError
from itpo_jax.data.columns import Columns
from itpo_jax.data.names import VECTORS, Clock

_TOLERANCE = 0.5  # of the period: beyond it, a step is nearer to none or to two
_OTHER_RATE = 0.1  # by which a whole episode's mean step may differ from the period
_UNEVEN = 0.35  # a median error of the steps beyond which there is no one period
_SAMPLE = 100_000
_STALL = 10  # periods: a shorter gap costs a step, and does not end the episode
_COARSE = 0.05  # share of rows with the time of the row before, if a clock has too few digits


class Pace(NamedTuple):
    """This is what a clock says of the steps from each row to the next."""

    period: float
    wrong: np.ndarray  # [N - 1] the time that passes is not one period
    judged: np.ndarray  # [N - 1] both times are known, and no episode ends there
    jitter: float  # the median error of a step, over the period

    @property
    def share(self) -> float:
        """Returns the share of the judged steps that take one period."""
        return float(1 - self.wrong.sum() / self.judged.sum())


def _filled(times: np.ndarray) -> np.ndarray:
    """Returns the times with each missing one put between its neighbours'."""
    known = np.flatnonzero(~np.isnan(times))
    if len(known) in (0, len(times)):
        return times
    return np.asarray(np.interp(np.arange(len(times)), known, times[known], np.nan, np.nan))


def pace_of(times: np.ndarray, ends: np.ndarray, *, may_be_coarse: bool) -> Pace | None:
    """Returns None for a clock that never advances."""
    steps = np.diff(_filled(times))
    judged = ~ends[:-1] & ~np.isnan(steps)
    if not (forward := steps[judged & (steps > 0)]).size:
        return None
    usual = float(np.quantile(forward, 0.5, method="lower"))
    errors = np.where(judged, steps / usual - 1, 0)
    if may_be_coarse and (steps[judged] == 0).mean() > _COARSE:
        wrong = judged & ((steps < 0) | (errors > _TOLERANCE))
        return Pace(float(steps[judged & ~wrong].mean()), wrong, judged, _COARSE)
    jitter = float(np.median(np.abs(errors[judged])))
    wrong = np.abs(errors) > _TOLERANCE
    if (np.abs(errors[judged & ~wrong]) > 1e-4).any():  # the times were measured, and not counted
        # A row that was stamped late makes one step long and its neighbour short.
        made_up = np.abs(errors[:-1] + errors[1:]) <= _TOLERANCE
        wrong &= ~((np.append(made_up, False) | np.append(False, made_up)) & (np.abs(errors) < 1))
        # A loop's first pass often overruns by a period, with no row missing.
        wrong &= ~(np.append(True, ends[:-2]) & (np.abs(errors - 1) <= _TOLERANCE))
    episode, even = np.cumsum(ends[:-1]), judged & ~wrong
    counts, sums = np.bincount(episode, even), np.bincount(episode, errors * even)
    wrong |= judged & ((counts >= 10) & (np.abs(sums) > _OTHER_RATE * counts))[episode]
    even = judged & ~wrong & (np.abs(errors) <= _TOLERANCE)
    return Pace(float(steps[even].mean()) if even.any() else usual, wrong, judged, jitter)


def _without_repeats(columns: Columns, times: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Returns the order less each row that has the time and the values of the one before."""
    tied = np.flatnonzero(np.diff(times[order]) == 0)
    for name in columns.arrays.keys() & {*VECTORS, "rewards", "episode", "piece"}:
        values = columns.arrays[name].reshape(len(columns), -1)
        tied = tied[(values[order[tied]] == values[order[tied + 1]]).all(1)]
    return np.delete(order, tied + 1)


def _best_order(columns: Columns, key: str) -> np.ndarray | None:
    """Returns the file's own order, its reverse or the clock's, whichever steps most evenly."""
    times, rows = columns.arrays[key], np.arange(len(columns))
    piece, ids = (columns.arrays.get(name, 0 * rows) for name in ("piece", "episode"))
    coarse, best, fewest = columns.clocks[key] is Clock.TIME, None, np.inf
    for keys in ((rows,), (-rows, piece), (times, ids, piece)):
        order, sorts = _without_repeats(columns, times, np.lexsort(keys)), len(keys) == 3
        order = order[~np.isnan(times[order])] if sorts else order
        ends = columns.ends(order)
        pace = pace_of(times[order], ends, may_be_coarse=coarse and not sorts)
        # Runs that each start their clock anew would be sorted into one another.
        if pace is None or pace.share < (0.75 if sorts else 0.5):
            continue
        if sorts and (np.diff(times[order])[pace.judged] == 0).mean() > _COARSE:
            continue
        if (breaks := pace.wrong.sum() + ends[:-1].sum()) < fewest:
            best, fewest = order, breaks
    return best


def _by_rank(columns: Columns) -> list[str]:
    """Returns the clocks: the surest first, and of those the finest."""
    ticks = {key: len(np.unique(columns.arrays[key][:_SAMPLE])) for key in columns.clocks}
    return sorted(ticks, key=lambda key: (columns.clocks[key], -ticks[key]))


def put_in_order(columns: Columns) -> None:
    """Orders the rows by the first clock that steps evenly in some order."""
    for key in _by_rank(columns):
        if columns.clocks[key] is Clock.MAYBE or (order := _best_order(columns, key)) is None:
            continue
        if reordered := bool((np.diff(order) < 0).any()):
            columns.notes.append(f"the rows are put in order by the {key}")
            if (cuts := columns.arrays.pop("cuts", None)) is not None:
                columns.arrays["cuts"] = cuts & False  # they were between other neighbours
        if repeats := len(columns) - len(order):
            columns.notes.append(
                f"{repeats:,} rows set aside: they repeat another, or have no time"
            )
        if reordered or repeats:
            columns.take(order)
        return


def cut_at_gaps(columns: Columns) -> None:
    """Marks the rows whose next row is not one period later, and removes the clocks."""
    ends, kinds = columns.ends(), columns.clocks
    clocks = {key: columns.arrays.pop(key) for key in _by_rank(columns)}
    paces = {
        key: pace
        for key, times in clocks.items()
        if (pace := pace_of(times, ends, may_be_coarse=kinds[key] is Clock.TIME))
    }
    counted = any(kinds[key] is Clock.COUNTER and pace.share >= 0.5 for key, pace in paces.items())
    # Beside successors or a count of steps, an uneven clock is only the time of writing.
    otherwise_known = counted or "next_observations" in columns.arrays
    uneven = None
    for key, pace in sorted(paces.items(), key=lambda item: (kinds[item[0]], item[1].jitter)):
        if kinds[key] is Clock.MAYBE and (columns.timed or pace.share < 0.9 or pace.jitter > 0.1):
            continue
        if pace.share < 0.5 or pace.jitter > (0.1 if otherwise_known else _UNEVEN):
            shuffled = kinds[key] is Clock.COUNTER and (np.diff(clocks[key]) < 0).mean() > 0.3
            uneven = uneven or (key if kinds[key] is Clock.TIME or shuffled else None)
            continue
        _cut(columns, key, clocks[key], pace)
    if uneven and not otherwise_known and not columns.timed:
        steps = np.diff(clocks[uneven])[paces[uneven].judged]
        low, middle, high = np.nanquantile(steps, [0.1, 0.5, 0.9], method="nearest")
        raise ItpoError(
            f"The rows are not evenly spaced: the {uneven} steps by {low:.4g} to {high:.4g}, "
            f"with a median of {middle:.4g}. Resample the log at one rate, or give its runs a "
            "column of episode ids. If each row is one step whatever the clock says, give "
            "columns={'step': []}, or --columns.step=."
        )


def _cut(columns: Columns, key: str, times: np.ndarray, pace: Pace) -> None:
    ticks = len(np.unique(times[:_SAMPLE]))
    counts = key == "clock t" and pace.period == 1
    if columns.clocks[key] <= Clock.DATED and ticks > 2 and not counts:
        columns.period = columns.period or float(f"{pace.period:.4g}")
    columns.timed = True
    if new := (pace.wrong & ~columns.ends()[:-1]).sum():
        steps = np.diff(times, append=np.nan)
        fresh = np.append(pace.wrong, False) & ~columns.ends()
        columns.mark("stalls", fresh & (steps >= 0) & (steps < _STALL * pace.period))
        columns.mark("cuts", fresh)
        columns.notes.append(
            f"the log is cut at {new:,} rows after which the {key} does not step by its usual "
            f"{pace.period:.4g}"
        )
