"""Finds which of a table's columns hold which field."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from itpo_jax.core.errors import require
from itpo_jax.core.grouping import grouped
from itpo_jax.data.names import (
    ALIASES,
    VECTORS,
    Naming,
    by_number,
    field_of,
    plain,
    require_fields,
    select,
    successors_of,
    without_unit,
)

_OTHERS = {"next_reward": "rewards", "r": "rewards"}
_LETTERS = {"s": "observations", "o": "observations", "a": "actions", "u": "actions"}
_PREFIXES = {name: field for field in VECTORS for name in (field, *ALIASES[field])}
_LONGEST_FIRST = sorted(_PREFIXES, key=len, reverse=True)
# Such a column says something about a field, and is no part of it.
_ABOUT = {
    "actions": re.compile(
        r"(^|_)(log_?p(robs?)?|probs?|dist_inputs|mask|noise|mean|std|prev(ious)?|next)(_|$)"
        r"|^(time|timestamp|is_pad|space|id|index)$"
    ),
    **dict.fromkeys(VECTORS[:2], re.compile(r"^(time_?stamp|is_pad|space)$")),
}


class _Guess(NamedTuple):
    column: str
    field: str
    stem: str
    part: str  # its number or name within the field; "" for all of it


def _guess(column: str) -> _Guess | None:
    word = plain(without_unit(column)).replace("/", "_")
    if field := _OTHERS.get(word) or field_of(word):
        return None if field == "step" else _Guess(column, field, word, "")
    now = _guess(word.removesuffix("_next")) if word.endswith("_next") else None
    if now and now.field == "observations":
        return now._replace(column=column, field="next_observations")
    found = re.fullmatch(r"(.*?)_?\[?(\d+)\]?", word)
    if found and (field := (_PREFIXES | _LETTERS).get(found[1])):
        return _Guess(column, field, found[1], found[2])
    stem = next((each for each in _LONGEST_FIRST if word.startswith(f"{each}_")), None)
    if stem and not _ABOUT[_PREFIXES[stem]].search(part := word[len(stem) + 1 :]):
        return _Guess(column, _PREFIXES[stem], stem, part)
    return None


def _parts(field: str, found: list[_Guess]) -> list[_Guess]:
    """Returns those of the columns that look like a field which make it up."""
    usual = {each.stem for each in found if not each.part or each.part.isdecimal()}
    found = [each for each in found if each.stem in usual] or found
    stems = {each.stem: each.column for each in found}
    require(
        len(stems) == 1 or field == "episode",
        f"Both {' and '.join(map(repr, stems.values()))} could be the {field}. Choose with "
        f"columns= or --columns.{field}.",
    )
    for whole in (each.column for each in found if not each.part):
        # `observation.state.x` is in `observation.state`, and `action_raw` is another view of it.
        inside = (f"{whole}.", f"{whole}/", *[f"{whole}_", f"{whole} "] * (field == "actions"))
        found = [x for x in found if x.part.isdecimal() or not x.column.startswith(inside)]
    wholes = tuple(f"{each.column}." for each in found)
    by_name = {x.column: x for x in found if "." not in x.column or not x.column.startswith(wholes)}
    return [by_name[name] for name in by_number(by_name)]


def _in_control_notation(names: Sequence[str]) -> dict[str, list[str]]:
    """Returns the inputs u and the outputs y of a table that has no state x."""
    words = {name: plain(without_unit(name)) for name in names}
    u, y, x = ([k for k, v in words.items() if re.fullmatch(rf"{c}_?\d*", v)] for c in "uyx")
    return {"actions": by_number(u), "observations": by_number(y) * (not x)} if u else {}


def fields_of(
    names: Sequence[str],
    naming: Naming,
    rewards: bool,
    holds_numbers: Callable[[str], bool] = lambda name: True,
) -> dict[str, list[str]]:
    """Returns the columns of each field: those that the user names, and the rest by their names."""
    chosen = select(naming, names)
    used = {name for each in chosen.values() for name in each}
    free = [name for name in names if name not in used]
    guesses = [x for x in map(_guess, free) if x and (not x.part or holds_numbers(x.column))]
    if "observations" in chosen and "next_observations" not in chosen:
        chosen["next_observations"] = successors_of(chosen["observations"], free) or []
    found = {
        field: _parts(field, each)
        for field, each in grouped(guesses, lambda guess: guess.field).items()
        if field not in chosen and (field != "rewards" or rewards)
    }
    if "observations" in found and "next_observations" in found:
        found["next_observations"] = _paired(found["observations"], found["next_observations"])
    chosen |= {field: [each.column for each in own] for field, own in found.items()}
    chosen |= {k: v for k, v in _in_control_notation(free).items() if k not in chosen}
    chosen = {field: own for field, own in chosen.items() if own or field == "step"}
    require_fields(chosen, rewards=rewards, shown=names)
    return chosen


def _paired(now: list[_Guess], after: list[_Guess]) -> list[_Guess]:
    """Returns the successors in the order of the observations that they are of."""
    by_part = {each.part: each for each in after}
    require(
        by_part.keys() == {each.part for each in now},
        f"The columns {', '.join(x.column for x in after)} do not pair up with "
        f"{', '.join(x.column for x in now)}. Name both with columns=, or with "
        "--columns.observations and --columns.next_observations.",
    )
    return [by_part[each.part] for each in now]
