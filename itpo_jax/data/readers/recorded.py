"""The log that a `Controller` or `refine` keeps: a folder with a file for each episode."""

from collections.abc import Sequence
from pathlib import Path

from itpo_jax.data.columns import Columns
from itpo_jax.data.readers import episodic
from itpo_jax.live.log import opened

_FIELDS = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")


def read(paths: Sequence[Path]) -> Columns:
    episodes = []
    for path in paths:
        with opened(path) as episode:
            episodes.append({name: episode[name] for name in _FIELDS})
    columns = episodic.read(episodes)
    columns.exact = columns.named = True
    return columns
