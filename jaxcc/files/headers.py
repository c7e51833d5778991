"""Finds a table's header among its first rows, and joins one of several rows into names."""

import re
from collections import Counter
from typing import NamedTuple

from jaxcc.model.labels import plain_name

from . import cells
from .source import Source

Row = tuple[int, list[str]]
"""A row's number in its file, from 1, and its cells."""
Groups = dict[str, dict[str, int]]
"""For each name that several columns share, such as "Close", those columns by their other names."""

HEAD = 60
"""How many rows are examined to guess the delimiter or to find the header."""
_LEVEL = re.compile(r"level_\d")
_UNIT = re.compile(r"[(\[].*[)\]]|[kMG]?(?:Wh?|VAr?)|[%$€£¥]|EUR|USD|GBP|kg|m/s|°[CF]")


class Header(NamedTuple):
    """The names of the columns, which come from the rows `first` to `last` of those given."""

    names: list[str]
    first: int
    last: int
    groups: Groups


def find_header(source: Source, rows: list[Row]) -> Header | None:
    if (place := _header_place(source, rows)) is None:
        return None
    first = last = place
    width, names = usual_extent(rows), [name for name in rows[place][1] if name]
    while last + 2 < len(rows) and _goes_on(rows[last], rows[last + 1], width):
        last += 1
    # A row with a name over each group of columns may have been taken for a title.
    above = rows[place - 1] if place else (0, [])
    adjoins = above[0] + 1 == rows[place][0] and extent(above[1]) > 1
    if len(set(names)) < len(names) and adjoins and _has_only_words(above[1]):
        first -= 1
    levels = [(row + [""] * width)[: max(width, len(row))] for _, row in rows[first : last + 1]]
    if first == last:
        levels = [rows[place][1]]
    joined, groups = _joined(levels)
    # NumPy starts a header with a comment sign.
    joined[0] = re.sub(r"^#(?!\d)[# ]*(?=.)", "", joined[0])
    return Header(joined, first, last, groups)


def _goes_on(row: Row, following: Row, width: int) -> bool:
    """Whether the row below a header belongs to it: as names, units, or the name of the index."""
    number, below = following
    if number != row[0] + 1 or not _has_only_words(below):
        return False
    words = [cell for cell in below if cell]
    if width == 1:
        return bool(_UNIT.fullmatch(words[0]))
    return len(words) >= width - 1 > 0 or extent(below) == 1 or all(map(_UNIT.fullmatch, words))


def _has_only_words(row: list[str]) -> bool:
    return any(map(cells.is_word, row)) and all(c in ("", "-") or cells.is_word(c) for c in row)


def _joined(levels: list[list[str]]) -> tuple[list[str], Groups]:
    """One name for each column, from the fewest rows of the header that tell the columns apart."""
    if len(levels) == 1:
        return list(levels[0]), {}
    index = levels.pop()[0] if extent(levels[-1]) == 1 else None
    start = int(index is not None or not all(level[0] for level in levels))
    upper = list(levels[0])
    if _are_distinct(upper[start:]) or len(levels) == 1:
        return [index or upper[0], *upper[1:]], {}
    # A name above several columns may stand only over the first of them.
    for k in range(start + 1, len(upper)):
        upper[k] = upper[k] or upper[k - 1]
    names = [index or levels[1][0] or upper[0]] * start
    pairs = dict(list(enumerate(zip(upper, levels[1], strict=False)))[start:])
    alike = len(set(upper[start:])) == 1
    names += [own if alike and own else f"{top} {own}".strip() for top, own in pairs.values()]
    return names, groups_of(pairs)


def groups_of(pairs: dict[int, tuple[str, str]]) -> Groups:
    """The groups of the columns that have these upper and lower names."""
    above, below = Groups(), Groups()
    for k, (top, own) in pairs.items():
        above.setdefault(top, {})[own] = k
        below.setdefault(own, {})[top] = k
    return below | above


def _are_distinct(names: list[str]) -> bool:
    return all(names) and len(set(names)) == len(names)


