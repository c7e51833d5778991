"""Reads an array from any supported file: chooses the columns and turns cells into numbers."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxcc.model import as_floats
from jaxcc.model.labels import Names, labelled
from jaxcc.numerics import issparse

from . import columns, formats, kinds, long_tables, samples
from .columns import check_saved, listing
from .grid import Table, read_text
from .numbers import decimal_mark, numbers, unusable
from .proposals import proposed
from .source import PREPARING, Source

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


def read_new_samples(source: Source, form: str | None) -> tuple[Source, Loaded, str]:
    """Reads samples for `jaxcc init`, where not even the number of columns is known.

    It also returns the source with the options that the file itself suggests, and the form.
    """
    found = _read(source := dataclasses.replace(source, wary=True), "samples", None)
    if isinstance(found, Table):
        source, found, form = proposed(source, found, form)
    must_guess = isinstance(found, Table) and not (source.columns or source.minus)
    width = len(kinds.likely_data(found)) if must_guess else None
    return source, _loaded(source, found, "samples", width or None, False), form or "supply"


def read_later_samples(source: Source, labels: Names, width: int) -> Loaded:
    """Reads new samples for a constraint whose own have `width` columns with these `labels`.

    If the new file has a header and the labels are distinct, the columns are found by label.
    """
    if not source.minus:
        source = dataclasses.replace(source, columns=columns.if_distinct(labels))
    found = _read(source, "samples", width)
    if not (isinstance(found, Table) and found.header):
        source = dataclasses.replace(source, columns=None)
    values, note = _loaded(source, found, "samples", width, False)
    rows = as_floats(str(source.path), values)
    if rows.shape[1:] not in ((width,), () if width == 1 else None) or not len(rows):
        raise source.error(f"has shape {rows.shape}; expected rows of {width} numbers.")
    return Loaded(rows.reshape(-1, width), note)


def _loaded(source: Source, found: Any, field: str, width: int | None, vector: bool) -> Loaded:
    """Turns what `_read` has `found` into a labelled array, and notes which columns it took."""
    if not isinstance(found, Table):
        return _from_array(source, found, field, vector)
    if not len(found.rows):
        raise source.error("has no rows of numbers.")
    across = vector and len(found.rows) == 1
    paired = [k for pair in samples.differences(source, found).values() for k in pair]
    try:
        needed = None if across else 1 if vector else width
        chosen = (
            columns.choose(source, found, field, needed) if source.columns or not paired else []
        )
    except ValueError:
        # If the columns cannot be chosen, a formula without a saved value in the header or among
        # the labels is the likelier cause, so that is reported first.
        check_saved(source, found, range(len(found.columns)))
        raise
    check_saved(source, found, chosen := chosen + paired)
    mark = source.decimal or decimal_mark(source, found, chosen)
    values = np.column_stack([numbers(source, found, k, mark, field) for k in chosen])
    names = columns.unless_default(tuple(found.header[k] for k in chosen)) if found.header else None
    remarks = list[str]()
    if field == "samples":
        values, names, remarks = samples.prepared(source, found, chosen, values)
    filled = (k for k, column in enumerate(found.columns) if found.header or any(column))
    others = [k for k in filled if k not in chosen]
    parts = [
        f"{len(values):,} × {values.shape[1]} numbers from the columns {listing(found, chosen)}"
    ]
    parts += [f"left out {listing(found, others)}"] * bool(others) + found.remarks + remarks
    note = f"{field}: {source.path.name}, {'; '.join(parts)}"
    rows = None if field == "samples" else columns.row_labels(source, found, others)
    if vector:
        return Loaded(labelled(values.ravel(), names if len(chosen) > 1 else rows), note)
    return Loaded(labelled(values, rows, names), note)


def read_quadratic(source: Source, length: int | None) -> Loaded:
    """A matrix or, if the file has one row or one column of numbers, its diagonal."""
    found = _read(source, "quadratic", None)
    if not isinstance(found, Table):
        return _from_array(source, found, "quadratic", vector=1 in found.shape)
    numeric = len(source.columns or kinds.numeric_columns(found))
    # Fewer numeric columns than x has entries mean a diagonal. The test is not for exactly one
    # column, since a column of row numbers may stand beside the diagonal.
    diagonal = len(found.rows) == 1 or numeric < (length or len(found.rows))
    if diagonal and len(found.rows) > 1:
        # The file is read again as a single column, in which a comma can be a decimal mark.
        found = _read(source, "quadratic", 1)
    return _loaded(source, found, "quadratic", length, diagonal)


def _read(source: Source, field: str, width: int | None) -> Any:
    """Reads a file into a `Table`, an array or a sparse matrix. A long table is made wide."""
    options = [name for name in PREPARING if getattr(source, name)]
    if options and field != "samples":
        raise source.error(f"has the option `{options[0]}`; expected that only for samples.")
    found = _by_suffix(source, field, None if source.pivot or source.minus else width)
    if options and not isinstance(found, Table):
        found = formats.as_table(source, found)
    return long_tables.pivoted(source, found) if source.pivot else found


def _by_suffix(source: Source, field: str, width: int | None) -> Any:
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
        if len(bad := np.argwhere(unusable(entries := np.atleast_1d(array), field))):
            axes = ("row", "column") if array.ndim < 3 else ("block", "row", "column")
            place = ", ".join(map("{} {}".format, axes, bad[0] + 1))
            raise source.error(f"{place}: found {entries[*bad[0]]}; expected a finite number.")
        array = array.ravel() if vector and array.ndim == 2 and 1 in array.shape else array
    return Loaded(array, f"{field}: {source.path.name}, an array of shape {array.shape}")
