"""Checks a solver's claim against the program in the user's units.

Multipliers y prove that no feasible point costs less than the least of cost·z + y·(Az − sides)
over the bounds and cones. That one sum gives the duality gap of an optimum, a lower bound and,
without the cost, Farkas's proof of infeasibility. Unboundedness is proved by a ray.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.engine.formulation.cones import Cones
from jaxcc.engine.formulation.entries import Entries, join
from jaxcc.engine.formulation.units import Scales
from jaxcc.support import HEURISTICS, TOLERANCES, ULP

from .region import Fit, Region, fit, mend


class Statement(NamedTuple):
    """Minimise cost·z + Σ curvature·z²/2 within bounds, cones, and rows ≤ or = their sides."""

    matrix: Entries
    sides: Float[np.ndarray, " rows"]
    equal: Bool[np.ndarray, " rows"]
    bounds: Float[np.ndarray, "2 columns"]
    cost: Float[np.ndarray, " columns"]
    curvature: Float[np.ndarray, " columns"]
    cones: Cones

    def region(self, z: Float[np.ndarray, " columns"]) -> Region:
        """The feasible set, with each cone as its tangent at z after the other rows."""
        matrix, low, high = self.matrix, np.where(self.equal, self.sides, -np.inf), self.sides
        if count := len(self.cones):
            matrix = join([matrix, self.cones.tangents(z).shifted(len(high))])
            low, high = np.append(low, np.full(count, -np.inf)), np.append(high, np.zeros(count))
        return Region(matrix, (low, high), self.bounds)

    def without_constants(self) -> "Statement":
        """The same program, with the entries of fixed columns moved to the sides."""
        (rows, columns, values), (lower, upper) = self.matrix, self.bounds
        fixed = (lower == upper)[columns]
        moved = np.bincount(rows[fixed], values[fixed] * lower[columns[fixed]], len(self.sides))
        return self._replace(matrix=self.matrix.take(~fixed), sides=self.sides - moved)


class Optimum(NamedTuple):
    """A point and multipliers, with how far they are from proving each other optimal.

    Attributes:
        complementary: Every reduced cost is zero or has its column at the bound, so that even
            terms too small to show in the gap are at their best.
    """

    z: Float[np.ndarray, " columns"]
    y: Float[np.ndarray, " rows"]
    primal_residual: float
    dual_residual: float
    gap: float
    complementary: bool

    @property
    def proved(self) -> bool:
        return self.primal_residual <= TOLERANCES.polyhedron and self.gap <= TOLERANCES.duality_gap


class Prices(NamedTuple):
    """The reduced costs of multipliers y, and the sum of the sizes of each one's terms."""

    y: Float[np.ndarray, " rows"]
    reduced: Float[np.ndarray, " columns"]
    terms: Float[np.ndarray, " columns"]


def optimum(
    program: Statement, z: np.ndarray, y: np.ndarray, scales: Scales, wary: bool = False
) -> Optimum:
    """Judges z and y, once they are repaired as far as they need to be.

    A residual can hide a real violation among large terms that cancel. If `wary`, z is therefore
    repaired down to rounding, after which the gap shows what the violation had gained.
    """
    tolerance = TOLERANCES.proof if wary else TOLERANCES.polyhedron
    point = mend(program.region, z, scales.columns, tolerance)
    z = z if np.array_equal(z, point.point) else point.point
    gradient = program.cost + program.curvature * z
    if not gradient.any():
        return Optimum(z, 0 * y, point.residual, 0.0, 0.0, True)
    size = np.abs(program.cost) @ np.abs(z) + program.curvature @ (z * z)
    units = (np.abs(program.cost) + program.curvature * scales.columns) * scales.columns
    size = max(size, TOLERANCES.least_cost * units[units > 0].min(initial=np.inf))

    def judged(found: Prices) -> Optimum:
        gap = _gap(program, point, found, TOLERANCES.dual_residual)
        share = gap.total / size if gap.total < math.inf else math.inf
        return Optimum(z, found.y, point.residual, gap.residual, share, gap.complementary)

    first = judged(prices(program, gradient, y))
    if first.complementary and first.gap <= TOLERANCES.duality_gap:
        return first
    second = judged(_mended(program, gradient, y, z, scales, TOLERANCES.dual_residual))
    return second if second.gap <= max(first.gap, TOLERANCES.duality_gap) else first


def lower_bound(program: Statement, z: np.ndarray, y: np.ndarray, scales: Scales) -> float:
    """The dual value of a program without curvature, less its rounding error. It may be −inf."""
    point = fit(program.region(z), z)
    value = float(program.cost @ point.point)
    gap = _gap(program, point, prices(program, program.cost, y), TOLERANCES.proof)
    least = gap.total + gap.noise
    if gap.total > gap.noise:
        mended = _mended(program, program.cost, y, z, scales, TOLERANCES.proof)
        gap = _gap(program, point, mended, TOLERANCES.proof)
        least = min(least, gap.total + gap.noise)
    return value - least if least < math.inf else -math.inf


