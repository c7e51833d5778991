"""Turns a table's columns into numbers, or says which cell is none."""

import contextlib
import re

import numpy as np

from . import cells
from .columns import cell_error
from .grid import Table
from .source import Source

_SIMPLE = {".": re.compile(r"[-+0-9.eE\n]*"), ",": re.compile(r"[-+0-9,eE\n]*")}
"""For each decimal mark, the characters of a column that NumPy can convert in one call."""


def unusable(values: np.ndarray, field: str) -> np.ndarray:
    """The mask of the values that `field` cannot have. Only bounds and `b_ub` may be infinite."""
    return np.isnan(values) if field in ("lower", "upper", "b_ub") else ~np.isfinite(values)


def decimal_mark(source: Source, table: Table, chosen: list[int]) -> str:
    """The decimal mark, from the first cell that is a number under only one of the two marks.

    A cell such as 1,234 is a number under both. If all are like that, the mark is the one that is
    usual with the table's delimiter, provided that the first such cell has it. Otherwise it raises.
    """
    doubtful = None
    for k in chosen:
        for row, cell in enumerate(table.columns[k] if isinstance(table.columns[k], list) else ()):
            if ("," in cell or "." in cell) and not isinstance(cell, cells.Number):
                readings = [mark for mark in ".," if cells.to_number(cell, mark) is not None]
                if len(readings) == 1:
                    return readings[0]
                doubtful = doubtful or (readings and (row, k, cell))
    if not doubtful:
        return "."
    row, k, cell = doubtful
    usual = "," if table.delimiter == ";" else "."
    if usual in cell:
        return usual
    doubt = f"{cell!r} may be a fraction or be in thousands. Give the decimal mark, "
    raise cell_error(source, table, row, k, doubt + source.example('decimal = "."'))


def numbers(source: Source, table: Table, k: int, mark: str, field: str) -> np.ndarray:
    """Column k as floats. It raises at the first cell that is no usable number.

    If the source drops the rows with a missing value, such a cell becomes NaN.
    """
    column = table.columns[k]
    if source.truths and isinstance(column, list):
        column = list(map(cells.truth_as_number, column))
    values = column.astype(float) if isinstance(column, np.ndarray) else _parse(column, mark)
    values[values == source.missing_code] = np.nan
    bad = np.flatnonzero(unusable(values, field)).tolist()
    bad = [row for row in bad if not _is_dropped(source, str(column[row]), mark)]
    if isinstance(column, list):
        _check_one_unit(source, table, k, values)
    if bad:
        cell = str(column[bad[0]])
        found = f"found {cell!r}" if cell else "the cell is empty"
        hint = _hint(source, table, bad[0], cell)
        if field == "samples" and hint == "." and cells.is_missing(cell):
            hint = ". To leave out such rows, say so, " + source.example('missing = "drop"')
        elif cells.is_number(cell) and np.isnan(values[bad[0]]):
            hint = f" with the decimal mark {mark!r}, like the others."
        raise cell_error(source, table, bad[0], k, f"{found}; expected a finite number{hint}")
    return values


def _is_dropped(source: Source, cell: str, mark: str) -> bool:
    coded = source.missing_code is not None and cells.to_number(cell, mark) == source.missing_code
    return coded or bool(source.missing and cells.is_missing(cell))


def _check_one_unit(source: Source, table: Table, k: int, values: np.ndarray) -> None:
    """Raises if a column of text has two currencies, or per cent beside other numbers than zero."""
    column, first = table.columns[k], dict[str, int]()
    for row in np.flatnonzero(np.nan_to_num(values)) if cells.SIGNS.search("".join(column)) else ():
        if not isinstance(column[row], cells.Number):
            first.setdefault(cells.unit_of(column[row]), int(row))
    if "%" not in first:
        first.pop("", None)
    if len(first) > 1:
        one, other, *_ = first.values()
        cause = f"found {column[other]!r} below {column[one]!r}; expected one unit in a column."
        raise cell_error(source, table, other, k, cause)


def _hint(source: Source, table: Table, row: int, cell: str) -> str:
    """The end of the sentence about a cell that is no number, and any likely cause."""
    if row == 0 and not table.header and cells.is_word(cell):
        return f". If this row is a header, say so, {source.example('header = true')}"
    filled = [text for column in table.columns if (text := str(column[row]))]
    if row == len(table.rows) - 1 and len(filled) == 1 and cells.is_word(filled[0]):
        return ". If this last row is a footnote, remove it."
    return "."


def _parse(column: list[str], mark: str) -> np.ndarray:
    """The cells' values, and NaN for those that have none."""
    joined = "\n".join(column)
    if _SIMPLE[mark].fullmatch(joined) and joined.count("\n") == len(column) - 1:
        with contextlib.suppress(ValueError):
            return np.array(joined.replace(",", ".").split("\n"), float)
    return np.array([cells.to_number(cell, mark) for cell in column], float)
