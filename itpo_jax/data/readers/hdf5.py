"""HDF5, with one array for each field, as D4RL stores it."""

from pathlib import Path

import h5py

from itpo_jax.data.columns import Columns, field_of, read_columns, require_fields
from itpo_jax.data.memory import array_bytes, require_room
from itpo_jax.envs.spaces import leaves


def recognises(path: Path) -> bool:
    return bool(h5py.is_hdf5(path))


def read(path: Path) -> Columns:
    with h5py.File(path, "r") as file:
        require_fields(file)
        arrays = leaves({key: file[key] for key in file if field_of(key)})
        require_room(sum(array_bytes(array.shape or (), array.dtype) for array in arrays.values()))
        return read_columns(arrays)
