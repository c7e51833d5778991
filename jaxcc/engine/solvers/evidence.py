"""Checks a solver's claim against the program in the user's units.

For multipliers y, no feasible point costs less than the minimum of cost·z + y·(Az − sides) over the
bounds and cones. This dual value gives the duality gap of an optimum and a lower bound. With a cost
of zero, a positive dual value is Farkas's proof of infeasibility. A quadratic cost is replaced by
its tangent plane at a point called the anchor, which lies below it everywhere. Unboundedness is
proved by a ray.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.numerics import ULP, cost_sizes
from jaxcc.program import NO_ENTRIES, Entries, Scales, join
from jaxcc.settings import DUST, FEASIBLE, GAP, LEEWAY, RESOLUTION, ROUNDING_ONLY, SMALL_SHARE

from .cones import Cones
from .region import Fit, Region, fit, mend


class ConeProgram(NamedTuple):
    """Minimise cost·z + zᵀ curvature z/2 within bounds, cones, and rows ≤ or = their sides."""

    matrix: Entries
    sides: Float[np.ndarray, " rows"]
    equal: Bool[np.ndarray, " rows"]
    bounds: Float[np.ndarray, "2 columns"]
    cost: Float[np.ndarray, " columns"]
    curvature: Entries
    cones: Cones

    def bend(self, z: Float[np.ndarray, " columns"]) -> float:
        """zᵀ curvature z, which is twice the quadratic part of the cost."""
        rows, columns, values = self.curvature
        return float(values @ (z[rows] * z[columns])) if len(rows) else 0.0

    def cost_sizes(self, units: Float[np.ndarray, " columns"]) -> Float[np.ndarray, " columns"]:
        """The size of the cost when one column is at its unit and the others are zero."""
        rows, columns, values = self.curvature
        if not len(rows):
            return np.abs(self.cost) * units
        diagonal = np.bincount(rows, values * (rows == columns), len(units))
        return cost_sizes(self.cost, diagonal, units)

    def without_cost(self) -> "ConeProgram":
        return self._replace(cost=np.zeros(len(self.cost)), curvature=NO_ENTRIES)

    def region(self, z: Float[np.ndarray, " columns"]) -> Region:
        """The feasible set, with each cone replaced by its tangent row at z. Those rows go last."""
        matrix, low, high = self.matrix, np.where(self.equal, self.sides, -np.inf), self.sides
        if count := len(self.cones):
            matrix = join([matrix, self.cones.tangents(z).shifted(len(high))])
            low, high = np.append(low, np.full(count, -np.inf)), np.append(high, np.zeros(count))
        return Region(matrix, (low, high), self.bounds)

    def without_constants(self) -> "ConeProgram":
        """The same program, with the entries of fixed columns moved to the sides."""
        (rows, columns, values), (lower, upper) = self.matrix, self.bounds
        fixed = (lower == upper)[columns]
        moved = np.bincount(rows[fixed], values[fixed] * lower[columns[fixed]], len(self.sides))
        return self._replace(matrix=self.matrix.take(~fixed), sides=self.sides - moved)


class Optimum(NamedTuple):
    """A point z and multipliers y, with measures of how far they are from optimal.

    Attributes:
        primal_residual: The largest violation of a row, as a share of the row's terms.
        dual_residual: The largest reduced cost that was taken for zero, as a share of its terms.
        gap: The duality gap, as a share of the size of the cost's terms.
        complementary: Whether every column has a reduced cost of zero or is at the bound that its
            reduced cost favours. Then even columns too cheap to show in the gap are optimal.
    """

    z: Float[np.ndarray, " columns"]
    y: Float[np.ndarray, " rows"]
    primal_residual: float
    dual_residual: float
    gap: float
    complementary: bool

    @property
    def proved(self) -> bool:
        return self.primal_residual <= FEASIBLE and self.gap <= GAP


class Prices(NamedTuple):
    """Multipliers y with their reduced costs, cost + Aᵀy + curvature @ anchor.

    Attributes:
        terms: For each reduced cost, the sum of the absolute values of its terms.
        anchor: The point at which a quadratic cost is linearised.
    """

    y: Float[np.ndarray, " rows"]
    reduced: Float[np.ndarray, " columns"]
    terms: Float[np.ndarray, " columns"]
    anchor: Float[np.ndarray, " columns"]


def optimum(
    program: ConeProgram,
    z: np.ndarray,
    y: np.ndarray,
    scales: Scales,
    wary: bool = False,
    exacting: bool = True,
) -> Optimum:
    """Measures how nearly optimal z and y are, after repairing either if it needs that.

    A row's relative residual can be small despite a real violation, if large terms cancel. So if
    `wary`, z is repaired until only rounding error is left. Any cost that the violation had saved
    then shows in the duality gap. If `exacting`, y is also repaired where it is not complementary.
    """
    tolerance = ROUNDING_ONLY if wary else FEASIBLE
    point = mend(program.region, z, scales.columns, tolerance)
    z = z if (z == point.point).all() else point.point
    # If the objective is zero at z and has no linear part, y = 0 proves a feasible z optimal.
    if not program.cost.any() and not program.bend(z):
        return Optimum(z, 0 * y, point.residual, 0.0, 0.0, True)
    # The gap is relative to the size of the cost's terms, with a floor for a z near zero.
    size = np.abs(program.cost) @ np.abs(z) + program.bend(z)
    units = program.cost_sizes(scales.columns)
    size = max(size, SMALL_SHARE * units[units > 0].min(initial=np.inf))

    def judged(found: Prices) -> Optimum:
        gap = _gap(program, point, found, RESOLUTION)
        share = gap.total / size if gap.total < math.inf else math.inf
        return Optimum(z, found.y, point.residual, gap.residual, share, gap.complementary)

    first = judged(prices(program, y, z))
    if first.gap <= GAP and (first.complementary or not exacting):
        return first
    if first.gap <= GAP:
        # A multiplier that is only a solver's noise gives a column without cost a reduced cost.
        swept = np.where(np.abs(y) * scales.rows > DUST * scales.cost, y, 0)
        if (clean := judged(prices(program, swept, z))).gap <= GAP and clean.complementary:
            return clean
    second = judged(_mended(program, y, z, scales, RESOLUTION))
    return second if second.gap <= max(first.gap, GAP) else first


class Dual(NamedTuple):
    """Multipliers y, and the lower bound on the cost that they prove, which may be −∞."""

    value: float
    y: Float[np.ndarray, " rows"]


def dual(program: ConeProgram, z: np.ndarray, y: np.ndarray, scales: Scales) -> Dual:
    """A rigorous lower bound: the dual value of y, less its rounding error.

    If y leaves a gap at z beyond rounding, it is also repaired, and the better bound is returned.
    """
    point = fit(program.region(z), z)
    value = float(program.cost @ point.point) + program.bend(point.point) / 2
    best = prices(program, y, point.point)
    gap = _gap(program, point, best, ROUNDING_ONLY)
    least = gap.total + gap.noise
    if gap.total > gap.noise:
        mended = _mended(program, y, point.point, scales, ROUNDING_ONLY)
        gap = _gap(program, point, mended, ROUNDING_ONLY)
        if gap.total + gap.noise < least:
            best, least = mended, gap.total + gap.noise
    return Dual(value - least if least < math.inf else -math.inf, best.y)


def is_infeasible(program: ConeProgram, y: Float[np.ndarray, " rows"], scales: Scales) -> bool:
    """Whether y is a Farkas certificate: rows that add up to one that the bounds cannot meet."""
    program, origin = program.without_cost(), np.clip(0, *program.bounds)
    size = np.abs(y * scales.rows).max(initial=0)
    if not 0 < size < math.inf:
        return False

    def proves(found: Prices) -> bool:
        # `resting` minimises y·(Az − sides) over the bounds, and a positive minimum is the proof. A
        # column whose coefficient is only rounding error stays as near to zero as it can.
        resting = np.where(found.reduced > 0, *program.bounds)
        resting = np.where(np.abs(found.reduced) <= ROUNDING_ONLY * found.terms, origin, resting)
        sides = np.where(found.y != 0, program.sides, 0)
        noise = ROUNDING_ONLY * (np.abs(found.y) @ np.abs(sides) + found.terms @ np.abs(resting))
        return bool(found.reduced @ resting - found.y @ sides > noise)

    if proves(prices(program, y, origin)):
        return True
    return proves(_mended(program, y, origin, scales._replace(cost=size), ROUNDING_ONLY))


def ray(program: ConeProgram, direction: np.ndarray, scales: Scales) -> np.ndarray | None:
    """`direction` after a small repair, if it proves the program unbounded, and otherwise None.

    The cost must fall along it, and no row, bound or cone may ever stop it.
    """
    # A ray d also needs curvature @ d = 0, or the cost would rise again. For a column whose only
    # curvature is on the diagonal, that means d_j = 0, which is stated as a bound.
    (rows, columns, _), width = program.curvature, len(direction)
    coupled = np.bincount(rows, rows != columns, width) > 0
    stopped = np.isfinite(program.bounds) | ((np.bincount(rows, minlength=width) > 0) & ~coupled)
    recession = program._replace(
        matrix=join([program.matrix, program.curvature.shifted(len(program.sides))]),
        sides=np.append(np.where(np.isfinite(program.sides), 0, np.inf), np.zeros(width)),
        equal=np.append(program.equal, np.ones(width, bool)),
        bounds=np.where(stopped, 0, [[-np.inf], [np.inf]]),
    )
    found = mend(recession.region, direction, scales.columns, ROUNDING_ONLY)
    rounding = ROUNDING_ONLY * (np.abs(program.cost) @ np.abs(found.point))
    falls = program.cost @ found.point < -rounding
    return found.point if falls and found.residual <= ROUNDING_ONLY else None


def prices(program: ConeProgram, y: np.ndarray, anchor: Float[np.ndarray, " columns"]) -> Prices:
    """The reduced costs of y. First, any multiplier of an inequality is set to zero if it is
    negative or if the row's side is infinite."""
    y = np.where(program.equal | ((y > 0) & (program.sides < np.inf)), y, 0)
    (columns, rows, values), width = _transpose(program, y), len(anchor)
    products = values * np.concatenate([y, anchor])[rows]
    terms = np.abs(program.cost) + np.bincount(columns, np.abs(products), width)
    return Prices(y, program.cost + np.bincount(columns, products, width), terms, anchor)


