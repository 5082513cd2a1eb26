"""Our own JSON files, each a dataclass with a format version, written whole or not at all."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import ClassVar, Self

import msgspec

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.core.files import atomic
from itpo_jax.store import remote

MARK = "made by itpo-jax"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """`atomic`, and then the upload if the path stands for a URL."""
    with atomic(path) as temporary:
        yield temporary
    remote.push(path)


def remove(path: Path) -> None:
    """For a file that we wrote."""
    if path.exists():
        path.unlink()
        remote.delete(path.parent, [path.name])


def require_replaceable(path: Path, is_ours: Callable[[Path], bool], flag: str) -> None:
    """Refuses a place for output that holds a folder, or a file that we did not write."""
    name = remote.shown(path)
    require(
        not remote.keys_under(path) and not path.is_dir(),
        f"{name} is a folder. Name a file with --{flag}.",
    )
    require(
        not remote.pull(remote.refresh(path)).exists() or not path.stat().st_size or is_ours(path),
        f"{name} exists, and is not one of itpo-jax's own. Move it, or choose another --{flag}.",
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    require(os.access(path.parent, os.W_OK), f"Cannot write to {name}. Choose another --{flag}.")


def is_marked(path: Path) -> bool:
    """Whether an image or a video has our mark in its metadata."""
    return MARK.encode() in path.read_bytes()


class Record:
    """A dataclass that is stored as one file. Its fields' types are checked when it is read."""

    FORMAT: ClassVar[int] = 1

    def write(self, path: Path) -> None:
        content = {"format": self.FORMAT, **msgspec.to_builtins(self)}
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
            content = json.loads(path.read_bytes())
            found = content["format"]
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise ItpoError(f"{path} is damaged or is not ours. Restore it from a copy.") from error
        require(
            found in range(1, cls.FORMAT + 1),
            f"{path} has format version {found}, and this release reads up to {cls.FORMAT}. "
            "Upgrade itpo-jax.",
        )
        try:
            return msgspec.convert(content, cls)
        except msgspec.ValidationError as error:
            raise ItpoError(f"{path} is damaged ({error}). Restore it from a copy.") from error
