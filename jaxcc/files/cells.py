"""Classifies a cell's text: a number with a decimal point or comma, a date, or a word."""

import math
import re
from decimal import Decimal

_SYMBOLS = str.maketrans({"−": "-", "–": "-", "\u200b": None, "\ufeff": None, "\u200e": None})
SIGNS = re.compile("[%$€£¥₹]")
_UNIT = re.compile(r"^([-+(]?) ?([$€£¥₹]) ?| ?([%$€£¥₹])(?=[)-]?$)")
"""A currency's sign before a number, or that or a per cent sign after it."""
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
    r"[-?.]*|n/?a|n/e|n\.a\.?|[+-]?nan|nat|null|none|missing|<na>|#[a-z/0]+[!?]?", re.IGNORECASE
)
_MONTH = (
    r"(?:jan(?:uary?)?|feb(?:ruary?)?|mar(?:ch)?|mär(?:z)?|apr(?:il)?|ma[yi]|jun[ei]?|jul[yi]?"
    r"|aug(?:ust)?|sep(?:t|tember)?|o[ck]t(?:ober)?|nov(?:ember)?|de[cz](?:ember)?)\.?"
)
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|[+-]\d\d:?\d\d))?"
_DAY = (
    r"\d{1,4}(?:-\d{1,2}-|/\d{1,2}/|\.\d{1,2}\.)\d{1,4}|\d{4}[-/](?:\d\d|w\d\d|q\d)"
    rf"|(?:\d{{1,2}}[-. ]+)?{_MONTH}[-, ]+(?:\d{{1,2}}[-, ]+)?\d{{2,4}}"
)
_MOMENT = rf"(?:(?:{_DAY})(?:[t, ]+{_TIME})?|{_TIME})(?: \(?[a-z]{{1,3}}t\)?)?"
_DATE = re.compile(rf"{_MOMENT}(?: ?- ?{_MOMENT})?", re.IGNORECASE)
"""A date or a time, or an interval between two."""
_CALENDAR = re.compile(
    rf"{_MONTH}|(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?", re.IGNORECASE
)
_DAY_AND_TIME = re.compile(rf"(?:({_DAY})(?![\d:]))?[t, ]*({_TIME})?", re.IGNORECASE)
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
    """The value of a clean cell with the decimal mark `mark`, if it has one. 5% is 0.05."""
    if isinstance(cell, Number):
        return math.nan if cell is UNSAVED else float(cell)
    if not (unit := _UNIT.search(cell)):
        return _plain_number(cell, mark)
    value = _plain_number(_UNIT.sub(r"\1", cell, count=1), mark)
    if value is None or unit[3] != "%" or not math.isfinite(value):
        return value
    # Moving the decimal point rounds once, where a division would round again.
    return float(Decimal(repr(value)).scaleb(-2))


def _plain_number(cell: str, mark: str) -> float | None:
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


def unit_of(cell: str) -> str:
    """The sign for per cent or for a currency that a number has, or else ""."""
    unit = _UNIT.search(cell)
    return (unit[2] or unit[3]) if unit and is_number(cell) else ""


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or has a mark such as N/A."""
    return _MISSING.fullmatch(cell) is not None


def is_numbering(texts: list[str]) -> bool:
    """Whether cells are (1), (2), (3), …, which are labels and not negative numbers."""
    return len(texts) > 1 and texts == [f"({k + 1})" for k in range(len(texts))]


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def is_calendar_word(cell: str) -> bool:
    """Whether a cell is the name of a month or of a weekday."""
    return _CALENDAR.fullmatch(cell) is not None


def day_and_time(cell: str) -> tuple[str, str]:
    """The day and the time of day that a cell starts with. Either may be empty."""
    parts = _DAY_AND_TIME.match(cell)
    return (parts[1] or "", parts[2] or "") if parts else ("", "")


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
    return not (is_number(cell) or is_date(cell) or is_missing(cell))
