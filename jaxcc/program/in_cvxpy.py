"""Translates a program's statement into CVXPY, with a row for every sample and condition.

The back end "cvxpylayers" and `jaxcc.cvx` share this module. `constraints_of` takes the structure
from the statement and the numbers from a separate dictionary, which `numbers_of` makes. So a caller
can put a CVXPY parameter in place of any array.
"""

import math
import warnings
from collections.abc import Mapping
from fractions import Fraction
from types import MappingProxyType
from typing import Any

import cvxpy as cp
import numpy as np
from jaxtyping import Bool

from jaxcc.numerics import Array, Indices, Library, Matrix, sparse

from .statement import Statement, Tail
from .terms import Definition, Norms, Rows, Span, assembled, term
from .units import Scales

Numbers = dict[tuple[int, str], Any]
"""Arrays or CVXPY expressions. Each key is the first row of a constraint's span, and a name."""

_SHORT_DENOMINATOR, _LONG_DENOMINATOR = 1024, 2**20
"""Limits on the denominator of the fraction 1/p: the first is tried, and the second is the
fallback. CVXPY writes a p-norm as a tree of cones, whose depth is the logarithm of that
denominator."""
_SAME_ORDER = 1e-12
"""A fraction that is this near to 1/p counts as equal to it."""


def numbers_of(xp: Library, statement: Statement, scales: Scales) -> Numbers:
    """The statement's arrays, for columns and rows that are divided by their `scales`."""
    columns, rows, _ = scales
    found: Numbers = {}

    def add(span: Span, **arrays: Any) -> None:
        found.update({(span.start, name): own for name, own in arrays.items() if span.size})

    def in_units(matrix: Matrix, units: Array) -> Matrix:
        values = sparse.stored(matrix) * sparse.along_columns(matrix, columns[: matrix.shape[1]])
        return sparse.with_values(matrix, values / sparse.along_rows(matrix, units))

    for span, terms, sides, matrix, _ in _plain_rows(statement):
        units = rows[span.part]
        add(span, sides=xp.where(xp.isfinite(sides), sides, 0) / units)
        add(span, **{name: v * columns[c] / units[r] for name, (r, c, v) in terms.items()})
        add(span, **({} if matrix is None else {"matrix": in_units(matrix, units)}))
    for defined, span, w, constants, matrix in statement.of_kind(Definition):
        units = rows[span.part]
        add(span, w=w * units / columns[defined.part])
        add(span, sides=constants / units, matrix=in_units(matrix, units))
    for span, directions, pattern, bounds, _, _ in statement.of_kind(Norms):
        add(span, ratios=columns[directions.part] / sparse.along_rows(pattern, columns[bounds]))
    for risk, block, place in statement.tails.values():
        # A sample's row is divided by the unit of t. In it, κ_i w_m h_im is of_y·y_m + of_g·g_m +
        # fixed, where each of the three arrays has a column for each sample. `shares` converts the
        # slacks from the unit of t to that of the risk row.
        t, pattern = columns[place.t.part], block.conditions.pattern_of_g
        slopes = xp.ones(len(block.samples)) if block.slopes is None else block.slopes
        per_unit = slopes / t[block.group_of, None]
        features = block.samples.T[sparse.columns_of(pattern)]
        of_y = columns[place.y.part, None] * per_unit
        of_g = columns[place.g.part, None] * features * per_unit[sparse.owners(pattern)]
        fixed = block.w[:, None] * block.conditions.fixed_products(xp, block.samples) * per_unit
        add(risk.span, shares=t / rows[risk.span.part], of_y=of_y, of_g=of_g, fixed=fixed)
    return found


def constraints_of(
    statement: Statement,
    numbers: Numbers,
    z: cp.Variable,
    used: Bool[np.ndarray, " height"],
    pairs: Mapping[int, Bool[np.ndarray, "M N"]] = MappingProxyType({}),
) -> list[cp.Constraint]:
    """The statement's constraints on z, without the bounds or the budget's quadratic term.

    Args:
        used: Which rows of the layout to write.
        pairs: For some blocks, by index, the pairs of a condition and a sample that need a row.
            In the other blocks, every pair gets one.
    """
    found = []
    sums = {}
    for index, tail in statement.tails.items():
        all_samples = np.ones(len(tail.block.samples), bool)
        needed = tail.block.uncertain[:, None] & pairs.get(index, all_samples)
        if needed.any():
            sums[tail.rows.span], sample_rows = _sum_over_samples(tail, numbers, z, needed)
            found.append(sample_rows)
    for rows in _plain_rows(statement):
        if len(chosen := np.flatnonzero(used[rows.span.part])):
            excess = (excess_of(rows, numbers, z) + sums.get(rows.span, 0))[chosen]
            found.append(excess == 0 if rows.equal else excess <= 0)
    for columns, span, _, _, matrix in statement.of_kind(Definition):
        # The unweighted value gets a variable of its own, so that no parameter multiplies another.
        # CVXPY's rules for parameters (DPP) require that.
        w, sides, factors = (numbers[span.start, name] for name in ("w", "sides", "matrix"))
        plain = cp.Variable(span.size)
        found.append(plain == sides - factors @ z[: matrix.shape[1]])
        found.append(z[columns.part] == cp.multiply(w, plain))
    for span, directions, pattern, bounds, order, _ in statement.of_kind(Norms):
        g = cp.multiply(numbers[span.start, "ratios"], z[directions.part])
        starts, chosen = sparse.row_starts(pattern), np.flatnonzero(used[span.part])
        found += [norm_bound(g[starts[m] : starts[m + 1]], order, z[bounds[m]]) for m in chosen]
    return found


