"""Checks named arrays, as people save them, and brings them to one form."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.core.memory import array_bytes, require_room
from itpo_jax.data import times
from itpo_jax.data.names import (
    LOOSE,
    VECTORS,
    Clock,
    Naming,
    by_number,
    clock_kind,
    field_of,
    plain,
    require_fields,
    select,
    successors_of,
)
from itpo_jax.envs.spaces import Layout, leaves

END_FLAGS = ("episode_ends", "timeouts", "dones")


class Where(Protocol):
    def __call__(self, row: int, name: str) -> str:
        """Names a row and a column for an error."""


@dataclasses.dataclass(kw_only=True)
class Columns:
    """These are a log's rows, before its episodes are found.

    Attributes:
      arrays: a value for each row, by the keys of `ALIASES` and of `clocks`, and by these:
        `piece` numbers the files or sequences; `cuts` marks rows whose next row is not the next
        step, and `stalls` those of them after which the episode goes on; `unknown` marks rows
        whose stored successor is false; `final` marks rows that only hold an episode's last
        observation; and `holes` says where an action or reward is NaN.
      layout: of the observations.
      action_layout: of the actions.
      clocks: the keys of the arrays that may be a clock, each with how sure that is.
      exact: the writer marked every episode end and true successor.
      in_step: the format says that a row's action and reward follow from its observation.
      ends_marked: `episode_ends` has them all, so a terminal row need not be one.
      named: the layout's parts are in an order that the file or the user chose.
      unordered_actions: the actions have several parts, and the file keeps no order of them.
      whole_actions: the actions were stored as integers.
      scaled_actions: the format stores the actions scaled to ±1.
      timed: a clock has said where the log's steps follow each other.
      period: the seconds between steps.
    """

    arrays: dict[str, np.ndarray]
    layout: Layout
    action_layout: Layout
    clocks: dict[str, Clock] = dataclasses.field(default_factory=dict)
    exact: bool = False
    in_step: bool = False
    ends_marked: bool = False
    named: bool = False
    unordered_actions: bool = False
    whole_actions: bool = False
    scaled_actions: bool = False
    timed: bool = False
    period: float | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    findings: list[str] = dataclasses.field(default_factory=list)
    rows_read: int = 0
    keys_read: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(self.arrays["actions"])

    def take(self, rows: np.ndarray) -> None:
        for name in self.arrays:  # one at a time, so that each original is freed before the next
            self.arrays[name] = self.arrays[name][rows]

    def mark(self, name: str, rows: np.ndarray) -> None:
        self.arrays[name] = self.arrays.get(name, False) | rows

    def end_at(self, rows: np.ndarray) -> None:
        self.mark("episode_ends", rows)

    def drop(self, rows: np.ndarray) -> None:
        """Removes steps, so that the rows on either side of them are not joined."""
        self.mark("cuts", np.append(rows[1:], False))
        self.take(~rows)

    def ends(self, order: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Returns the rows that are known to end an episode or a piece, if taken in this order."""
        arrays, ends = self.arrays, np.zeros(len(self), bool)[order]
        for name in arrays.keys() & {*END_FLAGS, "cuts", *["terminals"] * (not self.ends_marked)}:
            ends |= arrays[name][order]
        if "episode_starts" in arrays:
            ends[:-1] |= arrays["episode_starts"][order][1:]
        for name in arrays.keys() & {"piece", "episode"}:
            ends[:-1] |= np.diff(arrays[name][order]) != 0
        return ends

    def successors(self) -> np.ndarray:
        """Returns the stored successors, or else each row's next."""
        stored = self.arrays.get("next_observations")
        return np.roll(self.arrays["observations"], -1, 0) if stored is None else stored


class Parts(dict[str, Any]):
    """These are a field's arrays, in an order that must be kept."""


def is_unordered(tree: Any) -> bool:
    """Returns whether these are arrays of a file that keeps them only by their names."""
    return any(getattr(leaf, "is_unordered", False) for leaf in leaves(tree).values())


def renamed(raw: Mapping[str, Any], naming: Naming) -> Mapping[str, Any]:
    """Returns `raw`, with the arrays that the user names in place of the usual ones."""
    if not naming:
        return raw
    parts = leaves(raw)
    chosen = select(naming, list(parts))
    if "observations" in chosen and "next_observations" not in chosen:
        observed = chosen["observations"]
        after = successors_of(observed, parts)
        if after or len(observed) > 1 or "/" in observed[0]:  # else the usual ones may still fit
            chosen["next_observations"] = after or []
    used = {name for names in chosen.values() for name in names}
    rest = {k: v for k, v in parts.items() if k not in used and field_of(k) not in chosen}
    return rest | {
        field: Parts((name, parts[name]) for name in names)
        for field, names in chosen.items()
        if names or field == "step"
    }


def _in_arrays(row: int, name: str) -> str:
    return f"{name!r}, at row {row} (counting from 0)"


