"""Folders on object storage, such as gs://, worked on through a local mirror.

A mirror's path encodes its URL. So code that has written a file need only `push` that path, which
does nothing for an ordinary one.
"""

import atexit
import contextlib
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import fsspec

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.core.files import atomic

# Each process has its own, so that nothing stale or another's is ever read.
_MIRRORS = Path(tempfile.gettempdir()) / f"itpo-jax-{uuid.uuid4().hex}"
atexit.register(shutil.rmtree, _MIRRORS, ignore_errors=True)
# Objects appear one at a time. This one goes up last, and marks its checkpoint as whole.
_COMMIT = "_CHECKPOINT_METADATA"


def locate(name: str | os.PathLike[str]) -> Path:
    """The path to work in: the name itself, or a URL's mirror, still empty."""
    # `pathlib` folds the two slashes into one.
    if not (url := re.fullmatch(r"([a-z][a-z0-9]+)://?(.+)", os.fspath(name))):
        return Path(name).expanduser()
    require(".." not in url[2].split("/"), f"Write {name} without '..'.")
    return _MIRRORS / url[1] / url[2].rstrip("/").replace("/", "%", url[2].startswith("/"))


def shown(path: Path) -> str:
    """The name that the user gave."""
    if not path.is_relative_to(_MIRRORS):
        return str(path)
    scheme, rest = path.relative_to(_MIRRORS).as_posix().split("/", 1)
    return f"{scheme}://{rest.replace('%', '/', rest.startswith('%'))}"


@contextlib.contextmanager
def _store(path: Path) -> Iterator[tuple[Any, str]]:
    try:
        store, key = fsspec.core.url_to_fs(shown(path))
        store.invalidate_cache()
        yield store, key.rstrip("/")
    except Exception as error:  # each store has errors of its own
        raise ItpoError(
            f"Cannot use {shown(path)} ({error}). Check the address and your credentials; "
            "gs:// needs itpo-jax's `gcs` extra."
        ) from error


def _is_whole(key: str, keys: set[str]) -> bool:
    step = re.match(r".*/checkpoints/\d+/", key)
    return not step or step[0] + _COMMIT in keys


def _listed(store: Any, root: str) -> set[str]:
    """The key itself, or those under it. Some stores also list any key that starts the same."""
    return {key for key in store.find(root) if key == root or key.startswith(f"{root}/")}


def keys_under(path: Path) -> set[str]:
    """What the store holds in a mirrored folder, relative to it. Nothing for an ordinary path."""
    if not path.is_relative_to(_MIRRORS):
        return set()
    with _store(path) as (store, root):
        return {key.removeprefix(f"{root}/") for key in _listed(store, root) - {root}}


def pull(path: Path, *, checkpoints: bool = True) -> Path:
    """Fetches what a mirrored file or folder still lacks."""
    if path.is_relative_to(_MIRRORS):
        with _store(path) as (store, root):
            keys = _listed(store, root)
            for key in sorted(keys):
                local = path / key.removeprefix(root).lstrip("/")
                wanted = _is_whole(key, keys) if checkpoints else "/checkpoints/" not in key
                if wanted and not key.endswith("/") and not local.exists():
                    with atomic(local) as temporary:
                        store.get_file(key, str(temporary))
    return path


def refresh(path: Path) -> Path:
    """Forgets the mirror's copy, since the store may have changed since it was fetched."""
    if path.is_relative_to(_MIRRORS):
        if path.is_file():
            path.unlink()
        shutil.rmtree(path, ignore_errors=True)
    return path


def push(path: Path) -> None:
    """Uploads a mirrored file, or all in a mirrored folder. It deletes nothing."""
    if not path.is_relative_to(_MIRRORS):
        return
    files = [each for each in (path, *path.rglob("*")) if each.is_file()]
    with _store(path) as (store, root):
        for file in sorted(files, key=lambda file: file.name == _COMMIT):
            key = root + file.as_posix().removeprefix(path.as_posix())
            if "local" in store.protocol:  # the only kind that has real folders
                store.makedirs(key.rpartition("/")[0], exist_ok=True)
            store.put_file(str(file), key)


def delete(folder: Path, names: Iterable[str]) -> None:
    """Exactly these keys of a mirrored folder. A checkpoint's mark of being whole goes first."""
    if folder.is_relative_to(_MIRRORS):
        with _store(folder) as (store, root):
            for name in sorted(names, key=lambda name: not name.endswith(_COMMIT)):
                with contextlib.suppress(FileNotFoundError):
                    store.rm_file(f"{root}/{name}")
