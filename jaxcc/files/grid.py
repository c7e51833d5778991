"""Finds the header and the data in the rows of a text file or a worksheet."""

import csv
import io
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxcc.model.labels import plain_name

from . import cells
from .headers import (
    HEAD,
    Groups,
    Row,
    check_is_one_table,
    extent,
    find_header,
    first_data_place,
    usual_extent,
)
from .source import Source

_END = 2**20
"""So many characters at the end of a file are examined to guess its delimiter."""
_QUOTED_CELL = re.compile(r'(?<![^\n,;\t|])"(?:[^"]|""){0,1000}"(?![^\n,;\t|])')


@dataclass
class Table:
    """Columns of text or of numbers, before any is chosen.

    Attributes:
        rows: Each data row's number in the file.
        delimiter: What separated the cells, which hints at the decimal mark.
        remarks: What was skipped.
        groups: The columns that share a part of their name.
        index: The columns that the file itself marks as its index.
        origins: For a column that was gathered from a long table, its index there, and the number
            of each cell's row. That is None where the table has no such row.
    """

    header: list[str] | None
    columns: list[list[str] | np.ndarray]
    rows: list[int] | range
    delimiter: str = ""
    remarks: list[str] = field(default_factory=list)
    groups: Groups = field(default_factory=dict)
    index: list[int] = field(default_factory=list)
    origins: dict[int, tuple[int, list[int | None]]] = field(default_factory=dict)

    def plain_name(self, k: int) -> str:
        """The header of column k in plain spelling, or "" if there is no header."""
        return plain_name(self.header[k]) if self.header else ""


def read_text(source: Source, width: int | None) -> Table:
    """Reads a delimited text file. `width` is the number of columns expected, if that is known."""
    text = source.text()
    # Excel's convention lets a first line such as "sep=;" declare the delimiter.
    if declared := re.match(r'"?sep=(.)"?.*\n', text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = _delimiter(source, text, width)
    options: dict[str, Any] = {"skipinitialspace": delimiter != "\t", "strict": True}
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, **options)
    try:
        rows = [(reader.line_num, [cells.clean(cell) for cell in row]) for row in reader]
    except csv.Error as error:
        raise source.error(f"row {reader.line_num}: the quotes do not pair up ({error}).") from None
    # In a single column, a pair of quotes is an empty cell and not an empty row.
    quoted = {number for number, row in rows if row == [""]} if '\n""\n' in f"\n{text}\n" else set()
    table = arrange(source, rows, quoted)
    table.delimiter = delimiter
    return table


def _delimiter(source: Source, text: str, width: int | None) -> str:
    """Guesses the delimiter: a tab, semicolon or bar if most lines have it, else a comma or space.

    It looks at the last lines that have numbers, since the first lines may be titles.
    """
    # The end starts at a whole line. Quoted cells are masked, since they may hold delimiters and
    # line breaks.
    end = text if len(text) <= _END else text[text.rfind("\n", 0, len(text) - _END) + 1 :]
    filled = filter(str.strip, _QUOTED_CELL.sub(_masked, end).split("\n"))
    lines = [re.sub(r'"[^"]*"', _masked, line).strip(" ") for line in filled]
    numeric = r"\d|inf" + f"|(?i:{'|'.join(cells.TRUTHS)})" * source.truths
    lines = [line for line in lines if re.search(numeric, line)][-HEAD:]

    def most_have(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in lines) > len(lines)

    first = cells.clean(text[: 2**16].lstrip().partition("\n")[0])
    # Under a header that commas split as they do the rows, a bar belongs to a name, as in BZN|FR.
    commas = first.count(",")
    by_commas = commas and "|" not in first and {line.count(",") for line in lines} == {commas}
    for candidate in "\t;" if by_commas else "\t;|":
        if most_have(re.escape(candidate)):
            return candidate
    single = (
        width == 1
        or (len(source.columns or ()) == 1 and not source.pivot)
        or (not width and cells.is_word(first))
    )
    # Where commas are decimal marks, splitting at semicolons keeps each line as one cell.
    if source.decimal == "," or (single and _is_one_column(text)):
        return ";"
    if not most_have(",") and most_have(r"\d[)-]? +[-+.(\d]") and width != 1:
        return " "
    return ","


def _masked(quoted: re.Match) -> str:
    """One character for a quoted cell, which is a digit if the cell is a number."""
    return "0" if cells.is_number(quoted[0].strip('" ')) else "x"


def _is_one_column(text: str) -> bool:
    """Whether every comma is a decimal mark: all lines are numbers, under at most one name."""
    lines = [cells.clean(line) for line in text[: 2**16].split("\n") if line.strip()][:HEAD]
    numeric = [cells.to_number(line, ",") is not None for line in lines]
    first = numeric.index(True) if any(numeric) else 0
    under_several_names = first and "," in lines[first - 1]
    return 2 * sum(numeric[first:]) > len(numeric[first:]) and not under_several_names


def arrange(source: Source, rows: list[Row], kept: set[int] | None = None) -> Table:
    """Splits rows into a title, a header and data.

    Empty rows are dropped, except those whose numbers are in `kept`.
    """
    filled = [(number, row) for number, row in rows if any(row) or number in (kept or ())]
    if not filled:
        raise source.error("is empty; expected rows of numbers.")
    if source.truths:
        filled = [(number, list(map(cells.truth_as_number, row))) for number, row in filled]
    found = find_header(source, filled)
    start = found.last + 1 if found else first_data_place(filled)
    title, body = filled[: found.first if found else start], filled[start:]
    if not body:
        raise source.error("has no rows of numbers.")
    check_is_one_table(source, body, filled[found.first] if found else None)
    header = found.names if found else None
    width = max(extent(header or []), usual_extent(body))
    # R leaves out the name of its column of row names.
    if header and extent(header) == width - 1 and len(header) < width:
        header = ["", *header]
    for number, row in body:
        if len(row) > width and extent(row) > width:
            raise source.error(
                f"row {number}, column {extent(row)}: found {row[extent(row) - 1]!r} past the "
                f"{width} columns of the other rows."
            )
    columns = [[row[k] if k < len(row) else "" for _, row in body] for k in range(width)]
    header = None if header is None else (header + [""] * width)[:width]
    table = Table(header, list(columns), [number for number, _ in body])
    if found and found.first < found.last:
        table.groups = found.groups
        table.remarks.append(
            f"took rows {filled[found.first][0]} to {filled[found.last][0]} as the header"
        )
    if title:
        table.remarks.append(f"took what is above row {filled[len(title)][0]} as a title")
    if blank := body[-1][0] - body[0][0] + 1 - len(body):
        table.remarks.append(f"passed {blank} empty row{'s' * (blank > 1)}")
    return table
