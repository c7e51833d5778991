"""Finds the columns that give a table's rows their time, and puts the rows in order of time."""

import re

import numpy as np
from jaxtyping import Int

from . import cells, columns, times
from .grid import Table

_STAMP = re.compile(r"updat|modif|creat|publish|retriev|insert|revis|ship", re.IGNORECASE)
"""The headers of dates that say when a row was handled, and not which time it is about."""
_FULL_YEAR = re.compile(r"\d{4}")
_PARTS = "quarter", "month", "week", "day", "hour", "minute"


class Unordered(Exception):
    """Raised, with its index, for a column of dates that are in no order and are ambiguous."""


def time_columns(table: Table) -> list[int]:
    """The columns that look like times. Stamps and an index of the rows yield to any others."""
    found = [k for k in range(len(table.columns)) if columns.is_time(table, k)]
    stamps = [k for k in found if _STAMP.search(table.plain_name(k))]
    if any(columns.has_dates(table.columns[k]) for k in found if k not in stamps):
        found = [k for k in found if k not in stamps]
    repeating = [k for k in found if len(set(table.columns[k])) < len(table.rows)]
    return [k for k in found if not (repeating and columns.is_index(table, k))]


def order_in_time(table: Table, data: list[int]) -> Int[np.ndarray, " N"] | None:
    """The rows from the earliest to the latest, or None if no column has dates that can be read.

    The first column with dates or years decides, and the other columns of times break ties, apart
    from those of `data`. Rows whose dates rise already keep their order. It raises `Unordered`.
    """
    read = {k: times.readings(table.columns[k]) for k in time_columns(table) if k not in data}
    dated = next((k for k in read if read[k] and _has_years(table, k)), None)
    if dated is None:
        return None
    others = sorted((k for k in read if k != dated and read[k]), key=lambda k: _rank(table, k))
    ties = [key for k in others for key in read[k][0]]
    choices = [[key for key in own + ties if np.ptp(key)] for own in read[dated]]
    if any(not keys or (np.diff(keys[0]) >= 0).all() for keys in choices):
        return np.arange(len(table.rows))
    falling = [keys for keys in choices if (np.diff(keys[0]) <= 0).all()]
    first, *rest = (np.lexsort(keys[::-1]) for keys in falling[:1] or choices)
    # A year of two digits leaves the century open.
    short = not falling and not _FULL_YEAR.search(str(table.columns[dated][0]))
    if short or any((first != other).any() for other in rest):
        raise Unordered(dated)
    # Rows that share a time, such as those of one day, run backwards with the others.
    return np.lexsort([-np.arange(len(first)), *falling[0][::-1]]) if falling else first


def _has_years(table: Table, k: int) -> bool:
    """Whether a column of times has whole dates or years, and not only a part such as the hour."""
    first = str(table.columns[k][0])
    whole = cells.day_and_time(first)[0] or times.LONG_NUMBER.fullmatch(first)
    return bool(whole or _FULL_YEAR.search(first) or "date" in table.plain_name(k))


def _rank(table: Table, k: int) -> int:
    """The place of a part of a time among the `_PARTS`. One of another name counts as an hour."""
    name = table.plain_name(k)
    return _PARTS.index(name if name in _PARTS else "hour")


def runs_backwards(table: Table, data: list[int]) -> bool:
    """Whether the last row's date is surely before the first's. The columns of `data` have none."""
    ends = ([str(own[0]), str(own[-1])] for k, own in enumerate(table.columns) if k not in data)
    ways = next((times.readings(own) for own in ends if columns.has_dates(own)), [])
    return bool(ways) and all(days[0] > days[1] for days, _ in ways)
