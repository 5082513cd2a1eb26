"""Reads OGBench's raw npz. It has no rewards, and its `terminals` marks each trajectory's end."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from itpo_jax.core.memory import array_bytes, require_room
from itpo_jax.data.columns import Columns, read_columns, renamed
from itpo_jax.data.names import Naming

_KEYS = {"observations", "actions", "terminals"}
_OF_THE_SIMULATOR = {"qpos", "qvel", "button_states"}


def recognises(raw: Mapping[str, Any], naming: Naming) -> bool:
    """Knows the file by its equally long trajectories, or by the simulator's state in it."""
    if raw.keys() - _OF_THE_SIMULATOR != _KEYS:
        return False
    require_room(array_bytes(raw["terminals"]))
    ends = np.flatnonzero(raw["terminals"]) + 1
    even = len(ends) > 1 and len(set(np.diff(ends, prepend=0))) == 1
    return "qpos" in raw or (even and ends[-1] == np.shape(raw["terminals"])[0])


def read(raw: Mapping[str, Any], naming: Naming, rewards: bool) -> Columns:
    columns = read_columns(renamed(raw, naming), rewards=rewards)
    columns.end_at(columns.arrays.pop("terminals"))
    columns.in_step = True
    columns.notes.append("as in OGBench, 'terminals' only marks each trajectory's end")
    return columns
