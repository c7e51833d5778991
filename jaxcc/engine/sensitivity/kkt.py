"""The KKT system at a basis: the optimality conditions, as a square linear system.

The unknowns are the columns of the layout, then the multipliers of its rows, then those of each
block's ties. Only the free columns and the active rows take part.
"""

import copy
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.engine.core import Core, curvature, entries_in
from jaxcc.engine.solvers.base import FREE
from jaxcc.engine.worst_samples import QuantileBasis
from jaxcc.numerics import norms
from jaxcc.program import NO_ENTRIES, Entries, Program, entries_of, join, pieces, table_entries
from jaxcc.program.statement import objective, ridge
from jaxcc.settings import FAINT, ROUNDING_ONLY

from .saddle import Factor, saddle_inverse


class PieceBasis(NamedTuple):
    """The piece that each item lies on, and the other pieces that tie with these."""

    reference: Int[np.ndarray, "G N"]
    tied_items: Int[np.ndarray, " T"]
    tied_pieces: Int[np.ndarray, " T"]


class Basis(NamedTuple):
    """A solution together with what holds it in place, which is all that derivatives need.

    Attributes:
        status: For each column, `FREE`, `AT_LOWER`, `AT_UPPER` or `HELD`.
        pieces: For each block, the pieces or the quantiles that its samples lie on.
        active: The rows and ties that hold with equality. They are linearly independent.
        goal: The weights of the objective that was minimised.
        column_scales, row_scales, cost_scale: Typical sizes, for a well-conditioned solve.
        inexact: Whether the derivatives of x rest on a guess or on a damped solve.
        centres: For each block, what was taken from its samples. z is in terms of what is left.
    """

    z: Float[np.ndarray, " width"]
    multipliers: Float[np.ndarray, " rows"]
    status: Int[np.ndarray, " width"]
    active: Bool[np.ndarray, " rows"]
    pieces: tuple[PieceBasis | QuantileBasis, ...]
    goal: Float[np.ndarray, " 4"]
    column_scales: Float[np.ndarray, " width"]
    row_scales: Float[np.ndarray, " rows"]
    cost_scale: Float[np.ndarray, ""]
    inexact: Bool[np.ndarray, ""] = np.array(False)
    centres: tuple[Float[np.ndarray, " K"], ...] = ()


