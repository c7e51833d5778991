"""The typical size of every column and row of a program, since solvers' tolerances are absolute.

Units change where a solver starts and what it can resolve, and never the program. All units follow
from the units of x and of the cost. The engine finds those in `engine/balancing.py`, for sparse
matrices of any size. The back end "jax" finds them in `backends/jax/balancing.py`, in fixed shapes.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.numerics import Array, Library, Matrix, norms, sparse
from jaxcc.settings import WIDEST, Tolerance

from .layout import TIE_BREAK, Place
from .program import Block, Program
from .terms import Span, assembled

_NO_LIMIT: Tolerance[float] = 1e20
"""A bound or a side of this size means that there is none, as it does in HiGHS."""


class Hints(NamedTuple):
    """The data from which the size of x is estimated, for every row that has x in it.

    The rows are those of `A_ub`, those of `A_eq`, and then the conditions of each block.

    Attributes:
        matrices: The factors of x: `A_ub`, `A_eq`, and a matrix for each block. Their signs do not
            matter.
        noise: How much the uncertainty moves each row.
        forced: How large each row's terms in x must be for the row to hold, or 0 if x = 0 will do.
        allowed: How much slack each row has at x = 0, and so how large its terms in x may be.
    """

    matrices: list[Matrix]
    noise: Float[Array, " rows"]
    forced: Float[Array, " rows"]
    allowed: Float[Array, " rows"]


class Spread(NamedTuple):
    """A summary of a block's samples near its tail.

    Attributes:
        mean, noise: The mean of each b_m·ξ, and its typical deviation from that mean.
        sizes: The typical size of each entry of ξ.
        premium: A typical θ/ε, which is how far the adversary moves the tail's samples.
    """

    mean: Float[Array, " M"]
    noise: Float[Array, " M"]
    sizes: Float[Array, " K"]
    premium: Float[Array, ""]


class Units(NamedTuple):
    """Typical sizes: of x, of the polyhedron's rows, of each block's margins, and of the cost."""

    x: Float[Array, " L"]
    rows: Float[Array, " U+E"]
    margins: list[Float[Array, " M"]]
    cost: Any


class Scales(NamedTuple):
    """The units in which a solver sees each column, each row and the objective."""

    columns: Float[np.ndarray, " columns"]
    rows: Float[np.ndarray, " rows"]
    cost: Any


def hints_of(xp: Library, program: Program, spreads: Sequence[Spread]) -> Hints:
    """The `Hints` of a program, given a `Spread` for each of its blocks."""
    b_ub, b_eq = xp.where(xp.isfinite(program.b_ub), program.b_ub, 0), xp.abs(program.b_eq)
    found = [(program.A_ub, 0 * b_ub, -b_ub, b_ub), (program.A_eq, 0 * b_eq, b_eq, 0 * b_eq)]
    for block, (mean, noise, sizes, premium) in zip(program.blocks, spreads, strict=True):
        conditions = block.conditions
        noise, mean = noise + premium * norms(xp, conditions.b, np.inf), mean + conditions.b0
        matrix = conditions.magnitudes().coefficients_at(sizes + premium)
        found.append((matrix, noise, noise - mean, mean))
    matrices, *others = zip(*found, strict=True)
    return Hints(list(matrices), *(xp.maximum(xp.concatenate(own), 0) for own in others))


def units_from(xp: Library, hints: Hints, x: Array, largest_terms: Array, cost: Any) -> Units:
    """The `Units`, given the units `x` and `cost`, and each row's largest term at that `x`.

    A row's unit is the larger of its largest term and its noise. If both are zero, it is the size
    of the row's right-hand side, or else 1.
    """
    rows, sides = xp.maximum(largest_terms, hints.noise), xp.maximum(hints.forced, hints.allowed)
    rows = xp.where(rows > 0, rows, xp.where(sides > 0, sides, 1))
    ends = list(itertools.accumulate(matrix.shape[0] for matrix in hints.matrices))
    polyhedron, *margins = xp.split(rows, ends[1:-1])
    return Units(x, polyhedron, margins, cost)


def geometric_mean(xp: Library, values: Float[Array, " n"]) -> Float[Array, ""]:
    """The geometric mean of the positive values, or 1 if there are none."""
    positive = values > 0
    return xp.exp(xp.log(xp.where(positive, values, 1)).sum() / xp.maximum(positive.sum(), 1))


def scales_of(xp: Library, program: Program, units: Units) -> Scales:
    """The unit of each column and of each row of the program's layout."""
    layout = program.layout
    columns = [(layout.x, units.x)]
    rows = [(Span(0, layout.eq_rows.stop), units.rows), (layout.budget_row, units.cost)]
    thresholds = []
    for block, place, margins in zip(program.blocks, layout.places, units.margins, strict=True):
        y = t = block.w * margins
        if block.kind == "joint":
            # t follows the least of the weighted margins. So its unit is the geometric mean of two
            # numbers: the least unit of y, and the geometric mean of the units of y.
            live = y * (block.uncertain | ~block.uncertain.any())
            least = live.min(where=live > 0, initial=np.inf, keepdims=True)
            t = xp.sqrt(least) * xp.sqrt(geometric_mean(xp, live))
        if block.level != TIE_BREAK:
            thresholds.append(geometric_mean(xp, t))
        columns += [(place.y, y), (place.t, t)]
        rows += [(place.y_rows, margins), (place.floor_rows, margins)]
        rows.append((place.risk_rows, t * block.counts))
        if place.beta.size:
            more_columns, more_rows = _direction_scales(xp, block, place, units.x)
            columns, rows = columns + more_columns, rows + more_rows
    columns.append((layout.levels, level_units(xp, program, xp.array(thresholds), units.cost)))
    found = assembled(xp, layout.width, 1.0, columns), assembled(xp, layout.height, 1.0, rows)
    return Scales(*found, units.cost)


