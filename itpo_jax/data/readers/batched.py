"""Reads arrays of [step, environment], as in Stable-Baselines3's buffers, or of [episode, step]."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from itpo_jax.core.errors import require
from itpo_jax.core.memory import array_bytes, require_room
from itpo_jax.data.columns import Columns, read_columns, renamed
from itpo_jax.data.names import Naming, field_of, is_read
from itpo_jax.data.readers import episodic
from itpo_jax.envs.spaces import leaves

_REPLAY_BUFFER = {"observations", "actions", "rewards", "dones"}  # Stable-Baselines3's names


def _parts(raw: Mapping[str, Any]) -> dict[str, Any]:
    return leaves({key: raw[key] for key in raw if is_read(key)})


def _batch(raw: Mapping[str, Any]) -> tuple[int, ...]:
    """Returns the two leading axes that the observations, actions and rewards share, if any."""
    shapes = {key: tuple(getattr(x, "shape", None) or ()) for key, x in _parts(raw).items()}
    main = [x for k, x in shapes.items() if field_of(k) in ("observations", "actions", "rewards")]
    shared = len({shape[:2] for shape in main}) == 1 and max(map(len, main)) == 3
    return main[0][:2] if shared else ()


def _next_row(raw: Mapping[str, Any]) -> int | None:
    """Returns where a ring buffer writes next. An array of positions can have the same name."""
    place = raw.get("pos")
    return None if place is None or np.shape(place) not in ((), (1,)) else int(np.ravel(place)[0])


def _is_replay_buffer(raw: Mapping[str, Any]) -> bool:
    keys = {str(key).partition("/")[0] for key in raw}
    whole = {"next_observations", "timeouts"} <= keys
    return keys >= _REPLAY_BUFFER and (whole or _next_row(raw) is not None)


def recognises(raw: Mapping[str, Any], naming: Naming) -> bool:
    raw = renamed(raw, naming)
    batch = _batch(raw)
    rewards = [x for key, x in _parts(raw).items() if field_of(key) == "rewards"]
    # Not a column of vectors with a trailing axis of one.
    buffer = _next_row(raw) is not None or _is_replay_buffer(raw)
    return bool(batch) and (min(batch) > 1 or buffer) and all(np.ndim(x) > 1 for x in rewards)


def _runs_along_rows(parts: Mapping[str, np.ndarray]) -> bool:
    """Returns whether the first axis is time, by which neighbour a state is nearer to."""
    now = next(x for key, x in parts.items() if field_of(key) == "observations").astype(float)
    after = next((x for key, x in parts.items() if field_of(key) == "next_observations"), now)
    if min(now.shape[:2]) == 1:
        return bool(now.shape[1] == 1)
    down, across = np.abs(after[:-1] - now[1:]).mean(), np.abs(after[:, :-1] - now[:, 1:]).mean()
    require(
        not 0.5 * across <= down <= 2 * across,
        f"The arrays have shape {now.shape}, and it is not clear which axis is time. "
        "Lay the episodes end to end.",
    )
    return bool(down < across)


def _filled_rows(raw: Mapping[str, Any], parts: Mapping[str, np.ndarray], place: int) -> np.ndarray:
    """Returns a ring buffer's rows, oldest first."""
    actions = next(x for key, x in parts.items() if field_of(key) == "actions")
    full = np.asarray(raw["full"]).any() if "full" in raw else actions[place:].any()
    rows = np.roll(np.arange(len(actions)), -place) if full else np.arange(len(actions))[:place]
    # Where successors are not stored apart, the newest one has overwritten the oldest row.
    shares = "dones" in raw and "next_observations" not in map(field_of, parts)
    return rows[bool(full and shares) :]


def read(raw: Mapping[str, Any], naming: Naming, rewards: bool) -> Columns:
    raw = renamed(raw, naming)
    batch, place = _batch(raw), _next_row(raw)
    lazy = {key: x for key, x in _parts(raw).items() if np.shape(x)[:2] == batch}
    require_room(2 * sum(map(array_bytes, lazy.values())))
    parts = {key: np.asarray(x) for key, x in lazy.items()}
    if place is not None:
        rows = _filled_rows(raw, parts, place)
        parts = {key: x[rows] for key, x in parts.items()}
    if by_step := place is not None or _runs_along_rows(parts):
        parts = {key: x.swapaxes(0, 1) for key, x in parts.items()}
    count = len(next(iter(parts.values())))
    pieces = [
        read_columns({k: x[i] for k, x in parts.items()}, rewards=rewards) for i in range(count)
    ]
    columns = episodic.join(pieces, [f"sequence {index}" for index in range(count)])
    within = np.abs(columns.arrays["actions"]).max() <= 1 + 1e-6
    columns.scaled_actions = columns.in_step = by_step and _is_replay_buffer(raw) and bool(within)
    return columns
