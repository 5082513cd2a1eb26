"""A `Location` is a path on a disk or in object storage, such as gs://."""

import atexit
import contextlib
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import fsspec

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.core.files import atomic
from itpo_jax.core.migrate import OLD_CHECKPOINT_FILES

# Objects appear one at a time. A checkpoint is whole once one of these is there.
WHOLE_MARKS = ("complete", OLD_CHECKPOINT_FILES[0])

# Each process has its own, so that nothing stale or another's is ever read.
_MIRRORS = Path(tempfile.gettempdir()) / f"itpo-jax-{uuid.uuid4().hex}"
atexit.register(shutil.rmtree, _MIRRORS, ignore_errors=True)

if TYPE_CHECKING:
    _Path = Path
else:
    _Path = type(Path())  # before Python 3.12, Path itself cannot be subclassed


class Location(_Path):
    """This path may be the local mirror of a URL. In an f-string, it shows that URL.

    Locks, appends and renames work on the mirror as on any path. The methods here move files
    between it and the store, and do nothing for an ordinary path.
    """

    @classmethod
    def of(cls, name: str | os.PathLike[str]) -> Self:
        """Returns the location that a user named. A URL's mirror may still be empty."""
        # `pathlib` folds the two slashes into one.
        if not (url := re.fullmatch(r"([a-z][a-z0-9]+)://?(.+)", os.fspath(name))):
            return cls(name).expanduser()
        require(".." not in url[2].split("/"), f"Write {name} without '..'.")
        return cls(_MIRRORS, url[1], url[2].rstrip("/").replace("/", "%", url[2].startswith("/")))

    @property
    def is_remote(self) -> bool:
        return self.is_relative_to(_MIRRORS)

    def __format__(self, spec: str) -> str:
        if not self.is_remote:
            return format(str(self), spec)
        scheme, rest = self.relative_to(_MIRRORS).as_posix().split("/", 1)
        return format(f"{scheme}://{rest.replace('%', '/', rest.startswith('%'))}", spec)

    @contextlib.contextmanager
    def _store(self) -> Iterator[tuple[Any, str]]:
        try:
            store, key = fsspec.core.url_to_fs(f"{self}")
            store.invalidate_cache()
            yield store, key.rstrip("/")
        except Exception as error:  # each store has errors of its own
            raise ItpoError(
                f"Cannot use {self} ({error}). Check the address and your credentials; "
                "gs:// needs itpo-jax's `gcs` extra."
            ) from error

    def stored_keys(self) -> set[str]:
        """Returns what the store holds under this folder, relative to it."""
        if not self.is_remote:
            return set()
        with self._store() as (store, root):
            return {key.removeprefix(f"{root}/") for key in _listed(store, root) - {root}}

    def forget(self) -> Self:
        """Drops the mirror's copy, since the store may have changed after it was fetched."""
        if self.is_remote:
            if self.is_file():
                self.unlink()
            shutil.rmtree(self, ignore_errors=True)
        return self

    def fetch(self, *, checkpoints: bool = True) -> Self:
        """Downloads what the mirror of this file or folder still lacks."""
        if self.is_remote:
            with self._store() as (store, root):
                keys = _listed(store, root)
                for key in sorted(keys, key=lambda key: (_is_mark(key), key)):
                    local = self / key.removeprefix(root).lstrip("/")
                    wanted = _is_whole(key, keys) if checkpoints else "/checkpoints/" not in key
                    if wanted and not key.endswith("/") and not local.exists():
                        with atomic(local) as temporary:
                            store.get_file(key, str(temporary))
        return self

    def upload(self) -> None:
        """Uploads this file, or all that is in this folder. It deletes nothing."""
        if not self.is_remote:
            return
        files = [each for each in (self, *self.rglob("*")) if each.is_file()]
        with self._store() as (store, root):
            for file in sorted(files, key=lambda file: _is_mark(file.as_posix())):
                key = root + file.as_posix().removeprefix(self.as_posix())
                if "local" in store.protocol:  # the only kind that has real folders
                    store.makedirs(key.rpartition("/")[0], exist_ok=True)
                store.put_file(str(file), key)

    def delete_stored(self, keys: Iterable[str]) -> None:
        """Deletes exactly these keys under this folder from the store, with any marks first."""
        if self.is_remote:
            with self._store() as (store, root):
                for key in sorted(keys, key=lambda key: not _is_mark(f"/{key}")):
                    with contextlib.suppress(FileNotFoundError):
                        store.rm_file(f"{root}/{key}")


def _is_mark(key: str) -> bool:
    return any(re.search(rf"/\d+/{mark}$", key) for mark in WHOLE_MARKS)


def _is_whole(key: str, keys: set[str]) -> bool:
    step = re.match(r".*/checkpoints/\d+/", key)
    return not step or any(step[0] + mark in keys for mark in WHOLE_MARKS)


def _listed(store: Any, root: str) -> set[str]:
    """Returns the key itself, or those under it. Some stores also list any that starts the same."""
    return {key for key in store.find(root) if key == root or key.startswith(f"{root}/")}
