"""Classifies a cell's text: a number with a decimal point or comma, a date, or a word."""

import math
import re

_SYMBOLS = str.maketrans({"−": "-", "–": "-", "\u200b": None, "\ufeff": None, "\u200e": None})
_UNITS = str.maketrans("", "", "%$€£¥")
_GROUPING = " \u00a0\u202f\u2009'’"
"""The spaces and apostrophes that may separate thousands."""


def _pattern(mark: str, other: str) -> re.Pattern:
    """The pattern of a number whose decimal mark is `mark`. `other` may separate thousands."""
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("", "", "," + _GROUPING),
    ",": str.maketrans(",", ".", "." + _GROUPING),
}
_ACCOUNTING = re.compile(r"\( *([\d.,][^()]*?) *\)|([\d.,][^-]*)-")
"""A negative number as (0.4) or as 0.4-."""
TRUTHS = {"true": 1, "yes": 1, "false": 0, "no": 0}
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_MISSING = re.compile(
    r"[-?.]*|n/?a|n\.a\.?|[+-]?nan|nat|null|none|missing|<na>|#[a-z/0]+[!?]?", re.IGNORECASE
)
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|[+-]\d\d:?\d\d))?"
_DAY = (
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d{4}[-/](?:\d\d|w\d\d|q\d)"
    rf"|(?:\d{{1,2}}[-. ]+)?{_MONTH}[-, ]+(?:\d{{1,2}}[-, ]+)?\d{{2,4}}"
)
_DATE = re.compile(rf"(?:{_DAY})(?:[t, ]+{_TIME})?|{_TIME}", re.IGNORECASE)
_NO_TEXT = re.compile(
    rf"[=+\-@].*|[\W\d_]*\d[\W\d_]*|true|false|#[a-z/0]+[!?]?|\d+ ?[ap]m"
    rf"|\d+[-/ ]?{_MONTH}|{_MONTH}[-/ ]?\d+",
    re.IGNORECASE | re.DOTALL,
)
"""Text that a spreadsheet would read as a formula, an amount, a truth value, an error or a date."""


class Number(str):
    """A cell that its file stores as a number. Its text is Python's, whatever the decimal mark."""


UNSAVED = Number("a formula without a saved value")
"""The cell of a formula whose value the spreadsheet has not saved.

It counts as a number, so that its row and column are taken as data and the error is reported.
"""


def clean(cell: str) -> str:
    return cell.strip() if cell.isascii() else cell.translate(_SYMBOLS).strip()


def to_number(cell: str, mark: str) -> float | None:
    """The value of a clean cell with the decimal mark `mark`, if it has one."""
    if isinstance(cell, Number):
        return math.nan if cell is UNSAVED else float(cell)
    if _NUMBER[mark].fullmatch(cell):
        return float(cell.translate(_PLAIN[mark]))
    negative = _ACCOUNTING.fullmatch(cell)
    if negative and _NUMBER[mark].fullmatch(size := negative[1] or negative[2]):
        return -float(size.translate(_PLAIN[mark]))
    return float(cell) if _INFINITE.fullmatch(cell) else None


def truth_as_number(cell: str) -> str:
    return Number(TRUTHS[cell.casefold()]) if cell.casefold() in TRUTHS else cell


def is_number(cell: str) -> bool:
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def has_unit(cell: str) -> bool:
    """Whether a cell is a number with a sign for per cent or for a currency."""
    bare = cell.translate(_UNITS).strip()
    return bare != cell and is_number(bare)


def is_numbering(texts: list[str]) -> bool:
    """Whether cells are (1), (2), (3), …, which are labels and not negative numbers."""
    return len(texts) > 1 and texts == [f"({k + 1})" for k in range(len(texts))]


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def marked_as_text(name: str) -> str:
    """The name, with a leading apostrophe if a spreadsheet would not read it as text in a CSV."""
    cell = clean(name.lstrip("'"))
    other = _NO_TEXT.fullmatch(cell) or is_number(cell) or is_date(cell)
    return f"'{name}" if other else name


def unmarked(cell: str) -> str:
    """Removes the apostrophe that `marked_as_text` would have added."""
    return cell[1:] if marked_as_text(cell[1:]) == cell else cell


def is_word(cell: str) -> bool:
    """Whether a cell could be a name: it is no number, no date and no mark for a missing value."""
    return not (is_number(cell) or is_date(cell) or _MISSING.fullmatch(cell))
