"""d3rlpy's HDF5 files: an array for each episode from version 2 on, and flat arrays before."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from itpo_jax.core.grouping import grouped
from itpo_jax.data.columns import Columns, in_order, read_columns
from itpo_jax.data.readers import episodic


def recognises(raw: Mapping[str, Any]) -> bool:
    return "episode_terminals" in raw or ("num_episodes" in raw and "actions_0" in raw)


def read(raw: Mapping[str, Any], rewards: bool) -> Columns:
    if "episode_terminals" in raw:
        return _read_flat(raw, rewards)
    # observations_3, or observations_3_0 and observations_3_1 for a tuple.
    numbered = [key.split("_") for key in in_order(raw) if key.rpartition("_")[2].isdecimal()]
    by_episode = grouped(numbered, lambda words: int(words[1]) if words[1].isdecimal() else -1)
    episodes = [
        {"/".join([words[0], *words[2:]]): raw["_".join(words)] for words in by_episode[index]}
        for index in range(int(np.asarray(raw["num_episodes"])))
    ]
    return episodic.read(episodes, rewards)


def _read_flat(raw: Mapping[str, Any], rewards: bool) -> Columns:
    """Before version 1, a row held the reward of the step that led to it, and a first row 0."""
    columns = read_columns(raw, rewards=rewards)
    ends, paid = columns.arrays["episode_ends"], columns.arrays["rewards"]
    first = np.append(True, ends[:-1])
    if 1 < first.sum() < len(first) and not paid[first].any() and (paid[~first] != 0).mean() > 0.9:
        columns.arrays["rewards"] = np.append(paid[1:], np.float32(0))
        columns.arrays["final"] = np.append(ends[:-1], True)
        columns.notes.append("rewards moved up a row: early d3rlpy stored them one row late")
    return columns
