"""Brings the ways in which tools mark episodes to one, and sets aside rows that are no steps."""

from collections.abc import Collection

import numpy as np

from itpo_jax.core.errors import require
from itpo_jax.data import clock, smoothing, timing
from itpo_jax.data.columns import Columns
from itpo_jax.data.lateness import put_in_step
from itpo_jax.data.names import VECTORS
from itpo_jax.data.sentinels import set_aside_sentinels


def repair(columns: Columns, late: Collection[str] | None = None, *, ours: bool = False) -> None:
    """Works in place, and notes what it does. A log that is `ours` is not searched for faults."""
    columns.in_step |= ours
    _drop_padding(columns)
    clock.put_in_order(columns)
    _group_by_ids(columns)
    smoothing.narrow(columns)
    _follow_successors(columns)
    _read_masks(columns)
    clock.cut_at_gaps(columns)
    for name in columns.arrays.keys() & {"episode", "piece"}:
        columns.end_at(np.append(np.diff(columns.arrays.pop(name)) != 0, True))
    if not columns.exact and (between := _rows_between_episodes(columns)) is not None:
        _fold_final_rows(columns, between, flags_late=False)
    if not ours:
        _require_one_sequence(columns)
    put_in_step(columns, late)
    if (final := columns.arrays.pop("final", None)) is None:
        final = _rows_with_fillers(columns)
    if final is not None:
        _fold_final_rows(columns, final, flags_late=True)
    if not ours:
        _forget_dummy_successors(columns)
        set_aside_sentinels(columns)


def _group_by_ids(columns: Columns) -> None:
    if (ids := columns.arrays.get("episode")) is None:
        return
    changes = ids[:-1] != ids[1:]
    # Ids that change at many rows and come back: several environments, logged in turn.
    if changes.sum() > 0.4 * len(changes) and 2 * len(np.unique(ids)) <= changes.sum():
        columns.take(np.argsort(ids, kind="stable"))
        columns.notes.append("the episodes' rows were interleaved, and are sorted by their ids")


