"""HDF5. Its arrays are read only when they are asked for."""

from pathlib import Path

import h5py


def recognises(path: Path) -> bool:
    return bool(h5py.is_hdf5(path))


def opened(path: Path) -> h5py.File:
    return h5py.File(path, "r")
