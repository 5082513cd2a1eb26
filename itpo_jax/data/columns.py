"""Named arrays, as people save them, checked and brought to one form."""

import dataclasses
import fnmatch
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from itpo_jax.core.errors import ItpoError, require, require_choice, suggestion
from itpo_jax.data.memory import array_bytes, require_room
from itpo_jax.envs.spaces import Layout, leaves

ALIASES = {
    "observations": ("observation", "obs", "states", "state"),
    "actions": ("action", "acts", "act"),
    "rewards": ("reward", "rews", "rew"),
    "next_observations": ("next_observation", "next_obs", "obs_next", "next_states", "next_state"),
    "terminals": (
        *("terminal", "terminations", "termination", "terminated", "terminateds", "is_terminal"),
    ),
    "timeouts": ("timeout", "truncations", "truncation", "truncated", "truncateds"),
    "dones": ("done", "is_done"),
    "episode_starts": ("episode_start", "is_first", "first", "firsts", "new_episode"),
    "episode_ends": (
        *("episode_end", "episode_terminals", "episode_terminal", "episode_done", "is_last"),
        *("end_of_episode", "dones_float"),
    ),
    "episode": (
        *("episodes", "episode_index", "episode_idx", "episode_id", "episode_ids", "episode_num"),
        *("episode_number", "ep", "ep_id", "ep_idx", "traj", "traj_id", "traj_ids", "traj_index"),
        *("trajectory", "trajectory_id", "trajectory_index", "rollout", "rollout_id", "trial"),
        *("trial_id", "run_id", "demo_id"),
    ),
    "episode_lengths": ("episode_length", "ep_lengths", "traj_lengths", "path_lengths"),
    "step": (
        *("steps", "step_index", "step_id", "episode_step", "frame_index", "timestep", "timesteps"),
        *("time_step", "time", "timestamp", "t"),
    ),
    "masks": ("mask", "discounts", "discount", "not_dones", "not_done", "continues"),
}
_FIELD_OF = {name: field for field, names in ALIASES.items() for name in (field, *names)}
VECTORS = ("observations", "next_observations", "actions")
REQUIRED = ("observations", "actions", "rewards")
# These names also serve for other things, so one that is not a value for each row is passed over.
LOOSE = ("episode", "episode_lengths", "step", "masks")
Naming = Mapping[str, str | Sequence[str]]  # a field -> the user's names for it, with wildcards


@dataclasses.dataclass(kw_only=True)
class Columns:
    """A log's rows, before its episodes are found."""

    arrays: dict[str, np.ndarray]  # by the keys of ALIASES
    layout: Layout
    exact: bool = False  # the writer marked every episode end and true successor
    ends_marked: bool = False  # `episode_ends` has them all, so a terminal row need not be one
    unknown: np.ndarray | None = None  # the rows of an exact log that still lack a successor
    named: bool = False  # the layout is of single columns, which an environment need not know
    whole_actions: bool = False  # they were stored as integers
    notes: list[str] = dataclasses.field(default_factory=list)
    rows_read: int = 0
    keys_read: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(self.arrays["actions"])

    def take(self, rows: np.ndarray) -> None:
        for name in self.arrays:  # one at a time, so that each original is freed before the next
            self.arrays[name] = self.arrays[name][rows]

    def end_at(self, rows: np.ndarray) -> None:
        self.arrays["episode_ends"] = self.arrays.get("episode_ends", False) | rows