def level_units(xp: Library, program: Program, thresholds: Array, cost: Any) -> Float[Array, " 3"]:
    """The units of the levels, given the typical unit of t in each block that breaks no ties.

    A level has the typical unit of t. If there is a budget, the shortfall relaxes that row too, so
    its unit is the geometric mean of the units of t and of the cost.
    """
    level = geometric_mean(xp, thresholds)
    shortfall = level if program.budget is None else xp.sqrt(level) * xp.sqrt(cost)
    return xp.array([shortfall, level, level])


def _direction_scales(xp: Library, block: Block, place: Place, x: Array) -> tuple[list, list]:
    """The units of the columns g, `sizes` and β, and the units of their rows.

    It returns a list for the columns and a list for the rows, of pairs (span, units).
    """
    b, entries = block.conditions.b, block.conditions.direction_units(xp, x)
    largest = sparse.row_maxima(xp, b, entries)
    largest = xp.where(largest > 0, largest, 1)
    entries = xp.where(entries > 0, entries, sparse.along_rows(b, largest))
    g, lengths = sparse.along_rows(b, block.w) * entries, block.w * largest
    if block.kind == "joint":
        longest = (lengths * block.uncertain).max()
        lengths = xp.full(len(lengths), xp.where(longest > 0, longest, 1))
    bounds = g if place.sizes.size else sparse.along_rows(b, lengths)
    columns = [(place.g, g), (place.sizes, g), (place.beta, lengths[: block.groups])]
    rows = [(place.g_rows, entries), (place.sign_rows, xp.tile(bounds, 2))]
    return columns, [*rows, (place.norm_rows, lengths)]


def is_no_limit(sides: Any, units: Any) -> Bool[Array, "..."]:
    """Which upper limits mean no limit: those that are huge both absolutely and in `units`."""
    return (sides >= _NO_LIMIT) & (sides > WIDEST * units)
