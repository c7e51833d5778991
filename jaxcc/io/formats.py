"""Readers for the binary formats: xlsx, Parquet, npy and npz."""

import datetime
import warnings
import zipfile
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays import check_size
from .._extras import require
from . import cells
from .grid import Row, Table, arrange
from .source import MAX_BINARY_BYTES, MAX_TEXT_BYTES, Source, plain_name


def _check_archive(source: Source, limit: int) -> None:
    source.check_size(limit)
    with zipfile.ZipFile(source.path) as archive:
        source.check_size(limit, sum(member.file_size for member in archive.infolist()))


def read_xlsx(source: Source) -> Table:
    import openpyxl

    _check_archive(source, MAX_TEXT_BYTES)
    # Its warnings are about styles and extensions, which hold no numbers.
    with source.path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        wanted = [
            s
            for s in book.worksheets
            if source.sheet is None or plain_name(s.title) == plain_name(source.sheet)
        ]
        sheets = {sheet.title: _sheet_rows(sheet) for sheet in wanted}
    if not sheets:
        raise source.error(f"has no sheet {source.sheet!r}; its sheets are {book.sheetnames}.")
    holding = [
        title
        for title, rows in sheets.items()
        if any(cells.is_number(c) for _, row in rows for c in row)
    ]
    if len(holding) > 1:
        raise source.error(
            f"has numbers on the sheets {holding}; choose one, as in "
            f'{{path = "{source.path.name}", sheet = "{holding[0]}"}}.'
        )
    title = (holding or list(sheets))[0]
    table = arrange(source, sheets[title])
    if len(book.sheetnames) > 1:
        table.remarks.insert(0, f"read the sheet {title!r}")
    return table


def _sheet_rows(sheet: Any) -> list[Row]:
    # Some writers state a wrong extent, which would cut rows off.
    sheet.reset_dimensions()
    rows = enumerate(sheet.iter_rows(min_row=1, values_only=True), 1)
    return [(number, [_as_text(value) for value in row]) for number, row in rows]


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, float) and value != round(value, 0):
        # With an exponent, a stored 1.234 cannot be mistaken for a thousand and more.
        return np.format_float_scientific(value)
    return "" if value is None else cells.clean(str(value))


def read_parquet(source: Source) -> Table:
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
    source.check_size(MAX_BINARY_BYTES)
    with parquet.ParquetFile(source.path) as file:
        check_size(str(source.path), (file.metadata.num_rows, file.metadata.num_columns))
        table = file.read()
    indices = (table.schema.pandas_metadata or {}).get("index_columns", [])
    header = [
        "" if name in indices and name not in (source.columns or ()) else name
        for name in table.column_names
    ]
    columns = [_as_column(column.to_numpy()) for column in table.columns]
    return Table(header, columns, range(1, table.num_rows + 1))


def _as_column(values: np.ndarray) -> list[str] | np.ndarray:
    return values if values.dtype.kind in "fiub" else [_as_text(value) for value in values]


def read_numpy(source: Source, field: str) -> Any:
    """An array, a sparse matrix, or a `Table` if the columns have names."""
    source.check_size(MAX_BINARY_BYTES)
    if not zipfile.is_zipfile(source.path):
        return _named(np.load(source.path, mmap_mode="r", allow_pickle=False))
    _check_archive(source, MAX_BINARY_BYTES)
    with np.load(source.path, allow_pickle=False) as archive:
        keys = archive.files
        if {"format", "shape", "data"} <= set(keys):
            matrix = scipy.sparse.load_npz(source.path).tocoo()
            return scipy.sparse.csr_array((matrix.data, matrix.coords), shape=matrix.shape)
        key = source.key or (keys[0] if len(keys) == 1 else field)
        if key in keys:
            return _named(archive[key])
        if source.columns and not source.key:
            columns = [archive[key] for key in keys]
            if len({column.shape for column in columns}) == 1 and columns[0].ndim == 1:
                return Table(keys, list(map(_as_column, columns)), range(1, len(columns[0]) + 1))
    raise source.error(
        f"holds the arrays {keys} and none named {key!r}; choose one, as in "
        f'{{path = "{source.path.name}", key = "…"}}.'
    )


def _named(array: np.ndarray) -> np.ndarray | Table:
    if not array.dtype.names:
        return array
    columns = [_as_column(np.array(array[name])) for name in array.dtype.names]
    return Table(list(array.dtype.names), columns, range(1, len(array) + 1))
