"""Stores our own JSON files, each a dataclass with a format version, whole or not at all."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import ClassVar, Self

import msgspec

from itpo_jax.core import migrate
from itpo_jax.core.errors import ItpoError, require
from itpo_jax.core.files import atomic
from itpo_jax.store.location import Location

MARK = "made by itpo-jax"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Works as `atomic` does, and then uploads the file if the path stands for a URL."""
    with atomic(path) as temporary:
        yield temporary
    Location(path).upload()


def remove(path: Path) -> None:
    """Removes a file that we wrote, from the store too."""
    if path.exists():
        path.unlink()
        Location(path.parent).delete_stored([path.name])


def require_replaceable(place: Path, is_ours: Callable[[Path], bool], flag: str) -> None:
    """Refuses a place for output that holds a folder, or a file that we did not write."""
    path = Location(place)
    require(
        not path.stored_keys() and not path.is_dir(),
        f"{path} is a folder. Name a file with --{flag}.",
    )
    require(
        not path.forget().fetch().exists() or not path.stat().st_size or is_ours(path),
        f"{path} exists, and is not one of itpo-jax's own. Move it, or choose another --{flag}.",
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    require(os.access(path.parent, os.W_OK), f"Cannot write to {path}. Choose another --{flag}.")


def is_marked(path: Path) -> bool:
    """Returns whether an image or a video has our mark in its metadata."""
    return MARK.encode() in path.read_bytes()


class Record:
    """A record is a dataclass that is stored as one file. Its types are checked when it is read."""

    KIND: ClassVar[str] = "unchanged"  # its name in `migrate.FORMATS`

    def write(self, path: Path) -> None:
        content = {"format": migrate.FORMATS[self.KIND].version, **msgspec.to_builtins(self)}
        with replacing(path) as temporary:
            temporary.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n")

    @classmethod
    def is_in(cls, path: Path) -> bool:
        try:
            cls.read(path)
        except (ItpoError, FileNotFoundError):
            return False
        return True

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            content = migrate.upgraded(cls.KIND, json.loads(path.read_bytes()), path)
        except ItpoError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise ItpoError(f"{path} is damaged or is not ours. Restore it from a copy.") from error
        try:
            return msgspec.convert(content, cls)
        except msgspec.ValidationError as error:
            raise ItpoError(f"{path} is damaged ({error}). Restore it from a copy.") from error
