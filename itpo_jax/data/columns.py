"""Named arrays, as people save them, checked and brought to one form."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.envs.spaces import Layout, leaves

ALIASES = {
    "observations": ("observation", "obs", "states", "state"),
    "actions": ("action", "acts", "act"),
    "rewards": ("reward", "rews", "rew"),
    "next_observations": ("next_observation", "next_obs", "obs_next", "next_states", "next_state"),
    "terminals": ("terminal", "terminations", "termination", "terminated", "terminateds"),
    "timeouts": ("timeout", "truncations", "truncation", "truncated", "truncateds"),
    "dones": ("done",),
    "episode_starts": ("episode_start", "is_first"),
}
_FIELD_OF = {name: field for field, names in ALIASES.items() for name in (field, *names)}
_VECTORS = ("observations", "next_observations", "actions")


@dataclasses.dataclass(kw_only=True)
class Columns:
    """A log's rows, before its episodes are found."""

    arrays: dict[str, np.ndarray]  # by the keys of ALIASES
    layout: Layout
    exact: bool = False  # the writer marked every episode end and true successor


def field_of(key: object) -> str | None:
    """The field that a key holds, or None for an extra key. `obs/x` is a part of `obs`."""
    return _FIELD_OF.get(str(key).split("/")[0].strip().lower())


def require_fields(keys: Iterable[str]) -> None:
    keys = list(keys)
    found = {field_of(key) for key in keys}
    for field in ("observations", "actions", "rewards"):
        require(
            field in found,
            f"The data has no {field!r} (nor {', '.join(ALIASES[field])}). Its keys are: "
            f"{', '.join(map(str, keys[:12])) or 'none'}. Save one array for each field.",
        )


def read_columns(raw: Mapping[str, Any]) -> Columns:
    """Takes arrays, lists, or anything that reads itself when given to `np.asarray`."""
    require_fields(raw)
    groups: dict[str, dict[str, Any]] = {}
    for key in filter(field_of, raw):
        name, _, path = key.partition("/")
        value = raw[key]
        parts = leaves(value, path) if isinstance(value, Mapping) else {path: value}
        groups.setdefault(name, {}).update(parts)

    arrays: dict[str, np.ndarray] = {}
    names: dict[str, str] = {}
    layouts: dict[str, Layout] = {}
    for name, parts in groups.items():
        field = field_of(name)
        assert field is not None
        array, layouts[field] = _field(field, name, parts)
        if field in arrays and not np.array_equal(arrays[field], array):
            raise ItpoError(
                f"Both {names[field]!r} and {name!r} could be the {field}, and they differ. "
                "Remove or rename one."
            )
        arrays[field], names[field] = array, name

    rows = len(arrays["rewards"])
    require(rows > 0, "The data has no rows.")
    for field, array in arrays.items():
        require(
            len(array) == rows,
            f"{names[field]!r} has {len(array):,} rows and {names['rewards']!r} has {rows:,}. Give "
            "every field one row per step; final observations belong in 'next_observations'.",
        )
    layout = layouts["observations"]
    require(
        layouts.get("next_observations", layout) == layout,
        "The next observations and the observations differ in width or keys. Save both alike.",
    )
    return Columns(arrays=arrays, layout=layout)


def _field(field: str, name: str, parts: dict[str, Any]) -> tuple[np.ndarray, Layout]:
    blocks = {
        path: _matrix(f"{name}/{path}" if path else name, parts[path]) for path in sorted(parts)
    }
    require(
        len({len(block) for block in blocks.values()}) == 1,
        f"The parts of {name!r} differ in length. Give each one row per step.",
    )
    layout = tuple((path, block.shape[1]) for path, block in blocks.items())
    matrix = np.hstack(list(blocks.values())) if len(blocks) > 1 else next(iter(blocks.values()))
    if field in _VECTORS:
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