def _follow_successors(columns: Columns) -> None:
    """Puts shuffled or interleaved rows back into episodes, where their successors are stored."""
    arrays = columns.arrays
    s, after = arrays["observations"], arrays.get("next_observations")
    some = np.arange(len(s) - 1)[:: 1 + len(s) // 10_000]
    if after is None or 2 * (joined := (after[some] == s[some + 1]).all(1)).sum() >= len(some):
        return
    stops = np.zeros(len(s), bool)
    for name in arrays.keys() & {"terminals", "timeouts", "dones", "episode_ends"}:
        stops |= arrays[name]
    ids = arrays.get("episode", np.zeros(len(s), int)).tolist()
    free = {(ids[row], s[row].tobytes()): row for row in reversed(range(len(s)))}
    links = [
        -1 if stops[row] else free.pop((ids[row], after[row].tobytes()), -1)
        for row in range(len(s))
    ]
    if np.mean(np.array(links) >= 0) <= 2 * joined.mean() + 0.1:
        return
    order: dict[int, None] = {}
    for row in [*np.setdiff1d(np.arange(len(s)), links).tolist(), *range(len(s))]:
        while row >= 0 and row not in order:
            order[row], row = None, links[row]
    arrays.pop("piece", None)
    columns.take(np.array(list(order)))
    columns.notes.append("the rows are put in order by their stored successors")


def _require_one_sequence(columns: Columns) -> None:
    arrays, ends = columns.arrays, columns.ends()
    if "next_observations" in arrays or ends.mean() > 0.5:
        return
    s, a = arrays["observations"], np.nan_to_num(arrays["actions"])
    turns = timing.interleaving(s, a)
    require(
        not turns,
        f"The rows look like {turns} interleaved environments: each leads to the one {turns} rows "
        "on. Put each environment's rows together, or name a column of episode ids.",
    )
    require(
        columns.timed or not timing.is_shuffled(s, a, ends),
        "The rows look shuffled: none has anything to do with the one before. Put them in order, "
        "or add a column of times, or 'next_observations'.",
    )


def _forget_dummy_successors(columns: Columns) -> None:
    """Some writers store zeros as the observation after an episode's last step."""
    if (after := columns.arrays.get("next_observations")) is not None:
        last = np.flatnonzero(columns.ends())
        dummies = last[~after[last].any(1)]
        if len(dummies) and columns.arrays["observations"].any(1).mean() > 0.99:
            columns.mark("unknown", np.isin(np.arange(len(after)), dummies))


def _drop_padding(columns: Columns) -> None:
    """Drops rows of zeros at the end of the log or of a sequence, which a buffer never filled."""
    arrays = columns.arrays
    empty = arrays["rewards"] == 0
    for name in arrays.keys() & VECTORS:
        empty[empty] = ~arrays[name][empty].any(1)
    if not empty.any() or empty.all():
        return
    last = arrays.get("episode_ends", False) | (np.arange(len(empty)) == len(empty) - 1)
    for name in arrays.keys() & {"piece", "episode"}:
        last[:-1] |= np.diff(arrays[name]) != 0
    # Each run of empty rows, with the row that ends it.
    run = np.cumsum(~empty | np.append(True, last[:-1]) | np.append(True, ~empty[:-1]))
    padding = empty & np.isin(run, run[empty & last]) & (np.bincount(run)[run] > 1)
    if padding.any():
        if "episode_ends" in arrays:
            columns.end_at(np.append(padding[1:], False))
        columns.take(~padding)
        columns.notes.append(
            f"{padding.sum():,} rows set aside: all zeros, as in an unfilled buffer"
        )


def _read_masks(columns: Columns) -> None:
    """A mask or a discount of 0 stops the bootstrap. The other flags then only end episodes."""
    arrays = columns.arrays
    if (masks := arrays.pop("masks", None)) is None or "is_terminal" in columns.keys_read:
        return
    if "is_last" in columns.keys_read and "next_observations" not in arrays:
        masks = masks | arrays["episode_ends"]  # RLDS gives a last row's discount no meaning
    flagged = arrays.get("terminals", arrays.get("dones"))
    if flagged is not None and (flagged == ~masks).all():
        return
    # Masks of 1 throughout are a template's, and say nothing against the flags.
    if masks.all() and "terminals" in arrays:
        return
    if columns.ends().any() or flagged is not None:
        columns.end_at(
            columns.ends() if flagged is not None else arrays.get("episode_ends", ~masks)
        )
        columns.ends_marked = True
    arrays.pop("dones", None)
    arrays["terminals"] = ~masks
    columns.notes.append(f"the {(~masks).sum():,} rows whose mask or discount is 0 are terminal")


def _fold_final_rows(columns: Columns, final: np.ndarray, *, flags_late: bool) -> None:
    """Some tools give an episode's final observation a row. It is the successor, and no step."""
    arrays, ends = columns.arrays, columns.ends()
    before = np.append(final[1:], False) & ~(ends & (flags_late and not columns.ends_marked))
    if flags_late:
        for name in arrays.keys() & {"terminals", "dones", "timeouts"}:
            arrays[name] = (np.append(arrays[name][1:], False) & before) | arrays[name]
    columns.end_at(before)
    if "episode_starts" in arrays:
        arrays["episode_starts"] = arrays["episode_starts"] & ~final
    if "next_observations" not in arrays:
        arrays["next_observations"] = columns.successors()
        columns.exact = True
        columns.mark("unknown", np.append(ends[:-1], True) & ~before)
    columns.take(~final)
    columns.notes.append(f"{final.sum():,} rows set aside: each only holds a final observation")


def _rows_with_fillers(columns: Columns) -> np.ndarray | None:
    """RLDS pads an episode's last row, which has no action and no reward."""
    arrays, ends = columns.arrays, columns.ends()
    if "next_observations" in arrays or not {"episode_starts", "episode_ends"} & arrays.keys():
        return None
    last = np.append(ends[:-1], True) & ~arrays.get("cuts", np.False_)
    if "is_last" in columns.keys_read:
        return np.asarray(arrays["episode_ends"])
    idle = np.asarray(~arrays["actions"].any(1))
    fillers = idle[last].all() and not arrays["rewards"][last].any()
    return last if fillers and ends.any() and idle.mean() <= 0.5 else None


def _rows_between_episodes(columns: Columns) -> np.ndarray | None:
    """An environment that resets by itself spends a step on it: no reward, and a jump."""
    arrays, ends = columns.arrays, columns.ends()
    s, rows = arrays["observations"], np.flatnonzero(ends[:-2] & ~ends[1:-1]) + 1
    if len(rows) < 2 or arrays["rewards"][rows].any():
        return None
    after = arrays.get("next_observations")
    if after is not None and not (after[rows - 1] == s[rows]).all():
        return None
    some = np.flatnonzero(~ends[:-1])[:: 1 + len(s) // 10_000]
    unit = s[some].std(0) + 1e-6

    def stride(at: np.ndarray) -> float:
        return float(np.median(np.linalg.norm((s[at + 1] - s[at]) / unit, axis=1)))

    paid = (arrays["rewards"] != 0).mean() > 0.9
    if stride(rows) > 3 * max(stride(some), stride(rows - 1)) or (paid and after is not None):
        return np.isin(np.arange(len(s)), rows)
    return None
