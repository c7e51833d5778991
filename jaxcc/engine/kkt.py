"""The optimality conditions at a solution, as a square linear system.

The unknowns are the columns of the layout, then the multipliers of its rows, then those of each
block's ties. Only the free columns and the active rows take part.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int
from scipy.sparse.linalg import splu

from .._tail import norms
from . import frame, pieces
from .layout import Layout
from .pieces import Selection
from .program import Program
from .quantiles import Tails
from .scaling import Entries, join


class Basis(NamedTuple):
    """A solution together with what holds it in place, which is all that derivatives need.

    Attributes:
        sides: For each column, 0 if it is free, −1 or 1 if it is at a bound, or `HELD`.
        active: The rows and ties that hold with equality. They are linearly independent.
        goal: The weights of the objective that was minimised.
        column_scales, row_scales, cost_scale: Typical sizes, for a well-conditioned solve.
    """

    z: Float[np.ndarray, " width"]
    multipliers: Float[np.ndarray, " rows"]
    sides: Int[np.ndarray, " width"]
    active: Bool[np.ndarray, " rows"]
    selections: tuple[Selection | Tails, ...]
    goal: Float[np.ndarray, " 4"]
    column_scales: Float[np.ndarray, " width"]
    row_scales: Float[np.ndarray, " rows"]
    cost_scale: Float[np.ndarray, ""]


class Conditions:
    """The active rows of a program, in the solver's units."""

    def __init__(self, program: Program, basis: Basis, sides: np.ndarray | None = None):
        self.program, self.layout = program, Layout(program)
        self.cones = frame.cones(program, self.layout)
        self.sides = np.zeros(len(basis.active))
        if sides is not None:
            self.sides[: len(sides)] = np.where(np.isfinite(sides), sides, 0)
        self.frame = frame.matrix(program, self.layout)
        parts, start = [self.frame], self.layout.height
        for block, place, chosen in zip(
            program.blocks, self.layout.places, basis.selections, strict=True
        ):
            if not isinstance(chosen, Selection):
                continue
            folded = pieces.fold(block, chosen.reference)
            risk, self.sides[place.risk_rows.part] = pieces.risk_rows(
                block, place, self.layout, folded, program.elastic
            )
            ties = np.flatnonzero(basis.active[start : start + len(chosen.tied_items)])
            items = chosen.tied_items[ties]
            columns, values, self.sides[start + ties] = pieces.pair_rows(
                block,
                place,
                items,
                chosen.tied_pieces[ties],
                chosen.reference.ravel()[items],
                pieces.own_means(block, items),
            )
            rows = np.repeat(start + ties, columns.shape[1])
            parts += [risk, Entries(rows, columns.ravel(), values.ravel())]
            start += len(chosen.tied_items)
        entries = join(parts)
        used = basis.active[entries.rows] & (entries.values != 0)
        self.linear = entries.take(used)

    def jacobian(self, basis: Basis) -> Entries:
        """The active rows, each cone by its tangent plane, which passes through zero."""
        parts = [self.linear]
        for cone in self.cones:
            if basis.active[cone.row]:
                slopes, _ = _norm_derivatives(basis.z[cone.directions], cone.order)
                columns = np.append(cone.directions, cone.beta)
                parts.append(
                    Entries(np.full(len(columns), cone.row), columns, np.append(slopes, -1))
                )
        rows, columns, values = join(parts)
        values = values * basis.column_scales[columns] / basis.row_scales[rows]
        return Entries(*(field[basis.active[rows]] for field in (rows, columns, values)))

    def hessian(self, basis: Basis) -> Entries:
        curvature = frame.curvature(self.program, basis.goal)
        x = np.arange(len(self.program.cost) if curvature else 0)
        parts = [Entries(x, x, np.full(len(x), curvature))]
        for cone in self.cones:
            if basis.active[cone.row]:
                _, second = _norm_derivatives(basis.z[cone.directions], cone.order)
                rows, columns = np.meshgrid(cone.directions, cone.directions, indexing="ij")
                parts.append(
                    Entries(
                        rows.ravel(), columns.ravel(), basis.multipliers[cone.row] * second.ravel()
                    )
                )
        rows, columns, values = join(parts)
        scales = basis.column_scales
        return Entries(rows, columns, values * scales[rows] * scales[columns] / basis.cost_scale)

    def gradient(self, basis: Basis) -> Float[np.ndarray, " width"]:
        """The gradient of the objective."""
        gradient, x = frame.linear_cost(self.program, self.layout, basis.goal), self.layout.x.part
        gradient[x] += frame.curvature(self.program, basis.goal) * basis.z[x]
        return gradient * basis.column_scales / basis.cost_scale

    def factor(self, basis: Basis) -> Callable[[np.ndarray], np.ndarray]:
        """A function that solves the system for columns of right sides, in the user's units."""
        width = len(basis.z)
        taking_part = np.concatenate([basis.sides == 0, basis.active])
        chosen, places = np.flatnonzero(taking_part), np.cumsum(taking_part) - 1
        rows, columns, values = self.jacobian(basis)
        parts = [Entries(rows + width, columns, values), Entries(columns, rows + width, values)]
        parts.append(self.hessian(basis))
        if frame.curvature(self.program, basis.goal):
            # With x pinned down by the curvature, what is left flat never reaches an output.
            others = np.arange(self.layout.x.stop, width)
            parts.append(Entries(others, others, np.full(len(others), 1e-13)))
        rows, columns, values = join(parts)
        used = taking_part[rows] & taking_part[columns]
        matrix = scipy.sparse.csc_array(
            (values[used], (places[rows[used]], places[columns[used]])), shape=(len(chosen),) * 2
        )
        inverse = _invert(matrix, np.where(chosen < width, 1, -1))
        scales = np.concatenate([basis.column_scales, basis.cost_scale / basis.row_scales])[
            chosen, None
        ]

        def solve(sides: Float[np.ndarray, "unknowns n"]) -> Float[np.ndarray, "unknowns n"]:
            solution = sides.copy()
            solution[chosen] = scales * inverse(scales / basis.cost_scale * sides[chosen])
            return solution

        return solve


def _invert(matrix: scipy.sparse.csc_array, signs: np.ndarray) -> Callable:
    if not len(signs):
        return lambda sides: sides
    try:
        return splu(matrix).solve
    except RuntimeError:
        pass
    # Singular, which only a kink can cause. Two damped solves around the matrix leave out its
    # null space, where one would multiply it by the inverse of the damping.
    damped = splu(scipy.sparse.csc_array(matrix + scipy.sparse.diags_array(1e-6 * signs)))
    return lambda sides: damped.solve(matrix @ damped.solve(sides))


def _norm_derivatives(g: Float[np.ndarray, " K"], order: float) -> tuple[np.ndarray, np.ndarray]:
    length = max(float(norms(np, g, order)), 1e-300)
    ratios = np.abs(g) / length
    slopes = np.sign(g) * ratios ** (order - 1)
    # Below order 2 the curvature at a zero entry is infinite; a large one holds it as well.
    diagonal = np.maximum(ratios, 1e-10) ** (order - 2)
    return slopes, (order - 1) / length * (np.diag(diagonal) - np.outer(slopes, slopes))
