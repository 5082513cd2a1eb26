"""Reads HDF5 files. Their arrays are read only when they are asked for."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from itpo_jax.core.errors import ItpoError, damage, require

_DEEPEST = 32


def recognises(path: Path) -> bool:
    return bool(h5py.is_hdf5(path))


class _Unreadable:
    """This entry is an error only if it is read."""

    shape, ndim, is_plain = (), 0, False

    def __init__(self, reason: str) -> None:
        self._reason = reason

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        raise ItpoError(self._reason)


class _Member:
    def __init__(self, dataset: h5py.Dataset, path: Path, unordered: bool) -> None:
        self._dataset, self._path, self.is_unordered = dataset, path, unordered
        self.shape, self.dtype = dataset.shape or (), dataset.dtype
        self.ndim = len(self.shape)

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        dataset = self._dataset
        with damage(self._path):
            for source in dataset.virtual_sources() if dataset.is_virtual else ():
                _require_source(dataset, source.file_name, source.dset_name)
            try:
                return np.asarray(dataset[()])
            except OSError:
                _require_filters(dataset)
                raise


def _require_source(dataset: h5py.Dataset, file: str, name: str) -> None:
    """HDF5 would give a fill value in place of a virtual dataset's missing source."""
    own = Path(dataset.file.filename)
    places = [own] if file == "." else [own.parent / file, Path(file), own.parent / Path(file).name]
    for place in filter(Path.is_file, places):
        with h5py.File(place, "r") as source:
            if name in source:
                return
    raise ItpoError(
        f"{dataset.name!r} is a virtual dataset, and its source {name!r} in {file} is missing. "
        "Put that file beside this one."
    )


def _require_filters(dataset: h5py.Dataset) -> None:
    settings = dataset.id.get_create_plist()
    for code, *_, name in map(settings.get_filter, range(settings.get_nfilters())):
        require(
            h5py.h5z.filter_avail(code),
            f"{dataset.name!r} is compressed with the HDF5 filter {code} "
            f"{name.decode(errors='replace')[:30]}, which is not installed. Install hdf5plugin and "
            "import it first, or rewrite the file with gzip: h5repack -f GZIP=4.",
        )


def _tree(group: h5py.Group, path: Path, above: tuple[Any, ...] = ()) -> dict[str, Any]:
    found: dict[str, Any] = {}
    unordered = not group.id.get_create_plist().get_link_creation_order()
    for key in group:
        name, link = f"{group.name.rstrip('/')}/{key}", group.get(key, getlink=True)
        try:
            entry = group[key]
        except (KeyError, OSError, RuntimeError):
            if isinstance(link, h5py.HardLink):
                raise
            target = f"{link.path} in {getattr(link, 'filename', 'this file')}"
            found[key] = _Unreadable(f"{name!r} is a broken link to {target}. Restore that.")
            continue
        if isinstance(entry, h5py.Dataset):
            found[key] = _Member(entry, path, unordered)
        elif entry in (*above, group) or len(above) > _DEEPEST:
            found[key] = _Unreadable(f"{name!r} links to a group that holds it. Remove that link.")
        elif isinstance(entry, h5py.Group):
            found[key] = _tree(entry, path, (*above, group))
    return found


@contextlib.contextmanager
def opened(path: Path) -> Iterator[dict[str, Any]]:
    with contextlib.ExitStack() as stack:
        with damage(path):
            try:
                file = stack.enter_context(h5py.File(path, "r"))
            except OSError as error:
                require(
                    not any(words in str(error) for words in ("to lock", "already open for write")),
                    f"{path} is locked by a program that is writing it, or that stopped without "
                    "closing it. Let that program close it, or else run: h5clear -s FILE.",
                )
                raise
            tree = _tree(file, path)
        yield tree
