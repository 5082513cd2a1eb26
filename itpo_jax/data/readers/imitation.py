"""The `imitation` library's npz, whose `obs` has one more row in each episode."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from itpo_jax.core.errors import require
from itpo_jax.data.columns import Columns
from itpo_jax.data.memory import array_bytes, require_room
from itpo_jax.data.readers import episodic


def recognises(raw: Mapping[str, Any]) -> bool:
    return all(key in raw for key in ("obs", "acts", "indices", "terminal"))


def read(raw: Mapping[str, Any], rewards: bool) -> Columns:
    require_room(array_bytes(raw["obs"]) + array_bytes(raw["acts"]))
    cuts, ended = np.asarray(raw["indices"], int), np.asarray(raw["terminal"], bool)
    parts = {key: np.split(np.asarray(raw[key]), cuts) for key in ("acts", "rews") if key in raw}
    parts["obs"] = np.split(np.asarray(raw["obs"]), cuts + np.arange(1, len(cuts) + 1))
    require(ended.shape == (len(cuts) + 1,), "'terminal' must have one flag for each episode.")
    # It is also true at a time limit, which is all that it can mean if the lengths are equal.
    limited = len(ended) > 1 and len(set(map(len, parts["acts"]))) == 1
    episodes = [
        {key: each[index] for key, each in parts.items()} | {"dones": done and not limited}
        for index, done in enumerate(ended)
    ]
    columns = episodic.read(episodes, rewards)
    columns.exact = "next_observations" in columns.arrays
    if limited and ended.any():
        columns.notes.append("all episodes are equally long, so 'terminal' is read as a time-out")
    return columns
