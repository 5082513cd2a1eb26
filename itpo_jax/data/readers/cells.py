"""Turns a column of text cells into numbers."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from itpo_jax.core.errors import ItpoError, require

NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
# As Python, NumPy and pandas print arrays.
ARRAY = r"^(\[|array\(|tensor\(|\([^,]*,[ )])"
_AROUND_NUMBERS = r"np\.\w+|array|tensor|dtype=[\w.]+|[\[\](),;]"
_GROUPED = r"^[-+]?[1-9]\d{0,2},\d{3}$"  # 1,234 is either a thousand or one
_THOUSANDS = {  # where the separator cannot be a decimal mark
    r"^[-+]?\d{1,3}((,\d{3})+\.\d+|(,\d{3}){2,})$": ",",
    r"^[-+]?\d{1,3}((\.\d{3})+,\d+|(\.\d{3}){2,})$": r"\.",
    "^[-+]?\\d{1,3}([ '\xa0\u202f]\\d{3})+([.,]\\d+)?$": "[ '\xa0\u202f]",
}
_SPELLINGS = {
    ",": ".",
    "\u2212": "-",
    r"^(true|yes|on)$": "1",
    r"^(false|no|off)$": "0",
    r"^(|none|null)$": "nan",
}


def _matching(cells: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(cells, pattern).to_numpy(False))


@dataclasses.dataclass
class Marks:
    """This notes where a file first has a point, a decimal comma, and an ambiguous comma."""

    point: str = ""
    comma: str = ""
    unclear: str = ""

    def require_consistent(self) -> None:
        require(
            not (self.point and (self.comma or self.unclear)),
            f"{self.comma or self.unclear}, but {self.point}. Use one decimal mark throughout, "
            "and no separator for thousands.",
        )
        require(
            not self.unclear or bool(self.comma),
            f"{self.unclear}: its comma may mark thousands or decimals. Save the numbers with "
            "no separator for thousands, and a point for decimals.",
        )


def numbers(cells: pa.Array, where: Callable[[int], str], marks: Marks) -> np.ndarray:
    """Returns [rows, width] floats, with NaN for an empty cell. `where` names a row for errors."""
    if not _matching(cells[:2], ARRAY).any():
        return _scalars(cells, where, marks)[:, None]
    bare = pc.utf8_trim_whitespace(pc.replace_substring_regex(cells, _AROUND_NUMBERS, " "))
    lists = pc.utf8_split_whitespace(bare)
    widths, filled = pc.list_value_length(lists).to_numpy(), ~_matching(bare, "^(nan|None)?$")
    width = int(widths[filled.argmax()])
    if (odd := filled & (widths != width)).any():
        raise ItpoError(
            f"{where(int(odd.argmax()))}, has {widths[odd][0]} numbers, and the rows before it "
            f"have {width}. Mend or remove that line."
        )
    rows, values = np.flatnonzero(filled), np.full((len(cells), width), np.nan)
    flat = _scalars(lists.filter(filled).flatten(), lambda x: where(rows[x // width]), Marks())
    values[rows] = flat.reshape(-1, width)
    return values


def _scalars(cells: pa.Array, where: Callable[[int], str], marks: Marks) -> np.ndarray:
    def first(found: np.ndarray) -> str:
        row = int(found.argmax()) if found.any() else None
        return "" if row is None else f"{where(row)}, has {cells[row].as_py()!r:.60}"

    try:
        values = np.asarray(pc.cast(cells, pa.float64()).to_numpy())
    except pa.ArrowInvalid:
        values = None
        for pattern, separator in _THOUSANDS.items():
            joined = pc.replace_substring_regex(cells, separator, "")
            cells = pc.if_else(_matching(cells, pattern), joined, cells)
    marks.point = marks.point or first(_matching(cells, r"\."))
    if values is not None:
        return values
    clean = pc.utf8_lower(cells)
    unclear = _matching(cells, _GROUPED)
    marks.unclear = marks.unclear or first(unclear)
    marks.comma = marks.comma or first(_matching(cells, ",") & ~unclear)
    for old, new in _SPELLINGS.items():
        clean = pc.replace_substring_regex(clean, old, new)
    bad = first(~_matching(clean, f"{NUMBER}|^nan$"))
    require(not bad, f"{bad}, which is no finite number. Mend or remove that line.")
    return np.asarray(pc.cast(pc.utf8_ltrim(clean, "+"), pa.float64()).to_numpy())
