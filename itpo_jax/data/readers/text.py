"""CSV and its kin, as people, loggers and spreadsheets save them."""

import codecs
import collections
import csv
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from itpo_jax.core.errors import ItpoError, require

SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat")
_HEAD = 1 << 18  # bytes from which the dialect is told
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_GROUPED = r"^[-+]?[1-9]\d{0,2},\d{3}$"  # 1,234 is either a thousand or one


def _decoded(path: Path) -> tuple[str, str]:
    """The file's encoding, and its first lines."""
    with path.open("rb") as file:
        head = file.read(_HEAD)
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), "utf-8")
    if encoding == "utf-8" and head.count(0) > len(head) // 4:  # UTF-16 with no mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(head)
    except UnicodeDecodeError:
        # Numbers are the same in every code page, so only a column's name can come out oddly.
        encoding, text = "latin-1", head.decode("latin-1")
    return encoding, text.removeprefix("\ufeff")


def recognises(path: Path) -> bool:
    text = _decoded(path)[1]
    plain = not re.search(r"[\0-\x08]", text)
    return plain and (path.suffix.lower() in SUFFIXES or bool(re.search(r"[,;\t].*[\r\n]", text)))


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter), [])
    except csv.Error:
        return []


def _is_number(cell: str) -> bool:
    return bool(re.match(_NUMBER, cell.strip().replace(",", ".").replace("\u2212", "-")))


