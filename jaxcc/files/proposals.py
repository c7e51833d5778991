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


def proposed(source: Source, table: Table, form: str) -> tuple[Source, Table]:
    """The source with the options that the table plainly calls for, and the table after them."""
    if (
        table.header
        and not source.pivot
        and (found := long_tables.series_columns(table)) is not None
    ):
        if len(found) != 1:
            example = source.example('pivot = "…"')
            cause = (
                f"the columns {columns.listing(table, found)} could each"
                if found
                else "no one column can"
            )
            raise source.error(
                f"is a long table, with several rows for each time, and {cause} name its series. "
                f"Expected one row for each time and series; name the column, {example}"
            )
        source = dataclasses.replace(source, pivot=table.header[found[0]])
        table = long_tables.pivoted(source, table)
    if form == "portfolio" and (closing := _closing_prices(source, table)):
        source = dataclasses.replace(source, columns=closing, prices=True)
    if source.pivot and len(table.groups) > 1 and not (source.columns or source.minus):
        raise source.error(
            f"has the values {', '.join(map(repr, table.groups))} for each {source.pivot!r}. Name "
            "the one to use with --columns, or take a difference with --minus."
        )
    return source, table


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
