"""The labelled arrays of pandas, xarray, polars and pyarrow: their labels, and their numbers.

None of these libraries is imported here. They are looked up in `sys.modules`, since a caller who
passes one of their objects has imported them already.
"""

import sys
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

_LABELLED = {
    "pandas": ("Series", "DataFrame"),
    "xarray": ("DataArray",),
    "polars": ("DataFrame",),
    "pyarrow": ("Table", "RecordBatch"),
}


def labelled_types() -> tuple[type, ...]:
    """The types of labelled array, from those libraries that have been imported."""
    return tuple(kind for library, names in _LABELLED.items() for kind in _types(library, *names))


def axes_of(value: Any) -> Sequence[Any]:
    """The labels of each axis, with None for an axis that has none.

    The result is empty for a value that is not a labelled array.
    """
    if _is_labelled(value, "pandas"):
        return value.axes
    if _is_labelled(value, "xarray"):
        return [_coordinates(value, dimension) for dimension in value.dims]
    if _is_labelled(value, "pyarrow"):
        index = index_columns(value)
        rows = value[index[0]].to_pylist() if len(index) == 1 else None
        return rows, [name for name in value.column_names if name not in index]
    # The data frames of polars and of other libraries label only their columns.
    columns = getattr(value, "columns", None)
    named = isinstance(columns, list) and all(isinstance(column, str) for column in columns)
    return (None, columns) if named else ()


def without_frames(name: str, value: Any) -> Any:
    """`value`, with NumPy arrays in place of any tables and columns of polars and pyarrow.

    It raises for entries that are not numbers, although NumPy would silently convert them: masked
    entries, and the nulls, dates and categories of polars and pyarrow.
    """
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; expected a number in every place.")
    if isinstance(value, list | tuple | deque):
        if all(issubclass(kind, int | float | np.generic) for kind in set(map(type, value))):
            return value
        return [without_frames(name, item) for item in value]
    if _is_labelled(value, "polars"):
        columns = [_from_polars(f"the column {c.name!r} of {name}", c) for c in value]
    elif _is_labelled(value, "pyarrow"):
        index, pairs = index_columns(value), zip(value.column_names, value.columns, strict=True)
        kept = [(label, column) for label, column in pairs if label not in index]
        columns = [_from_arrow(f"the column {n!r} of {name}", column) for n, column in kept]
    elif _is_labelled(value, "pandas") and (array := np.asarray(value)).dtype == object:
        # pandas' own mark for a missing value is no float. As NaN, a later check can locate it.
        return np.where(np.asarray(value.isna()), np.nan, array)
    elif isinstance(value, _types("polars", "Series")):
        return _from_polars(name, value)
    elif isinstance(value, _types("pyarrow", "Array", "ChunkedArray")):
        return _from_arrow(name, value)
    else:
        return value
    return np.column_stack(columns) if columns else np.zeros((len(value), 0))


def decoded(column: Any) -> Any:
    """A pyarrow column without dictionary or run-end encoding, in which NumPy would lose nulls."""
    arrow = sys.modules["pyarrow"]
    if arrow.types.is_run_end_encoded(column.type):
        return arrow.array(column.to_pylist(), column.type.value_type)
    return column.cast(column.type.value_type) if arrow.types.is_dictionary(column.type) else column


def _coordinates(array: Any, dimension: Any) -> Any:
    """The labels of one dimension of an xarray array, or None if it has none."""
    if dimension not in array.coords:
        return None
    labels = array.indexes.get(dimension, array.coords[dimension].values)
    return [label.decode() for label in labels] if array[dimension].dtype.kind == "S" else labels


def _from_polars(name: str, column: Any) -> np.ndarray:
    polars, kind = sys.modules["polars"], column.dtype
    if kind.is_nested() and kind != polars.Struct and not column.null_count():
        return np.array([_from_polars(name, row) for row in column])
    _check_column(name, kind, kind.is_numeric() or kind == polars.Boolean, column.null_count())
    return (column.cast(polars.Float64) if kind.is_decimal() else column).to_numpy()


def _from_arrow(name: str, column: Any) -> np.ndarray:
    types, column = sys.modules["pyarrow"].types, decoded(column)
    holds_lists = types.is_nested(column.type) and hasattr(column.type, "value_type")
    if holds_lists and not column.null_count:
        return np.array([_from_arrow(name, row.values) for row in column])
    tests = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean
    _check_column(name, column.type, any(test(column.type) for test in tests), column.null_count)
    return column.to_numpy(zero_copy_only=False)


def _check_column(name: str, kind: Any, numeric: bool, nulls: int) -> None:
    if nulls:
        raise ValueError(f"{name} has {nulls:,} nulls; expected a number in every place.")
    if not numeric:
        raise ValueError(
            f"{name} has the type {kind}; expected numbers. Leave out labels and dates."
        )


def index_columns(table: Any) -> list[str]:
    """The columns in which a pyarrow table keeps the index of its original pandas frame."""
    stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in table.column_names if name in stored]


def _is_labelled(value: Any, library: str) -> bool:
    return isinstance(value, _types(library, *_LABELLED[library]))


def _types(library: str, *names: str) -> tuple[type, ...]:
    module = sys.modules.get(library)
    return tuple(getattr(module, name) for name in names if hasattr(module, name))
