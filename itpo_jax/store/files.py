"""Our own JSON files, each a dataclass with a format version, written whole or not at all."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import ClassVar, Self

import msgspec

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.core.files import atomic
from itpo_jax.store import remote


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """`atomic`, and then the upload if the path stands for a URL."""
    with atomic(path) as temporary:
        yield temporary
    remote.push(path)


def remove(path: Path) -> None:
    if path.exists():
        path.unlink()
        remote.push(path)


class Record:
    """A dataclass that is stored as one file. Its fields' types are checked when it is read."""

    FORMAT: ClassVar[int] = 1

    def write(self, path: Path) -> None:
        content = {"format": self.FORMAT, **msgspec.to_builtins(self)}
        with replacing(path) as temporary:
            temporary.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n")

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            content = json.loads(path.read_text())
            found = content["format"]
        except (ValueError, KeyError, TypeError) as error:
            raise ItpoError(f"{path} is damaged or is not ours. Restore it from a copy.") from error
        require(
            found == cls.FORMAT,
            f"{path} has format version {found}, and this release reads version {cls.FORMAT}. "
            "Upgrade itpo-jax.",
        )
        try:
            return msgspec.convert(content, cls)
        except msgspec.ValidationError as error:
            raise ItpoError(f"{path} is damaged ({error}). Restore it from a copy.") from error
