"""Numbers and tables, for people."""

import decimal
import math
from collections.abc import Sequence

import numpy as np

_TRUSTED_DIGITS = 6


def printable(text: str) -> str:
    """The text with escapes in place of unprintable characters, such as newlines and ESC."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """The rows as aligned text. The first `text_columns` are flush left, and the rest right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    forms = [f"{'<' if k < text_columns else '>'}{width}" for k, width in enumerate(widths)]
    return "\n".join("  ".join(map(format, row, forms)).rstrip() for row in rows)


def listed(items: Sequence[str], most: int = 10) -> str:
    """The first `most` items, with commas between them, and a count of any that are left out."""
    return ", ".join(items[:most]) + f", and {len(items) - most:,} more" * (len(items) > most)


def number(value: float | None, digits: int = 6) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def numbers(values: np.ndarray | float) -> str:
    return ", ".join(number(value, 4) for value in np.atleast_1d(values))


def shares(values: np.ndarray | float) -> str:
    return ", ".join(f"{100 * value:.3g}%" for value in np.atleast_1d(values))


def at_most(share: float) -> str:
    """A share as a percentage of two significant digits, rounded up so that it stays a bound."""
    if not 0 < share < math.inf:
        return "0%" if share <= 0 else "unknown"
    # The share is rounded to nearest first. Otherwise the rounding allowance in a lower bound would
    # make a gap just over 100% print as 110%.
    digits = f"{share:.{_TRUSTED_DIGITS}g}"
    rounded = decimal.Context(prec=2, rounding=decimal.ROUND_UP).create_decimal(digits)
    return f"{rounded.scaleb(2).normalize():f}%"


def percent(share: float | None) -> str:
    return "-" if share is None else "unknown" if math.isinf(share) else f"{share:.2%}"
