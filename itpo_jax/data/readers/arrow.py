"""Reads Parquet and Arrow files. A column may hold a list, a tensor or a struct in each row."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from itpo_jax.core.errors import ItpoError, damage, require
from itpo_jax.core.memory import require_room
from itpo_jax.data.readers import cells
from itpo_jax.data.readers.table import Contents

SUFFIXES = (".arrow", ".feather")
_PARQUET, _FILE, _STREAM = b"PAR1", b"ARRO", b"\xff" * 4


def _mark(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)


def recognises(path: Path) -> bool:
    return _mark(path) in (_PARQUET, _FILE, _STREAM)


def _stored(kind: pa.DataType) -> pa.DataType:
    return kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind


def _is_list(kind: pa.DataType) -> bool:
    return hasattr(_stored(kind), "value_field")


def _leaves(field: pa.Field, path: tuple[str, ...] = ()) -> dict[tuple[str, ...], pa.DataType]:
    if not pa.types.is_struct(field.type):
        return {(*path, field.name): field.type}
    return {k: v for part in field.type for k, v in _leaves(part, (*path, field.name)).items()}


def whole(path: Path) -> pa.Table:
    """Returns all of an Arrow file, which is mapped and not copied unless it is compressed."""
    require_room(path.stat().st_size, peak=1)
    with damage(path):
        reader = pa.ipc.open_file if _mark(path) == _FILE else pa.ipc.open_stream
        table = reader(pa.memory_map(str(path))).read_all()
        table.validate()
    return table


class ArrowTable:
    def __init__(self, path: Path) -> None:
        self.name, self._path, self._is_parquet = str(path), path, _mark(path) == _PARQUET
        with damage(path):
            schema = pq.read_schema(path) if self._is_parquet else whole(path).schema
        found = [each for field in schema for each in _leaves(field).items()]
        self.names = ["/".join(keys) for keys, _ in found]
        self._columns = dict(zip(self.names, found, strict=True))

    def holds_numbers(self, name: str) -> bool:
        kind = _stored(self._columns[name][1])
        kind = _stored(kind.value_type) if _is_list(kind) else kind
        pictured = any(word in name.lower() for word in ("image", "video", "pixel", "rgb"))
        return not (
            _is_list(kind) or pa.types.is_binary(kind) or pa.types.is_large_binary(kind)
        ) and (not pictured or pa.types.is_floating(kind))

    def holds_dates(self, name: str) -> bool:
        return bool(pa.types.is_temporal(self._columns[name][1]))

    def _table(self, tops: list[str]) -> pa.Table:
        if not self._is_parquet:
            return whole(self._path)
        with pq.ParquetFile(self._path) as file:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            chunks = (group.column(i) for group in groups for i in range(group.num_columns))
            stems = tuple(f"{top}." for top in tops)
            sizes = (x.num_values for x in chunks if f"{x.path_in_schema}.".startswith(stems))
            require_room(4 * sum(sizes), peak=8)
            return file.read(tops)

    def where(self, row: int, name: str) -> str:
        return f"{self.name}, row {row} (from 0), column {name!r}"

    def read(self, numbers: Sequence[str], others: Collection[str]) -> Contents | None:
        names, arrays, marks = [*numbers, *others], {}, cells.Marks()
        with damage(self._path):
            table = self._table(list({self._columns[name][0][0]: 0 for name in names}))
        if not len(table):
            return None
        for name in names:
            top, *inner = self._columns[name][0]
            column = table[top].combine_chunks()
            column = pc.struct_field(column, inner) if inner else column
            if pa.types.is_dictionary(column.type):
                column = column.dictionary_decode()
            arrays[name] = _plain(column) if name in others else self._numbers(column, name, marks)
        marks.require_consistent()
        return Contents(arrays, self.where)

    def _numbers(self, column: pa.Array, name: str, marks: cells.Marks) -> np.ndarray:
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            text = pc.utf8_trim_whitespace(column.fill_null(""))
            return cells.numbers(text, lambda row: self.where(row, name), marks)
        present = column.is_valid().to_numpy(False)
        if not present.any():
            return np.full((len(column), 1), np.nan)
        column, widths = column if present.all() else column.filter(present), [1]
        while _is_list(column.type):
            column = column.storage if isinstance(column, pa.ExtensionArray) else column
            lengths = pc.list_value_length(column).fill_null(0).to_numpy()
            if (odd := np.flatnonzero(lengths != lengths[0])).size:
                row = np.flatnonzero(present)[odd[0] // np.prod(widths)]
                raise ItpoError(
                    f"{self.where(row, name)}: the list has another length than those before. "
                    "Mend or remove that row."
                )
            column, widths = column.flatten(), [*widths, int(lengths[0])]
        kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal
        require(
            any(is_kind(column.type) for is_kind in kinds) and sum(x > 1 for x in widths) < 2,
            f"{self.name}, column {name!r}: it holds {self._columns[name][1]}, not numbers or "
            "vectors. Choose the columns with columns=, or the flags --columns.FIELD.",
        )
        if pa.types.is_decimal(column.type):  # a direct cast can be off in the last digit
            column = pc.cast(pc.cast(column, pa.string()), pa.float64())
        elif column.null_count and not pa.types.is_floating(column.type):
            column = pc.cast(column, pa.float64(), safe=False)
        values = np.asarray(column.to_numpy(False)).reshape(present.sum(), -1)
        if present.all():
            return values
        filled = np.full((len(present), values.shape[1]), np.nan)
        filled[present] = values
        return filled


def _plain(column: pa.Array) -> np.ndarray:
    """Returns a clock or an id as NumPy has it."""
    if _is_list(column.type) and len(column.flatten()) == len(column):
        column = column.flatten()
    if pa.types.is_time(column.type) or pa.types.is_decimal(column.type):
        column = pc.cast(column, pa.string())
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        column = column.fill_null("")
    return np.asarray(column.to_numpy(False))
