"""Reads the episode log that a `Controller` or `refine` keeps."""

from collections.abc import Sequence
from pathlib import Path

from itpo_jax.core.errors import ItpoError
from itpo_jax.data.columns import Columns, read_columns
from itpo_jax.data.readers import episodic
from itpo_jax.deploy.episode_log import read_piece

_FIELDS = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")


def read(paths: Sequence[Path]) -> Columns:
    pieces = []
    for path in paths:
        arrays = read_piece(path)
        try:
            pieces.append(read_columns({name: arrays[name] for name in _FIELDS}))
            for message in pieces[-1].arrays.get("holes", ()):
                if message:
                    raise ItpoError(message)
        except ItpoError as error:
            raise ItpoError(f"{path}: {error} Or move that file away.") from error
    columns = episodic.join(pieces, list(map(str, paths)))
    del columns.arrays["piece"]  # an episode goes on wherever a successor is the next row
    columns.exact = columns.in_step = True
    return columns
