"""Brings the ways in which tools mark episodes to one, and sets aside rows that are no steps."""

import numpy as np

from itpo_jax.data import timing
from itpo_jax.data.columns import VECTORS, Columns


def repair(columns: Columns) -> None:
    """In place. What it does goes into the notes."""
    for each in (_split_by_ids, _drop_padding, _split_by_steps, _read_masks):
        each(columns)
    if not columns.exact:
        _fold_final_rows(columns)


def marked_ends(columns: Columns) -> np.ndarray:
    arrays, ends = columns.arrays, np.zeros(len(columns), bool)
    for name in ("episode_ends", "timeouts", "dones", *["terminals"] * (not columns.ends_marked)):
        ends |= arrays.get(name, False)
    if "episode_starts" in arrays:
        ends[:-1] |= arrays["episode_starts"][1:]
    return ends


def _split_by_ids(columns: Columns) -> None:
    if (ids := columns.arrays.pop("episode", None)) is None:
        return
    changes = ids[:-1] != ids[1:]
    # Ids that change at nearly every row and come back: several environments, logged in turn.
    if changes.mean() > 0.5 and 2 * (ids.max() + 1) <= changes.sum():
        order = np.argsort(ids, kind="stable")
        columns.take(order)
        changes = np.diff(ids[order]) != 0
        columns.notes.append("the episodes' rows were interleaved, and are sorted by their ids")
    columns.end_at(np.append(changes, True))


def _split_by_steps(columns: Columns) -> None:
    """A counter or a clock that goes back to its start begins an episode."""
    if (steps := columns.arrays.pop("step", None)) is None:
        return
    back = steps[1:] < steps[:-1]
    if "next_observations" in columns.arrays or not 0 < back.mean() < 0.4:
        return  # stored successors say more, and a column that often falls is no counter
    restarts = back & (steps[1:] - steps.min() <= 0.05 * np.ptp(steps) + np.median(np.diff(steps)))
    if (new := restarts & ~marked_ends(columns)[:-1]).any():
        columns.end_at(np.append(new, False))
        columns.notes.append(f"{new.sum():,} episodes end where the step or the time starts again")


def _drop_padding(columns: Columns) -> None:
    """Rows of zeros at the end of the log, or of a sequence: a buffer that was never filled."""
    arrays = columns.arrays
    empty = arrays["rewards"] == 0
    for name in arrays.keys() & VECTORS:
        empty[empty] = ~arrays[name][empty].any(1)
    if not empty.any() or empty.all():
        return
    last = arrays.get("episode_ends", np.zeros(len(empty), bool)) | (
        np.arange(len(empty)) == len(empty) - 1
    )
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
    if (masks := arrays.pop("masks", None)) is None:
        return
    flagged = arrays.get("terminals", arrays.get("dones"))
    if flagged is not None and (flagged == ~masks).all():
        return
    if marked_ends(columns).any() or flagged is not None:
        columns.end_at(marked_ends(columns))
        columns.ends_marked = True
    arrays.pop("dones", None)
    arrays["terminals"] = ~masks
    columns.notes.append(f"the {(~masks).sum():,} rows whose mask or discount is 0 are terminal")


def _fold_final_rows(columns: Columns) -> None:
    """Some tools give an episode's final observation a row. It is the successor, and no step."""
    arrays, ends = columns.arrays, marked_ends(columns)
    final, flags_late = arrays.pop("final", None), True
    if final is None and "next_observations" not in arrays:
        final = _rows_with_fillers(columns, ends)
    if final is None:
        final, flags_late = _rows_between_episodes(columns, ends), False
    if final is None:
        return
    before = np.append(final[1:], False)
    if flags_late:
        for name in arrays.keys() & {"terminals", "dones", "timeouts"}:
            arrays[name] = np.append(arrays[name][1:] & final[1:], False) | arrays[name]
    columns.end_at(before)
    if "episode_starts" in arrays:
        arrays["episode_starts"] = arrays["episode_starts"] & ~final
    if "next_observations" not in arrays:
        arrays["next_observations"] = np.roll(arrays["observations"], -1, 0)
        unknown = (ends | (np.arange(len(ends)) == len(ends) - 1)) & ~before
        columns.exact, columns.unknown = True, unknown[~final]
    columns.take(~final)
    columns.notes.append(f"{final.sum():,} rows set aside: each only holds a final observation")


def _rows_with_fillers(columns: Columns, ends: np.ndarray) -> np.ndarray | None:
    """RLDS pads an episode's last row. Dreamer pads its first, and has the rest one row late."""
    arrays = columns.arrays
    last = np.append(ends[:-1], True)
    first, idle = np.append(True, ends[:-1]), np.asarray(~arrays["actions"].any(1))
    if (
        not ends.any()
        or idle.mean() > 0.5
        or not {"episode_starts", "episode_ends"} & arrays.keys()
    ):
        return None
    if idle[first].all() and not idle[last].all():
        if arrays["rewards"][first].any() or not timing.actions_are_late(
            arrays["observations"], arrays["actions"], last
        ):
            return None
        for name in ("actions", "rewards"):
            arrays[name] = np.roll(arrays[name], -1, 0)
        columns.notes.append("actions and rewards moved up a row: each was stored one row late")
        return last
    if "is_last" in columns.keys_read or (idle[last].all() and not arrays["rewards"][last].any()):
        return last
    return None


def _rows_between_episodes(columns: Columns, ends: np.ndarray) -> np.ndarray | None:
    """An environment that resets by itself spends a step on it: no reward, and a jump."""
    arrays = columns.arrays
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
