"""The one error that users see, and the one warning."""

import difflib
import warnings
from collections.abc import Iterable


class ItpoError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class ItpoWarning(UserWarning):
    """The work goes on, but not quite with what the user may expect."""


def warn(message: str) -> None:
    warnings.warn(message, ItpoWarning, stacklevel=3)


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence with the nearest known word, or nothing when none is near."""
    near = difflib.get_close_matches(word, list(known), n=1, cutoff=0.7)
    return f" Did you mean {near[0]!r}?" if near else ""


def require(holds: bool, message: str) -> None:
    if not holds:
        raise ItpoError(message)


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    known = list(choices)
    require(value in known, f"{name} must be one of {', '.join(known)}; got {value!r}.")