def is_infeasible(program: Statement, y: Float[np.ndarray, " rows"], scales: Scales) -> bool:
    """Whether y is a Farkas certificate: rows that add up to one that the bounds cannot meet."""
    nothing, origin = np.zeros(len(program.cost)), np.clip(0, *program.bounds)
    size = np.abs(y * scales.rows).max(initial=0)
    if not 0 < size < math.inf:
        return False

    def proves(found: Prices) -> bool:
        resting = np.where(found.reduced > 0, *program.bounds)
        resting = np.where(np.abs(found.reduced) <= TOLERANCES.proof * found.terms, origin, resting)
        sides = np.where(found.y != 0, program.sides, 0)
        noise = TOLERANCES.proof * (np.abs(found.y) @ np.abs(sides) + found.terms @ np.abs(resting))
        return bool(found.reduced @ resting - found.y @ sides > noise)

    return proves(prices(program, nothing, y)) or proves(
        _mended(program, nothing, y, origin, scales._replace(cost=size), TOLERANCES.proof)
    )


def ray(program: Statement, direction: np.ndarray, scales: Scales) -> np.ndarray | None:
    """`direction`, if the cost falls along it and no row, bound or cone ever stops it."""
    stopped = np.isfinite(program.bounds) | (program.curvature > 0)
    sides = np.where(np.isfinite(program.sides), 0, np.inf)
    recession = program._replace(sides=sides, bounds=np.where(stopped, 0, [[-np.inf], [np.inf]]))
    found = mend(recession.region, direction, scales.columns, TOLERANCES.proof)
    rounding = TOLERANCES.proof * (np.abs(program.cost) @ np.abs(found.point))
    falls = program.cost @ found.point < -rounding
    return found.point if falls and found.residual <= TOLERANCES.proof else None


def prices(program: Statement, cost: np.ndarray, y: Float[np.ndarray, " rows"]) -> Prices:
    y = np.where(program.equal | ((y > 0) & (program.sides < np.inf)), y, 0)
    columns, rows, values = _transpose(program, y)
    products, width = values * y[rows], len(cost)
    terms = np.abs(cost) + np.bincount(columns, np.abs(products), width)
    return Prices(y, cost + np.bincount(columns, products, width), terms)


def _transpose(program: Statement, y: Float[np.ndarray, " rows"]) -> Entries:
    """The columns as rows. A cone's directions go where they cost least, and so fold into β."""
    (rows, columns, values), cones, width = program.matrix, program.cones, len(program.cost)
    if not len(cones):
        return Entries(columns, rows, values)
    targets, factors = np.arange(width), np.ones(width)
    targets[cones.directions] = cones.betas[cones.owners]
    factors[cones.directions] = cones.steepest(np.bincount(columns, values * y[rows], width))
    return Entries(targets[columns], rows, values * factors[columns])


class _Gap(NamedTuple):
    """The cost at a point less the dual value, beyond rounding, and what rounding may add."""

    total: float
    noise: float
    residual: float
    complementary: bool


def _gap(program: Statement, point: Fit, found: Prices, tolerance: float) -> _Gap:
    """A reduced cost within `tolerance` of its terms counts only as far as its column has gone."""
    (y, reduced, terms), z = found, point.point
    sizes, room = np.abs(reduced), np.abs(z - np.where(reduced > 0, *program.bounds))
    small = sizes <= tolerance * terms
    by_column = sizes @ np.where(small, np.minimum(room, np.abs(z)), room)
    priced = np.flatnonzero(y)
    weights, slack = np.abs(y[priced]), np.abs(point.slack[priced])
    rounding = TOLERANCES.rounding_ulps * ULP * point.terms[priced]
    by_column += _misalignment(program, y, z)
    unbalanced = small & (room > 0) & (sizes > 0)
    return _Gap(
        float(by_column + weights @ np.maximum(slack - rounding, 0)),
        float(2 * weights @ rounding),
        float((sizes[unbalanced] / terms[unbalanced]).max(initial=0)),
        bool((small | (room == 0)).all()),
    )


def _misalignment(program: Statement, y: np.ndarray, z: np.ndarray) -> float:
    """How much more the cones' directions cost at z than where they cost least."""
    (rows, columns, values), cones = program.matrix, program.cones
    if not len(cones):
        return 0.0
    own = np.bincount(columns, values * y[rows], len(z))
    steps = z[cones.directions] - cones.steepest(own) * z[cones.betas][cones.owners]
    return float(np.abs(np.bincount(cones.owners, own[cones.directions] * steps)).sum())


def _mended(
    program: Statement,
    cost: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    scales: Scales,
    tolerance: float,
) -> Prices:
    """Multipliers near y that leave no reduced cost without a bound to rest on."""
    y, reduced, _ = prices(program, cost, y)
    clear = np.abs(reduced) * scales.columns > HEURISTICS.dust * scales.cost
    distances = np.abs(program.bounds - z) / scales.columns
    usable = (distances <= HEURISTICS.near_bound) | (clear & (distances < np.inf))
    limits = np.where(usable[1], -np.inf, -cost), np.where(usable[0], np.inf, -cost)
    bounds = np.where(program.equal, -np.inf, 0), np.where(program.sides < np.inf, np.inf, 0)

    def region(y: np.ndarray) -> Region:
        return Region(_transpose(program, y), limits, bounds)

    return prices(program, cost, mend(region, y, scales.cost / scales.rows, tolerance).point)
