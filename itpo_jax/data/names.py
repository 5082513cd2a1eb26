"""Knows the usual names of a log's fields, and the user's own."""

import enum
import fnmatch
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from itpo_jax.core.errors import ItpoError, require, require_choice, suggestion

ALIASES = {
    "observations": ("observation", "obs", "states", "state"),
    "actions": ("action", "acts", "act"),
    "rewards": ("reward", "rews", "rew"),
    "next_observations": (
        *("next_observation", "next_obs", "obs_next", "next_states", "next_state", "new_obs"),
        *("observation_next", "state_next", "new_state", "new_observation", "new_observations"),
    ),
    "terminals": (
        *("terminal", "terminations", "termination", "terminated", "terminateds", "is_terminal"),
    ),
    "timeouts": ("timeout", "truncations", "truncation", "truncated", "truncateds"),
    "dones": ("done", "is_done"),
    "episode_starts": ("episode_start", "is_first", "first", "firsts", "new_episode"),
    "episode_ends": (
        *("episode_end", "episode_terminals", "episode_terminal", "episode_done", "is_last"),
        *("end_of_episode", "dones_float"),
    ),
    "episode": (
        *("episodes", "episode_index", "episode_idx", "episode_id", "episode_ids", "episode_num"),
        *("episode_number", "ep", "ep_id", "ep_idx", "traj", "traj_id", "traj_ids", "traj_index"),
        *("trajectory", "trajectory_id", "trajectory_index", "rollout", "rollout_id", "trial"),
        *("trial_id", "run_id", "demo_id", "eps_id"),
    ),
    "episode_lengths": ("episode_length", "ep_lengths", "traj_lengths", "path_lengths"),
    "step": (),  # a counter or a clock: `clock_kind` knows their names
    "masks": ("mask", "discounts", "discount", "not_dones", "not_done", "continues"),
}
_FIELD_OF = {name: field for field, names in ALIASES.items() for name in (field, *names)}
VECTORS = ("observations", "next_observations", "actions")
REQUIRED = ("observations", "actions", "rewards")
# These names also serve for other things, so one that is not a value for each row is passed over.
LOOSE = ("episode", "episode_lengths", "step", "masks")
# From a field to the user's names for it, with wildcards. A number is a place in a table.
Naming = Mapping[str, str | int | Sequence[str | int]]

SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "usec", "micros", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "mins", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hours"), 3600.0),
    **dict.fromkeys(("d", "days"), 86400.0),
}
_UNIT = re.compile(r"\s*(\([^)]*\)|\[[^\]\d][^\]]*\])\s*$")
_TIME = re.compile(
    r"((elapsed|unix|epoch|sim|wall|utc|local|abs|rel|log|sample)_?)?"
    r"(t|ts|times?|(time_?)?stamps?|date|date_?time|elapsed|clock|seconds|secs?|millis|micros)"
    rf"(_(utc|local|{'|'.join(SECONDS)}))?"
)
_COUNTER = re.compile(r"((episode|time)_?)?steps?(_(index|idx|id))?|frame_index")
_MAYBE = re.compile(r".*(time|stamp).*|t|k|index|idx|sample|frame|tick|cycle|seq|count(er)?|")


class Clock(enum.IntEnum):
    """A column's name vouches for it as the log's clock to one of these degrees.

    The lowest is first.
    """

    TIME = 0
    DATED = 1  # it has any other name, and holds dates
    COUNTER = 2
    MAYBE = 3  # it counts only if it rises evenly, and never reorders rows


def plain(name: object) -> str:
    """Returns a name's plain form, so that `Next Obs` and `nextObs` are both next_obs."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\s.-]+", "_", str(name).strip()).lower()


def without_unit(name: str) -> str:
    return _UNIT.sub("", name)


def field_of(key: object) -> str | None:
    """Returns the field that a key holds, or None for an extra key. `obs/x` is a part of `obs`."""
    name, part, _ = str(key).partition("/")
    field = _FIELD_OF.get(plain(name))
    return None if part and field in LOOSE else field


def clock_kind(name: str) -> Clock | None:
    word = plain(bare := without_unit(name))
    if _COUNTER.fullmatch(word):
        return Clock.COUNTER
    # A capital T is more often a temperature.
    if _TIME.fullmatch(word) and not re.fullmatch(r"T(s|S|_\w+)?", bare):
        return Clock.TIME
    return Clock.MAYBE if _MAYBE.fullmatch(word) and not field_of(name) else None


def is_read(key: object) -> bool:
    return bool(field_of(key)) or clock_kind(str(key)) is not None


def require_fields(keys: Iterable[str], *, rewards: bool = True, shown: Sequence[str] = ()) -> None:
    keys = list(keys)
    found = {field_of(key) for key in keys}
    for field in REQUIRED[: 2 + rewards]:
        other = ", or give a function with reward= or --reward" * (field == "rewards")
        require(
            field in found,
            f"The data has no {field!r} (nor {', '.join(ALIASES[field])}). Its keys are: "
            f"{', '.join(map(str, (shown or keys)[:20])) or 'none'}. Name the right ones with "
            f"columns= or --columns.{field}{other}.",
        )


def matches(names: Sequence[str], pattern: str) -> list[str]:
    """Returns the names that match. Case and accents count only where they tell columns apart."""

    def loose(text: str) -> str:
        return unicodedata.normalize("NFKC", text).casefold()

    alike = (
        x for x in names if loose(x) == loose(pattern) or fnmatch.fnmatch(loose(x), loose(pattern))
    )
    return by_number(fnmatch.filter(names, pattern) or alike)


def select(naming: Naming, names: Sequence[str]) -> dict[str, list[str]]:
    """Returns the matching names for each field that the user names, in the order asked for."""
    chosen, known = {}, set(names)
    for key, patterns in naming.items():
        field = field_of(key)
        require_choice("A key of columns", field or key, ALIASES)
        found: list[str] = []
        for each in [patterns] if isinstance(patterns, str | int) else patterns:
            pattern = f"column{each}" if isinstance(each, int) else str(each)
            hits = [pattern] if pattern in known else matches(names, pattern)
            if not hits:
                raise ItpoError(
                    f"No column matches {pattern!r}, for the {field}."
                    f"{suggestion(pattern, names[:1000])} The columns are: {', '.join(names[:40])}."
                )
            found += hits
        require(bool(found) or field == "step", f"Name at least one column for the {field}.")
        chosen[str(field)] = list(dict.fromkeys(found))
    return chosen


def successors_of(observed: Sequence[str], names: Iterable[str]) -> list[str] | None:
    """Returns the column with the next value of each observed one, if all of them have one."""
    words = {plain(name).replace("/", "_"): name for name in names}
    found = []
    for name in observed:
        first, joint, rest = (word := plain(name).replace("/", "_")).partition("_")
        forms = [f"next_{word}", f"{word}_next", f"{first}_next{joint}{rest}"]
        if field_of(first) == "observations":
            forms += [f"{x}{joint}{rest}" for x in ("next_observations", *ALIASES[VECTORS[1]])]
        found += [words[form] for form in forms if form in words][:1]
    return found if len(found) == len(observed) else None


def in_order(names: Iterable[str]) -> list[str]:
    """Sorts names so that obs_10 comes after obs_9."""
    return sorted(
        names, key=lambda x: [int(n) if n.isdecimal() else n for n in re.split(r"(\d+)", x)]
    )


def by_number(names: Iterable[str]) -> list[str]:
    """Keeps the file's order, unless the names differ in nothing but their numbers."""
    names = list(names)
    return in_order(names) if len({re.sub(r"\d+", "0", x) for x in names}) == 1 else names