def _transpose(program: ConeProgram, y: Float[np.ndarray, " rows"]) -> Entries:
    """The matrix T for which the reduced costs are cost + T @ (y, anchor).

    Each cone's g is replaced by β times the vector of norm 1 that minimises (Aᵀy)·g. So the entries
    of g's columns move to the column of β.
    """
    matrix, cones, width = program.matrix, program.cones, len(program.cost)
    if len(program.curvature.rows):
        matrix = join([matrix, program.curvature.shifted(len(y))])
    if not len(cones):
        return matrix.transposed()
    targets, factors = np.arange(width), np.ones(width)
    targets[cones.directions] = cones.betas[cones.owners]
    factors[cones.directions] = cones.steepest(program.matrix.transposed().times(y, width))
    return Entries(targets[matrix.columns], matrix.rows, matrix.values * factors[matrix.columns])


class _Gap(NamedTuple):
    """A duality gap: the cost at a point less the dual value.

    Attributes:
        total: The gap, without the rounding error in the rows' slacks.
        noise: How much that rounding error may add to the gap.
        residual, complementary: As `dual_residual` and `complementary` in `Optimum`.
    """

    total: float
    noise: float
    residual: float
    complementary: bool


def _gap(program: ConeProgram, point: Fit, found: Prices, tolerance: float) -> _Gap:
    """The duality gap at z, as a sum of nonnegative terms, so that nothing cancels:

        Σ_j |reduced_j| room_j + Σ_i |y_i| slack_i + misalignment + bend(z − anchor)/2

    room_j is the distance from z_j to the bound that its reduced cost favours, and may be infinite.
    If the reduced cost is at most `tolerance` times its terms, room_j is capped at |z_j|.
    """
    (y, reduced, terms, anchor), z = found, point.point
    sizes, room = np.abs(reduced), np.abs(z - np.where(reduced > 0, *program.bounds))
    small = sizes <= tolerance * terms
    by_column = sizes @ np.where(small, np.minimum(room, np.abs(z)), room)
    priced = y.nonzero()[0]
    weights, slack = np.abs(y[priced]), np.abs(point.slack[priced])
    rounding = 2 * ULP * point.terms[priced]
    by_column += _misalignment(program, y, z) + program.bend(z - anchor) / 2
    unbalanced = small & (room > 0) & (sizes > 0)
    total = float(by_column + weights @ np.maximum(slack - rounding, 0))
    residual = float((sizes[unbalanced] / terms[unbalanced]).max(initial=0))
    return _Gap(total, float(2 * weights @ rounding), residual, bool((small | (room == 0)).all()))


