"""Finds actions and rewards that a logger wrote beside the observation which they led to."""

from collections.abc import Collection

import numpy as np

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.data import timing
from itpo_jax.data.columns import Columns

FIELDS = ("actions", "rewards")
_CLEARLY, _WITH_FILLERS = 0.25, 0.7  # bounds on `timing.next_reward_error`


def put_in_step(columns: Columns, late: Collection[str] | None) -> None:
    """Moves late fields up a row. `late` names them, and None leaves that to the log's evidence.

    A field is late if a step explains its next row, and each episode begins with a filler in it.
    Either sign alone is too weak to act on, and the user is asked.
    """
    arrays, ends = columns.arrays, columns.ends()
    cuts = arrays.get("cuts", np.zeros(len(ends), bool))
    after_cut, last = np.append(False, cuts[:-1]), np.append(ends[:-1], True)
    first = np.append(True, ends[:-1])
    holes, messages = {}, arrays.pop("holes", None)
    for name in FIELDS:
        missing = np.isnan(arrays[name].reshape(len(ends), -1)).any(1)
        if messages is None or not missing.any():
            continue
        arrays[name] = np.nan_to_num(arrays[name])
        if not (missing & ~last).any() and "next_observations" not in arrays:
            columns.mark("final", missing)
        elif (missing & ~first).any() or not missing[first & ~after_cut].all():
            raise ItpoError(
                messages[np.argmax(missing & ~first if (missing & ~first).any() else missing)]
            )
        else:
            holes[name] = missing, messages[missing.argmax()]
    if late is None:
        late = [] if columns.in_step else _late_by_evidence(columns, first & ~after_cut, ends)
        for name in holes.keys() - set(late):
            first_hole = holes[name][1].rpartition(" (")[0]
            raise ItpoError(f"{first_hole}, as on each episode's first row. {_ask([name])}")
    for name in late:
        arrays[name] = np.roll(arrays[name], -1, 0)
        columns.notes.append(f"{name} moved up a row: each was stored one row late")
    unusable = np.zeros(len(ends), bool)
    for name in holes.keys() - set(late):
        unusable |= holes[name][0]
    if late and "next_observations" in arrays:
        require(
            not arrays.get("terminals", unusable & False).any(),
            f"The {' and '.join(late)} are one row late, so those of the terminal steps are not in "
            "the log. Log them with their own steps.",
        )
        unusable |= last
    elif late:
        columns.mark("final", last)
    if unusable.any():
        columns.drop(unusable)
        columns.notes.append(
            f"{unusable.sum():,} rows set aside: their action or reward is not known"
        )


def _late_by_evidence(columns: Columns, first: np.ndarray, ends: np.ndarray) -> list[str]:
    s, a, rewards = (columns.arrays[name] for name in ("observations", *FIELDS))
    after, filled = columns.successors(), {}
    for name, values in zip(FIELDS, (np.asarray(a.any(1)), rewards != 0), strict=True):
        filled[name] = not values[first].any() and values.mean() > 0.5
    late = ["actions"] * timing.actions_are_late(s, a, after, ends)
    acted = np.roll(a, -1, 0) if late else a
    error = timing.next_reward_error(s, acted, after, rewards, ends)
    if late and filled["actions"] and not rewards[first].any() and rewards.any():
        return list(FIELDS)  # a first row with neither is the reset, as Dreamer logs it
    late += ["rewards"] * (error < (_WITH_FILLERS if filled["rewards"] else _CLEARLY))
    require(
        all(filled[name] for name in late),
        f"The {' and '.join(late)} look one row late: a step explains the next row's better than "
        f"its own. {_ask(late)}",
    )
    return late


def _ask(names: Collection[str]) -> str:
    return (
        f"To move them up a row, give late={list(names)}, or --late={','.join(names)}. "
        "If they are not late, give late=[], or --late=."
    )
