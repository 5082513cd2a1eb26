"""Arrays of [step, environment], as in Stable-Baselines3's buffers, or of [episode, step]."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from itpo_jax.core.errors import require
from itpo_jax.data.columns import Columns, field_of, read_columns
from itpo_jax.data.memory import array_bytes, require_room
from itpo_jax.data.readers import episodic
from itpo_jax.envs.spaces import leaves


def _parts(raw: Mapping[str, Any]) -> dict[str, Any]:
    return leaves({key: raw[key] for key in raw if field_of(key)})


def _batch(raw: Mapping[str, Any]) -> tuple[int, ...]:
    """The two leading axes that the observations, the actions and the rewards share, if any."""
    shapes = {key: tuple(getattr(x, "shape", None) or ()) for key, x in _parts(raw).items()}
    main = [x for k, x in shapes.items() if field_of(k) in ("observations", "actions", "rewards")]
    shared = len({shape[:2] for shape in main}) == 1 and max(map(len, main)) == 3
    return main[0][:2] if shared else ()


def recognises(raw: Mapping[str, Any]) -> bool:
    batch = _batch(raw)
    rewards = [np.shape(raw[key]) for key in raw if field_of(key) == "rewards"]
    # Not a column of vectors with a trailing axis of one.
    return bool(batch) and (min(batch) > 1 or "pos" in raw) and all(len(x) > 1 for x in rewards)


def _runs_along_rows(parts: Mapping[str, np.ndarray]) -> bool:
    """Whether the first axis is time: a state is nearer to its successor than to a neighbour."""
    now = next(x for key, x in parts.items() if field_of(key) == "observations").astype(float)
    after = next((x for key, x in parts.items() if field_of(key) == "next_observations"), now)
    if now.shape[1] == 1:
        return True
    down, across = np.abs(after[:-1] - now[1:]).mean(), np.abs(after[:, :-1] - now[:, 1:]).mean()
    require(
        not 0.5 * across <= down <= 2 * across,
        f"The arrays have shape {now.shape}, and it is not clear which axis is time. "
        "Lay the episodes end to end.",
    )
    return bool(down < across)


def read(raw: Mapping[str, Any], rewards: bool) -> Columns:
    batch = _batch(raw)
    lazy = {key: x for key, x in _parts(raw).items() if np.shape(x)[:2] == batch}
    require_room(2 * sum(map(array_bytes, lazy.values())))
    parts = {key: np.asarray(x) for key, x in lazy.items()}
    if "pos" in raw:  # a ring buffer's next row
        rows, place = np.arange(batch[0]), int(np.asarray(raw["pos"]))
        rows = np.roll(rows, -place) if np.asarray(raw.get("full", True)) else rows[:place]
        parts = {key: x[rows] for key, x in parts.items()}
    if "pos" in raw or _runs_along_rows(parts):
        parts = {key: x.swapaxes(0, 1) for key, x in parts.items()}
    count = len(next(iter(parts.values())))
    pieces = [
        read_columns({k: x[i] for k, x in parts.items()}, rewards=rewards) for i in range(count)
    ]
    return episodic.join(pieces, [f"sequence {index}" for index in range(count)])
