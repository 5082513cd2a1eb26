"""Turns a column of dates, times of day or numbers into seconds."""

import datetime
import re
from collections.abc import Callable, Mapping

import dateutil.parser
import numpy as np

from itpo_jax.core.errors import ItpoError
from itpo_jax.data.names import SECONDS

DAY = 86400.0
_DATED = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{2,4}|\d{1,2}:\d\d:\d\d|\d{1,2}[ -][A-Za-z]{3,9}[ -]\d"
)
_DAY_OR_MONTH = re.compile(r"\d{1,2}[-/.]\d{1,2}[-/.]")
_DURATION = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d):(\d\d(?:[.,]\d*)?)")
_EPOCH = datetime.datetime(1970, 1, 1)


def holds_dates(values: np.ndarray) -> bool:
    """Returns whether a column begins with a date or a time of day."""
    kind = values.dtype.kind
    return kind in "mM" or (
        kind in "OU" and values.size > 0 and bool(_DATED.match(str(values.flat[0])))
    )


def with_dates(clocks: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Returns the clocks, with a column of dates added to each that has only the time of day."""
    known = {name: x[~np.isnan(x)] for name, x in clocks.items() if not np.isnan(x).all()}
    dates = [name for name, x in known.items() if x.min() > 1e8 and not (x % DAY).any()]
    found = {name: clocks[name] for name in known}
    for name in known.keys() - dates if dates else ():
        if np.abs(known[name]).max() < 1e8:
            # One that never nears midnight may be a count, or the time since the start.
            both = clocks[dates[0]] + clocks[name] % DAY
            if np.ptp(known[dates[0]]) and np.ptp(known[name] % DAY) > DAY / 2:
                found[name] = both
                found.pop(dates[0], None)
    return found


def _seconds(text: str, day_first: bool) -> float:
    if found := _DURATION.fullmatch(text):
        parts = [float((part or "0").replace(",", ".")) for part in found.groups()]
        return parts[0] * DAY + parts[1] * 3600 + parts[2] * 60 + parts[3]
    if re.match(r"\d{4}-\d\d-\d\d([T ][\d:.,+Z-]+)?$", text):
        moment = datetime.datetime.fromisoformat(text)  # a hundred times as fast
    else:
        moment = dateutil.parser.parse(text, default=_EPOCH, dayfirst=day_first)
    return moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()


def _parsed(cells: list[str], day_first: bool, where: Callable[[int], str]) -> np.ndarray:
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        try:
            if cell.lower() not in ("", "nan", "nat", "none", "null"):
                values[row] = _seconds(cell, day_first)
        except (ValueError, OverflowError):
            raise ItpoError(
                f"{where(row)}, has {cell!r:.60}, which is no time. Mend or remove that line, or "
                "read the log with no clock: columns={'step': []}, or --columns.step=."
            ) from None
    return values


def _from_text(cells: list[str], where: Callable[[int], str]) -> np.ndarray:
    values = _parsed(cells, False, where)
    if _DAY_OR_MONTH.match(next(filter(None, cells), "")):
        # Read the wrong way round, a log leaps by a month each night.
        both = values, _parsed(cells, True, where)
        values = min(both, key=lambda x: float(np.nanmax(x) - np.nanmin(x)))
    known = ~np.isnan(values)
    of_day = values[known]
    if (of_day < DAY).all() and (np.abs(np.diff(of_day)) > DAY / 2).sum() <= 1 + len(of_day) / 20:
        values[known] = np.unwrap(of_day, period=DAY)  # times of day that pass midnight
    return values


def _unit(name: str, typical: float) -> float:
    """Returns the seconds in one of a column's numbers, by its name or else by their size."""
    last = re.findall(r"[a-zµ]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())[-1:]
    if last and last[0] in SECONDS:
        return SECONDS[last[0]]
    if "date" in name.lower() and 20_000 < typical < 80_000:
        return DAY  # a spreadsheet's serial number
    return next((x for x in (1e-3, 1e-6, 1e-9) if 5e8 < typical * x < 5e9), 1.0)  # since 1970


def seconds(name: str, values: np.ndarray, where: Callable[[int], str]) -> np.ndarray:
    """Returns a clock's values, with NaN where one is missing. `where` names a row for errors."""
    if values.dtype.kind in "mM":
        start = np.datetime64(0, "s") if values.dtype.kind == "M" else np.timedelta64(0, "s")
        return np.asarray((values - start) / np.timedelta64(1, "s"), float)
    if values.dtype.kind not in "biuf":
        cells = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values]
        try:
            values = np.array([float(cell.replace(",", ".") or "nan") for cell in cells])
        except ValueError:
            return _from_text(cells, where)
    values = np.where(np.isfinite(values), values, np.nan).astype(float)
    return np.asarray(values * _unit(name, float(np.fmax.reduce(values))))
