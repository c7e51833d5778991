"""Finds the columns that give a table's rows their time, and puts the rows in order of time."""

import re

import numpy as np
from jaxtyping import Int

from . import columns, times
from .grid import Table
from .source import Source

_STAMP = re.compile(r"updat|modif|creat|publish|retriev|insert|revis|ship", re.IGNORECASE)
"""The headers of dates that say when a row was handled, and not which time it is about."""
_FULL_YEAR = re.compile(r"\d{4}")


def time_columns(table: Table) -> list[int]:
    """The columns that look like times. Stamps and counters of rows yield to any others."""
    found = [k for k in range(len(table.columns)) if columns.is_time(table, k)]
    stamps = [k for k in found if table.header and _STAMP.search(table.header[k])]
    if any(columns.has_dates(table.columns[k]) for k in found if k not in stamps):
        found = [k for k in found if k not in stamps]
    repeating = [k for k in found if len(set(table.columns[k])) < len(table.rows)]
    return [k for k in found if k in repeating or not (repeating and columns.is_counter(table, k))]


def order_in_time(source: Source, table: Table, data: list[int]) -> Int[np.ndarray, " N"] | None:
    """The rows from the earliest to the latest. None if their days rise already, or are unknown.

    The first column with days decides, and the other columns of times break ties. The columns of
    `data` do not count.
    """
    clocks = [k for k in time_columns(table) if k not in data]
    read = {k: times.readings(table.columns[k]) for k in clocks}
    dated = next((k for k in clocks if read[k] and times.has_days(table.columns[k])), None)
    if dated is None:
        return None
    ties = [key for k in clocks if k != dated and read[k] for key in read[k][0]]
    choices = [[key for key in own + ties if np.ptp(key)] for own in read[dated]]
    if any(not keys or (np.diff(keys[0]) >= 0).all() for keys in choices):
        return None
    falling = [keys for keys in choices if (np.diff(keys[0]) <= 0).all()]
    first, *others = (np.lexsort(keys[::-1]) for keys in falling[:1] or choices)
    # A year of two digits leaves the century open.
    short = not falling and not _FULL_YEAR.search(str(table.columns[dated][0]))
    if short or any((first != other).any() for other in others):
        cause = "the dates are in no order, and can be read in several ways."
        advice = "Sort the rows by date, or write the dates like 2024-01-31."
        raise columns.cell_error(source, table, 0, dated, f"{cause} {advice}")
    return first


def runs_backwards(table: Table, data: list[int]) -> bool:
    """Whether the last row's date is surely before the first's. The columns of `data` have none."""
    ends = ([str(own[0]), str(own[-1])] for k, own in enumerate(table.columns) if k not in data)
    ways = next((times.readings(own) for own in ends if columns.has_dates(own)), [])
    return bool(ways) and all(days[0] > days[1] for days, _ in ways)
