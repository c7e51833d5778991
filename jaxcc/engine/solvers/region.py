"""Tests whether a point satisfies linear rows, and repairs a point that nearly does.

A row's violation is measured relative to the row's own terms, so the verdict is the same in all
units. Primal points, multipliers and rays are all tested with these functions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from jaxcc.numerics import ULP, X
from jaxcc.program import Entries, Program, entries_of, join
from jaxcc.settings import COARSE, DUST, FINE, NOISE, RESOLUTION, TRIES


class Region(NamedTuple):
    """The points v with limits[0] ≤ matrix @ v ≤ limits[1] and bounds[0] ≤ v ≤ bounds[1]."""

    matrix: Entries
    limits: Float[np.ndarray, "2 rows"] | tuple[np.ndarray, np.ndarray]
    bounds: Float[np.ndarray, "2 n"] | tuple[np.ndarray, np.ndarray]


class Fit(NamedTuple):
    """How well a point satisfies each row of a `Region`.

    Attributes:
        point: The point, clipped to the bounds.
        values: matrix @ point.
        slack: The distance to the nearer limit, which is negative if the row is violated.
        terms: The sum of the absolute values of the row's terms.
        residuals: The violation beyond rounding error, as a share of the terms whose columns are
            not at a bound. Terms at a bound are exact, and a big-M among them would hide a
            violation.
    """

    point: Float[np.ndarray, " n"]
    values: Float[np.ndarray, " rows"]
    slack: Float[np.ndarray, " rows"]
    terms: Float[np.ndarray, " rows"]
    residuals: Float[np.ndarray, " rows"]

    @property
    def residual(self) -> float:
        return float(self.residuals.max(initial=0))


def fit(region: Region, point: Float[np.ndarray, " n"]) -> Fit:
    """Clips `point` to the bounds, and measures how well it then satisfies each row."""
    (rows, columns, values), (low, high), (lower, upper) = region
    point, height = np.minimum(np.maximum(point, lower), upper), len(low)
    products = values * point[columns]
    totals, sizes = np.bincount(rows, products, height), np.abs(products)
    terms = np.bincount(rows, sizes, height)
    slack = np.minimum(totals - low, high - totals)
    excess = -slack - ULP * terms
    if (excess <= 0).all():
        return Fit(point, totals, slack, terms, np.zeros(height))
    # The rounding error of a sum also grows with its number of terms.
    excess -= np.bincount(rows, minlength=height) * (ULP / 2) * terms
    free = np.bincount(rows, sizes * ((point > lower) & (point < upper))[columns], height)
    return Fit(point, totals, slack, terms, np.where(excess <= 0, 0, excess / free))


def mend(
    region_at: Callable[[np.ndarray], Region],
    point: Float[np.ndarray, " n"],
    units: Float[np.ndarray, " n"],
    tolerance: float,
) -> Fit:
    """The fit of `point` if its residual is within `tolerance`, and otherwise of its best repair.

    A repair alternates between removing dust and projecting onto the violated rows. It may fail, so
    the caller has to test the residual of the result. `region_at` gives the region with any cones
    linearised at a point, and `units` has the typical size of each entry.
    """
    best = found = fit(region := region_at(point), point)
    for step in range(TRIES + 1):
        if best.residual <= tolerance or not np.isfinite(found.point).all():
            break
        if step:
            point = _projected(region, found)
            found = fit(region := region_at(point), point)
        for _ in range(2 * TRIES):
            if (point := _swept(region, found, found.residuals > tolerance, units)) is found.point:
                break
            found = fit(region := region_at(point), point)
        best = found if found.residual < best.residual else best
    return best


def _swept(
    region: Region, found: Fit, broken: Bool[np.ndarray, " rows"], units: np.ndarray
) -> Float[np.ndarray, " n"]:
    """Removes a solver's noise from the `broken` rows that consist of nothing else.

    An entry is dust if it is within `DUST` units of a bound or of zero. Where all the entries in a
    broken row are dust, they are set to those values. If nothing changes, `found.point` itself is
    returned.
    """
    (rows, columns, _), point = region.matrix, found.point
    rests = np.stack([*region.bounds, np.clip(0, *region.bounds)])
    rest = np.take_along_axis(rests, np.abs(rests - point).argmin(0)[None], 0)[0]
    dust = np.abs(point - rest) <= DUST * units
    dusty = broken & (np.bincount(rows, ~dust[columns], len(broken)) == 0)
    chosen = columns[dusty[rows] & (point != rest)[columns]]
    if not len(chosen):
        return point
    point = point.copy()
    point[chosen] = rest[chosen]
    return point


def _projected(region: Region, found: Fit) -> Float[np.ndarray, " n"]:
    """Projects the point onto the rows that it violates, by weighted least squares.

    The step is weights · u, where an entry's weight is its distance to zero or to a bound,
    whichever is less. So entries at zero or at a bound stay there. u minimises

        ‖u‖² + Σ_i (B_i·u − wanted_i)² / give_i

    over the rows that are violated or nearly tight. B_i is row i times the weights, normalised to
    length 1, and wanted_i is the change that would satisfy it. give_i is about its squared slack,
    so violated rows are met almost exactly, and the others may move in proportion to their slack.
    """
    (rows, columns, values), (low, high), (lower, upper) = region
    point, width = found.point, len(found.point)
    weights = np.minimum(np.abs(point), np.minimum(point - lower, upper - point))
    values = values * weights[columns]
    lengths = np.sqrt(np.bincount(rows, values**2, len(low)))
    chosen = (lengths > 0) & (found.slack < COARSE * lengths)
    count, used = int(chosen.sum()), chosen[rows] & (values != 0)
    if not count or not np.isfinite(lengths[chosen]).all():
        return point
    renumbered = Entries((np.cumsum(chosen) - 1)[rows], columns, values / lengths[rows])
    matrix = renumbered.take(used).to_scipy(count, width)
    give = (np.maximum(found.slack, 0) / lengths)[chosen] ** 2 + FINE
    top = [scipy.sparse.eye_array(width), matrix.T]
    system = scipy.sparse.block_array([top, [matrix, scipy.sparse.diags_array(-give)]]).tocsc()
    wanted = ((np.clip(found.values, low, high) - found.values) / lengths)[chosen]
    # The system is quasi-definite, so it can be factorised with diagonal pivots in any order. A
    # fill-reducing order without further pivoting is far quicker than the default.
    solve = factorise(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    if solve is None:
        return point
    return point + weights * solve(np.concatenate([np.zeros(width), wanted]))[:width]


def factorise(matrix: scipy.sparse.csc_array, **options: Any) -> Callable[..., np.ndarray] | None:
    """A function that solves the system, or None if it is singular."""
    # SuperLU passes wrong sizes to BLAS if the pattern alone makes the matrix singular.
    if structural_rank(matrix.T) < matrix.shape[0]:
        return None
    try:
        return splu(matrix, **options).solve
    except RuntimeError as error:
        if "singular" not in str(error) and "failed to factorize" not in str(error):
            raise
    return None


@np.errstate(all="ignore")
def into_polyhedron(
    program: Program, x: X, units: Float[np.ndarray, " L"]
) -> Float[np.ndarray, " L"]:
    """Repairs x so that it lies in the program's polyhedron and its integer entries are whole.

    If that would move an entry by more than a solver's noise, x is returned unchanged.
    """
    count = len(program.b_ub)
    matrix = join([entries_of(program.A_ub), entries_of(program.A_eq).shifted(count)])
    limits = np.append(np.full(count, -np.inf), program.b_eq), np.append(program.b_ub, program.b_eq)
    bounds = np.array([program.lower, program.upper])
    if program.integer is not None:
        bounds[:, program.integer] = np.round(x[program.integer]) + 0.0
    region = Region(matrix, limits, bounds)
    point = mend(lambda _: region, x, units, RESOLUTION).point
    return point if (np.abs(point - x) <= NOISE * (units + np.abs(x))).all() else x
