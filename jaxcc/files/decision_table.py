"""Decisions as tables for a spreadsheet, in which names stay text and numbers stay exact."""

import csv
import io
import math
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from jaxcc.model import Problem, decision_name
from jaxcc.numerics import X
from jaxcc.outcomes.backtest import Backtest
from jaxcc.solving.price_words import lines_of
from jaxcc.solving.prices import Prices
from jaxcc.text import printable

from . import cells
from .formats import PRICES_SHEET
from .writing import write_whole

Line = Sequence[str | float]
Sheets = dict[str, list[Line]]
"""The lines of each sheet, with its header first, by its title."""
MOST_SHEET_ROWS = 2**20 - 1
MOST_SHEET_COLUMNS = 2**14

_WIDTHS = {"A": 32, "B": 22}


def _as_csv(sheets: Sheets) -> bytes:
    """The first sheet alone."""
    header, *rows = next(iter(sheets.values()))

    def safe(line: Line) -> list:
        return [cells.marked_as_text(cell) if isinstance(cell, str) else cell for cell in line]

    text = io.StringIO(newline="")
    csv.writer(text).writerow(safe(header))
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(map(safe, rows))
    # Without a byte order mark, Excel takes the file for one in the local code page.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _as_xlsx(sheets: Sheets) -> bytes:
    import openpyxl

    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, lines in sheets.items():
        sheet = book.create_sheet(title)
        for row, line in enumerate(lines, 1):
            for column, value in enumerate(line, 1):
                # openpyxl would take "=…" for a formula, and write a float with too few digits.
                is_text = isinstance(value, str)
                cell = sheet.cell(row, column, value if is_text else repr(value))
                cell.data_type, cell.quotePrefix = "s" if is_text else "n", is_text
        for letter, width in _WIDTHS.items():
            sheet.column_dimensions[letter].width = width
    book.save(file)
    return file.getvalue()


WRITERS: dict[str, Callable[[Sheets], bytes]] = {
    ".csv": _as_csv,
    ".xlsx": _as_xlsx,
}


def _as_label(name: str) -> str:
    """The name with its unprintable characters escaped, except for newlines, tabs and spaces."""
    letters = (c if c in "\n\t" or unicodedata.category(c) == "Zs" else printable(c) for c in name)
    return "".join(letters)


def save_table(problem: Problem, x: X, path: str, prices: Prices | None = None) -> None:
    """Writes x as CSV or xlsx, by the path's suffix. Every value reads back exactly.

    A workbook has any shadow `prices` on a second sheet.
    """
    sheets: Sheets = {
        "decision": [("name", "value"), *zip(_labels(problem), x.tolist(), strict=True)]
    }
    if prices:
        known = [own for own in lines_of(problem, prices) if math.isfinite(own.price)]
        lines = [(_as_label(own.subject), own.price) for own in known[:MOST_SHEET_ROWS]]
        sheets[PRICES_SHEET] = [("one more unit of", "changes the cost by"), *lines]
    write_whole(path, WRITERS[Path(path).suffix.lower()](sheets))


def save_backtest(problem: Problem, found: Backtest, path: str) -> None:
    """Writes a line for each sample after the first window. A missing decision has empty cells."""
    count, size = len(problem.chance), len(found.cost)
    failed = [f"failed {index + 1}" for index in range(count)] if count > 1 else ["failed"]
    header = ["sample", *failed, "cost", "margin", *_labels(problem)]
    numbers = np.column_stack([found.cost, found.margin, found.x]).tolist()
    flags = np.column_stack([found.window + 1 + np.arange(size), found.failed]).tolist()
    rows: list[Line] = [
        [*whole, *("" if math.isnan(value) else value for value in others)]
        for whole, others in zip(flags, numbers, strict=True)
    ]
    write_whole(path, WRITERS[Path(path).suffix.lower()]({"decision": [header, *rows]}))


def _labels(problem: Problem) -> list[str]:
    return [_as_label(decision_name(problem, index)) for index in range(len(problem.cost))]