class KKTSystem:
    """The active rows of a prepared program, in the solver's units.

    Only `excess` needs `sides`, which are those of the layout's rows.
    """

    def __init__(self, program: Program, basis: Basis, sides: np.ndarray | None = None):
        self.program, self.layout, self.core = program, program.layout, Core(program)
        self.cones, self._budget_row = self.core.cones, self.layout.budget_row.start
        self.sides, start = np.zeros(len(basis.active)), self.layout.height
        parts = [self.core.matrix]
        self.sides[:start] = self.core.sides if sides is None else sides
        for index, tail in self.core.statement.tails.items():
            reference, tied_items, tied_pieces = cast(PieceBasis, basis.pieces[index])
            risk = pieces.folded_rows(np, tail, pieces.fold(tail.block, reference))
            active = basis.active[start : start + len(tied_items)].nonzero()[0]
            rows, items, start = start + active, tied_items[active], start + len(tied_items)
            ties = pieces.tie_rows(np, tail, reference, items, tied_pieces[active])
            parts += [entries_in(risk), table_entries(ties.columns, ties.values, rows)]
            self.sides[risk.span.part] = risk.sides
            self.sides[rows] = pieces.pair_sides(tail.block.w, ties.conditions, ties.constants)
        self.sides[~np.isfinite(self.sides)] = 0
        entries = join(parts)
        self.linear = entries.take(basis.active[entries.rows] & (entries.values != 0))

    def jacobian(self, basis: Basis) -> Entries:
        """The active rows, each cone by its tangent plane, which passes through zero."""
        parts = [self.linear]
        for cone in self.cones:
            if basis.active[cone.row]:
                slopes, _ = _norm_derivatives(basis.z[cone.directions], cone.order)
                columns, values = np.append(cone.directions, cone.beta), np.append(slopes, -1)
                parts.append(Entries(np.full(len(columns), cone.row), columns, values))
        if self._curved_budget(basis):
            row, slopes = self._budget_row, self.program.cost + self._quadratic_slopes(basis)
            in_x = (self.linear.rows == row) & (self.linear.columns < len(slopes))
            parts[:1] = self.linear.take(~in_x), entries_of(slopes[None]).shifted(row)
        rows, columns, values = join(parts)
        values = values * basis.column_scales[columns] / basis.row_scales[rows]
        return Entries(rows, columns, values).take(basis.active[rows])

    def excess(self, basis: Basis) -> Float[np.ndarray, " rows"]:
        """By how much each active row misses its side, in the solver's units."""
        sides = self.sides.copy()
        if self._curved_budget(basis):
            # A tangent's own terms count the quadratic part twice.
            slopes = self._quadratic_slopes(basis)
            sides[self._budget_row] += slopes @ basis.z[self.layout.x.part] / 2
        values = self.jacobian(basis).times(basis.z / basis.column_scales, len(sides))
        return (values - sides / basis.row_scales) * basis.active

    def _curved_budget(self, basis: Basis) -> bool:
        return self.program.quadratic is not None and bool(basis.active[self._budget_row])

    def _quadratic_slopes(self, basis: Basis) -> Float[np.ndarray, " L"]:
        x = basis.z[self.layout.x.part]
        return 0 * x if self.program.quadratic is None else self.program.quadratic @ x

    def at_smoothing(self, smoothing: float) -> "KKTSystem":
        other = copy.copy(self)
        other.program = self.program._replace(smoothing=smoothing)
        return other

    def ridge(self, basis: Basis) -> float:
        """The smoothing in the solver's units."""
        factor = ridge(self.program, basis.goal)
        size = np.median(basis.column_scales[self.layout.x.part]) if factor else 0
        return float(factor * size**2 / basis.cost_scale)

    def _floored_ridge(self, basis: Basis) -> float:
        if not self.ridge(basis):
            return 0.0
        size = np.median(basis.column_scales[self.layout.x.part])
        return float(max(self.ridge(basis), ROUNDING_ONLY) * basis.cost_scale / size**2)

    def hessian(self, basis: Basis) -> Entries:
        """The Hessian of the Lagrangian: that of the objective, the budget and the active cones."""
        weight = basis.goal[0] + basis.multipliers[self._budget_row]
        parts = [curvature(self.program, weight, self._floored_ridge(basis))]
        for cone in self.cones:
            if basis.active[cone.row]:
                _, second = _norm_derivatives(basis.z[cone.directions], cone.order)
                rows, columns = np.meshgrid(cone.directions, cone.directions, indexing="ij")
                values = basis.multipliers[cone.row] * second
                parts.append(Entries(rows.ravel(), columns.ravel(), values.ravel()))
        rows, columns, values = join(parts)
        scales = basis.column_scales
        return Entries(rows, columns, values * scales[rows] * scales[columns] / basis.cost_scale)

    def gradient(self, basis: Basis) -> Float[np.ndarray, " width"]:
        """The gradient of the objective."""
        gradient, x = objective(np, self.program, basis.goal).linear, self.layout.x.part
        gradient[x] += self._floored_ridge(basis) * basis.z[x]
        gradient[x] += basis.goal[0] * self._quadratic_slopes(basis)
        return gradient * basis.column_scales / basis.cost_scale

    def factor(self, basis: Basis) -> Factor:
        free, active = basis.status == FREE, basis.active
        jacobian = _submatrix(self.jacobian(basis), active, free)
        hessian = _submatrix(self._curvature(basis), free, free)
        width, height = int(np.count_nonzero(free)), int(np.count_nonzero(active))
        inverse, damped = saddle_inverse(hessian, jacobian, width, height)
        chosen = np.concatenate([free, active])
        scales = np.concatenate([basis.column_scales, basis.cost_scale / basis.row_scales])
        scales = scales[chosen, None]

        def solve(sides: np.ndarray) -> np.ndarray:
            solution = sides.copy()
            solution[chosen] = scales * inverse(scales / basis.cost_scale * sides[chosen])
            return solution

        return Factor(solve, damped)

    def _curvature(self, basis: Basis) -> Entries:
        if not (self.cones or self.program.smoothing or self.program.quadratic is not None):
            return NO_ENTRIES
        if not self._floored_ridge(basis):
            return self.hessian(basis)
        # With x determined by the curvature, what is left flat never reaches an output.
        others = np.arange(self.layout.x.stop, len(basis.z))
        flat = FAINT * np.clip(self.ridge(basis), ROUNDING_ONLY, 1)
        return join([self.hessian(basis), Entries(others, others, np.full(len(others), flat))])


def _submatrix(
    entries: Entries, rows: Bool[np.ndarray, " height"], columns: Bool[np.ndarray, " width"]
) -> Entries:
    if not len(entries.rows):
        return entries
    kept = entries.take(rows[entries.rows] & columns[entries.columns])
    return Entries(rows.cumsum()[kept.rows] - 1, columns.cumsum()[kept.columns] - 1, kept.values)


def _norm_derivatives(g: Float[np.ndarray, " K"], order: float) -> tuple[np.ndarray, np.ndarray]:
    length = max(float(norms(np, g, order)), np.finfo(float).tiny)
    ratios = np.abs(g) / length
    slopes = np.sign(g) * ratios ** (order - 1)
    diagonal = np.maximum(ratios, FAINT) ** (order - 2)
    return slopes, (order - 1) / length * (np.diag(diagonal) - np.outer(slopes, slopes))
