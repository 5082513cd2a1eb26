"""NumPy's npz, with one array for each field."""

import zipfile
from pathlib import Path

import numpy as np

from itpo_jax.core.errors import require
from itpo_jax.data.columns import Columns, field_of, read_columns, require_fields
from itpo_jax.data.memory import array_bytes, require_room


def recognises(path: Path) -> bool:
    return zipfile.is_zipfile(path)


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


def read(path: Path) -> Columns:
    with zipfile.ZipFile(path) as file:
        members = {name.removesuffix(".npy"): name for name in file.namelist()}
        require_fields(members)
        arrays = {key: _NpzArray(file, name) for key, name in members.items() if field_of(key)}
        require_room(sum(array_bytes(array.shape, array.dtype) for array in arrays.values()))
        return read_columns(arrays)
