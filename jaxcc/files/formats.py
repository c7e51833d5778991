"""Readers for the binary formats: xlsx, Parquet, npy and npz."""

import dataclasses
import datetime
import decimal
import itertools
import re
import warnings
import zipfile
from typing import Any

import numpy as np
import scipy.sparse

from jaxcc.model.arrays import check_size
from jaxcc.model.chance import as_samples
from jaxcc.model.frames import decoded, index_columns
from jaxcc.model.labels import plain_name
from jaxcc.runtime.extras import require

from . import cells
from .grid import Table, arrange
from .headers import Row, groups_of
from .source import MAX_BINARY_BYTES, MAX_TEXT_BYTES, Source

_Cell = tuple[str, Any]
"""openpyxl's type of a cell, and its value."""
_Sheet = list[list[_Cell]]

_PAIR = re.compile(r"\('(.*)', '(.+)'\)")
PRICES_SHEET = "shadow prices"
"""The sheet that jaxcc writes beside a decision. It is read only if it is asked for."""
_FORMULA, _TEXT_OF_FORMULA = "f", "str"
_WORKBOOK_PART = re.compile(r"workbook[^/]*\.xml$")
_COMPUTE_ON_LOAD = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](?:1|true)""")
_ZIP_MARK = b"PK"
_ENCRYPTED = 0x1


def _check_archive(source: Source, limit: int) -> None:
    """Raises if a zip archive is encrypted, or has more than `limit` bytes, packed or unpacked."""
    source.check_size(limit)
    with source.reading(), zipfile.ZipFile(source.path) as archive:
        members = archive.infolist()
    source.check_size(limit, sum(member.file_size for member in members))
    if any(member.flag_bits & _ENCRYPTED for member in members):
        raise source.error("is encrypted; expected a file without a password.")


def read_xlsx(source: Source) -> Table:
    """Reads the sheet that `source` names, or else the only sheet that holds numbers."""
    _check_archive(source, MAX_TEXT_BYTES)
    titles, written = _read_sheets(source, saved_values=False)
    if not written and source.sheet_is_a_hint:
        return read_xlsx(dataclasses.replace(source, sheet=None, sheet_is_a_hint=False))
    if not written:
        raise source.error(f"has no sheet {source.sheet!r}; its sheets are {titles}.")
    formulas = any(kind == _FORMULA for rows in written.values() for row in rows for kind, _ in row)
    saved = _read_sheets(source, saved_values=True)[1] if formulas else written
    uncomputed = formulas and _asks_to_be_computed(source)
    sheets = {title: _sheet_rows(written[title], saved[title], uncomputed) for title in written}
    holding = [title for title, rows in sheets.items() if any(_has_number(row) for _, row in rows)]
    holding = [title for title in holding if title != PRICES_SHEET] or holding
    if len(holding) > 1:
        example = source.example(f'sheet = "{holding[0]}"')
        raise source.error(f"has numbers on the sheets {holding}; choose one, {example}")
    unsaved = (title for title, rows in sheets.items() if any(cells.UNSAVED in r for _, r in rows))
    title = next(itertools.chain(holding, unsaved, sheets))
    table = arrange(source, sheets[title])
    if len(titles) > 1:
        table.remarks.insert(0, f"read the sheet {title!r}")
    return table


def _has_number(row: list[str]) -> bool:
    return any(cells.is_number(cell) and cell is not cells.UNSAVED for cell in row)


def _read_sheets(source: Source, saved_values: bool) -> tuple[list[str], dict[str, _Sheet]]:
    """The titles of all sheets, and the cells of the sheet that `source` names, or else of all.

    openpyxl gives either formulas or their saved values, so `saved_values` says which.
    """
    import openpyxl

    # openpyxl warns only of styles and extensions, which hold no numbers. It reports a damaged
    # attribute as a TypeError, and a missing shared string as an IndexError.
    with (
        source.reading(TypeError, IndexError),
        source.path.open("rb") as file,
        warnings.catch_warnings(action="ignore"),
    ):
        book, sheets = openpyxl.load_workbook(file, read_only=True, data_only=saved_values), {}
        for sheet in book.worksheets:
            if source.sheet is None or plain_name(sheet.title) == plain_name(source.sheet):
                # Some writers state a wrong extent, which would cut rows off.
                sheet.reset_dimensions()
                rows = sheet.iter_rows(min_row=1)
                sheets[sheet.title] = [[(c.data_type, c.value) for c in row] for row in rows]
    return book.sheetnames, sheets


def _asks_to_be_computed(source: Source) -> bool:
    """Whether the workbook has the flag `fullCalcOnLoad`.

    Programs that cannot compute formulas set that flag, and may store 0 as each formula's value.
    """
    # The XML is read directly, since openpyxl reports the flag as set when the file leaves it out.
    with source.reading(), zipfile.ZipFile(source.path) as archive:
        parts = [name for name in archive.namelist() if _WORKBOOK_PART.search(name)]
        return any(_COMPUTE_ON_LOAD.search(archive.read(name)) for name in parts)


def _sheet_rows(written: _Sheet, saved: _Sheet, uncomputed: bool) -> list[Row]:
    """A sheet's rows as text, with `cells.UNSAVED` for each formula that has no saved value.

    `written` has the formulas, and `saved` their values. If `uncomputed`, a saved 0 is no value.
    """
    from openpyxl.worksheet.cell_range import CellRange

    # An array formula is written in the first cell of its range, and fills them all.
    ranges = [CellRange(value.ref) for row in written for _, value in row if hasattr(value, "ref")]

    def cell(row: int, column: int, as_written: _Cell, as_saved: _Cell) -> str:
        kind, value = as_saved
        if (value is None and kind != _TEXT_OF_FORMULA) or (uncomputed and value in (0, "0")):
            filled = (
                own.min_row <= row <= own.max_row and own.min_col <= column <= own.max_col
                for own in ranges
            )
            if as_written[0] == _FORMULA or any(filled):
                return cells.UNSAVED
        return _as_cell(value)

    return [
        (row, [cell(row, column, *pair) for column, pair in enumerate(zip(*both, strict=False), 1)])
        for row, both in enumerate(zip(written, saved, strict=True), 1)
    ]


def _as_cell(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, int | float | decimal.Decimal) and not isinstance(value, bool):
        return cells.Number(value)
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return "" if value is None else cells.clean(str(value))


def read_parquet(source: Source) -> Table:
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
    source.check_size(MAX_BINARY_BYTES)
    with source.reading():
        shape = parquet.read_metadata(source.path)
    check_size(str(source.path), (shape.num_rows, shape.num_columns))
    with source.reading(), parquet.ParquetFile(source.path) as file:
        table = file.read()
        indices = index_columns(table)
        arrays = [decoded(column).to_numpy(zero_copy_only=False) for column in table.columns]
    found = _table(header := table.column_names, arrays, table.num_rows)
    found.index = [k for k, name in enumerate(header) if name in indices]
    # pandas saves the name of a column under a header of two rows as the text of a tuple.
    pairs = ((k, _PAIR.fullmatch(name)) for k, name in enumerate(header))
    found.groups = groups_of(
        {k: (pair[1], pair[2]) for k, pair in pairs if pair and k not in found.index}
    )
    return found


def _table(header: list[str], arrays: list[np.ndarray], count: int) -> Table:
    """A table of `count` rows, with a column for each array. Any but numbers become text."""
    columns = [own if own.dtype.kind in "fiub" else list(map(_as_cell, own)) for own in arrays]
    return Table(header, columns, range(1, count + 1))


def as_table(source: Source, array: Any) -> Table:
    """A plain array as a table without a header."""
    rows = as_samples(array, str(source.path))
    return Table(None, list(rows.T), range(1, len(rows) + 1))


def read_numpy(source: Source, field: str) -> Any:
    """An array, a sparse matrix, or a `Table` if the columns have names."""
    source.check_size(MAX_BINARY_BYTES)
    with source.reading(), source.path.open("rb") as file:
        zipped = file.read(len(_ZIP_MARK)) == _ZIP_MARK
    if not zipped:
        with source.reading():
            array = np.load(source.path, mmap_mode="r", allow_pickle=False)
        return _named(array)
    _check_archive(source, MAX_BINARY_BYTES)
    with source.reading(), np.load(source.path, allow_pickle=False) as archive:
        keys = archive.files
        if {"format", "shape", "data"} <= set(keys):
            return _sparse(source, archive)
        key = source.key or (keys[0] if len(keys) == 1 else field)
        wanted = [key] if key in keys else keys if source.columns and not source.key else []
        # NumPy returns bytes for a member of the archive that is not an array, hence `asarray`.
        arrays = [np.asarray(archive[name]) for name in wanted]
    if key in keys:
        return _named(arrays[0])
    if len({array.shape for array in arrays}) == 1 and arrays[0].ndim == 1:
        return _table(keys, arrays, len(arrays[0]))
    example = source.example('key = "…"')
    raise source.error(f"holds the arrays {keys} and none named {key!r}; choose one, {example}")


def _sparse(source: Source, archive: Any) -> scipy.sparse.coo_array:
    """Reads a file of `scipy.sparse.save_npz`. Building a `coo_array` checks the indices' range."""
    if "coords" in archive:
        # Older versions of SciPy cannot load an array of three dimensions.
        coords, data, shape = tuple(archive["coords"]), archive["data"], archive["shape"].tolist()
    else:
        matrix = scipy.sparse.load_npz(source.path).tocoo()
        coords, data, shape = matrix.coords, matrix.data, matrix.shape
    return scipy.sparse.coo_array((data, coords), shape=tuple(shape))


def _named(array: np.ndarray) -> np.ndarray | Table:
    """A structured array as a `Table` of its fields. Any other array is returned as it is."""
    names = list(array.dtype.names or ())
    return _table(names, [np.array(array[name]) for name in names], len(array)) if names else array