def rows_in_use(statement: Statement, height: int) -> Bool[np.ndarray, " height"]:
    """Which rows of the layout are not switched off."""
    parts = [(rows.span, np.isfinite(rows.sides)) for rows in _plain_rows(statement)]
    parts += [(cones.span, cones.used) for cones in statement.of_kind(Norms)]
    return assembled(np, height, 0, parts) > 0


def excess_of(rows: Rows, numbers: Numbers, z: cp.Variable) -> cp.Expression:
    """The left sides of some rows minus their right sides."""
    start, total = rows.span.start, -numbers[rows.span.start, "sides"]
    if rows.matrix is not None:
        total = numbers[start, "matrix"] @ z[: rows.matrix.shape[1]] + total
    for name, (places, columns, _) in rows.terms.items():
        terms = cp.multiply(numbers[start, name], z[columns])
        total = _summing(places, rows.span.size) @ terms + total
    return total


def norm_bound(vector: cp.Expression, order: Any, bound: cp.Expression) -> cp.Constraint:
    """‖vector‖ ≤ bound, in second-order cones, which every conic solver has."""
    if order in (1, 2, math.inf):
        return cp.norm(vector, order) <= bound
    inverse: Any = Fraction(1 / order).limit_denominator(_SHORT_DENOMINATOR)
    if abs(inverse - 1 / order) > _SAME_ORDER:
        # The norm falls as its order grows, so rounding the order down errs on the safe side.
        inverse = Fraction(math.ceil(_LONG_DENOMINATOR / order), _LONG_DENOMINATOR)
    with warnings.catch_warnings(action="ignore"):
        return cp.pnorm(vector, 1 / inverse, max_denom=_LONG_DENOMINATOR) <= bound


def _plain_rows(statement: Statement) -> list[Rows]:
    """All the statement's `Rows`, with the linear parts of the budget's row and the risk rows."""
    budget = [statement.budget] if statement.budget else []
    return statement.of_kind(Rows) + budget + [tail.rows for tail in statement.tails.values()]


def _sum_over_samples(
    tail: Tail, numbers: Numbers, z: cp.Variable, needed: Bool[np.ndarray, "M N"]
) -> tuple[cp.Expression, cp.Constraint]:
    """The sum over the samples in each risk row, and the constraint that defines its terms.

    The sum is Σ_i s_i, for slacks s_i ≥ 0 with s_i ≥ t − κ_i w_m h_im, where h_im is the margin of
    sample i in condition m. Only the `needed` pairs (m, i) get such a row.
    """
    rows, block, place = tail
    names = "shares", "of_y", "of_g", "fixed"
    shares, of_y, of_g, fixed = (numbers.get((rows.span.start, name), 0) for name in names)
    conditions, samples = np.nonzero(needed)
    groups, starts = block.group_of[conditions], sparse.row_starts(block.conditions.pattern_of_g)
    y = z[place.y.start + conditions]
    margins = cp.multiply(of_y[conditions, samples], y) + fixed[conditions, samples]
    if place.g.size:
        g, parts = z[place.g.part], (slice(*starts[m : m + 2]) for m in np.unique(conditions))
        margins += cp.hstack([g[part] @ of_g[part] for part in parts])
    items, slots = np.unique(groups * len(block.samples) + samples, return_inverse=True)
    slacks = cp.Variable(len(items), nonneg=True)
    total = cp.multiply(shares, _summing(items // len(block.samples), block.groups) @ slacks)
    return total, slacks[slots] >= z[place.t.start + groups] - margins


def _summing(places: Indices, height: int) -> cp.Constant:
    """The matrix that adds entry i of a vector to entry `places[i]` of the product."""
    return cp.Constant(term(np.arange(len(places)), 1.0, places).to_scipy(height, len(places)))
