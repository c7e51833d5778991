"""Recognises times that are written as numbers, and reads dates so that they can be sorted."""

import contextlib
import re
from datetime import datetime

import numpy as np
from jaxtyping import Float

from . import cells

LONG_NUMBER = re.compile(r"\d{6,}(?:\.0)?")
"""Only such a number can be a whole date."""
_YEARS = 1900, 2100
_EPOCHS = 3e8, 4.1e9
"""The seconds since 1970 from about 1980 to 2100."""
_START = datetime(2000, 1, 1)
"""It supplies the parts that a date leaves out, and is the zero of all readings."""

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


def has_days(column: list[str] | np.ndarray) -> bool:
    """Whether a column of times starts with a date, and not with a part such as an hour."""
    first = str(column[0])
    return bool(cells.day_and_time(first)[0] or LONG_NUMBER.fullmatch(first))


def readings(column: list[str] | np.ndarray) -> list[Keys]:
    """The ways to read a column of times, whose dates may start with the day, month or year."""
    texts = list(map(str, column))
    if all(map(cells.is_number, texts)):
        return [[np.array([cells.to_number(text, ".") for text in texts], float)]]
    found = list[Keys]()
    if all(map(cells.is_date, texts)):
        days, hours = zip(*map(cells.day_and_time, texts), strict=True)
        for first in ("day", "month", "year"):
            with contextlib.suppress(ValueError, OverflowError):
                found.append([_seconds(days, first), _seconds(hours, "hour")])
    return found


def _seconds(texts: tuple[str, ...], first: str) -> Float[np.ndarray, " n"]:
    """The seconds since `_START`. It raises unless each text can start with the part `first`."""
    from dateutil import parser

    order = {"dayfirst": first == "day", "yearfirst": first == "year"}
    found = {"": 0.0}
    for text in set(texts) - {""}:
        moment = parser.parse(text, default=_START, ignoretz=True, **order)
        # dateutil takes the order as a mere hint, and would read 13/01 and 12/01 in different ways.
        part, leading = getattr(moment, first), re.match(r"\d+(?![\d:])", text)
        if leading and int(leading[0]) not in (part, part % 100):
            raise ValueError(f"{text} does not start with the {first}.")
        found[text] = (moment - _START).total_seconds()
    return np.array([found[text] for text in texts])
