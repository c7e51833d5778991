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
    """The piece that each item of a block lies on, and the other pieces that are as high.

    Attributes:
        reference: Each item's piece, by group and sample.
        tied_items, tied_pieces: For each tie, an item and a piece that is as high as that item's
            reference piece. A tie is one more active row in the KKT system.
    """

    reference: Int[np.ndarray, "G N"]
    tied_items: Int[np.ndarray, " T"]
    tied_pieces: Int[np.ndarray, " T"]


class Basis(NamedTuple):
    """A solution with its active rows, bounds and pieces, which is all that derivatives need.

    The rows are those of the layout, followed by the ties of each block.

    Attributes:
        status: For each column, `FREE`, `AT_LOWER`, `AT_UPPER` or `HELD`.
        pieces: For each block, the pieces or the quantiles that its samples lie on.
        active: The rows and ties that hold with equality. They are linearly independent.
        goal: The weights of the cost and of the levels in the objective that was minimised.
        column_scales, row_scales, cost_scale: The solver's units, for a well-conditioned solve.
        inexact: Whether the derivatives of x are in doubt, as when x is not unique, polishing
            failed, or a singular system had to be damped.
        centres: For each block, the vector that was subtracted from its samples. z belongs to the
            program with those centred samples.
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
    """The optimality conditions of a prepared program at a basis, and their derivatives.

    `gradient`, `jacobian`, `hessian` and `excess` give results in the solver's units. The argument
    `sides` has the right-hand sides of the layout's rows, with the floors of quantile blocks. Only
    `excess` needs it.

    Attributes:
        linear: The entries of the active linear rows and ties, in the user's units.
    """

    def __init__(self, program: Program, basis: Basis, sides: np.ndarray | None = None):
        self.program, self.layout, self.core = program, program.layout, Core(program)
        self.cones, self._budget_row = self.core.cones, self.layout.budget_row.start
        self.sides, start = np.zeros(len(basis.active)), self.layout.height
        parts = [self.core.matrix]
        self.sides[:start] = 0 if sides is None else sides
        for index, tail in self.core.statement.tails.items():
            reference, tied_items, tied_pieces = cast(PieceBasis, basis.pieces[index])
            risk = pieces.folded_rows(np, tail, pieces.fold(tail.block, reference))
            active = basis.active[start : start + len(tied_items)].nonzero()[0]
            rows, items, start = start + active, tied_items[active], start + len(tied_items)
            ties = pieces.tie_rows(np, tail, reference, items, tied_pieces[active])
            parts += [entries_in(risk), table_entries(ties.columns, ties.values, rows)]
            if sides is not None:
                self.sides[risk.span.part] = risk.sides
                self.sides[rows] = pieces.pair_sides(tail.block.w, ties.conditions, ties.constants)
        self.sides[~np.isfinite(self.sides)] = 0
        entries = join(parts)
        self.linear = entries.take(basis.active[entries.rows] & (entries.values != 0))

    def jacobian(self, basis: Basis) -> Entries:
        """The Jacobian of the active rows at the basis's point.

        A cone ‖g‖ ≤ β has the row ∇‖g‖·g − β, its tangent plane, which passes through zero. A
        budget on a quadratic cost has the cost's gradient as its entries in x.
        """
        parts = [self.linear]
        for cone in self.cones:
            if basis.active[cone.row]:
                slopes, _ = _norm_derivatives(basis.z[cone.directions], cone.order)
                columns, values = np.append(cone.directions, [cone.beta]), np.append(slopes, -1)
                parts.append(Entries(np.full(len(columns), cone.row), columns, values))
        if self._curved_budget(basis):
            row, slopes = self._budget_row, self.program.cost + self._quadratic_slopes(basis)
            in_x = (self.linear.rows == row) & (self.linear.columns < len(slopes))
            parts[:1] = self.linear.take(~in_x), entries_of(slopes[None]).shifted(row)
        rows, columns, values = join(parts)
        values = values * basis.column_scales[columns] / basis.row_scales[rows]
        return Entries(rows, columns, values).take(basis.active[rows])

    def excess(self, basis: Basis) -> Float[np.ndarray, " rows"]:
        """Each active row's value minus its side, in the solver's units. Other rows get zero."""
        sides = self.sides.copy()
        if self._curved_budget(basis):
            # The Jacobian times z gives xᵀQx where the budget's row has ½ xᵀQx, with Q the cost's
            # matrix. Adding ½ xᵀQx to the side makes up for that.
            slopes = self._quadratic_slopes(basis)
            sides[self._budget_row] += slopes @ basis.z[self.layout.x.part] / 2
        values = self.jacobian(basis).times(basis.z / basis.column_scales, len(sides))
        return (values - sides / basis.row_scales) * basis.active

    def _curved_budget(self, basis: Basis) -> bool:
        """Whether the budget's row is active and has a quadratic part."""
        return self.program.quadratic is not None and bool(basis.active[self._budget_row])

    def _quadratic_slopes(self, basis: Basis) -> Float[np.ndarray, " L"]:
        """`quadratic @ x`, the gradient of the cost's quadratic part."""
        x = basis.z[self.layout.x.part]
        return 0 * x if self.program.quadratic is None else self.program.quadratic @ x

    def at_smoothing(self, smoothing: float) -> "KKTSystem":
        other = copy.copy(self)
        other.program = self.program._replace(smoothing=smoothing)
        return other

    def ridge(self, basis: Basis) -> float:
        """The objective's factor of ½‖x‖² in the solver's units, at the median unit of x."""
        factor = ridge(self.program, basis.goal)
        size = np.median(basis.column_scales[self.layout.x.part]) if factor else 0
        return float(factor * size**2 / basis.cost_scale)

    def _floored_ridge(self, basis: Basis) -> float:
        """The objective's factor of ½‖x‖², in the user's units.

        A positive factor is raised to at least `ROUNDING_ONLY` in the solver's units, since a
        smaller one would be lost in rounding.
        """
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
        """Factorises the KKT matrix [[H, Jᵀ], [J, 0]] on the free columns and the active rows.

        The result solves in the user's units. Its right-hand sides have an entry for every column
        and then for every row. The entries of columns that are not free, and of rows that are not
        active, come back unchanged.
        """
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
        """The block H of the KKT matrix: the Hessian, slightly regularised if there is a ridge."""
        if not (self.cones or self.program.smoothing or self.program.quadratic is not None):
            return NO_ENTRIES
        if not self._floored_ridge(basis):
            return self.hessian(basis)
        # The ridge determines x, but other columns, such as t, may still be undetermined. A faint
        # curvature on those keeps the matrix nonsingular and has no noticeable effect on x.
        others = np.arange(self.layout.x.stop, len(basis.z))
        flat = FAINT * np.clip(self.ridge(basis), ROUNDING_ONLY, 1)
        return join([self.hessian(basis), Entries(others, others, np.full(len(others), flat))])


def _submatrix(
    entries: Entries, rows: Bool[np.ndarray, " height"], columns: Bool[np.ndarray, " width"]
) -> Entries:
    """The entries in the chosen rows and columns, which are renumbered from zero."""
    if not len(entries.rows):
        return entries
    kept = entries.take(rows[entries.rows] & columns[entries.columns])
    return Entries(rows.cumsum()[kept.rows] - 1, columns.cumsum()[kept.columns] - 1, kept.values)


def _norm_derivatives(g: Float[np.ndarray, " K"], order: float) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian of the q-norm at g, where q is `order`.

    With r = |g| / ‖g‖, the gradient is s = sign(g) r^(q−1), and the Hessian is (q − 1) / ‖g‖ ·
    (diag(r^(q−2)) − s sᵀ).
    """
    length = max(float(norms(np, g, order)), np.finfo(float).tiny)
    ratios = np.abs(g) / length
    slopes = np.sign(g) * ratios ** (order - 1)
    # For q < 2 the curvature is infinite where an entry of g is zero, so r has a floor.
    diagonal = np.maximum(ratios, FAINT) ** (order - 2)
    return slopes, (order - 1) / length * (np.diag(diagonal) - np.outer(slopes, slopes))
