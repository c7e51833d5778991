"""Recognises columns of times that are written as numbers, and tells which way dates run."""

import contextlib

import numpy as np
from jaxtyping import Float

from . import cells

_YEARS = 1900, 2100
_EPOCHS = 3e8, 4.1e9
"""The seconds since 1970 from about 1980 to 2100."""
_PROBES = 200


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


def runs_backwards(column: list[str] | np.ndarray) -> bool:
    """Whether a column has dates with the newest first. Days may come before months, or after."""
    from dateutil import parser

    texts = [str(cell) for cell in column[:: max(len(column) // _PROBES, 1)]]
    if all(map(cells.is_number, texts)):
        values = np.array([cells.to_number(text, ".") for text in texts], float)
        return are_times(values) and bool(values[0] > values[-1])
    orders = []
    for dayfirst in (False, True) if all(map(cells.is_date, texts)) else ():
        with contextlib.suppress(ValueError, OverflowError):
            dates = [parser.parse(text, dayfirst=dayfirst, ignoretz=True) for text in texts]
            orders.append((dates == sorted(dates), dates == sorted(dates, reverse=True)))
    return any(falls for _, falls in orders) and not any(rises for rises, _ in orders)
