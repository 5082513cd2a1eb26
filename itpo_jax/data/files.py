"""Reads HDF5 and npz files. Nothing is unpickled, and sizes are checked before any read."""

import contextlib
import math
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import psutil

from itpo_jax.data.columns import Columns, field_of, read_columns, require_fields
from itpo_jax.envs.spaces import leaves
from itpo_jax.errors import ItpoError, require

_PEAK_OVER_ARRAYS = 3


def read_file(path: Path) -> Columns:
    require(path.is_file(), f"There is no file {path}. Check the path given as the dataset.")
    try:
        if h5py.is_hdf5(path):
            return _read_hdf5(path)
        if zipfile.is_zipfile(path):
            return _read_npz(path)
    except ItpoError as error:
        raise ItpoError(f"{path}: {error}") from error
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ItpoError(
            f"{path} is damaged or cut short ({error}). Replace it with a whole copy."
        ) from error
    raise ItpoError(
        f"{path} is not a whole HDF5 or npz file (pickles are never opened). "
        "Replace it, or save the arrays with numpy.savez or h5py."
    )


def _read_hdf5(path: Path) -> Columns:
    with h5py.File(path, "r") as file:
        require_fields(file)
        arrays = leaves({key: file[key] for key in file if field_of(key)})
        require_room(sum(_bytes(array.shape or (), array.dtype) for array in arrays.values()))
        return read_columns(arrays)


class _NpzArray:
    """Reads itself on demand, so that only one stored array is in memory beside the results."""

    def __init__(self, file: zipfile.ZipFile, member: str) -> None:
        self._file, self._member = file, member
        with file.open(member) as stream:
            old = np.lib.format.read_magic(stream) == (1, 0)
            header = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )
            self.shape, _, self.dtype = header(stream)
        require(
            not self.dtype.hasobject,
            f"{member.removesuffix('.npy')!r} holds pickled objects, which are never opened. "
            "Save plain arrays, episodes end to end, and a dict's parts as 'observations/key'.",
        )

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        with self._file.open(self._member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)


def _read_npz(path: Path) -> Columns:
    with zipfile.ZipFile(path) as file:
        members = {name.removesuffix(".npy"): name for name in file.namelist()}
        require_fields(members)
        arrays = {key: _NpzArray(file, name) for key, name in members.items() if field_of(key)}
        require_room(sum(_bytes(array.shape, array.dtype) for array in arrays.values()))
        return read_columns(arrays)


def _bytes(shape: tuple[int, ...], dtype: np.dtype) -> int:
    return math.prod(shape) * max(dtype.itemsize, 4)  # narrow types are widened to float32


def require_room(declared_bytes: int) -> None:
    memory = psutil.virtual_memory().total
    with contextlib.suppress(OSError, ValueError):  # a container's limit, where there is one
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    require(
        _PEAK_OVER_ARRAYS * declared_bytes <= memory,
        f"The data declares {declared_bytes / 1e9:,.1f} GB of arrays, and loading can take "
        f"{_PEAK_OVER_ARRAYS} times that; this machine has {memory / 1e9:,.1f} GB of memory. "
        "Use a part of the data, or a larger machine.",
    )