def _misalignment(program: ConeProgram, y: np.ndarray, z: np.ndarray) -> float:
    """The cones' part of the duality gap: how far (Aᵀy)·g is from its minimum over ‖g‖ ≤ β."""
    if not len(cones := program.cones):
        return 0.0
    own = program.matrix.transposed().times(y, len(z))
    steps = z[cones.directions] - cones.steepest(own) * z[cones.betas][cones.owners]
    return float(np.abs(np.bincount(cones.owners, own[cones.directions] * steps)).sum())


def _mended(
    program: ConeProgram, y: np.ndarray, z: np.ndarray, scales: Scales, tolerance: float
) -> Prices:
    """Repairs y, and the anchor z, so that each nonzero reduced cost favours a usable bound.

    A reduced cost that favours an infinite or a distant bound would ruin the dual value.
    """
    (y, reduced, *_), cost, height = prices(program, y, z), program.cost, len(y)
    # A bound is usable if it is near z, or if it is finite and the reduced cost is more than noise.
    clear = np.abs(reduced) * scales.columns > DUST * scales.cost
    distances = np.abs(program.bounds - z) / scales.columns
    usable = (distances <= LEEWAY) | (clear & (distances < np.inf))
    # A reduced cost may be negative only with a usable upper bound, and positive only with a usable
    # lower one.
    limits = np.where(usable[1], -np.inf, -cost), np.where(usable[0], np.inf, -cost)
    free = np.full(len(z) if len(program.curvature.rows) else 0, np.inf)
    lower = np.append(np.where(program.equal, -np.inf, 0), -free)
    upper = np.append(np.where(program.sides < np.inf, np.inf, 0), free)

    def region(point: np.ndarray) -> Region:
        return Region(_transpose(program, point[:height]), limits, (lower, upper))

    units = np.append(scales.cost / scales.rows, scales.columns[: len(free)])
    point = mend(region, np.append(y, z[: len(free)]), units, tolerance).point
    return prices(program, point[:height], point[height:] if len(free) else z)
