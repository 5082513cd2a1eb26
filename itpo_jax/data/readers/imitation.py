"""Reads the `imitation` library's trajectories, from an npz or a folder of Arrow files.

Each has one more observation than actions.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from itpo_jax.core.errors import damage, require
from itpo_jax.core.memory import array_bytes, require_room
from itpo_jax.data.columns import Columns, renamed
from itpo_jax.data.names import Naming
from itpo_jax.data.readers import arrow, episodic

_KEYS = ("obs", "acts", "rews")


def recognises(raw: Mapping[str, Any], naming: Naming) -> bool:
    return all(key in raw for key in ("obs", "acts", "indices", "terminal"))


def read(raw: Mapping[str, Any], naming: Naming, rewards: bool) -> Columns:
    require_room(sum(array_bytes(raw.get(key)) for key in (*_KEYS, "indices", "terminal")))
    cuts, ended = np.asarray(raw["indices"], int), np.asarray(raw["terminal"], bool)
    parts = {key: np.split(np.asarray(raw[key]), cuts) for key in _KEYS[1:] if key in raw}
    parts["obs"] = np.split(np.asarray(raw["obs"]), cuts + np.arange(1, len(cuts) + 1))
    require(ended.shape == (len(cuts) + 1,), "'terminal' must have one flag for each episode.")
    return _trajectories(parts, ended.tolist(), naming, rewards)


def recognises_files(paths: Sequence[Path]) -> bool:
    if not all(path.suffix == ".arrow" and arrow.recognises(path) for path in paths):
        return False
    table = arrow.ArrowTable(paths[0])
    return {"obs", "acts", "terminal"} <= set(table.names) and not table.holds_numbers("obs")


def read_files(paths: Sequence[Path], naming: Naming, rewards: bool) -> Columns:
    parts: dict[str, list[np.ndarray]] = {}
    ended: list[bool] = []
    for path in paths:
        table = arrow.whole(path)
        require_room(table.nbytes)
        with damage(path):
            ended += table["terminal"].to_pylist()
            for key in filter(table.column_names.__contains__, _KEYS):
                parts.setdefault(key, []).extend(np.array(row.as_py()) for row in table[key])
    return _trajectories(parts, ended, naming, rewards)


def _trajectories(
    parts: Mapping[str, Sequence[np.ndarray]], ended: Sequence[bool], naming: Naming, rewards: bool
) -> Columns:
    # `terminal` is also true at a time limit, which is all that it can mean at equal lengths.
    limited = len(ended) > 1 and len(set(map(len, parts["acts"]))) == 1
    episodes = [
        {key: each[index] for key, each in parts.items()} | {"dones": done and not limited}
        for index, done in enumerate(ended)
    ]
    columns = episodic.read([renamed(each, naming) for each in episodes], rewards)
    columns.exact, columns.in_step = "next_observations" in columns.arrays, True
    if limited and any(ended):
        columns.notes.append("all episodes are equally long, so 'terminal' is read as a time-out")
    return columns