def read_columns(
    raw: Mapping[str, Any], *, rewards: bool = True, where: Where = _in_arrays
) -> Columns:
    """Takes arrays, lists, or anything that reads itself when given to `np.asarray`.

    Without `rewards`, none are read, and zeros stand in for them.
    """
    require_fields(raw, rewards=rewards)
    groups = _groups(raw, rewards)
    require_room(sum(array_bytes(x) for parts in groups.values() for x in parts.values()))

    arrays: dict[str, np.ndarray] = {}
    names: dict[str, str] = {}
    layouts: dict[str, Layout] = {}
    holes: dict[int, str] = {}
    marks = {name: groups.pop(name) for name in list(groups) if _is_mark(name, groups)}
    for name, parts in groups.items():
        field = str(field_of(name))
        array, layouts[field] = _field(field, name, parts, where, holes)
        if field in arrays and not np.array_equal(arrays[field], array):
            raise ItpoError(
                f"Both {names[field]!r} and {name!r} could be the {field}, and they differ. "
                "Remove or rename one, or choose with columns=."
            )
        arrays[field], names[field] = array, name

    counted = "rewards" if rewards else "actions"
    rows = len(arrays[counted])
    require(rows > 0, "The data has no rows.")
    for field, array in arrays.items():
        require(
            len(array) == rows,
            f"{names[field]!r} has {len(array):,} rows and {names[counted]!r} has {rows:,}. Give "
            "every field one row per step; final observations belong in 'next_observations'.",
        )
    layout, observed, acted = layouts["observations"], *(groups[names[x]] for x in VECTORS[::2])
    require(
        arrays.get("next_observations", arrays["observations"]).shape
        == arrays["observations"].shape
        and (isinstance(observed, Parts) or layouts.get("next_observations", layout) == layout),
        "The next observations and the observations differ in width or keys. Save both alike.",
    )
    arrays.setdefault("rewards", np.zeros(rows, np.float32))
    if holes:
        arrays["holes"] = np.array([holes.get(row, "") for row in range(rows)], object)
    columns = Columns(
        arrays=arrays,
        layout=layout,
        action_layout=layouts["actions"],
        named=not _lacks_order(observed),
        unordered_actions=_lacks_order(acted),
        whole_actions=all(
            getattr(x, "dtype", np.dtype(float)).kind in "biu" for x in acted.values()
        ),
        rows_read=rows,
        keys_read=frozenset(map(plain, names.values())),
    )
    for name, parts in marks.items():
        _read_mark(columns, name, parts)
    _read_clocks(columns, raw, where)
    return columns


def _groups(raw: Mapping[str, Any], rewards: bool) -> dict[str, dict[str, Any]]:
    """Returns each field's parts by their paths, under the name that the log gives the field."""
    groups: dict[str, dict[str, Any]] = {}
    for key in raw:
        name, _, path = str(key).partition("/")
        if field_of(key) in (None, "step") or (field_of(key) == "rewards" and not rewards):
            continue
        if isinstance(value := raw[key], Parts):
            groups[name] = value
        else:
            parts = leaves(value, path) if isinstance(value, Mapping) else {path: value}
            groups.setdefault(name, {}).update(parts)
    observed = next(parts for name, parts in groups.items() if field_of(name) == "observations")
    for name, parts in groups.items():
        if not isinstance(parts, Parts):
            follows = field_of(name) == "next_observations" and parts.keys() == observed.keys()
            groups[name] = {path: parts[path] for path in by_number(observed if follows else parts)}
    return groups


def _lacks_order(parts: Mapping[str, Any]) -> bool:
    numbered = len({path.rstrip("0123456789") for path in parts}) == 1
    return not (numbered or isinstance(parts, Parts)) and is_unordered(parts)


def _read_clocks(columns: Columns, raw: Mapping[str, Any], where: Where) -> None:
    """Reads the log's clocks. One that the user names under `step` leaves out all others."""
    chosen = isinstance(raw.get("step"), Parts)
    found: dict[str, np.ndarray] = {}
    kinds: dict[str, Clock] = {}
    for key, values in (raw["step"] if chosen else raw).items():
        name, kind = str(key), clock_kind(str(key))
        if chosen and kind is not Clock.COUNTER:
            kind = Clock.TIME
        elif isinstance(values, np.ndarray) and kind in (None, Clock.MAYBE) and not field_of(name):
            kind = Clock.DATED if times.holds_dates(values) else kind
        if kind is None or not getattr(values, "is_plain", True):
            continue
        with contextlib.suppress(*() if kind is Clock.TIME else (ValueError,)):
            if np.shape(values) in ((len(columns),), (len(columns), 1)):
                cells = np.asarray(values).ravel()
                found[name] = times.seconds(name, cells, functools.partial(where, name=name))
                kinds[name] = kind
    if not chosen and any(kind <= Clock.DATED and len(name) > 2 for name, kind in kinds.items()):
        kinds |= {name: Clock.MAYBE for name in kinds if len(name) <= 2}  # a t may be anything
    for name, values in times.with_dates(found).items():
        columns.arrays[f"clock {name}"], columns.clocks[f"clock {name}"] = values, kinds[name]


