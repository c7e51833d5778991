"""Tells a table's columns of data from those that only label its rows."""

import difflib
import re
from collections.abc import Iterable

import numpy as np

from jaxcc.model.labels import Names, plain_name

from . import cells, times
from .grid import Table
from .source import Source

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


def choose(source: Source, table: Table, field: str, width: int | None) -> list[int]:
    """The indices of the columns with the data of `field`, which needs `width` of them if given."""
    if source.columns:
        return [k for name in source.columns for k in named(source, table, name).values()]
    chosen = _candidates(table)
    # A counter or a column of words may be meant as data, so it is dropped only while there are too
    # many columns. If the width is unknown, only leading columns of words are dropped. The usual
    # kinds of label go first, which is the choice that users' problem files rely on.
    for k in sorted(chosen, key=lambda k: bool(width) and not _is_usual_label(table, k)):
        surplus = len(chosen) > width if width else k == chosen[0] and is_words(table.columns[k])
        if surplus and len(chosen) > 1 and _may_be_label(table, k, source.wary):
            chosen.remove(k)
    option = "--columns" if "columns" in source.flags else "`columns`"
    if not chosen or (width and len(chosen) != width):
        raise source.error(
            f"found {len(chosen)} columns of data ({listing(table, chosen)}); {field} needs "
            f"{width or 'at least one'}{source.cause_of_width}. Name the ones to use with {option}."
        )
    return chosen


def named(source: Source, table: Table, name: str) -> dict[str, int]:
    """The column of this name, or all those whose names have it as a part, by the other part."""
    groups = {plain_name(key): own for key, own in table.groups.items()}
    is_own = plain_name(name) in map(plain_name, table.header or ())
    if is_own or plain_name(name) not in groups:
        return {name: find(source, table, name)}
    return groups[plain_name(name)]


def find(source: Source, table: Table, name: str) -> int:
    if not table.header:
        raise source.error(f"has no header row, so the column {name!r} cannot be found.")
    found = [k for k, other in enumerate(table.header) if other == name]
    plain = plain_name(name)
    found = found or [k for k, other in enumerate(table.header) if plain_name(other) == plain]
    # Problem files may have a name without the "#" that it starts with.
    found = found or [
        k for k, own in enumerate(table.header) if plain_name(own.lstrip("#")) == plain
    ]
    if len(found) > 1:
        raise source.error(f"columns {found[0] + 1} and {found[1] + 1} are both named {name!r}.")
    if not found:
        near = difflib.get_close_matches(name, table.header, 1)
        everything = listing(table, list(range(len(table.header))))
        raise source.error(
            f"has no column {name!r}; its columns are {everything}."
            + (f" Did you mean {near[0]!r}?" if near else "")
        )
    return found[0]


def row_labels(source: Source, table: Table, others: list[int]) -> Names:
    """The labels of the rows, from one of the `others`, which are the columns without data.

    It prefers the column with most of the names in `source.names`, then one of words, then the
    leftmost.
    """
    ranked = []
    for k in others:
        labels = tuple(map(str, table.columns[k]))
        labels = tuple(map(cells.unmarked, labels)) if table.delimiter else labels
        distinct = {plain_name(label) for label in labels}
        known = len(distinct & source.names)
        words = isinstance(table.columns[k], list) and any(map(_is_text, table.columns[k]))
        indexed = (is_label(table, k) or _may_be_label(table, k)) and unless_default(labels)
        unique = len(set(labels)) == len(labels)
        # A column with repeats, such as one of categories, counts only if it has a known name.
        if known == len(labels) or ((words or indexed) and (unique or known)):
            ranked.append((known, words, -k, labels))
    if not ranked:
        return None
    _, _, place, labels = max(ranked)
    check_saved(source, table, [-place])
    return labels


def _is_text(cell: str) -> bool:
    return cells.is_word(cell) or bool(cells.unit_of(cell))


def unless_default(labels: tuple[str, ...]) -> Names:
    """The labels, or None if they are 0, 1, 2, …, which is a data frame's default index."""
    return None if labels == tuple(map(str, range(len(labels)))) else labels


