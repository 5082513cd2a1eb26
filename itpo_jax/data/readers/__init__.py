"""Holds a reader for each format. Nothing is unpickled, and sizes are checked before any read."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.core.tables import Table
from itpo_jax.data.columns import Columns, read_columns, renamed
from itpo_jax.data.names import Naming
from itpo_jax.data.readers import (
    batched,
    d3rlpy,
    hdf5,
    imitation,
    npz,
    ogbench,
    recorded,
    robomimic,
    sheets,
    tables,
)
from itpo_jax.data.readers.added import Reader
from itpo_jax.deploy.episode_log import is_episode


class Container(Protocol):
    """A container is a kind of file that holds named arrays."""

    def recognises(self, path: Path) -> bool: ...
    def opened(self, path: Path) -> contextlib.AbstractContextManager[Mapping[str, Any]]: ...


class Tool(Protocol):
    """This describes how another tool lays out its arrays."""

    def recognises(self, raw: Mapping[str, Any], naming: Naming) -> bool: ...
    def read(self, raw: Mapping[str, Any], naming: Naming, rewards: bool) -> Columns: ...


READERS: Table[Reader] = Table("reader", Reader, {})
CONTAINERS: dict[str, Container] = {
    "HDF5": hdf5,
    "npz": npz,
}
TOOLS: dict[str, Tool] = {
    "d3rlpy": d3rlpy,
    "robomimic": robomimic,
    "imitation": imitation,
    "ogbench": ogbench,
    "batched": batched,
}


def read_arrays(raw: Mapping[str, Any], naming: Naming, rewards: bool = True) -> Columns:
    """Returns the columns of named arrays. Without `rewards`, the log need have none."""
    tool = next((each for each in TOOLS.values() if each.recognises(raw, naming)), None)
    if tool:
        return tool.read(raw, naming, rewards)
    return read_columns(renamed(raw, naming), rewards=rewards)


def _container(path: Path) -> Container | None:
    if added := next((each for each in READERS.values() if each.recognises(path)), None):
        return added
    if path.suffix.lower() in sheets.WORKBOOK_SUFFIXES:  # a zip archive too
        return None
    return next((each for each in CONTAINERS.values() if each.recognises(path)), None)


def read_files(paths: Sequence[Path], naming: Naming, rewards: bool = True) -> Columns:
    """Reads one file of arrays, or any number of tables, or of a controller's episodes."""
    for path in paths:
        require(path.is_file(), f"There is no file {path}. Check the path given as the dataset.")
    if all(map(is_episode, paths)):  # which name their own fields
        return recorded.read(list({path.name: path for path in paths}.values()))
    if imitation.recognises_files(paths):
        return imitation.read_files(paths, naming, rewards)
    containers = {path: kind for path in paths if (kind := _container(path))}
    if not containers:
        return tables.read(paths, naming, rewards)
    path, container = next(iter(containers.items()))
    require(len(paths) == 1, f"{path} is no table, and only tables are joined. Name one file.")
    try:
        with container.opened(path) as raw:
            columns = read_arrays(raw, naming, rewards)
    except ItpoError as error:
        raise error if str(path) in str(error) else ItpoError(f"{path}: {error}") from None
    if (holes := columns.arrays.get("holes")) is not None:
        holes[holes != ""] = f"{path}: " + holes[holes != ""]
    return columns
