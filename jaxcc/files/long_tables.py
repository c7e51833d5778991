"""Long tables, which have a row for each pair of a time and a series."""

import dataclasses
from collections import Counter

import numpy as np

from jaxcc.model.labels import plain_name

from . import columns
from .grid import Table
from .source import Source

_FULL = 0.5
"""Numbers name series only if at least this share of the pairs of a time and a name has a row."""
_REPEATING = 0.8
"""A long table has at most so many distinct times for each row."""


def series_columns(table: Table) -> list[int] | None:
    """The columns that could name the series, if many rows share their time with others.

    It is None if the table is not long.
    """
    clocks = _time_columns(table)
    times, size = _times(table, clocks), len(table.rows)
    if not times or not 1 < (count := len(set(times))) <= _REPEATING * size:
        return None
    others = sorted(set(range(len(table.columns))) - set(clocks))
    named = {k: list(map(str, table.columns[k])) for k in others}
    words = {k for k in named if columns.is_words(table.columns[k])}
    most = {k: size / 2 if k in words else size / count / _FULL for k in named}
    few = [k for k, names in named.items() if 1 < len(set(names)) <= most[k]]
    found = [k for k in few if len(set(zip(times, named[k], strict=True))) == size]
    # Rows that share a day and have no names, such as hourly ones, are simply samples.
    return found if found or words.intersection(few) else None


def grouping_columns(table: Table) -> list[int]:
    """The columns of words that put the rows in groups, in a table without times."""
    words = (k for k, own in enumerate(table.columns) if columns.is_words(own))
    few = [k for k in words if 1 < len(set(table.columns[k])) <= len(table.rows) / 2]
    return [] if _time_columns(table) else few


def pivoted(source: Source, table: Table) -> Table:
    """The table with a row for each time, and a column for each series and kind of value."""
    by = columns.find(source, table, str(source.pivot))
    names, header = list(map(str, table.columns[by])), table.header or []
    columns.check_saved(source, table, [by])
    if "" in names:
        raise columns.cell_error(source, table, names.index(""), by, "the series has no name.")
    kept = [k for k in _time_columns(table) if k != by]
    values = [k for k in columns.numeric_columns(table) if k != by and k not in kept]
    times = _times(table, kept)
    # A column that differs in every row, such as an index, does not say which rows belong together.
    if len(set(times)) == len(times):
        times = _occurrences(names)
    # Two spellings are two series only if they share a time.
    if len(set(zip(times, merged := _in_one_spelling(names), strict=True))) == len(times):
        names = merged
    series = list(dict.fromkeys(names))
    places: dict[tuple, int] = {}
    for row, pair in enumerate(zip(times, names, strict=True)):
        if places.setdefault(pair, row) != row:
            cause = f"{pair[1]!r} has this time in row {table.rows[places[pair]]} too."
            raise columns.cell_error(source, table, row, by, f"{cause} Expected one row for each.")
    firsts: dict[tuple, int] = {}
    for row, time in enumerate(times):
        firsts.setdefault(time, row)
    wide = dataclasses.replace(table, header=[], columns=[], groups={}, origins={})
    wide.rows = [table.rows[row] for row in firsts.values()]

    def add(name: str, k: int, rows: list[int | None]) -> None:
        wide.origins[len(wide.columns)] = k, [None if r is None else table.rows[r] for r in rows]
        wide.header = [*(wide.header or []), name]
        wide.columns.append([columns.cell_of(table, row, k) for row in rows])

    for k in kept:
        add(header[k], k, list(firsts.values()))
    for k in values:
        wide.groups[header[k]] = {name: len(wide.columns) + i for i, name in enumerate(series)}
        for name in series:
            title = name if len(values) == 1 else f"{header[k]} {name}"
            add(title, k, [places.get((time, name)) for time in firsts])
    wide.remarks = [*table.remarks, f"made a column of each {header[by]!r}"]
    return wide


def _time_columns(table: Table) -> list[int]:
    """The columns that look like times. One that only counts the rows is left out, if others do."""
    found = [k for k in range(len(table.columns)) if columns.is_time(table, k)]
    repeating = [k for k in found if len(set(table.columns[k])) < len(table.rows)]
    return [k for k in found if k in repeating or not (repeating and columns.is_counter(table, k))]


def _times(table: Table, clocks: list[int]) -> list[tuple]:
    """Each row's time, from the columns `clocks` that have its parts. It is empty without any."""
    return list(zip(*(np.asarray(table.columns[k]).tolist() for k in clocks), strict=True))


def _in_one_spelling(names: list[str]) -> list[str]:
    """The names, each in its first spelling: "north" becomes "North" if that came before it."""
    firsts: dict[str, str] = {}
    spelled = {name: firsts.setdefault(plain_name(name), name) for name in dict.fromkeys(names)}
    return [spelled[name] for name in names]


def _occurrences(names: list[str]) -> list[tuple]:
    """Without times, the n-th rows of the series belong together."""
    seen, times = Counter[str](), []
    for name in names:
        times.append((seen[name],))
        seen[name] += 1
    return times