def check_is_one_table(source: Source, body: list[Row], header: Row | None) -> None:
    """Raises if further headers follow among the rows of data, and names their tables."""
    width, found = usual_extent(body), []
    for place, (number, row) in enumerate(body[1:-1], 1):
        # The first test is quick, and rules out nearly every row of numbers.
        if row[-1][-1:].isdigit() and cells.is_number(row[-1]):
            continue
        before, above = body[place - 1]
        titled = _has_only_words(above) and extent(above) < extent(row)
        apart = titled or number > before + 1 or bool(header and row == header[1])
        below = body[place + 1][1]
        heads = extent(row) > 1 and _is_header(row, min(width, extent(row)), below)
        if apart and heads and any(map(cells.is_number, below)):
            found.append(f"{above[0]!r} at row {before}" if titled else f"one at row {number}")
    if found:
        start = header[0] if header else body[0][0]
        raise source.error(
            f"holds {len(found) + 1} tables, one below the other: one at row {start}, and "
            f"{', '.join(found[:12])}. Expected one; copy the one to use into a file of its own."
        )


def extent(row: list[str]) -> int:
    """The length of a row without its trailing empty cells."""
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell), 0)


def usual_extent(rows: list[Row]) -> int:
    """The most common `extent` among the last rows, which is taken as the table's width."""
    counts = Counter(extent(row) for _, row in rows[-10 * HEAD :])
    return max(counts, key=lambda extent: (counts[extent], extent))


def first_data_place(rows: list[Row]) -> int:
    """The index of the first row that is no title. A title has only words, and is a short row."""
    width = usual_extent(rows)
    for place, (_, row) in enumerate(rows):
        words = [cell for cell in row if cell]
        if not (words and all(map(cells.is_word, words)) and extent(row) < width):
            return place
    return len(rows)


def _header_place(source: Source, rows: list[Row]) -> int | None:
    """The index in `rows` of the header, or None if there is none."""
    if source.header is False:
        return None
    head, width = rows[:HEAD], usual_extent(rows)
    if source.columns and not source.pivot:
        wanted = {plain_name(name) for name in source.columns}
        for place, (_, row) in enumerate(head):
            if wanted <= {plain_name(own) for name in row for own in (name, name.lstrip("#"))}:
                return place
    if source.header:
        return first_data_place(rows)
    # The data may stand to the right of empty columns.
    indent = min(next((k for k, cell in enumerate(row) if cell), 0) for _, row in rows[-HEAD:])
    found = None
    for place, (number, row) in enumerate(head):
        below = rows[place + 1][1] if place + 1 < len(rows) else []
        if _is_header(row[indent:], width - indent, below[indent:]):
            if found is not None and not _is_title(head[found], number):
                break
            found = place
        elif extent(row) >= width or not cells.is_word(next(filter(None, row), "")):
            break
    return found


def _is_header(row: list[str], width: int, below: list[str]) -> bool:
    """Whether a row names every column, but for an index column, which may go without."""
    names = [cell for cell in row if cell]
    if _heads_a_series(row, below) and len(row) == width:
        return True
    if not names or len(names) < width - 1 or (extent(row) < width and len(row) != width - 1):
        return False
    # A data frame's default names are 0, 1, 2, …
    counted = not row[0] and names == [str(k) for k in range(len(names))]
    counted = counted or cells.is_numbering(names)
    pairs = zip(row, below + [""] * len(row), strict=False)
    named = all(_is_name(cell, under) for cell, under in pairs if cell)
    return counted or (named and (len(row) > 1 or width == 1))


def _heads_a_series(row: list[str], below: list[str]) -> bool:
    """Whether a row is the header that pandas gives an unnamed series, as in "date,shop,0"."""
    if row[-1:] != ["0"] or any(cell and not cells.is_word(cell) for cell in row[:-1]):
        return False
    return any(map(cells.is_date, below[:-1])) or any(map(_LEVEL.fullmatch, row))


def _is_name(cell: str, below: str) -> bool:
    """Whether a cell is a word, or else a date or an amount such as 5% above a plain number."""
    above_number = cells.is_number(below) and not cells.unit_of(below)
    return cells.is_word(cell) or (
        above_number and bool(cells.is_date(cell) or cells.unit_of(cell))
    )


def _is_title(candidate: Row, following: int) -> bool:
    """Whether a row that looks like a header is a title, given another such row at `following`.

    It is a title if it is prose, starts with "#", or is not directly above row number `following`.
    """
    number, row = candidate
    is_prose = len(row[0].split()) > (1 if extent(row) == 1 else 2)
    return following > number + 1 or row[0].startswith("#") or is_prose
