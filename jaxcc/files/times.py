"""Recognises times that are written as numbers, and reads dates so that they can be sorted."""

import contextlib
import functools
import re
from collections.abc import Callable
from datetime import datetime, timedelta

import numpy as np
from jaxtyping import Float

from . import cells

LONG_NUMBER = re.compile(r"\d{6,}(?:\.0)?")
"""A whole date that is written as a number has at least six digits, as 202401 has."""
_YEARS = 1900, 2100
_EPOCHS = 3e8, 4.1e9
"""The seconds since 1970 from about 1980 to 2100."""
_PARTS_OF_A_DAY = 24, 25, 48, 50, 96, 100
"""The hours, half hours and quarters of a day, also of one on which the clocks go back."""
_MONTH_AND_NUMBER = re.compile(r"[a-z]+\W*\d\d", re.IGNORECASE)
"""A date such as "Dec 23", whose number may be a day or a year."""
_START = datetime(2000, 1, 1)
"""Days and hours are counted from this moment, which also fills in what a date leaves out."""

Keys = list[Float[np.ndarray, " n"]]
"""Numbers that sort a column's cells by time, with the most significant first."""


def are_times(values: Float[np.ndarray, " n"]) -> bool:
    """Whether whole numbers are dates such as 20240131, perhaps with a time, or epoch times."""
    if len(values) < 3 or not (np.isfinite(values) & (values % 1 == 0)).all():
        return False
    steps = np.diff(values)
    ordered = steps.any() and ((steps >= 0).mean() > 0.9 or (steps <= 0).mean() > 0.9)
    return bool(ordered) and (_are_digit_dates(values) or _are_epochs(values))


def _are_digit_dates(values: Float[np.ndarray, " n"]) -> bool:
    """Whether the values are YYYYMM or YYYYMMDD, with up to three more pairs of digits."""
    if (digits := len(f"{values[0]:.0f}")) not in range(6, 15, 2):
        return False
    dates = values * 100 + 1 if digits == 6 else values // 10 ** (digits - 8)
    years, months, days = dates // 10**4, dates // 100 % 100, dates % 100
    in_year = (months >= 1) & (months <= 12) & (days >= 1) & (days <= 31)
    return bool((in_year & (_YEARS[0] <= years) & (years <= _YEARS[1])).all())


def _are_epochs(values: Float[np.ndarray, " n"]) -> bool:
    """Whether the values are seconds since 1970, or thousandths of them, mostly in equal steps."""
    seconds = values / 1000.0 ** max(round((len(f"{values[0]:.0f}") - 10) / 3), 0)
    steps = np.diff(np.unique(seconds))
    regular = 2 * np.sum(steps == np.median(steps)) > len(steps)
    return bool(regular and ((_EPOCHS[0] < seconds) & (seconds < _EPOCHS[1])).all())


def go_round_the_clock(values: Float[np.ndarray, " n"]) -> bool:
    """Whether values count the hours of a day, or their halves or quarters, again and again."""
    steps, count = np.diff(values), len(np.unique(values))
    if count not in _PARTS_OF_A_DAY or np.ptp(values) != count - 1 or values.min() not in (0, 1):
        return False
    moves = steps[steps != 0] % count
    return len(moves) >= count and max(np.mean(moves == 1), np.mean(moves == count - 1)) > 0.9


def have_centuries(texts: list[str]) -> bool:
    """Whether dates have years of four digits. In a number, those must come first."""
    if not cells.is_number(texts[0]):
        return re.search(r"\d{4}", texts[0]) is not None
    values = _numbers(texts)
    are_years = ((_YEARS[0] <= values) & (values <= _YEARS[1])).all()
    return bool(are_years) or _are_digit_dates(values) or _are_epochs(values)


def readings(texts: list[str]) -> list[Keys]:
    """The ways to read a column of times, whose dates may start with the day, month or year."""
    if all(map(cells.is_number, texts)):
        return [[_numbers(texts)]]
    parts = (cells.day_and_time(text) if cells.is_date(text) else (text, "") for text in texts)
    days, hours = zip(*parts, strict=True)
    try:
        in_day = _each(_hour, hours)
    except (ValueError, OverflowError):
        return []
    ways = [(days, first) for first in ("day", "month", "year")]
    if _MONTH_AND_NUMBER.fullmatch(days[0]):
        ways.append((tuple(f"1 {own}" for own in days), "day"))
    found = list[Keys]()
    for own, first in ways:
        with contextlib.suppress(ValueError, OverflowError):
            found.append([_each(functools.partial(_day, first=first), own), in_day])
    return found


def _numbers(texts: list[str]) -> Float[np.ndarray, " n"]:
    return np.array([cells.to_number(text, ".") for text in texts], float)


def _each(read: Callable[[str], float], texts: tuple[str, ...]) -> Float[np.ndarray, " n"]:
    """Reads each distinct text once. An empty one counts as 0."""
    found = {text: read(text) if text else 0.0 for text in set(texts)}
    return np.array([found[text] for text in texts])


def _day(text: str, first: str) -> float:
    """The days since `_START`. It raises unless the date can start with the part `first`."""
    from dateutil import parser

    order = {"dayfirst": first == "day", "yearfirst": first == "year"}
    moment = parser.parse(text, default=_START, ignoretz=True, **order)
    # dateutil takes the order as a mere hint, and would read 13/01 and 12/01 in different ways.
    part, leading = getattr(moment, first), re.match(r"\d+(?![\d:])", text)
    if leading and int(leading[0]) not in (part, part % 100):
        raise ValueError(f"{text} does not start with the {first}.")
    return (moment - _START) / timedelta(days=1)


def _hour(text: str) -> float:
    """A time of day in hours, less its offset from UTC. The end of the day may be written 24:00."""
    from dateutil import parser

    late = text.startswith("24:")
    moment = parser.parse(f"00{text[2:]}" if late else text, default=_START)
    since = moment.replace(tzinfo=None) - _START - (moment.utcoffset() or timedelta())
    return 24 * late + since / timedelta(hours=1)
