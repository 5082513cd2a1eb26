"""Defines the one error that users see, and the one warning."""

import contextlib
import difflib
import warnings
from collections.abc import Iterable, Iterator


class ItpoError(ValueError):
    """The input is bad. The message names the cause and the remedy."""


class ItpoWarning(UserWarning):
    """The work goes on, but not quite with what the user may expect."""


def warn(message: str) -> None:
    """Warns every time. `warnings.warn` would show a repeated message only once."""
    warnings.warn_explicit(message, ItpoWarning, "itpo_jax", 0, module="itpo_jax")


@contextlib.contextmanager
def damage(what: object, remedy: str = "Replace it with a whole copy.") -> Iterator[None]:
    """Reports a parser's error as damage. On bad bytes, parsers raise errors of every class."""
    try:
        yield
    except (ItpoError, PermissionError):
        raise
    except Exception as error:
        raise ItpoError(f"{what} is damaged or cut short ({error!s:.200}). {remedy}") from error


def suggestion(word: str, known: Iterable[str]) -> str:
    """Returns a sentence with the nearest known word, or nothing when none is near."""
    near = difflib.get_close_matches(word, list(known), n=1, cutoff=0.7)
    return f" Did you mean {near[0]!r}?" if near else ""


def require(holds: bool, message: str) -> None:
    if not holds:
        raise ItpoError(message)


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    known = list(choices)
    require(value in known, f"{name} must be one of {', '.join(known)}; got {value!r}.")
