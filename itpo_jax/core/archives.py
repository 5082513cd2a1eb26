"""Reads and writes npz files, with no pickle. A read checks sizes first, and every checksum."""

import contextlib
import functools
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from itpo_jax.core import migrate
from itpo_jax.core.errors import damage, require
from itpo_jax.core.memory import array_bytes, require_room

_DIRECTORY_ENTRY = b"PK\x01\x02"
Guard = Callable[[], contextlib.AbstractContextManager[None]]


class Member:
    """An array reads itself on demand, so that only one is in memory beside the results."""

    def __init__(self, file: zipfile.ZipFile, name: str, guard: Guard) -> None:
        self._file, self._name, self._guard = file, name, guard
        with file.open(name) as stream:
            old = np.lib.format.read_magic(stream) == (1, 0)
            header = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )
            self.shape, _, self.dtype = header(stream)
        self.ndim, self.is_plain = len(self.shape), not self.dtype.hasobject

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        require(
            self.is_plain,
            f"{self._name.removesuffix('.npy')!r} holds pickled objects, which are never opened. "
            "Save plain arrays; in a log, episodes end to end and a dict's parts as "
            "'observations/key'.",
        )
        with self._guard(), self._file.open(self._name) as stream:
            array = np.lib.format.read_array(stream, allow_pickle=False)
            if stream.read(1):  # the checksum is verified only at the end
                raise ValueError(f"{self._name} is longer than its header says")
        return array


@contextlib.contextmanager
def opened(
    path: Path, remedy: str = "Replace it with a whole copy."
) -> Iterator[dict[str, Member]]:
    """Yields the file's arrays by name, still unread."""
    guard = functools.partial(damage, path, remedy)
    with contextlib.ExitStack() as stack:
        with guard():
            file = stack.enter_context(zipfile.ZipFile(path))
            for entry in file.infolist():
                file.open(entry).close()  # which compares the directory with the entry's own name
                if _DIRECTORY_ENTRY in entry.comment + entry.extra[28:]:
                    raise ValueError("its directory hides an entry")
            names = [name for name in file.namelist() if name.endswith(".npy")]
            members = {name.removesuffix(".npy"): Member(file, name, guard) for name in names}
        yield members


def read_all(path: Path, remedy: str) -> dict[str, np.ndarray]:
    """Returns every array of the file."""
    with opened(path, remedy) as members:
        require_room(sum(map(array_bytes, members.values())), peak=2)
        return {name: np.asarray(member) for name, member in members.items()}


def write(
    file: Path | BinaryIO,
    arrays: Mapping[str, Any],
    kind: str | None = None,
    compress: bool = False,
) -> None:
    """Writes plain arrays, with today's version of a format if `kind` names one."""
    version = {migrate.FORMATS[kind].key: migrate.FORMATS[kind].version} if kind else {}
    save = np.savez_compressed if compress else np.savez
    save(file, allow_pickle=False, **arrays, **version)


def read(path: Path, kind: str, remedy: str) -> dict[str, np.ndarray]:
    """Returns the arrays of one of our own files, in today's version of its format."""
    with damage(path, remedy):
        arrays = migrate.upgraded(kind, read_all(path, remedy), path)
    del arrays[migrate.FORMATS[kind].key]
    return arrays
