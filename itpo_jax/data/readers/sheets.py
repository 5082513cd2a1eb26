"""Reads text files and workbooks as rows of cells. Libraries work out how they are written."""

import csv
import dataclasses
import functools
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import charset_normalizer
import clevercsv
import python_calamine

from itpo_jax.core.errors import ItpoError, damage
from itpo_jax.core.memory import require_room

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")
# A table is nearly all digits, so its few letters cannot tell other code pages from the Western
# one. Numbers are the same in all of them.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_SAMPLE = 1 << 15  # characters from which the delimiter is told
Row = tuple[int, list[str]]  # a line's number, and its cells


@dataclasses.dataclass(frozen=True)
class Sheet:
    name: str  # for errors
    rows: Callable[[], Iterator[Row]]


def _lines(path: Path, encoding: str, delimiter: str) -> Iterator[Row]:
    with path.open(newline="", encoding=encoding) as file:
        reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True, strict=False)
        try:
            for row in reader:
                yield reader.line_num, row
        except (csv.Error, UnicodeError) as error:
            raise ItpoError(
                f"{path}, line {reader.line_num}, cannot be read as a table ({error}). Look for a "
                "quotation mark that is not closed, and save the file as UTF-8."
            ) from error


def text(path: Path) -> list[Sheet]:
    """Returns the file's one sheet, or none if it is not text."""
    require_room(path.stat().st_size, peak=4)
    match = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS, threshold=1.0).best()
    sample = str(match or "")[:_SAMPLE].replace("\0", "")
    dialect = clevercsv.Detector().detect(sample, delimiters=list(",;\t| "))
    delimiter = (dialect and dialect.delimiter) or ","
    return (
        [Sheet(str(path), functools.partial(_lines, path, match.encoding, delimiter))]
        if match
        else []
    )


def workbook(path: Path) -> list[Sheet]:
    with damage(path):
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                require_room(sum(entry.file_size for entry in archive.infolist()), peak=6)
        with python_calamine.CalamineWorkbook.from_path(path) as book:
            grids = {
                name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
                for name in book.sheet_names
            }

    def rows(grid: Sequence[Sequence[object]]) -> Iterator[Row]:
        return ((number, list(map(str, row))) for number, row in enumerate(grid, 1))

    return [
        Sheet(f"{path}, sheet {name!r}", functools.partial(rows, grid))
        for name, grid in grids.items()
        if grid
    ]