class Table:
    def __init__(self, path: Path) -> None:
        self.path, self.names = path, list[str]()
        self._encoding, text = _decoded(path)
        lines = re.split(r"\r\n|\r|\n", text)[:200]
        self._row_bytes = len("\n".join(lines[1:]).encode(self._encoding)) / len(lines)

        def fit(delimiter: str) -> tuple[int, int]:
            """How many numbers it sets apart in the lines of the usual width, and that width."""
            rows = [_cells(line, delimiter) for line in lines if re.search(r"\d", line)]
            width = collections.Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
            headed = sum(len(_cells(line, delimiter)) == width for line in lines[:20]) > 1
            numbers = sum(_is_number(x) for row in rows if len(row) == width for x in row)
            return numbers * headed * (width > 1), width

        # Decimal commas split into more numbers than there are, so a comma comes last.
        fits = {each: fit(each) for each in ";\t|, "}
        self._delimiter = next((each for each in fits if fits[each][0]), ",")
        rows = [_cells(line, self._delimiter) for line in lines]
        # The header is the fullest line of words above the first line of numbers.
        data = next((i for i, x in enumerate(rows) if sum(map(_is_number, x)) > 2), len(rows))
        above = [sum(bool(x.strip()) and not _is_number(x) for x in row) for row in rows[:data]]
        require(
            data < len(rows) and max(above, default=0) > 1,
            f"{path} has no header that is followed by rows of numbers. Give it a line of column "
            "names, then one line for each step, with commas, semicolons or tabs between values.",
        )
        header = max(range(data), key=lambda i: (above[i], -i))
        self._skip = header + 1
        self.names = [x.strip() for x in rows[header]]
        self.names[0] = self.names[0].lstrip("# ")  # as numpy.savetxt writes it
        self._width = max(len(self.names), _filled(rows[data], self.names))

    def values(self, names: Collection[str]) -> int:
        """About how many numbers these columns hold."""
        return int(self.path.stat().st_size / self._row_bytes) * len(names)

    def blocks(self, names: Sequence[str], texts: Collection[str]) -> Iterator[list[np.ndarray]]:
        """`texts` need not be numbers."""
        places = [str(self.names.index(name)) for name in names]
        passed: list[int] = []  # lines with nothing in them but blanks or a comment
        wrong: list[str] = []

        def on_other_width(row: pyarrow.csv.InvalidRow) -> str:
            if not row.text.strip(f"{self._delimiter} \t\x1a") or row.text.lstrip().startswith("#"):
                passed.append(row.number)
                return "skip"
            wrong.append(
                f"{self.path}, line {row.number}: it has {row.actual_columns} values, and the "
                f"header has {row.expected_columns}. Mend or remove that line."
            )
            return "error"

        line, commas = self._skip + 1, _Separators()
        try:
            for batch in pyarrow.csv.open_csv(
                self.path,
                pyarrow.csv.ReadOptions(
                    use_threads=False,
                    skip_rows=self._skip,
                    column_names=[str(i) for i in range(self._width)],
                    encoding=self._encoding,
                    block_size=1 << 22,
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self._delimiter,
                    ignore_empty_lines=False,
                    invalid_row_handler=on_other_width,
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=places, column_types=dict.fromkeys(places, pa.string())
                ),
            ):
                lines = np.setdiff1d(np.arange(line, line + len(batch) + len(passed)), passed)
                lines = lines[: len(batch)]
                line = lines[-1] + 1 if len(lines) else line
                cells = [pc.utf8_trim_whitespace(column) for column in batch.columns]
                filled = np.any([pc.not_equal(x, "").to_numpy(False) for x in cells], 0)
                if not filled.all():
                    cells, lines = [x.filter(filled) for x in cells], lines[filled]
                yield [
                    np.asarray(x.to_numpy(False))
                    if name in texts
                    else self._numbers(x, name, lines, commas)
                    for name, x in zip(names, cells, strict=True)
                ]
        except (pa.ArrowInvalid, UnicodeError) as error:
            cause = f"{self.path} cannot be read as a table ({error}). Save it again as UTF-8 CSV."
            raise ItpoError(wrong[0] if wrong else cause) from error
        require(
            not commas.unclear or bool(commas.comma),
            f"{commas.unclear}: its comma may mark thousands or decimals. Save the numbers with "
            "no separator for thousands, and a point for decimals.",
        )

    def _numbers(
        self, cells: pa.Array, name: str, lines: np.ndarray, seen: "_Separators"
    ) -> np.ndarray:
        def first(bad: np.ndarray) -> str:
            row = int(bad.argmax())
            return f"{self.path}, line {lines[row]}, column {name!r}, has {cells[row].as_py()!r}"

        def matching(pattern: str) -> np.ndarray:
            return np.asarray(pc.match_substring_regex(cells, pattern).to_numpy(False))

        if not seen.point and (points := matching(r"\.")).any():
            seen.point = first(points)
        try:
            values = pc.cast(cells, pa.float64())
        except pa.ArrowInvalid:
            commas, unclear = matching(","), matching(_GROUPED)
            seen.unclear = seen.unclear or (first(unclear) if unclear.any() else "")
            seen.comma = seen.comma or (first(x) if (x := commas & ~unclear).any() else "")
            clean = pc.utf8_lower(cells)
            for old, new in {
                ",": ".",
                "\u2212": "-",
                r"^(true|yes)$": "1",
                r"^(false|no)$": "0",
            }.items():
                clean = pc.replace_substring_regex(clean, old, new)
            if (bad := ~pc.match_substring_regex(clean, _NUMBER).to_numpy(False)).any():
                message = f"{first(bad)}, which is no finite number. Mend or remove that line."
                raise ItpoError(message) from None
            values = pc.cast(pc.utf8_ltrim(clean, "+"), pa.float64())
        require(
            not (seen.point and (seen.comma or seen.unclear)),
            f"{seen.comma or seen.unclear}, but {seen.point}. Use one decimal mark throughout, "
            "and no separator for thousands.",
        )
        with np.errstate(over="ignore"):
            numbers = np.asarray(values.to_numpy(), np.float32)
        if (bad := ~np.isfinite(numbers)).any():
            raise ItpoError(f"{first(bad)}, which is no finite number. Mend or remove that line.")
        return numbers[:, None]


class _Separators:
    """Where a file first has a point, a decimal comma, and a comma that could be either kind."""

    point = comma = unclear = ""


def _filled(row: Sequence[str], names: Sequence[str]) -> int:
    """A row's width, if all that it has beyond the header is empty, as after a last delimiter."""
    return 0 if "".join(row[len(names) :]).strip() else len(row)
