"""Writes tables in text formats. Whatever a cell holds, it stays text."""

import csv
import dataclasses
import io
import re
from collections.abc import Callable, Sequence

Value = str | int | float | None
_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # at a row's start, this and the star would be read as options of the line break
    "*": "{*}",
    "±": r"$\pm$",
}


class Bold(str):
    """This text stands out, in the formats that can show it."""

    __slots__ = ()


@dataclasses.dataclass(frozen=True)
class Table:
    title: str
    note: str
    header: Sequence[str]
    rows: Sequence[Sequence[Value]]

    def cells(self) -> list[list[str]]:
        return [[_shown(value) for value in row] for row in self.rows]

    def is_numeric(self, column: int) -> bool:
        return not any(isinstance(row[column], str) for row in self.rows)


def _shown(value: Value) -> str:
    if isinstance(value, float):
        return f"{round(value, 2) + 0.0:.2f}"  # the sum turns -0.0 into 0.0
    text = "" if value is None else " ".join(str(value).split())
    return Bold(text) if isinstance(value, Bold) else text


def _marked(text: str, escape: Callable[[str], str], before: str, after: str) -> str:
    return f"{before}{escape(text)}{after}" if isinstance(text, Bold) else escape(text)


def _markdown_text(text: str) -> str:
    marks = r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])"  # an underscore inside a word is safe
    return re.sub(marks, r"\\\g<0>", text)


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = ([_marked(text, _markdown_text, "**", "**") for text in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def as_markdown(table: Table) -> str:
    return f"## {table.title}\n\n{table.note}\n\n{markdown(table.header, table.cells())}\n"


def as_csv(table: Table) -> str:
    def guarded(value: Value) -> Value:
        """Escapes text that starts like a formula, which a spreadsheet would run."""
        return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+@-]", value) else value

    text = io.StringIO()
    csv.writer(text).writerows(map(guarded, row) for row in [table.header, *table.rows])
    return text.getvalue()


def as_latex(table: Table) -> str:
    def escaped(text: str) -> str:
        return "".join(_LATEX.get(char, char) for char in text)

    def line(cells: Sequence[str]) -> str:
        return " & ".join(_marked(text, escaped, r"\textbf{", "}") for text in cells) + r" \\"

    columns = "".join("r" if table.is_numeric(i) else "l" for i in range(len(table.header)))
    lines = [
        r"% Needs \usepackage{booktabs,longtable}",
        rf"\begin{{longtable}}{{{columns}}}",
        rf"\caption{{{escaped(table.title)}. {escaped(table.note)}}} \\",
        rf"\toprule {line(table.header)} \midrule \endhead",
        *map(line, table.cells()),
        r"\bottomrule",
        r"\end{longtable}",
    ]
    return "\n".join(lines) + "\n"
