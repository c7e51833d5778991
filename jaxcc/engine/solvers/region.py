"""Whether a point satisfies linear rows, and the small repair that makes it do so.

A row is judged by its own terms, so the verdict is the same in all units. Primal points, dual
points and rays are all judged here.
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
    """limits[0] ≤ matrix @ v ≤ limits[1], and bounds[0] ≤ v ≤ bounds[1]."""

    matrix: Entries
    limits: Float[np.ndarray, "2 rows"] | tuple[np.ndarray, np.ndarray]
    bounds: Float[np.ndarray, "2 n"] | tuple[np.ndarray, np.ndarray]


class Fit(NamedTuple):
    """How a point within the bounds meets each row.

    Attributes:
        slack: The distance to the nearer limit, which is negative if the row is broken.
        terms: The sum of the sizes of the row's terms.
        residuals: What is broken beyond rounding, as a share of the terms that are not at a
            bound. Those that are are exact, and a big-M among them must not excuse the rest.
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
    (rows, columns, values), (low, high), (lower, upper) = region
    point, height = np.minimum(np.maximum(point, lower), upper), len(low)
    products = values * point[columns]
    totals, sizes = np.bincount(rows, products, height), np.abs(products)
    terms = np.bincount(rows, sizes, height)
    slack = np.minimum(totals - low, high - totals)
    excess = -slack - ULP * terms
    if (excess <= 0).all():
        return Fit(point, totals, slack, terms, np.zeros(height))
    excess -= np.bincount(rows, minlength=height) * (ULP / 2) * terms
    free = np.bincount(rows, sizes * ((point > lower) & (point < upper))[columns], height)
    return Fit(point, totals, slack, terms, np.where(excess <= 0, 0, excess / free))


def mend(
    region_at: Callable[[np.ndarray], Region],
    point: Float[np.ndarray, " n"],
    units: Float[np.ndarray, " n"],
    tolerance: float,
) -> Fit:
    """The point itself if it is within `tolerance`, and otherwise the best repair that is found.

    `region_at` gives the region with any cones linearised at a point. The repair proves nothing:
    what comes back is judged afresh.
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
    """The point without the dust in broken rows whose free terms are all dust."""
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
    """The nearest point that meets the broken rows, where each entry moves in proportion to its
    size and each slack in proportion to itself."""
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
    # It is quasi-definite, so any order of the diagonal serves, and the sparsest is far quicker.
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
    """x in the polyhedron and whole, if only a solver's noise keeps it out. Otherwise x itself."""
    count = len(program.b_ub)
    matrix = join([entries_of(program.A_ub), entries_of(program.A_eq).shifted(count)])
    limits = np.append(np.full(count, -np.inf), program.b_eq), np.append(program.b_ub, program.b_eq)
    bounds = np.array([program.lower, program.upper])
    if program.integer is not None:
        bounds[:, program.integer] = np.round(x[program.integer]) + 0.0
    region = Region(matrix, limits, bounds)
    point = mend(lambda _: region, x, units, RESOLUTION).point
    return point if (np.abs(point - x) <= NOISE * (units + np.abs(x))).all() else x
