"""Finds the header and the data in the rows of a text file or a worksheet."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxcc.model.labels import plain_name

from . import cells
from .source import Source

Row = tuple[int, list[str]]
"""A row's number in its file, from 1, and its cells."""

_HEAD = 60
"""How many rows are examined to guess the delimiter or to find the header."""
_QUOTED_CELL = re.compile(r'(?<![^\n,;\t|])"(?:[^"]|""){0,1000}"(?![^\n,;\t|])')


@dataclass
class Table:
    """Columns of text or of numbers, before any is chosen.

    Attributes:
        rows: Each data row's number in the file.
        delimiter: What separated the cells, which hints at the decimal mark.
        remarks: What was skipped.
    """

    header: list[str] | None
    columns: list[list[str] | np.ndarray]
    rows: list[int] | range
    delimiter: str = ""
    remarks: list[str] = field(default_factory=list)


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
    # Quoted cells are masked first, since they may hold delimiters and line breaks.
    unquoted = _QUOTED_CELL.sub("x", text[-(2**20) :])
    filled = filter(str.strip, unquoted.split("\n"))
    lines = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in filled]
    numeric = r"\d|inf" + f"|(?i:{'|'.join(cells.TRUTHS)})" * source.truths
    lines = [line for line in lines if re.search(numeric, line)][-_HEAD:]

    def most_have(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in lines) > len(lines)

    for candidate in "\t;|":
        if most_have(re.escape(candidate)):
            return candidate
    first = cells.clean(text[: 2**16].lstrip().partition("\n")[0])
    single = width == 1 or len(source.columns or ()) == 1 or (not width and cells.is_word(first))
    # Where commas are decimal marks, splitting at semicolons keeps each line as one cell.
    if source.decimal == "," or (single and _is_one_column(text)):
        return ";"
    if not most_have(",") and most_have(r"\d[)-]? +[-+.(\d]") and width != 1:
        return " "
    return ","


def _is_one_column(text: str) -> bool:
    """Whether every comma is a decimal mark: all lines are numbers, under at most one name."""
    lines = [cells.clean(line) for line in text[: 2**16].split("\n") if line.strip()][:_HEAD]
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
    place = _header_place(source, filled)
    start = _first_data_place(filled) if place is None else place + 1
    title, body = filled[: start if place is None else place], filled[start:]
    if not body:
        raise source.error("has no rows of numbers.")
    header = None if place is None else [name.lstrip("# ") or name for name in filled[place][1]]
    width = max(_extent(header or []), _usual_extent(body))
    # R leaves out the name of its column of row names.
    if header and _extent(header) == width - 1 and len(header) < width:
        header = ["", *header]
    for number, row in body:
        if len(row) > width and _extent(row) > width:
            raise source.error(
                f"row {number}, column {_extent(row)}: found {row[_extent(row) - 1]!r} past the "
                f"{width} columns of the other rows."
            )
    columns = [[row[k] if k < len(row) else "" for _, row in body] for k in range(width)]
    header = None if header is None else (header + [""] * width)[:width]
    table = Table(header, list(columns), [number for number, _ in body])
    if title:
        table.remarks.append(f"took what is above row {filled[len(title)][0]} as a title")
    if blank := body[-1][0] - body[0][0] + 1 - len(body):
        table.remarks.append(f"passed {blank} empty row{'s' * (blank > 1)}")
    return table


def _extent(row: list[str]) -> int:
    """The length of a row without its trailing empty cells."""
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell), 0)


def _usual_extent(rows: list[Row]) -> int:
    """The most common `_extent` among the last rows, which is taken as the table's width."""
    counts = Counter(_extent(row) for _, row in rows[-10 * _HEAD :])
    return max(counts, key=lambda extent: (counts[extent], extent))


def _first_data_place(rows: list[Row]) -> int:
    """The index of the first row that is no title. A title has only words, and is a short row."""
    width = _usual_extent(rows)
    for place, (_, row) in enumerate(rows):
        words = [cell for cell in row if cell]
        if not (words and all(map(cells.is_word, words)) and _extent(row) < width):
            return place
    return len(rows)


def _header_place(source: Source, rows: list[Row]) -> int | None:
    """The index in `rows` of the header, or None if there is none."""
    if source.header is False:
        return None
    head, width = rows[:_HEAD], _usual_extent(rows)
    if source.columns:
        wanted = {plain_name(name) for name in source.columns}
        for place, (_, row) in enumerate(head):
            if wanted <= {plain_name(name.lstrip("#")) for name in row}:
                return place
    if source.header:
        return _first_data_place(rows)
    # The data may stand to the right of empty columns.
    indent = min(next((k for k, cell in enumerate(row) if cell), 0) for _, row in rows[-_HEAD:])
    found = None
    for place, (number, row) in enumerate(head):
        if _is_header(row[indent:], width - indent):
            if found is not None and not _is_title(head[found], number):
                break
            found = place
        elif _extent(row) >= width or not cells.is_word(next(filter(None, row), "")):
            break
    return found


def _is_header(row: list[str], width: int) -> bool:
    """Whether a row names every column, but for an index column, which may go without."""
    names = [cell for cell in row if cell]
    if not names or len(names) < width - 1 or (_extent(row) < width and len(row) != width - 1):
        return False
    # A data frame's default names are 0, 1, 2, …
    counted = not row[0] and names == [str(k) for k in range(len(names))]
    counted = counted or cells.is_numbering(names)
    return counted or (all(map(cells.is_word, names)) and (len(row) > 1 or width == 1))


def _is_title(candidate: Row, following: int) -> bool:
    """Whether a row that looks like a header is a title, given another such row at `following`.

    It is a title if it is prose, starts with "#", or is not directly above row number `following`.
    """
    number, row = candidate
    is_prose = len(row[0].split()) > (1 if _extent(row) == 1 else 2)
    return following > number + 1 or row[0].startswith("#") or is_prose
