"""Reads a sheet as a table: its rows of numbers, under the row that names the columns asked for."""

import functools
import itertools
import operator
import re
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.core.memory import require_room
from itpo_jax.data import times
from itpo_jax.data.readers import cells
from itpo_jax.data.readers.sheets import Row, Sheet
from itpo_jax.data.readers.table import Contents

_HEAD = 200  # rows among which the names must be
_BLOCK = 1 << 18  # cells converted at a time
_VALUE = re.compile(
    rf"[-+\u2212(]?[.,]?\d|{cells.ARRAY}|(true|false|yes|no|on|off)$", re.IGNORECASE
)
_PICTURE = re.compile(r".*\.(png|jpe?g|bmp|tiff?|exr|npy|mp4|avi)|\{.*", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?totals?|sum|mean|average", re.IGNORECASE)


def _names(row: list[str]) -> list[str]:
    """Returns a row's cells as names, less the comment mark that `numpy.savetxt` writes."""
    names = [cell.strip('\ufeff \t\xa0"') for cell in row]
    return [names[0].removeprefix("#").strip(), *names[1:]]


def _words(row: list[str]) -> int:
    return sum(bool(cell) and not _VALUE.match(cell) for cell in _names(row))


class SheetTable:
    def __init__(self, sheet: Sheet, names: list[str], below: Sequence[Row]) -> None:
        self.name, self.names, self._sheet = sheet.name, names, sheet
        self._start = below[0][0] if below else 1 << 62
        self._places = {name: place for place, name in enumerate(names)}
        self._sample = max((row for _, row in reversed(below[:8])), key=len, default=[])

    def _example(self, name: str) -> str:
        return "".join(self._sample[self._places[name] :][:1]).strip()

    def holds_numbers(self, name: str) -> bool:
        return not _PICTURE.fullmatch(self._example(name))

    def holds_dates(self, name: str) -> bool:
        return times.holds_dates(np.array([self._example(name)]))

    def _steps(self, numbers: Sequence[str], cut_before: list[int]) -> Iterator[Row]:
        """Yields the rows that are steps, and notes the lines that stand for missing ones."""
        width = max((place + 1 for place, name in enumerate(self.names) if name), default=0)
        places, begun, row = [self._places[name] for name in numbers], False, [""]
        first, header = places[0], self.names[places[0]]
        for line, row in self._sheet.rows():
            if line < self._start:
                continue
            usual = begun and len(row) == len(self.names) and row[0][:1] != "#"
            if usual and row[first].strip() not in ("", header):
                yield line, row
                continue
            read = [row[place].strip() for place in places if place < len(row)]
            if not "".join(row).strip(" \t\x1a\0") or _is_comment(row, width):
                continue
            if not begun and not any(map(_VALUE.match, read)):
                continue  # units, or more about the columns
            require(
                len(row) >= width and not "".join(row[len(self.names) :]).strip(),
                f"{self.name}, line {line}: it has {len(row)} values, and the header has {width}. "
                "Mend or remove that line.",
            )
            if not any(read) or _names(row)[first] == header:  # no reading, or a new recording
                cut_before.append(line)
                continue
            begun = True
            yield line, row
        require(
            not _SUMMARY.fullmatch("".join(row[:1]).strip(": ")),
            f"{self.name}: its last line is a {''.join(row[:1])!r}, and no step. Remove it.",
        )

    def read(self, numbers: Sequence[str], others: Collection[str]) -> Contents | None:
        names, cut_before, marks = [*numbers, *others], list[int](), cells.Marks()
        steps = self._steps(numbers, cut_before)
        pick = operator.itemgetter(*(self._places[name] for name in names), self._places[names[0]])
        pieces: dict[str, list[np.ndarray]] = {name: [] for name in names}
        lines, count = list[np.ndarray](), 0

        def place(lines: np.ndarray, row: int, name: str) -> str:
            return f"{self.name}, line {lines[row]}, column {name!r}"

        while block := list(itertools.islice(steps, max(_BLOCK // len(self.names), 256))):
            lines.append(np.array([line for line, _ in block]))
            require_room(8 * (count := count + len(block) * len(names)))
            texts = zip(*(pick(row) for _, row in block), strict=True)
            for name, text in zip(names, texts, strict=False):
                column = pc.utf8_trim_whitespace(pa.array(text, pa.string()))
                where = functools.partial(place, lines[-1], name=name)
                pieces[name].append(
                    column.to_numpy(False)
                    if name in others
                    else cells.numbers(column, where, marks)
                )
                require(
                    pieces[name][0].shape[1:] == pieces[name][-1].shape[1:],
                    f"{where(0)}, has more or fewer numbers than the rows before it.",
                )
        marks.require_consistent()
        if not lines:
            return None
        every, cuts = np.concatenate(lines), None
        if cut_before:
            cuts = np.isin(np.arange(len(every)), np.searchsorted(every, cut_before) - 1)
        arrays = {name: np.concatenate(pieces.pop(name)) for name in names}
        return Contents(arrays, functools.partial(place, every), cuts)


def _is_comment(row: list[str], width: int) -> bool:
    return row[0].startswith("#") and (len(row) != width or row[0][1:2] in " #")


def table_in(sheet: Sheet, require_names: Callable[[list[str]], object]) -> SheetTable:
    """Returns the table under the first row whose cells pass for the columns that are needed.

    With no such row, the columns are called column0, column1 and so on.
    """
    head = [x for x in itertools.islice(sheet.rows(), _HEAD) if "".join(x[1]).strip()]
    require(bool(head), f"{sheet.name} is empty.")
    width, errors = len(head[len(head) // 2][1]), []
    numbered = [str(place) for place in range(width)]  # as pandas calls them
    for index, (_, row) in enumerate(head):
        names = _names(row)[row[0].strip() == "#" and len(row) > width :]
        if (words := _words(row)) or names in (numbered, ["", *numbered[:-1]]):
            try:
                require_names(names)
                return SheetTable(sheet, names, head[index + 1 :])
            except ItpoError as error:
                errors.append((-words, index, error))
    try:
        require_names(names := [f"column{place}" for place in range(width)])
    except ItpoError as error:
        if errors:
            raise min(errors)[2] from None
        raise ItpoError(
            f"{sheet.name} has no header, so its columns are called {', '.join(names[:20])}. Say "
            "which is which, as in --columns.observations=column2 --columns.actions=column1 "
            "--columns.step=column0 (columns= in Python)."
        ) from error
    return SheetTable(sheet, names, head[head[0][1] == numbered :])
