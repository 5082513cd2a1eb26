"""Reads d3rlpy's HDF5 files: an array for each episode since version 2, and flat ones before."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from itpo_jax.core.grouping import grouped
from itpo_jax.data.columns import Columns, read_columns, renamed
from itpo_jax.data.names import Naming, in_order
from itpo_jax.data.readers import episodic


def recognises(raw: Mapping[str, Any], naming: Naming) -> bool:
    flat = "episode_terminals" in raw and ("discrete_action" in raw or "version" in raw)
    return flat or ("num_episodes" in raw and "actions_0" in raw)


def read(raw: Mapping[str, Any], naming: Naming, rewards: bool) -> Columns:
    if "episode_terminals" in raw:
        return _read_flat(raw, naming, rewards)
    # observations_3, or observations_3_0 and observations_3_1 for a tuple.
    numbered = [key.split("_") for key in in_order(raw) if key.rpartition("_")[2].isdecimal()]
    by_episode = grouped(numbered, lambda words: int(words[1]) if words[1].isdecimal() else -1)
    episodes = [
        {"/".join([words[0], *words[2:]]): raw["_".join(words)] for words in by_episode[index]}
        for index in sorted(by_episode.keys() - {-1})
    ]
    return episodic.read([renamed(each, naming) for each in episodes], rewards)


def _read_flat(raw: Mapping[str, Any], naming: Naming, rewards: bool) -> Columns:
    """Up to 1.0.0, a file has no `version`, and a row holds the reward of the step before it."""
    columns = read_columns(renamed(raw, naming), rewards=rewards)
    arrays, columns.in_step = columns.arrays, True
    if "terminals" in arrays:
        arrays["terminals"] = arrays["terminals"] & arrays["episode_ends"]
    if "version" not in raw:
        arrays["rewards"] = np.append(arrays["rewards"][1:], np.float32(0))
        arrays["final"] = np.append(arrays["episode_ends"][:-1], True)
        columns.notes.append("rewards moved up a row: early d3rlpy stored them one row late")
    return columns
