"""Finds cores: sets of samples that cannot all be further than δ from the unsafe set, at a cost.

A core's evidence is multipliers p on its samples' rows, whose dual value is at least the cost c.
The least Σ w_i p_i over such multipliers is the dual of this program in (x, τ):

    minimise  cost·x − c τ  subject to  x ∈ τ·polyhedron,  row_i·x − τ side_i ≤ w_i.

New weights w only change its sides, so the dual simplex method resumes from its last basis.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csr_array

from jaxcc.engine.meter import WORK_OF_A_PROOF, WORK_OF_A_STEP
from jaxcc.engine.solvers.base import Answer
from jaxcc.engine.solvers.simplex import Simplex
from jaxcc.numerics import Indices, X, cost_at, smallest
from jaxcc.program import Code, Entries, entries_of, join, term
from jaxcc.settings import COARSE, RESOLUTION, ROWS_PER_UNSAFE, TRIES, Search

from .constraint import Constraint, Points
from .outer import Outer, Prepared

_REWEIGHTINGS: Search[int] = 3
"""So many programs are solved for one core, each with weights from the one before."""
_SOFTENING: Search[float] = 0.003
"""A sample's weight is its price divided by the sum of this and its share of the last multipliers.
That turns Σ w_i p_i into nearly the sum of the prices of the samples with p_i > 0."""
_SCATTER: Search[float] = 1.7
"""The first weights get random factors, whose logarithms have this standard deviation."""


class Finder:
    """Finds cores at the distance δ = `level`, among the rows that are nearest to failing at x.

    Each condition gets a column β ≥ δ‖g‖, and each of its samples the row h ≥ β. Tangents stand
    for the norms and for a quadratic cost, and more are added as the search goes on.
    """

    def __init__(self, prepared: Prepared, own: Constraint, level: float, x: X):
        self._program, self._own, self._level = prepared.program, own, level
        self._outer = Outer(prepared, prepared.implied, [x], prepared.box)
        conditions, self._samples = _nearest(own, x)
        plain = self._outer.solver
        self._conditions, slots = np.unique(conditions, return_inverse=True)
        self._betas = plain.add_columns(own.units[self._conditions])
        demands = Points(conditions, own.samples[self._samples], np.zeros(len(conditions)))
        self._rows = rows = own.rows(demands, x)
        entries = join([entries_of(rows.matrix), term(self._betas[slots], 1.0)])
        self._places = plain.add_rows(entries.by_row(), rows.sides, rows.units)
        self._add_tangents(np.flatnonzero(np.full(len(self._betas), level > 0)), x)

        self._solver, self._copied = Simplex(plain.meter), 0
        self._solver.add_columns(np.append(plain.column_scales, 1))
        self._solver.set_bounds(np.where(plain.bounds == 0, 0, [[-np.inf], [np.inf]]))
        self._copy_new_rows()
        # A bound other than zero is multiplied by τ, and so becomes a row.
        ends, columns = np.nonzero(np.isfinite(plain.bounds) & (plain.bounds != 0))
        signs, units = 2.0 * ends - 1, plain.column_scales[columns]
        self._add(term(columns, signs), signs * plain.bounds[ends, columns], units, ends < 0)

    def core(
        self, cost: float, prices: Float[np.ndarray, " N"], miss: float, rng: np.random.Generator
    ) -> Indices | None:
        """Samples with low prices that seem to be a core at this cost, or None if none is found.

        `miss` is by how much the tangents may underestimate a quadratic cost.
        """
        solver, plain = self._solver, self._outer.solver
        solver.set_objective(np.append(plain.cost, -cost), plain.cost_scale)
        weights = prices * rng.lognormal(0, _SCATTER, len(prices))
        for _ in range(_REWEIGHTINGS):
            sides = weights[self._samples]
            solver.set_sides(self._places, sides / sides.mean() * self._rows.units)
            if (answer := self._solve(miss)).code != Code.SUCCESSFUL:
                return None
            used = np.maximum(answer.multipliers[self._places], 0) * self._rows.units
            shares = np.bincount(self._samples, used, len(prices)) / (used.sum() or 1)
            weights = prices / (shares + _SOFTENING)
        self._refine(answer.z, miss)
        return np.flatnonzero(shares > 0)

    def least_cost(self, samples: Indices) -> float:
        """A proved lower bound on the cost of keeping all the `samples` at the distance δ."""
        plain, kept = self._outer.solver, np.isin(self._samples, samples)
        plain.set_sides(self._places, np.where(kept, self._rows.sides, np.inf))
        plain.meter.work += WORK_OF_A_PROOF
        return plain.lower_bound(plain.solve())

    def _solve(self, miss: float) -> Answer:
        """A ray is an x that keeps every sample at a low cost, which more tangents may rule out."""
        for _ in range(TRIES**2):
            answer = self._solver.propose()
            self._solver.meter.work += 2 * WORK_OF_A_STEP
            if answer.code != Code.UNBOUNDED or not self._refine(answer.z, miss):
                break
        return answer

    def _refine(self, z: np.ndarray, miss: float) -> bool:
        """Adds tangents where the point z/τ is far below the norms or the cost. Says if it did."""
        if not z[-1] > RESOLUTION * np.abs(z / self._solver.column_scales).max():
            return False
        z, before = z[:-1] / z[-1], self._copied
        x = z[: len(self._program.cost)]
        if self._level:
            needed = self._level * self._own.conditions.norms(np, x)[self._conditions]
            self._add_tangents(np.flatnonzero(z[self._betas] < (1 - 2 * COARSE) * needed), x)
        squares = self._outer.squares
        if any(squares) and cost_at(self._program, x) - self._outer.solver.cost @ z > miss:
            squares.cut(Answer(Code.SUCCESSFUL, z), rough=True)
        self._copy_new_rows()
        return self._copied > before

    def _add_tangents(self, slots: Indices, x: X) -> None:
        """Adds the rows β ≥ δ u·g for the conditions at these `slots`, where u·g = ‖g‖ at x."""
        if len(slots):
            matrix, sides, units = self._own.tangents(self._conditions[slots], x)
            parts = [entries_of(csr_array(-self._level * matrix)), term(self._betas[slots], -1.0)]
            self._outer.solver.add_rows(join(parts).by_row(), -self._level * sides, units)
            self._outer.solver.meter.work += WORK_OF_A_PROOF

    def _copy_new_rows(self) -> None:
        plain, first = self._outer.solver, self._copied
        if len(plain.sides) > first:
            matrix, self._copied = plain.program().matrix, len(plain.sides)
            by_row = plain.sides[first:], plain.row_scales[first:], plain.equal[first:]
            self._add(matrix.take(matrix.rows >= first).shifted(-first), *by_row)

    def _add(
        self, matrix: Entries, sides: np.ndarray, units: np.ndarray, equal: Bool[np.ndarray, " n"]
    ) -> None:
        """Adds the rows matrix @ z ≤ τ·sides."""
        limited, tau = np.isfinite(sides), len(self._solver.cost) - 1
        entries = join([matrix, term(np.full(len(sides), tau), -np.where(limited, sides, 0))])
        self._solver.add_rows(entries.by_row(), np.where(limited, 0, np.inf), units, equal)


def _nearest(own: Constraint, x: X) -> tuple[Indices, Indices]:
    """The conditions and samples of the rows whose margins at x are lowest for their spread."""
    margins = own.margins(x)
    scores = margins / np.maximum(margins.std(1), RESOLUTION * own.units)[:, None]
    count = min(ROWS_PER_UNSAFE * (own.limit + 1) + 2 * len(x), scores.size)
    return np.divmod(smallest(scores.reshape(1, -1), count)[0], len(own.samples))
