"""Parquet, LeRobot's included. A column may hold a list of numbers in each row."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from itpo_jax.core.errors import ItpoError, require


def recognises(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


class Table:
    def __init__(self, path: Path) -> None:
        self.path = path
        with pq.ParquetFile(path) as file:
            self.names: list[str] = file.schema_arrow.names
            self._metadata = file.metadata

    def values(self, names: Collection[str]) -> int:
        """How many numbers these columns hold."""
        groups = map(self._metadata.row_group, range(self._metadata.num_row_groups))
        chunks = (group.column(i) for group in groups for i in range(group.num_columns))
        return sum(
            chunk.num_values
            for chunk in chunks
            if any(f"{chunk.path_in_schema}.".startswith(f"{name}.") for name in names)
        )

    def blocks(self, names: Sequence[str], texts: Collection[str]) -> Iterator[list[np.ndarray]]:
        """`texts` need not be numbers."""
        start = 0
        with pq.ParquetFile(self.path) as file:
            for batch in file.iter_batches(columns=list(names)):
                yield [self._array(batch[name], name, start, name in texts) for name in names]
                start += len(batch)

    def _array(self, column: pa.Array, name: str, start: int, text: bool) -> np.ndarray:
        rows = len(column)

        def refuse(bad: np.ndarray, what: str) -> None:
            require(
                not bad.any(),
                f"{self.path}, row {start + bad.argmax()} (from 0), column {name!r}: {what}. "
                "Mend or remove that row.",
            )

        refuse(column.is_null().to_numpy(False), "the value is missing")
        if hasattr(column.type, "value_field"):
            lengths = pc.list_value_length(column).to_numpy()
            refuse(lengths != lengths[0], "the list has another length than those before")
            column = column.flatten()
        values = np.asarray(column.to_numpy(False))
        if text:
            return values
        if values.dtype.kind not in "biuf":
            raise ItpoError(
                f"{self.path}, column {name!r}: it holds {column.type}, not numbers or lists of "
                "them. Choose the columns with columns=, or the flags --columns.FIELD."
            )
        with np.errstate(over="ignore"):
            values = values.reshape(rows, -1).astype(np.float32)
        refuse(~np.isfinite(values).all(1), "a value is missing, infinite or beyond float32")
        return values
