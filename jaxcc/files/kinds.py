"""Tells a table's columns of data from those that label its rows: times, names and counters."""

import re

import numpy as np

from . import cells, times
from .grid import Table

_ALWAYS_LABELS = re.compile(
    r"|#|name|id|idx|index|unnamed:?\d+|date|datetime|timestamp|level\d|indexlevel\d"
)
"""The headers, in plain spelling, of columns that are not data unless they are chosen by name."""
_COUNTS = r"i|n|no\.?|nr\.?|row"
_USUAL_TIMES = r"t|time|hour|day|week|month|year|period|sample|scenario|datum"
_RARER_TIMES = (
    r"ds|quarter|.*date|.*timestamp|epoch|unixtime|hr|hourending|minute|settlementperiod"
    r"|(?:trading)?interval|slot|timezone|dstflag"
)
_TIMES = re.compile(f"{_USUAL_TIMES}|{_RARER_TIMES}")
_USUAL_LABELS = re.compile(f"{_COUNTS}|{_USUAL_TIMES}")
_OFTEN_LABELS = re.compile(f"{_COUNTS}|{_TIMES.pattern}")
"""The headers of columns that may be labels or data, such as "year"."""
_KEYS = re.compile(
    r"(?:.*[_ ])?(?:id|code|nbr|store|shop|item|sku|product|dept|site|station|zone)", re.IGNORECASE
)
"""The headers of columns whose numbers are most often names."""
_PROBES = 5000


def candidates(table: Table) -> list[int]:
    """The indices of the columns that may hold data."""
    return [k for k in range(len(table.columns)) if not is_label(table, k)]


def is_label(table: Table, k: int) -> bool:
    """Whether a column is surely no data: empty and unnamed, an index, or dates."""
    column, name = table.columns[k], table.header[k] if table.header else ""
    if k in table.index:
        return True
    if any(k in own.values() for own in table.groups.values()):
        return False
    indexed = table.header is not None and _ALWAYS_LABELS.fullmatch(table.plain_name(k))
    if isinstance(column, np.ndarray):
        return bool(indexed)
    if not any(column):
        return not name
    return bool(indexed) or has_dates(column)


def has_dates(column: list[str] | np.ndarray) -> bool:
    """Whether most of a column's first cells are dates, not counting the empty ones."""
    first = list(filter(None, column[:200])) if isinstance(column, list) else []
    return 2 * sum(map(cells.is_date, first)) > len(first)


def is_time(table: Table, k: int) -> bool:
    """Whether a column looks like a time or a part of one, or counts the rows."""
    column, name = table.columns[k], table.plain_name(k)
    if has_dates(column):
        return True
    if is_words(column):
        return bool(_OFTEN_LABELS.fullmatch(name)) or all(map(cells.is_calendar_word, column))
    return any(column) and may_be_label(table, k, wary=True)


def is_index(table: Table, k: int) -> bool:
    """Whether a column counts the rows, under a header that does not make it a time."""
    name = table.plain_name(k)
    return is_counter(table, k) and not _TIMES.fullmatch(name)


def is_key(table: Table, k: int) -> bool:
    """Whether a column has names: words, or numbers under a header such as "store_id"."""
    return is_words(table.columns[k]) or bool(table.header and _KEYS.fullmatch(table.header[k]))


def is_words(column: list[str] | np.ndarray) -> bool:
    return isinstance(column, list) and not any(map(cells.is_number, column)) and any(column)


def is_usual_label(table: Table, k: int) -> bool:
    """Whether a column has words, amounts or a count, or a common header such as "year"."""
    column, name = table.columns[k], table.plain_name(k)
    as_text = is_words(column) or cells.unit_of(str(column[0]))
    return bool(as_text or _USUAL_LABELS.fullmatch(name)) or is_counter(table, k)


def may_be_label(table: Table, k: int, wary: bool = False) -> bool:
    """Whether column k could label the rows: by words, by a header such as "day", or by counting.

    If `wary`, such a header is not enough unless the values look like times, and amounts such as
    "5%" are not taken for labels.
    """
    column, name = table.columns[k], table.plain_name(k)
    if is_words(column):
        return True
    if cells.unit_of(str(column[0])):
        return not wary
    if _OFTEN_LABELS.fullmatch(name) and (not wary or _looks_like_time(column, name)):
        return True
    if is_counter(table, k):
        return True
    # Numbers under any header are times if they are dates, epochs or the hours of a day.
    head = column[:_PROBES]
    if times.LONG_NUMBER.fullmatch(str(column[0])):
        return times.are_times(_values_of(head))
    whole = all(str(cell).isdecimal() for cell in head) and not is_key(table, k)
    return whole and times.go_round_the_clock(np.array(head, float))


def is_counter(table: Table, k: int) -> bool:
    """Whether a column counts up in steps of one."""
    column = table.columns[k]
    if len(column) > 1 and (first := str(column[0])).isdecimal():
        return all(str(cell) == str(int(first) + step) for step, cell in enumerate(column))
    return isinstance(column, list) and column[0] == "(1)" and cells.is_numbering(column)


def _values_of(column: list[str] | np.ndarray) -> np.ndarray:
    """The cells' values under either decimal mark, and NaN for those that have none."""
    return np.array(
        [cells.to_number(t, ".") or cells.to_number(t, ",") for t in map(str, column)], float
    )


def _looks_like_time(column: list[str] | np.ndarray, name: str) -> bool:
    """Whether a column's values could be times: they never fall, or they are whole numbers.

    Whole numbers are not enough under a one-letter `name`, which may be a ticker or a direction.
    """
    values = _values_of(column)
    return bool((np.diff(values) >= 0).all() or (len(name) > 1 and (values % 1 == 0).all()))


def numeric_columns(table: Table) -> list[int]:
    return [k for k in candidates(table) if not is_words(table.columns[k])]


def likely_data(table: Table) -> list[int]:
    """The columns to take where nothing says how many there should be. Counters are left out."""
    every = candidates(table)
    return [k for k in every if not may_be_label(table, k, wary=True)] or every[-1:]
