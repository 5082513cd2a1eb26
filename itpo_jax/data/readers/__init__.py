"""One module for each format. Nothing is unpickled, and sizes are checked before any read."""

import contextlib
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.data.columns import Columns, Naming, read_columns, renamed
from itpo_jax.data.readers import batched, d3rlpy, hdf5, imitation, npz, recorded, robomimic, tables
from itpo_jax.live.log import is_episode


class Container(Protocol):
    """A kind of file that holds named arrays."""

    def recognises(self, path: Path) -> bool: ...
    def opened(self, path: Path) -> contextlib.AbstractContextManager[Mapping[str, Any]]: ...


class Tool(Protocol):
    """Another tool's way to lay out such arrays."""

    def recognises(self, raw: Mapping[str, Any]) -> bool: ...
    def read(self, raw: Mapping[str, Any], rewards: bool) -> Columns: ...


CONTAINERS: dict[str, Container] = {
    "HDF5": hdf5,
    "npz": npz,
}
TOOLS: dict[str, Tool] = {
    "d3rlpy": d3rlpy,
    "robomimic": robomimic,
    "imitation": imitation,
    "batched": batched,
}


def read_arrays(raw: Mapping[str, Any], naming: Naming, rewards: bool = True) -> Columns:
    """Without `rewards`, the log need have none."""
    raw = renamed(raw, naming)
    tool = next((each for each in TOOLS.values() if each.recognises(raw)), None)
    return tool.read(raw, rewards) if tool else read_columns(raw, rewards=rewards)


def _container(path: Path) -> Container | None:
    return next((each for each in CONTAINERS.values() if each.recognises(path)), None)


def read_files(paths: Sequence[Path], naming: Naming, rewards: bool = True) -> Columns:
    """One file of arrays, or any number of tables, or of a controller's episodes."""
    for path in paths:
        require(path.is_file(), f"There is no file {path}. Check the path given as the dataset.")
    if all(map(is_episode, paths)):
        require(not naming, "A controller's log names its own fields. Leave out the columns.")
        return recorded.read(paths)
    others = [each for each in paths if _container(each) or not tables.recognises(each)]
    if not others:
        return tables.read(paths, naming, rewards)
    path = others[0]
    if (container := _container(path)) is None:
        raise ItpoError(
            f"{path} is not a whole HDF5, npz, Parquet or CSV file (pickles are never opened). "
            "Replace it, unpack it, or save the arrays with numpy.savez or h5py."
        )
    require(len(paths) == 1, f"{path} is no table, and only tables are joined. Name one file.")
    try:
        with container.opened(path) as raw:
            return read_arrays(raw, naming, rewards)
    except ItpoError as error:
        raise ItpoError(f"{path}: {error}") from error
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ItpoError(
            f"{path} is damaged or cut short ({error}). Replace it with a whole copy."
        ) from error
