"""Long tables, which have a row for each pair of a time and a series."""

import dataclasses
from collections import Counter
from collections.abc import Iterable

import numpy as np
from jaxtyping import Int

from jaxcc.model.labels import plain_name

from . import columns, kinds
from .clocks import time_columns
from .grid import Table
from .source import Source

_FULL = 0.5
"""Numbers name series only if at least this share of the pairs of a time and a name has a row."""
_REPEATING = 0.8
"""A long table has at most so many distinct times for each row."""
_DISTINCT = 0.98
"""Columns name the series if at least this share of the rows differ in their time or name.

The share is below 1, so that a repeated row is reported, and does not hide that a table is long.
"""
_MOST_PARTS, _MOST_CANDIDATES = 3, 10
"""A series' name may join so many columns, from among the first so many that could be a part."""

Codes = Int[np.ndarray, " N"]
"""A number for each row. They count up from 0 as new values appear, so equal rows share one."""


def namings(table: Table) -> list[tuple[int, ...]] | None:
    """The ways to name the series, each by the fewest columns. None if the table is not long.

    Ways that part the rows alike, such as by a shop's name and by its code, count as one.
    """
    clocks, size = time_columns(table), len(table.rows)
    times = _codes(_cells(table, clocks))
    if not 1 < _count(times) <= _REPEATING * size:
        return None
    others = [k for k, own in enumerate(table.columns) if not (k in clocks or kinds.has_dates(own))]
    keys = {k for k in others if kinds.is_key(table, k)}

    def are_few(parts: tuple[int, ...], names: Codes) -> bool:
        most = size / 2 if keys.issuperset(parts) else size / _count(times) / _FULL
        return 1 < _count(names) <= most

    # Words come first, so that a series is called by its name rather than by its number.
    others.sort(key=lambda k: not kinds.is_words(table.columns[k]))
    codes = {k: _codes(columns.filled_down(table, k)) for k in others}
    few = [k for k in codes if are_few((k,), codes[k])]
    ways: dict[tuple[int, ...], Codes] = {(k,): codes[k] for k in few}
    for _ in range(_MOST_PARTS):
        found: dict[bytes, tuple[int, ...]] = {}
        for parts, names in ways.items():
            if len(np.unique(times * size + names)) >= _DISTINCT * size:
                found.setdefault(names.tobytes(), tuple(sorted(parts)))
        if found:
            return list(found.values())
        longer = (
            ((*parts, k), _joined(names, codes[k]))
            for parts, names in ways.items()
            for k in few[few.index(parts[-1]) + 1 : _MOST_CANDIDATES]
            if len(parts) < _MOST_PARTS
        )
        ways = {parts: names for parts, names in longer if are_few(parts, names)}
    # Rows that share a day and have no names, such as hourly ones, are simply samples.
    return [] if keys.intersection(few) else None


def grouping_columns(table: Table) -> list[int]:
    """The columns of words that put the rows in groups, in a table that `namings` finds not long.

    A column that only follows the date, such as one of weekdays, does not count.
    """
    # An index of rows differs in every row, and would make every column seem to follow it.
    clocks = [k for k in time_columns(table) if not kinds.is_index(table, k)]
    words = (k for k, own in enumerate(table.columns) if k not in clocks and kinds.is_words(own))
    few = [k for k in words if 1 < len(set(table.columns[k])) <= len(table.rows) / 2]
    days = len(set(_cells(table, clocks[:1]))) if few else 0
    return [k for k in few if len(set(_cells(table, [*clocks[:1], k]))) > days]


def pivot_option(table: Table, by: tuple[int, ...]) -> str:
    """The option that names the series by these columns, as in TOML."""
    names = [f'"{(table.header or [])[k]}"' for k in by]
    return f"pivot = {names[0]}" if len(names) == 1 else f"pivot = [{', '.join(names)}]"


def pivoted(source: Source, table: Table) -> Table:
    """The table with a row for each time, and a column for each series and kind of value."""
    by, header = [columns.find(source, table, name) for name in source.pivot], table.header or []
    names = _series_names(source, table, by)
    kept = [k for k in time_columns(table) if k not in by]
    values = [k for k in kinds.numeric_columns(table) if k not in by + kept]
    times, remarks = _shared_times(table, kept), list[str]()
    if times is None:
        times = _occurrences(names)
        remarks.append("found no times, and joined the n-th rows of the series")
    # Two spellings are two series only if they share a time.
    if len(set(zip(times, merged := _in_one_spelling(names), strict=True))) == len(times):
        names = merged
    series = list(dict.fromkeys(names))
    places: dict[tuple, int] = {}
    for row, pair in enumerate(zip(times, names, strict=True)):
        if places.setdefault(pair, row) != row:
            cause = f"{pair[1]!r} has this time in row {table.rows[places[pair]]} too."
            advice = "Expected one row for each; add up such rows, or pivot by a further column."
            raise columns.cell_error(source, table, row, by[0], f"{cause} {advice}")
    firsts: dict[tuple, int] = {}
    for row, time in enumerate(times):
        firsts.setdefault(time, row)
    wide = dataclasses.replace(table, header=[], columns=[], groups={}, index=[], origins={})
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
    each = " and ".join(repr(header[k]) for k in by)
    wide.remarks = [*table.remarks, f"made a column of each {each}", *remarks]
    return wide


def _shared_times(table: Table, clocks: list[int]) -> list[tuple] | None:
    """Each row's time, from as many of the first `clocks` as leave rows that share one.

    A further column, such as the date on which a shop opened, may set every row apart.
    """
    for count in range(len(clocks), 0, -1):
        if len(set(times := _cells(table, clocks[:count]))) < len(times):
            return times
    return None


def _series_names(source: Source, table: Table, by: list[int]) -> list[str]:
    """The name of each row's series. One from several columns reads like "north / tea"."""
    columns.check_saved(source, table, by)
    parts = [list(map(str, columns.filled_down(table, k))) for k in by]
    for k, own in zip(by, parts, strict=True):
        if "" in own:
            raise columns.cell_error(source, table, own.index(""), k, "the series has no name.")
    return list(map(" / ".join, zip(*parts, strict=True)))


def _cells(table: Table, chosen: list[int]) -> list[tuple]:
    """Each row's cells in the `chosen` columns. The list is empty if none are chosen."""
    return list(zip(*(columns.filled_down(table, k) for k in chosen), strict=True))


def _codes(values: Iterable) -> Codes:
    seen: dict = {}
    return np.array([seen.setdefault(value, len(seen)) for value in values], int)


def _count(codes: Codes) -> int:
    return int(codes.max(initial=-1)) + 1


def _joined(first: Codes, second: Codes) -> Codes:
    """The codes of the pairs."""
    _, starts, pairs = np.unique(
        first * len(first) + second, return_index=True, return_inverse=True
    )
    return np.argsort(np.argsort(starts))[pairs]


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
