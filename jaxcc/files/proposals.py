"""What `jaxcc init` makes of a table's layout: a long table, a download of prices, a forecast."""

import dataclasses
import re

from . import columns, long_tables
from .grid import Table
from .source import Source

_CLOSING = r"adj(usted)?\W*close|adjusted", r"close|close/last", r"^price"
"""How the names of closing prices end, with the best first."""
_ACTUAL, _FORECAST = re.compile(r"actual|measured|observed", re.I), re.compile(r"forecast", re.I)


def proposed(source: Source, table: Table, form: str | None) -> tuple[Source, Table, str | None]:
    """The source with the options that the table plainly calls for, and the table after them.

    The third value is the `form`. If none is given, a download of prices calls for a portfolio.
    """
    chosen = bool(source.columns or source.minus)
    if not (source.pivot or source.pooled) and (pivot := _pivot(source, table)):
        source = dataclasses.replace(source, pivot=pivot)
        table = long_tables.pivoted(source, table)
    # Many things open and close, but only prices also have a high or a volume beside that.
    traded = _ending_in(f"high|volume|vol|{_CLOSING[0]}", list(table.groups or table.header or ()))
    may_be_portfolio = form == "portfolio" or (traded and not (form or chosen))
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
    if ways:
        named = " or by ".join(columns.listing(table, list(way)) for way in ways[:4])
        example = source.example(long_tables.pivot_option(table, ways[0]))
        cause = f"whose series may be named by {named}. Say which, {example}"
    elif source.columns or source.minus:
        return ()
    else:
        cause = "with several rows for one time and series. Add up such rows."
    raise source.error(f"is a long table, {cause} To take every row as a sample, use --no-pivot.")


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
    names = list(table.groups or table.header or ())
    closing = next(filter(None, (_ending_in(end, names) for end in _CLOSING)), [])
    if source.minus or not (closing and _ending_in("open", names)):
        return None
    asked = list(source.columns or ())
    if asked and _ending_in("|".join(_CLOSING), asked) == asked:
        return source.columns
    series = {own: k for name in closing for own, k in columns.named(source, table, name).items()}
    if not set(asked) <= series.keys():
        return None
    return tuple((table.header or [])[series[name]] for name in asked or series)


def _ending_in(words: str, names: list[str]) -> list[str]:
    """The names whose last words match, as those of "AAA.Close", "<CLOSE>" and "Close*" do."""
    pattern = re.compile(rf"\b(?:{words})\W*$", re.IGNORECASE)
    return [name for name in names if pattern.search(name.replace("_", " "))]


def forecast_pair(labels: tuple[str, ...]) -> tuple[str, str] | None:
    """The names of an actual and of its forecast, if there is exactly one of each."""
    actual, forecast = (list(filter(own.search, labels)) for own in (_ACTUAL, _FORECAST))
    if len(actual) == len(forecast) == 1 and actual != forecast:
        return actual[0], forecast[0]
    return None
