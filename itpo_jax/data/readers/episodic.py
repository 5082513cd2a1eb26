"""Logs that hold each episode apart, as a list of dicts does."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.data.columns import Columns, field_of, read_columns
from itpo_jax.data.memory import array_bytes, require_room
from itpo_jax.envs.spaces import leaves

_FLAGS = ("terminals", "timeouts", "dones")


def _steps(episode: Mapping[str, Any]) -> dict[str, Any]:
    """With a row for each step: a final observation is a successor, and one flag is the last's."""
    parts = {key: x for key, x in leaves(episode).items() if field_of(key)}
    steps: tuple[int, ...] = next(
        (np.shape(x)[:1] for key, x in parts.items() if field_of(key) == "actions"), ()
    )
    for key, values in list(parts.items()) if steps else ():
        if field_of(key) in _FLAGS and np.ndim(values) == 0:
            parts[key] = (np.arange(steps[0]) == steps[0] - 1) * np.asarray(values)
        elif field_of(key) == "observations" and np.shape(values)[:1] == (steps[0] + 1,):
            values, after = np.asarray(values), "/".join(["next_observations", *key.split("/")[1:]])
            parts[key], parts[after] = values[:-1], values[1:]
    return parts


def read(episodes: Sequence[Mapping[str, Any]], rewards: bool = True) -> Columns:
    require(bool(episodes), "The data has no episodes, so no rows.")
    parts = (part for each in episodes for part in leaves(each).items())
    require_room(2 * sum(array_bytes(values) for key, values in parts if field_of(key)))
    pieces = []
    for index, episode in enumerate(episodes):
        try:
            pieces.append(read_columns(_steps(episode), rewards=rewards))
        except ValueError as error:
            raise ItpoError(f"In episode {index}: {error}") from error
    return join(pieces, [f"episode {index}" for index in range(len(pieces))])


def join(pieces: list[Columns], names: Sequence[str]) -> Columns:
    """End to end, with an episode's end after each. Consumes them."""
    for piece in pieces:
        piece.end_at(np.arange(len(piece)) == len(piece) - 1)
    first = pieces[0]

    def form(piece: Columns) -> object:
        return piece.layout, {field: x.shape[1:] for field, x in piece.arrays.items()}

    for piece, name in zip(pieces, names, strict=True):
        require(
            form(piece) == form(first),
            f"{name} has other fields or widths than {names[0]}. Save them all alike.",
        )
    if "episode" in first.arrays:  # each piece counts its own
        counts = np.cumsum([0, *(piece.arrays["episode"].max() + 1 for piece in pieces)])
        for piece, count in zip(pieces, counts, strict=False):
            piece.arrays["episode"] = piece.arrays["episode"] + count
    first.arrays = {
        field: np.concatenate([piece.arrays.pop(field) for piece in pieces])
        for field in list(first.arrays)
    }
    first.rows_read = len(first)
    return first
