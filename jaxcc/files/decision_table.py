"""A decision as a table for a spreadsheet: a name and a value on each row."""

import csv
import io
import unicodedata
from collections.abc import Callable
from pathlib import Path

from jaxcc.model import Problem, decision_name
from jaxcc.numerics import X
from jaxcc.text import printable

from . import cells
from .writing import write_whole

Lines = list[tuple[str, float]]
MOST_SHEET_ROWS = 2**20 - 1

_HEADER = "name", "value"
_WIDTHS = {"A": 32, "B": 22}


def _as_csv(rows: Lines) -> bytes:
    text = io.StringIO(newline="")
    csv.writer(text).writerow(_HEADER)
    quoting = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    quoting.writerows((cells.marked_as_text(name), value) for name, value in rows)
    # Without a byte order mark, Excel takes the file for one in the local code page.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _as_xlsx(rows: Lines) -> bytes:
    import openpyxl

    book, file = openpyxl.Workbook(), io.BytesIO()
    sheet = book.active
    sheet.title = "decision"
    sheet.append(_HEADER)
    for place, (name, value) in enumerate(rows, 2):
        # openpyxl would take "=…" for a formula, and write a float with too few digits.
        label, number = sheet.cell(place, 1, name), sheet.cell(place, 2, repr(value))
        label.data_type, label.quotePrefix, number.data_type = "s", True, "n"
    for column, width in _WIDTHS.items():
        sheet.column_dimensions[column].width = width
    book.save(file)
    return file.getvalue()


WRITERS: dict[str, Callable[[Lines], bytes]] = {".csv": _as_csv, ".xlsx": _as_xlsx}


def _as_label(name: str) -> str:
    """The name with its unprintable characters escaped, except for newlines, tabs and spaces."""
    letters = (c if c in "\n\t" or unicodedata.category(c) == "Zs" else printable(c) for c in name)
    return "".join(letters)


def save_table(problem: Problem, x: X, path: str) -> None:
    """Writes x as CSV or xlsx, by the path's suffix. Every value reads back exactly."""
    rows = [(_as_label(decision_name(problem, k)), value) for k, value in enumerate(x.tolist())]
    write_whole(path, WRITERS[Path(path).suffix.lower()](rows))
