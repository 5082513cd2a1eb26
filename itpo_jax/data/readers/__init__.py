"""One module for each format. Nothing is unpickled, and sizes are checked before any read."""

import zipfile
import zlib
from pathlib import Path
from typing import Protocol

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.data.columns import Columns
from itpo_jax.data.readers import hdf5, npz


class Reader(Protocol):
    def recognises(self, path: Path) -> bool: ...
    def read(self, path: Path) -> Columns: ...


READERS: dict[str, Reader] = {
    "HDF5": hdf5,
    "npz": npz,
}


def read_file(path: Path) -> Columns:
    require(path.is_file(), f"There is no file {path}. Check the path given as the dataset.")
    try:
        for reader in READERS.values():
            if reader.recognises(path):
                return reader.read(path)
    except ItpoError as error:
        raise ItpoError(f"{path}: {error}") from error
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ItpoError(
            f"{path} is damaged or cut short ({error}). Replace it with a whole copy."
        ) from error
    raise ItpoError(
        f"{path} is not a whole {' or '.join(READERS)} file (pickles are never opened). "
        "Replace it, or save the arrays with numpy.savez or h5py."
    )
