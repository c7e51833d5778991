"""Chooses and finds a table's columns, and names them in messages."""

import difflib
from collections.abc import Iterable

import numpy as np

from jaxcc.model.labels import Names, plain_name

from . import cells, kinds
from .grid import Table
from .source import Source


def choose(source: Source, table: Table, field: str, width: int | None) -> list[int]:
    """The indices of the columns with the data of `field`, which needs `width` of them if given."""
    if source.columns:
        return [k for name in source.columns for k in named(source, table, name).values()]
    chosen = kinds.candidates(table)
    # A counter or a column of words may be meant as data, so it is dropped only while there are too
    # many columns. If the width is unknown, only leading columns of words are dropped. The usual
    # kinds of label go first, which is the choice that users' problem files rely on.
    for k in sorted(chosen, key=lambda k: bool(width) and not kinds.is_usual_label(table, k)):
        surplus = (
            len(chosen) > width if width else k == chosen[0] and kinds.is_words(table.columns[k])
        )
        if surplus and len(chosen) > 1 and kinds.may_be_label(table, k, source.wary):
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
        indexed = (kinds.is_label(table, k) or kinds.may_be_label(table, k)) and unless_default(
            labels
        )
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