def plain(name: object) -> str:
    """`Next Obs` and `nextObs` are both next_obs."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\s.-]+", "_", str(name).strip()).lower()


def field_of(key: object) -> str | None:
    """The field that a key holds, or None for an extra key. `obs/x` is a part of `obs`."""
    name, part, _ = str(key).partition("/")
    field = _FIELD_OF.get(plain(name))
    return None if part and field in LOOSE else field


def require_fields(keys: Iterable[str], *, rewards: bool = True) -> None:
    keys = list(keys)
    found = {field_of(key) for key in keys}
    for field in REQUIRED[: 2 + rewards]:
        other = ", or give a function with reward= or --reward" * (field == "rewards")
        require(
            field in found,
            f"The data has no {field!r} (nor {', '.join(ALIASES[field])}). Its keys are: "
            f"{', '.join(map(str, keys[:20])) or 'none'}. Name the right ones with columns= or "
            f"--columns.{field}{other}.",
        )


def select(naming: Naming, names: Sequence[str]) -> dict[str, list[str]]:
    """For each field that the user names, the matching names, in the order asked for."""
    chosen = {}
    for key, patterns in naming.items():
        field = field_of(key)
        require_choice("A key of columns", field or key, ALIASES)
        found: list[str] = []
        for pattern in [patterns] if isinstance(patterns, str) else map(str, patterns):
            hits = [pattern] if pattern in names else in_order(fnmatch.filter(names, pattern))
            require(
                bool(hits),
                f"No column matches {pattern!r}, for the {field}.{suggestion(pattern, names)} "
                f"The columns are: {', '.join(names[:40])}.",
            )
            found += hits
        require(bool(found), f"Name at least one column for the {field}.")
        chosen[str(field)] = list(dict.fromkeys(found))
    return chosen


def in_order(names: Iterable[str]) -> list[str]:
    """obs_10 comes after obs_9."""
    return sorted(
        names, key=lambda x: [int(n) if n.isdecimal() else n for n in re.split(r"(\d+)", x)]
    )


def renamed(raw: Mapping[str, Any], naming: Naming) -> Mapping[str, Any]:
    """`raw`, with the arrays that the user names in place of the usual ones."""
    if not naming:
        return raw
    parts = leaves(raw)
    chosen = select(naming, list(parts))
    used = {name for names in chosen.values() for name in names}
    rest = {k: v for k, v in parts.items() if k not in used and field_of(k) not in chosen}
    return rest | {field: Parts((n, parts[n]) for n in names) for field, names in chosen.items()}


class Parts(dict[str, Any]):
    """A field's arrays, in an order that must be kept."""


def read_columns(raw: Mapping[str, Any], *, rewards: bool = True) -> Columns:
    """Takes arrays, lists, or anything that reads itself when given to `np.asarray`.

    Without `rewards`, none are read, and zeros stand in for them.
    """
    require_fields(raw, rewards=rewards)
    groups: dict[str, dict[str, Any]] = {}
    for key in filter(field_of, raw):
        (name, _, path), value = key.partition("/"), raw[key]
        if isinstance(value, Parts):
            groups[name] = value
        elif rewards or field_of(name) != "rewards":
            parts = leaves(value, path) if isinstance(value, Mapping) else {path: value}
            groups[name] = dict(sorted((groups.get(name, {}) | parts).items()))
    require_room(sum(array_bytes(x) for parts in groups.values() for x in parts.values()))

    arrays: dict[str, np.ndarray] = {}
    names: dict[str, str] = {}
    layouts: dict[str, Layout] = {}
    marks = {name: groups.pop(name) for name in list(groups) if _is_mark(name, groups)}
    for name, parts in groups.items():
        field = str(field_of(name))
        array, layouts[field] = _field(field, name, parts)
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
    layout = layouts["observations"]
    named = isinstance(groups[names["observations"]], Parts)
    after = layouts.get("next_observations", layout)
    require(
        arrays.get("next_observations", arrays["observations"]).shape
        == arrays["observations"].shape
        and (named or after == layout),
        "The next observations and the observations differ in width or keys. Save both alike.",
    )
    kinds = {getattr(x, "dtype", np.dtype(float)).kind for x in groups[names["actions"]].values()}
    arrays.setdefault("rewards", np.zeros(rows, np.float32))
    columns = Columns(
        arrays=arrays,
        layout=layout,
        named=named,
        whole_actions=kinds <= set("biu"),
        rows_read=rows,
        keys_read=frozenset(map(plain, names.values())),
    )
    for name, parts in marks.items():
        _read_mark(columns, name, parts)
    return columns


def _is_mark(name: str, groups: Mapping[str, dict[str, Any]]) -> bool:
    """Whether it describes the episodes in some other way than by a flag on each row."""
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
    elif field == "step" and each_row and numeric:
        columns.arrays["step"] = values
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


def _field(field: str, name: str, parts: dict[str, Any]) -> tuple[np.ndarray, Layout]:
    blocks = {path: _matrix(f"{name}/{path}" if path else name, parts[path]) for path in parts}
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
        return column, layout
    odd = np.flatnonzero((column != 0) & (column != 1))
    if len(odd):
        raise ItpoError(
            f"{name!r} is {column[odd[0]]:g} at row {odd[0]}, where a flag must be 0 or 1. "
            "Save it as booleans."
        )
    return column == 1, layout


def _matrix(name: str, values: Any) -> np.ndarray:
    """[rows, width] finite float32."""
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
    with np.errstate(over="ignore"):
        matrix = array.reshape(len(array), -1).astype(np.float32, copy=False)
    bad = np.flatnonzero(~np.isfinite(matrix).all(1))
    if len(bad):
        raise ItpoError(
            f"{name!r} is NaN, infinite or beyond float32 at row {bad[0]} (counting from 0; "
            f"{len(bad):,} such rows in all). Mend or remove those rows."
        )
    return matrix
