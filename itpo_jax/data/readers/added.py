"""Defines a reader that another package adds."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from itpo_jax.core.errors import ItpoError, require


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reader:
    """A reader turns a file into named arrays, which are then checked as those of an npz are.

    Attributes:
      suffix: the end of its files' names, such as ".mat".
      read: from a file's path to its arrays by name.
    """

    suffix: str
    read: Callable[[Path], Mapping[str, Any]]

    def __post_init__(self) -> None:
        require(
            isinstance(self.suffix, str) and self.suffix.startswith(".") and callable(self.read),
            "A Reader takes a suffix such as '.mat', and a function from a path to named arrays.",
        )

    def recognises(self, path: Path) -> bool:
        return path.name.lower().endswith(self.suffix.lower())

    @contextlib.contextmanager
    def opened(self, path: Path) -> Iterator[Mapping[str, Any]]:
        try:
            arrays = dict(self.read(path))
        except Exception as error:  # the user's code can raise anything
            raise ItpoError(f"The reader of {self.suffix} files failed ({error!r}).") from error
        yield arrays
