"""Finds the columns that give a table's rows their time, and puts the rows in order of time."""

import re

import numpy as np

from jaxcc.numerics import Indices

from . import cells, columns, kinds, times
from .grid import Table

_STAMP = re.compile(r"updat|modif|creat|publish|retriev|insert|revis|ship", re.IGNORECASE)
"""The headers of dates that say when a row was handled, and not which time it is about."""
_PARTS = "quarter", "month", "week", "day", "hour", "minute"


class Unordered(Exception):
    """Raised, with its index, for a column of dates that are in no order and are ambiguous."""


def time_columns(table: Table) -> list[int]:
    """The columns that look like times. Stamps and an index count only if no better one exists."""
    found = [k for k in range(len(table.columns)) if kinds.is_time(table, k)]
    stamps = [k for k in found if _STAMP.search(table.plain_name(k))]
    if any(kinds.has_dates(table.columns[k]) for k in found if k not in stamps):
        found = [k for k in found if k not in stamps]
    repeating = [k for k in found if len(set(table.columns[k])) < len(table.rows)]
    return [k for k in found if not (repeating and kinds.is_index(table, k))]


def order_in_time(table: Table, data: list[int], rows: Indices) -> Indices | None:
    """The order of `rows` from the earliest to the latest, or None if no dates can be read.

    The first column with dates or years decides, and the other columns of times break ties, apart
    from those of `data`. Rows whose dates rise already keep their order. It raises `Unordered`.
    """
    clocks = (k for k in time_columns(table) if k not in data)
    texts = {k: np.array(columns.filled_down(table, k), str)[rows].tolist() for k in clocks}
    read = {k: ways for k, own in texts.items() if (ways := times.readings(own))}
    dated = next((k for k in read if _has_years(table.plain_name(k), texts[k][0])), None)
    if dated is None:
        return None
    others = sorted(read.keys() - {dated}, key=lambda k: (_rank(table, k), k))
    ties = [key for k in others for key in read[k][0]]
    choices = [[key for key in own + ties if np.ptp(key)] for own in read[dated]]
    if any(not keys or (np.diff(keys[0]) >= 0).all() for keys in choices):
        return np.arange(len(rows))
    for keys in choices:
        if (np.diff(keys[0]) <= 0).all():
            # Rows that share a time, such as those of one day, run backwards with the others.
            return np.lexsort([-np.arange(len(rows)), *keys[::-1]])
    first, *rest = (np.lexsort(keys[::-1]) for keys in choices)
    if not times.have_centuries(texts[dated]) or any((first != other).any() for other in rest):
        raise Unordered(dated)
    return first


def _has_years(name: str, first: str) -> bool:
    """Whether a column of times, by its name and first cell, has more than a part such as hours."""
    named = name in ("year", "datum", "ds") or "date" in name
    if cells.is_number(first):
        return named or bool(times.LONG_NUMBER.fullmatch(first))
    return named or bool(cells.day_and_time(first)[0])


def _rank(table: Table, k: int) -> int:
    """The place of a part of a time among the `_PARTS`. One of another name counts as an hour."""
    name = table.plain_name(k)
    return _PARTS.index(name if name in _PARTS else "hour")


def runs_backwards(table: Table, data: list[int]) -> bool:
    """Whether the last row's date is surely before the first's, in a column outside `data`."""
    ends = ([str(own[0]), str(own[-1])] for k, own in enumerate(table.columns) if k not in data)
    ways = next((times.readings(own) for own in ends if kinds.has_dates(own)), [])
    return bool(ways) and all(days[0] > days[1] for days, _ in ways)