def if_distinct(labels: Names) -> Names:
    """The labels, or None if some are empty or repeat, since such labels cannot choose columns."""
    return labels if labels and all(labels) and len(set(labels)) == len(labels) else None


def check_saved(source: Source, table: Table, columns: Iterable[int]) -> None:
    """Raises if one of these columns has a spreadsheet formula without a saved value."""
    advice = "Open the file in a spreadsheet program and save it, or put the value in its place."
    for k in columns:
        if isinstance(column := table.columns[k], list) and cells.UNSAVED in column:
            row = column.index(cells.UNSAVED)
            raise cell_error(source, table, row, k, f"found {cells.UNSAVED}. {advice}")


def _name(table: Table, column: int) -> str:
    return repr(table.header[column]) if table.header and table.header[column] else str(column + 1)


def listing(table: Table, columns: list[int]) -> str:
    names = [_name(table, column) for column in columns]
    return ", ".join(names if len(names) <= 12 else [*names[:6], "…", *names[-2:]])


def cell_error(source: Source, table: Table, row: int, column: int, message: str) -> ValueError:
    title = f" ({_name(table, column)})" if table.header and table.header[column] else ""
    place, numbers = table.origins.get(column, (column, table.rows))
    if numbers[row] is None:
        gap = f"{_name(table, column)} has no row for the time in row {table.rows[row]}"
        return source.error(f"{gap}, so {message}")
    return source.error(f"row {numbers[row]}, column {place + 1}{title}: {message}")


def cell_of(table: Table, row: int | None, k: int) -> str:
    """A cell as text, which is empty without a row."""
    column = table.columns[k]
    if row is None:
        return ""
    return column[row] if isinstance(column, list) else cells.Number(float(column[row]))


def filled_down(table: Table, k: int) -> list:
    """A column in which an empty cell repeats the one above, as a spreadsheet's merged cells do."""
    if isinstance(column := table.columns[k], np.ndarray):
        return column.tolist()
    filled = list(column)
    for row in range(1, len(filled)):
        filled[row] = filled[row] or filled[row - 1]
    return filled


def _candidates(table: Table) -> list[int]:
    """The indices of the columns that may hold data."""
    return [k for k in range(len(table.columns)) if not is_label(table, k)]


def is_label(table: Table, k: int) -> bool:
    """Whether a column is surely no data: empty and unnamed, an index, or dates."""
    column, name = table.columns[k], table.header[k] if table.header else ""
    if k in table.index:
        return True
    if any(k in own.values() for own in table.groups.values()):
        return False
    indexed = table.header is not None and _ALWAYS_LABELS.fullmatch(plain_name(name))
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
    return any(column) and _may_be_label(table, k, wary=True)


def is_index(table: Table, k: int) -> bool:
    """Whether a column counts the rows, under a header that does not make it a time."""
    name = table.plain_name(k)
    return is_counter(table, k) and not _TIMES.fullmatch(name)


def is_key(table: Table, k: int) -> bool:
    """Whether a column has names: words, or numbers under a header such as "store_id"."""
    return is_words(table.columns[k]) or bool(table.header and _KEYS.fullmatch(table.header[k]))


def is_words(column: list[str] | np.ndarray) -> bool:
    return isinstance(column, list) and not any(map(cells.is_number, column)) and any(column)


def _is_usual_label(table: Table, k: int) -> bool:
    column, name = table.columns[k], table.plain_name(k)
    as_text = is_words(column) or cells.unit_of(str(column[0]))
    return bool(as_text or _USUAL_LABELS.fullmatch(name)) or is_counter(table, k)


def _may_be_label(table: Table, k: int, wary: bool = False) -> bool:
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
    # Most columns are ruled out by their first cell, without reading the others.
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
    return [k for k in _candidates(table) if not is_words(table.columns[k])]


def likely_data(table: Table) -> list[int]:
    """The columns to take where nothing says how many there should be. Counters are left out."""
    every = _candidates(table)
    return [k for k in every if not _may_be_label(table, k, wary=True)] or every[-1:]