def _is_mark(name: str, groups: Mapping[str, dict[str, Any]]) -> bool:
    """Returns whether it describes the episodes in some other way than by a flag on each row."""
    if field_of(name) not in ("episode_ends", "episode_starts"):
        return field_of(name) in LOOSE
    actions = next(parts for key, parts in groups.items() if field_of(key) == "actions")
    lengths = {np.shape(next(iter(parts.values())))[:1] for parts in (groups[name], actions)}
    return len(lengths) > 1


def _read_mark(columns: Columns, name: str, parts: Mapping[str, Any]) -> None:
    field, rows, (first, *more) = field_of(name), len(columns), [*parts.values()] or [()]
    if more or not getattr(first, "is_plain", True) or np.ndim(first) == 0:
        return
    values = np.asarray(first)
    values = values.ravel() if values.size == len(values) else np.empty(0)
    numeric, each_row = values.dtype.kind in "biuf", len(values) == rows
    ends = np.zeros(rows, bool)
    if field == "episode" and each_row:
        ids = np.unique(values if numeric else values.astype(str), return_inverse=True)[1]
        columns.arrays["episode"] = ids + (ids.max() + 1) * columns.arrays.get("episode", 0)
    elif field == "masks" and each_row and numeric:
        columns.arrays["masks"] = values != 0
    elif field == "episode_lengths" and numeric and values.sum() == rows and (values > 0).all():
        ends[values.cumsum().astype(int) - 1] = True
        columns.end_at(ends)
    elif field in ("episode_ends", "episode_starts"):
        places = values.astype(int) if numeric else np.array([-1])
        stops = places + (field == "episode_ends" and places.max(initial=0) == rows - 1)
        require(
            bool(len(stops)) and (np.diff(stops) > 0).all() and 0 <= stops[0] <= stops[-1] <= rows,
            f"{name!r} is neither a flag for each of the {rows:,} rows, nor a rising list of rows. "
            "Save it as one of these.",
        )
        ends[stops - 1] = True
        columns.end_at(ends)


def _field(
    field: str, name: str, parts: dict[str, Any], where: Where, holes: dict[int, str]
) -> tuple[np.ndarray, Layout]:
    """Adds to `holes` the rows whose action or reward is NaN, as a first or last row's may be."""
    blocks = {}
    for path, values in parts.items():
        own = path if isinstance(parts, Parts) else f"{name}/{path}" if path else name
        blocks[path] = block = _matrix(own, values)
        low, high = block.min(1), block.max(1)
        bad = np.flatnonzero(~(np.maximum(-low, high) <= np.finfo(np.float32).max))
        may_wait = field in ("actions", "rewards") and 2 * len(bad) <= len(block)
        for row in bad.tolist():
            holes[row] = (
                f"{where(row, own)}, is missing, NaN, infinite or beyond float32 "
                f"({len(bad):,} such rows in all). Mend or remove those rows."
            )
            require(may_wait and np.isnan(high[row]), holes[row])
    require(
        len({len(block) for block in blocks.values()}) == 1,
        f"The parts of {name!r} differ in length. Give each one row per step.",
    )
    layout = tuple((path, block.shape[1]) for path, block in blocks.items())
    matrix = np.hstack(list(blocks.values())) if len(blocks) > 1 else next(iter(blocks.values()))
    if field in VECTORS:
        return matrix, layout
    require(
        matrix.shape[1] == 1,
        f"{name!r} has {matrix.shape[1]} values per row, where one is expected. If that axis is "
        "time or parallel environments, lay the episodes end to end.",
    )
    column = matrix[:, 0]
    if field == "rewards":
        return column.astype(np.float32, copy=False), layout
    odd = np.flatnonzero((column != 0) & (column != 1))
    if len(odd):
        raise ItpoError(
            f"{where(odd[0], name)}, is {column[odd[0]]:g}, where a flag must be 0 or 1. "
            "Save it as booleans."
        )
    return column == 1, layout


def _matrix(name: str, values: Any) -> np.ndarray:
    """Returns [rows, width] floats. Wide types keep their digits until the steps are known."""
    try:
        array = np.asarray(values)
    except ItpoError:
        raise
    except ValueError as error:
        raise ItpoError(f"{name!r} is not a plain array ({error}). Save it as one.") from error
    require(
        array.dtype.kind in "biuf" and array.ndim > 0,
        f"{name!r} holds {array.dtype} of shape {array.shape}. Save it as numbers, a row per step.",
    )
    require(
        sum(size > 1 for size in array.shape[1:]) <= 1,
        f"{name!r} has shape {array.shape}: images, or a batch of episodes or environments. "
        "Save one state vector per row, with the episodes end to end.",
    )
    require(array.size > 0, f"{name!r} is empty: the data has no rows.")
    kind = np.float32 if np.can_cast(array.dtype, np.float32) else np.float64
    matrix = array.reshape(len(array), -1).astype(kind, copy=False)
    if np.ma.is_masked(values):
        return np.where(values.mask.reshape(matrix.shape), np.nan, matrix)
    return matrix
