"""Reads an array from any supported file: chooses the columns and turns cells into numbers."""

import contextlib
import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from jaxcc.model import as_floats
from jaxcc.model.labels import Names, labelled
from jaxcc.numerics import issparse

from . import cells, columns, formats
from .columns import cell_error, check_saved, listing
from .grid import Table, read_text
from .source import Source

_TOTALS = re.compile(r"(grand |sub)?total|sum(me)?\b|mean\b|average", re.IGNORECASE)
_SIMPLE = {".": re.compile(r"[-+0-9.eE\n]*"), ",": re.compile(r"[-+0-9,eE\n]*")}
"""For each decimal mark, the characters of a column that NumPy can convert in one call."""
_NOT_READ = (".xls", ".xlsb", ".ods", ".pkl", ".pickle", ".mat", ".h5", ".feather", ".zip")


class Loaded(NamedTuple):
    """An array, which carries the labels that its file has, and a line that says what was read."""

    values: Any
    note: str


def read_array(
    source: Source, field: str, width: int | None = None, vector: bool = False
) -> Loaded:
    """Reads the argument `field`, which has `width` columns if that is known, or is a `vector`."""
    return _loaded(source, _read(source, field, 1 if vector else width), field, width, vector)


def read_new_samples(source: Source) -> Loaded:
    """Reads samples for `jaxcc init`, where not even the number of columns is known."""
    found = _read(source := dataclasses.replace(source, wary=True), "samples", None)
    must_guess = isinstance(found, Table) and not source.columns
    width = len(columns.likely_data(found)) if must_guess else None
    return _loaded(source, found, "samples", width or None, False)


def read_later_samples(source: Source, labels: Names, width: int) -> Loaded:
    """Reads new samples for a constraint whose own have `width` columns with these `labels`.

    If the new file has a header and the labels are distinct, the columns are found by label.
    """
    source = dataclasses.replace(source, columns=columns.if_distinct(labels))
    found = _read(source, "samples", width)
    if not (isinstance(found, Table) and found.header):
        source = dataclasses.replace(source, columns=None)
    values, note = _loaded(source, found, "samples", width, False)
    samples = as_floats(str(source.path), values)
    if samples.shape[1:] not in ((width,), () if width == 1 else None) or not len(samples):
        raise source.error(f"has shape {samples.shape}; expected rows of {width} numbers.")
    return Loaded(samples.reshape(-1, width), note)


def _loaded(source: Source, found: Any, field: str, width: int | None, vector: bool) -> Loaded:
    """Turns what `_read` has `found` into a labelled array, and notes which columns it took."""
    if not isinstance(found, Table):
        return _from_array(source, found, field, vector)
    if not len(found.rows):
        raise source.error("has no rows of numbers.")
    across = vector and len(found.rows) == 1
    try:
        chosen = columns.choose(source, found, field, None if across else 1 if vector else width)
    except ValueError:
        # If the columns cannot be chosen, a formula without a saved value in the header or among
        # the labels is the likelier cause, so that is reported first.
        check_saved(source, found, range(len(found.columns)))
        raise
    check_saved(source, found, chosen)
    mark = source.decimal or _decimal_mark(source, found, chosen)
    values = np.column_stack([_numbers(source, found, k, mark, field) for k in chosen])
    if field == "samples":
        _check_first_row(source, found, chosen)
        _check_no_totals(source, found, chosen, values)
    filled = (k for k, column in enumerate(found.columns) if found.header or any(column))
    others = [k for k in filled if k not in chosen]
    parts = [f"{len(values):,} × {len(chosen)} numbers from the columns {listing(found, chosen)}"]
    parts += [f"left out {listing(found, others)}"] * bool(others) + found.remarks
    note = f"{field}: {source.path.name}, {'; '.join(parts)}"
    names = columns.unless_default(tuple(found.header[k] for k in chosen)) if found.header else None
    rows = None if field == "samples" else columns.row_labels(source, found, others)
    if vector:
        return Loaded(labelled(values.ravel(), names if len(chosen) > 1 else rows), note)
    return Loaded(labelled(values, rows, names), note)


def read_quadratic(source: Source, length: int | None) -> Loaded:
    """A matrix or, if the file has one row or one column of numbers, its diagonal."""
    found = _read(source, "quadratic", None)
    if not isinstance(found, Table):
        return _from_array(source, found, "quadratic", vector=1 in found.shape)
    numeric = len(source.columns or columns.numeric_columns(found))
    # Fewer numeric columns than x has entries mean a diagonal. The test is not for exactly one
    # column, since a column of row numbers may stand beside the diagonal.
    diagonal = len(found.rows) == 1 or numeric < (length or len(found.rows))
    if diagonal and len(found.rows) > 1:
        # The file is read again as a single column, in which a comma can be a decimal mark.
        found = _read(source, "quadratic", 1)
    return _loaded(source, found, "quadratic", length, diagonal)


