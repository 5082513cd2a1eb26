"""Which of a table's columns hold which field."""

import re
from collections.abc import Sequence

from itpo_jax.core.errors import require
from itpo_jax.core.grouping import grouped
from itpo_jax.data.columns import (
    ALIASES,
    VECTORS,
    Naming,
    field_of,
    in_order,
    plain,
    require_fields,
    select,
)

_LEROBOT = {"next_reward": "rewards", "next_done": "dones", "r": "rewards"}
_LETTERS = {"s": "observations", "o": "observations", "a": "actions", "u": "actions"}
_PREFIXES = {name: field for field in VECTORS for name in (field, *ALIASES[field])}
# Such a column says something about a field, and is no part of it.
_ABOUT = re.compile(r"image|video|depth|log_?prob|next|prev|time|noise|mask")


def _guess(name: str) -> tuple[str, str, bool] | None:
    """A column's field, the stem of its name, and whether its place in the field is numbered."""
    word = plain(re.sub(r"\s*\([^)]*\)\s*$", "", name)).replace("/", "_")  # without a unit
    if field := _LEROBOT.get(word) or field_of(word):
        return field, word, True
    found = re.fullmatch(r"(.*?)_?\[?\d+\]?", word)
    if found and (field := (_PREFIXES | _LETTERS).get(found[1])):
        return field, found[1], True
    for stem in sorted(_PREFIXES, key=len, reverse=True):
        if word.startswith(f"{stem}_"):
            return None if _ABOUT.search(word[len(stem) :]) else (_PREFIXES[stem], stem, False)
    return None


def fields_of(names: Sequence[str], naming: Naming, rewards: bool) -> dict[str, list[str]]:
    """Those that the user names, and the rest by their usual names."""
    chosen = select(naming, names)
    used = {name for each in chosen.values() for name in each}
    guesses = [(name, guess) for name in names if name not in used and (guess := _guess(name))]
    for field, found in grouped(guesses, lambda pair: pair[1][0]).items():
        if field in chosen or (field == "rewards" and not rewards):
            continue
        if field == "next_observations" and "observations" in map(field_of, naming):
            continue  # they would not be the successors of what the user chose
        found = [pair for pair in found if pair[1][2]] or found
        stems = {guess[1]: name for name, guess in found}
        require(
            len(stems) == 1 or field in ("step", "episode"),
            f"Both {' and '.join(map(repr, stems.values()))} could be the {field}. Choose with "
            f"columns= or --columns.{field}.",
        )
        own = [name for name, _ in found]
        chosen[field] = own[:1] if field == "step" else in_order(own)
    if "observations" in chosen and not all(
        x[1][2] for x in guesses if x[0] in chosen["observations"]
    ):
        _pair_up(chosen)
    require_fields([*chosen, *(name for name in names if not field_of(name))], rewards=rewards)
    return chosen


def _pair_up(chosen: dict[str, list[str]]) -> None:
    """Named successors must be of the same things as the observations."""
    now, after = chosen["observations"], chosen.get("next_observations", chosen["observations"])
    require(
        [plain(x).rpartition("_")[2] for x in now] == [plain(x).rpartition("_")[2] for x in after],
        f"The columns {', '.join(after)} do not pair up with {', '.join(now)}. Name both with "
        "columns=, or with --columns.observations and --columns.next_observations.",
    )
