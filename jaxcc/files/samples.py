"""Turns a table's numbers into samples: its complete rows, their returns, and differences."""

import re

import numpy as np
from jaxtyping import Float

from jaxcc.model.labels import Names
from jaxcc.numerics import Indices
from jaxcc.text import number

from . import clocks, columns, long_tables
from .columns import cell_error, listing
from .grid import Table
from .source import Source

_TOTALS = re.compile(r"(grand |sub)?total|sum(me)?\b|mean\b|average", re.IGNORECASE)
_CODES = np.array([99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999])
"""With either sign, the numbers that commonly stand for a missing value."""

Samples = Float[np.ndarray, "N K"]


def differences(source: Source, table: Table) -> dict[str, tuple[int, int]]:
    """The two columns of each series that `minus` asks for, by the series' name."""
    found = {}
    for pair in source.minus:
        first, second = (columns.named(source, table, name) for name in pair)
        if len(first) == len(second) == 1:
            found[" - ".join(pair)] = next(iter(first.values())), next(iter(second.values()))
        elif first.keys() == second.keys():
            prefix = f"{' - '.join(pair)} " * (len(source.minus) > 1)
            found |= {prefix + name: (first[name], second[name]) for name in first}
        else:
            raise source.error(f"{pair[0]!r} and {pair[1]!r} do not have the same series.")
    return found


def prepared(
    source: Source, table: Table, chosen: list[int], values: Samples
) -> tuple[Samples, Names, list[str]]:
    """The samples from the `values` of the `chosen` columns, their names, and what was done.

    With `minus`, the last of those columns are its pairs.
    """
    _check_first_row(source, table, chosen)
    _check_no_totals(source, table, chosen, np.nan_to_num(values))
    remarks = _codes(source, table, chosen, values) + _pooling(source, table)
    names = [table.header[k] for k in chosen] if table.header else []
    if source.prices and (values <= 0).any():
        row, place = np.argwhere(values <= 0)[0]
        cause = f"found {number(values[row, place])}; expected a price above zero."
        raise cell_error(source, table, row, chosen[place], cause)
    rows = np.flatnonzero(~np.isnan(values).any(1))
    if dropped := len(values) - len(rows):
        remarks.append(f"dropped {dropped:,} row{'s' * (dropped > 1)} with a missing value")
    if len(rows) and (source.prices or source.pivot):
        rows, remark = _in_order_of_time(source, table, chosen, rows)
        remarks += [remark] * bool(remark)
    elif clocks.runs_backwards(table, chosen):
        remarks.append("the dates run backwards, but a backtest would start from the top")
    values = values[rows]
    if source.prices:
        values = values[1:] / values[:-1] - 1
        remarks.append("turned the prices into returns")
    if pairs := differences(source, table):
        plain = len(chosen) - 2 * len(pairs)
        values = np.hstack([values[:, :plain], values[:, plain::2] - values[:, plain + 1 :: 2]])
        names[plain:] = pairs
        remarks += [f"took {first!r} less {second!r}" for first, second in source.minus]
    if not len(values):
        raise source.error(f"has no samples left, once it has {' and '.join(remarks)}.")
    return values, columns.unless_default(tuple(names)) or None, remarks


def _in_order_of_time(
    source: Source, table: Table, chosen: list[int], rows: Indices
) -> tuple[Indices, str]:
    """The rows from the earliest to the latest, and any remark. Returns depend on that order."""
    try:
        order = clocks.order_in_time(table, chosen, rows)
    except clocks.Unordered as error:
        cause = "the dates are in no order, and can be read in several ways"
        if not source.prices:
            return rows, cause
        advice = "Sort the rows by date, or write the dates like 2024-01-31."
        raise cell_error(source, table, 0, error.args[0], f"{cause}. {advice}") from None
    if order is None:
        return rows, "found no dates, and took the top row as the earliest" * source.prices
    return rows[order], "sorted the rows by date" * bool((np.diff(order) < 0).any())


def _codes(source: Source, table: Table, chosen: list[int], values: Samples) -> list[str]:
    """A remark on each number that looks like a code: it is all nines, and far from the rest."""
    found: dict[float, list[int]] = {}
    suspect = np.isin(np.abs(values), _CODES)
    for place in np.flatnonzero(suspect.any(0)):
        column, own = values[:, place], suspect[:, place]
        rest = column[~own & ~np.isnan(column)]
        for code in np.unique(column[own]).tolist():
            if not len(rest) or np.abs(rest - code).min() > np.ptp(rest) / 2:
                found.setdefault(code, []).append(chosen[place])
    return [
        f"{code:.7g} in {listing(table, own)} may be a code for a missing value, but counts as a "
        f"number. To drop its rows, say so, {source.example(f'missing_code = {code:.7g}')[:-1]}"
        for code, own in found.items()
    ]


def _pooling(source: Source, table: Table) -> list[str]:
    """A remark if the rows look like those of several series."""
    if source.pivot or source.pooled:
        return []
    ways = long_tables.namings(table)
    if ways is None and not (ways := [(k,) for k in long_tables.grouping_columns(table)]):
        return []
    remark = "pooled all the rows, which look like several series"
    if not (ways and table.header):
        return [remark]
    example = source.example(long_tables.pivot_option(table, ways[0]))
    return [f"{remark}. To part them, say so, {example[:-1]}"]


def _check_no_totals(source: Source, table: Table, chosen: list[int], values: np.ndarray) -> None:
    """Raises if the last row looks like totals, which would count as an extreme sample.

    It looks so if it is the sum of the rows above, or if it has a label such as "total" or "mean".
    """
    above, last = values[:-1], values[-1]
    telling = above.any(1).sum() >= 5 and last.any()
    summed = telling and np.allclose(above.sum(0), last, rtol=1e-9, atol=0)
    for k, column in enumerate(table.columns):
        if k not in chosen and isinstance(column, list) and _TOTALS.match(column[-1]):
            chosen, summed = [k], True
    if summed:
        message = "this row looks like totals. Remove it or, if it really is a sample, move it up."
        raise cell_error(source, table, len(above), chosen[0], message)


def _check_first_row(source: Source, table: Table, chosen: list[int]) -> None:
    """Raises if the first row counts up from 0 or 1, but the rows below have fractions.

    Such a row is most likely a data frame's default header, so the user has to say which it is.
    """
    first = [str(table.columns[k][0]) for k in chosen]
    counting = any(first == [str(start + k) for k in range(len(first))] for start in (0, 1))
    if table.header or source.header is False or len(chosen) < 2 or not counting:
        return
    if any(not str(cell).lstrip("-").isdecimal() for k in chosen for cell in table.columns[k][:50]):
        doubt = f"the row {', '.join(first[:4])} may be a header or a sample."
        advice = f"Say which, {source.example('header = true')}"
        raise cell_error(source, table, 0, chosen[0], f"{doubt} {advice}")
