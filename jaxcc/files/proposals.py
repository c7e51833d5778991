"""What `jaxcc init` makes of a table's layout: a long table, a download of prices, a forecast."""

import dataclasses
import re

from jaxcc.model.labels import plain_name

from . import columns, long_tables
from .grid import Table
from .source import Source

_CLOSING = "adjclose", "close", "close/last"
"""The names of closing prices, with the best first."""
_ACTUAL, _FORECAST = re.compile(r"actual|measured|observed", re.I), re.compile(r"forecast", re.I)


def proposed(source: Source, table: Table, form: str | None) -> tuple[Source, Table, str | None]:
    """The source with the options that the table plainly calls for, and the table after them.

    The third value is the `form`. If none is given, a download of prices calls for a portfolio.
    """
    chosen = bool(source.columns or source.minus)
    if not source.pivot and (pivot := _pivot(source, table)):
        source = dataclasses.replace(source, pivot=pivot)
        table = long_tables.pivoted(source, table)
    may_be_portfolio = form == "portfolio" or not (form or chosen)
    if may_be_portfolio and (closing := _closing_prices(source, table)):
        return dataclasses.replace(source, columns=closing, prices=True), table, "portfolio"
    if source.pivot and len(table.groups) > 1 and not chosen:
        source = dataclasses.replace(source, columns=(_only_value(source, table),))
    return source, table, form


def _pivot(source: Source, table: Table) -> tuple[str, ...]:
    """The columns that name the series of a long table. It raises if that is in doubt.

    If no columns can, and the user has chosen those to read, the rows are pooled with a remark.
    """
    if not table.header or (ways := long_tables.namings(table)) is None:
        return ()
    if len(ways) == 1:
        return tuple(table.header[k] for k in ways[0])
    example = source.example(long_tables.pivot_option(table, ways))
    if ways:
        named = " or by ".join(columns.listing(table, list(way)) for way in ways[:4])
        cause = f"whose series may be named by {named}. Say which, {example}"
    elif source.columns or source.minus:
        return ()
    else:
        cause = (
            "with several rows for one time and series. Add up such rows or, to take every row "
            "as a sample, name the columns to read with --columns."
        )
    raise source.error(f"is a long table, {cause}")


def _only_value(source: Source, table: Table) -> str:
    """The one kind of value in a pivoted table that changes over time, unlike a code or a size."""
    changing = [
        name
        for name, own in table.groups.items()
        if any(len(set(table.columns[k]) - {""}) > 1 for k in own.values())
    ]
    if len(changing) != 1:
        each = " and ".join(map(repr, source.pivot))
        raise source.error(
            f"has the values {', '.join(map(repr, table.groups))} for each {each}. Name the one "
            "to use with --columns, or take a difference with --minus."
        )
    return changing[0]


def _closing_prices(source: Source, table: Table) -> tuple[str, ...] | None:
    """In a table with opening and closing prices, the columns of the latter that are asked for."""
    names = {plain_name(name): name for name in table.groups or table.header or ()}
    best = next((names[name] for name in _CLOSING if name in names), None)
    if source.minus or not (best and "open" in names):
        return None
    series = columns.named(source, table, best)
    if not set(source.columns or ()) <= series.keys():
        return None
    return tuple((table.header or [])[series[name]] for name in source.columns or series)


def forecast_pair(labels: tuple[str, ...]) -> tuple[str, str] | None:
    """The names of an actual and of its forecast, if there is exactly one of each."""
    actual, forecast = (list(filter(own.search, labels)) for own in (_ACTUAL, _FORECAST))
    if len(actual) == len(forecast) == 1 and actual != forecast:
        return actual[0], forecast[0]
    return None
