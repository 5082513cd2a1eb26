"""Reads sweep files, which are TOML."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.sweeps.trials import Grid


def _flat(table: Mapping[str, Any], prefix: str = "") -> Grid:
    found: Grid = {}
    for key, value in table.items():
        found |= (
            _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return found


def read_grids(path: Path) -> list[Grid]:
    """Returns each [[grid]] of a file over its top-level keys, or those alone if it has no grid."""
    require(path.is_file(), f"There is no sweep file {path}.")
    try:
        shared = tomllib.loads(path.read_text("utf-8-sig"))
    except ValueError as error:
        raise ItpoError(f"{path} is not valid TOML: {error}.") from error
    grids = shared.pop("grid", [{}])
    require(
        isinstance(grids, list) and all(isinstance(grid, dict) for grid in grids),
        f"In {path}, start each grid with [[grid]], in double brackets.",
    )
    return [_flat(shared) | _flat(grid) for grid in grids]
