"""Reads logs that hold each episode apart, as a list of dicts does."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.core.memory import array_bytes, require_room
from itpo_jax.data.columns import Columns, Parts, read_columns
from itpo_jax.data.names import field_of, is_read
from itpo_jax.envs.spaces import describe, leaves, places_of

_FLAGS = ("terminals", "timeouts", "dones")
_LAID_OUT = {"layout": {"observations", "next_observations"}, "action_layout": {"actions"}}
_OPTIONAL: dict[str, Any] = {"cuts": False, "holes": ""}  # each with what it is in other pieces


def _steps(episode: Mapping[str, Any]) -> dict[str, Any]:
    """Returns a row for each step. A last observation is a successor; a lone flag is the last's."""
    parts = {key: x for key, x in episode.items() if is_read(key)}
    lengths = {key: np.shape(next(iter(leaves(x).values()), ()))[:1] for key, x in parts.items()}
    steps = next(
        (lengths[key][0] for key in parts if field_of(key) == "actions" and lengths[key]), 0
    )

    def rows(tree: Any, some: slice) -> Any:
        if isinstance(tree, Mapping):
            kind = Parts if isinstance(tree, Parts) else dict
            return kind((key, rows(part, some)) for key, part in tree.items())
        return np.asarray(tree)[some]

    for key, values in list(parts.items()) if steps else ():
        if field_of(key) in _FLAGS and lengths[key] == ():
            parts[key] = (np.arange(steps) == steps - 1) * np.asarray(*leaves(values).values())
        elif field_of(key) == "observations" and lengths[key] == (steps + 1,):
            after = "/".join(["next_observations", *key.split("/")[1:]])
            parts[key], parts[after] = rows(values, slice(-1)), rows(values, slice(1, None))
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


def _arrange_as(first: Columns, piece: Columns) -> None:
    """Brings parts of the same names into the same order."""
    for attribute, fields in _LAID_OUT.items():
        own, wanted = getattr(piece, attribute), getattr(first, attribute)
        if own != wanted and sorted(own) == sorted(wanted):
            setattr(piece, attribute, wanted)
            for field in piece.arrays.keys() & fields:
                piece.arrays[field] = piece.arrays[field][:, places_of(wanted, own)]


def _form(piece: Columns) -> str:
    others = sorted(piece.arrays.keys() - {*piece.clocks, *_OPTIONAL, "observations", "actions"})
    layouts = (
        f"observations of {describe(piece.layout)}; actions of {describe(piece.action_layout)}"
    )
    return f"{layouts}; {', '.join(others)}"


def join(pieces: list[Columns], names: Sequence[str]) -> Columns:
    """Returns the pieces end to end, each as episodes of its own. Consumes them."""
    first, ids = pieces[0], 0
    clocks = {key: kind for piece in pieces for key, kind in piece.clocks.items()}
    fillers = dict.fromkeys(clocks, np.nan) | {
        key: filler for key, filler in _OPTIONAL.items() if any(key in x.arrays for x in pieces)
    }
    for piece, name in zip(pieces, names, strict=True):
        _arrange_as(first, piece)
        if _form(piece) != _form(first):
            raise ItpoError(
                f"{name} has other fields than {names[0]}: {_form(piece):.300}, against "
                f"{_form(first):.300}. Save them all alike."
            )
    for index, piece in enumerate(pieces):
        piece.arrays["piece"] = np.full(len(piece), index, np.int32)
        for key in fillers.keys() - piece.arrays.keys():
            piece.arrays[key] = np.full(
                len(piece), fillers[key], object if key == "holes" else None
            )
        if "episode" in piece.arrays:  # each piece counts its own
            piece.arrays["episode"] = piece.arrays["episode"] + ids
            ids = piece.arrays["episode"].max() + 1
    first.arrays = {
        field: np.concatenate([piece.arrays.pop(field) for piece in pieces])
        for field in list(first.arrays)
    }
    first.rows_read, first.clocks = len(first), clocks
    return first
