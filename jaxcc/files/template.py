"""Writes the text of the problem file that `jaxcc init` makes for a data file."""

import json
import os
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from jaxcc.model.chance import as_samples
from jaxcc.model.forms import target_name
from jaxcc.model.labels import column_labels

from .arrays import Loaded, read_new_samples
from .columns import if_distinct
from .proposals import forecast_pair
from .source import PREPARING, Source

EPSILON = 0.1
"""The ε of a new problem file. The templates below spell it out as "9 rows in 10"."""

_SUPPLY = """\
# The cheapest supplies that cover all the columns at once, on 9 rows in 10.
# Put in your own prices, and then run `jaxcc solve` on this file.

{names}cost = {ones}  # The price of one unit of each supply.
lower = 0  # The least of each: one number for all, or a list.
# upper = 100  # The most of each.

[[chance]]
# Each supply must cover its column, so the columns hold demands or shortfalls.
form = "supply_covers_demand"
"""
_PORTFOLIO = """\
# The portfolio with the highest return that it reaches on 9 rows in 10.
# Check the limits, and then run `jaxcc solve` on this file.

# The decision has the share of each holding, and last that return, the target.
{names}cost = {only_target}  # The cost is minus the target, so this maximises it.
lower = {no_shorts}  # No short sales.
A_eq = [{only_holdings}]  # The shares add up to 1.
b_eq = [1]

[[chance]]
# The portfolio's return must reach the target, so the columns hold returns, not prices.
form = "return_meets_target"
"""
_CHANCE = """\
samples = {samples}
{columns}epsilon = {epsilon}  # The probability with which the decision may fail.
theta = "auto"  # The allowance for new rows being unlike these: calibrated.
strict = false  # A condition also holds where its two sides are equal.
"""
_ERRORS = """\
# For the forecast's errors, put this in place of `columns`, and keep one entry in each list above:
# samples = {{ path = "…", minus = {pair} }}
"""


def first_problem(data: Source, form: str | None, folder: Path) -> tuple[str, Loaded]:
    """The text of a problem file to be saved in `folder`, and the samples that were read for it."""
    data, (values, note), form = read_new_samples(data, form)
    samples = as_samples(values, str(data.path))
    width, labels = samples.shape[1], if_distinct(column_labels(values))
    names = (*labels, target_name(labels)) if labels and form == "portfolio" else labels
    head = (_SUPPLY if form == "supply" else _PORTFOLIO).format(
        names=f"names = {_toml(names)}\n" if names else "",
        ones=[1] * width,
        only_target=[0] * width + [-1],
        only_holdings=[1] * width + [0],
        no_shorts=[0] * width + [-np.inf],
    )
    chosen = data.columns if data.minus else labels
    columns = f"columns = {_toml(chosen)}\n" if chosen else ""
    if pair := not data.minus and forecast_pair(labels or ()):
        columns += _ERRORS.format(pair=_toml([pair]))
        note += f"; for the forecast's errors, use --minus {shlex.join(pair)}"
    chance = _CHANCE.format(samples=_where(data, folder), columns=columns, epsilon=EPSILON)
    return head + chance, Loaded(samples, note)


def _where(data: Source, folder: Path) -> str:
    """The TOML value of `samples`: the data's path from `folder`, and any reading options."""
    path = data.path.parent.resolve() / data.path.name
    try:
        place = _toml(Path(os.path.relpath(path, folder.resolve())).as_posix())
    except ValueError:  # On Windows, a file on another drive has no relative path.
        place = _toml(path.as_posix())
    given = {name: getattr(data, name) for name in ("sheet", "key", "header", "decimal")}
    given |= {name: getattr(data, name) or None for name in PREPARING}
    given["missing_code"] = data.missing_code
    if len(data.pivot) == 1:
        given["pivot"] = data.pivot[0]
    options = [f"{name} = {_toml(value)}" for name, value in given.items() if value is not None]
    return f"{{ path = {place}, {', '.join(options)} }}" if options else place


def _toml(value: Any) -> str:
    """A string, truth value or list in TOML. JSON's syntax serves, once DEL is escaped too."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