def _read(source: Source, field: str, width: int | None) -> Any:
    """Reads a file by its suffix, into a `Table`, an array or a sparse matrix."""
    suffix = source.path.suffix.lower()
    if suffix in _NOT_READ:
        raise source.error(
            f"{suffix} files are not read; expected CSV, TSV, xlsx, Parquet, npy or npz."
        )
    if suffix in (".npy", ".npz"):
        return formats.read_numpy(source, field)
    if suffix in (".xlsx", ".xlsm"):
        return formats.read_xlsx(source)
    if suffix in (".parquet", ".pq"):
        return formats.read_parquet(source)
    return read_text(source, width)


def _from_array(source: Source, array: Any, field: str, vector: bool) -> Loaded:
    if source.columns:
        raise source.error("has no column names, so `columns` cannot choose from it.")
    if vector or not issparse(array):
        array = as_floats(str(source.path), array)
        if len(bad := np.argwhere(_unusable(entries := np.atleast_1d(array), field))):
            axes = ("row", "column") if array.ndim < 3 else ("block", "row", "column")
            place = ", ".join(map("{} {}".format, axes, bad[0] + 1))
            raise source.error(f"{place}: found {entries[*bad[0]]}; expected a finite number.")
        array = array.ravel() if vector and array.ndim == 2 and 1 in array.shape else array
    return Loaded(array, f"{field}: {source.path.name}, an array of shape {array.shape}")


def _unusable(values: np.ndarray, field: str) -> np.ndarray:
    """The mask of the values that `field` cannot have. Only bounds and `b_ub` may be infinite."""
    return np.isnan(values) if field in ("lower", "upper", "b_ub") else ~np.isfinite(values)


def _check_no_totals(source: Source, table: Table, chosen: list[int], values: np.ndarray) -> None:
    """Raises if the last row looks like totals, which would count as an extreme sample.

    It looks so if it is the sum of the rows above, or if it has a label such as "total" or "mean".
    """
    above, last = values[:-1], values[-1]
    telling = above.any(1).sum() >= 5 and last.any()
    summed = telling and np.allclose(above.sum(0), last, rtol=1e-9, atol=0)
    for k, column in enumerate(table.columns):
        if k not in chosen and isinstance(column, list) and _TOTALS.match(column[-1]):
            chosen, summed = [k], True
    if summed:
        message = "this row looks like totals. Remove it or, if it really is a sample, move it up."
        raise cell_error(source, table, len(above), chosen[0], message)


def _check_first_row(source: Source, table: Table, chosen: list[int]) -> None:
    """Raises if the first row counts up from 0 or 1, but the rows below have fractions.

    Such a row is most likely a data frame's default header, so the user has to say which it is.
    """
    first = [str(table.columns[k][0]) for k in chosen]
    counting = any(first == [str(start + k) for k in range(len(first))] for start in (0, 1))
    if table.header or source.header is False or len(chosen) < 2 or not counting:
        return
    if any(not str(cell).lstrip("-").isdecimal() for k in chosen for cell in table.columns[k][:50]):
        doubt = f"the row {', '.join(first[:4])} may be a header or a sample."
        advice = f"Say which, {source.example('header = true')}"
        raise cell_error(source, table, 0, chosen[0], f"{doubt} {advice}")


def _decimal_mark(source: Source, table: Table, chosen: list[int]) -> str:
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


def _numbers(source: Source, table: Table, k: int, mark: str, field: str) -> np.ndarray:
    """Column k as floats. It raises at the first cell that is no usable number."""
    column = table.columns[k]
    if source.truths and isinstance(column, list):
        column = list(map(cells.truth_as_number, column))
    values = column.astype(float) if isinstance(column, np.ndarray) else _parse(column, mark)
    if len(bad := np.flatnonzero(_unusable(values, field))):
        cell = str(column[bad[0]])
        found = f"found {cell!r}" if cell else "the cell is empty"
        hint = _hint(source, table, bad[0], cell)
        if cells.is_number(cell) and np.isnan(values[bad[0]]):
            hint = f" with the decimal mark {mark!r}, like the others."
        raise cell_error(source, table, bad[0], k, f"{found}; expected a finite number{hint}")
    return values


def _hint(source: Source, table: Table, row: int, cell: str) -> str:
    """The end of the sentence about a cell that is no number, and any likely cause."""
    if cells.has_unit(cell):
        return ", without a sign for per cent or a currency."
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
