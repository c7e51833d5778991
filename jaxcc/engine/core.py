"""Translates a program's statement for a solver, as sparse entries and vectors in NumPy.

The core is the part of the program that does not grow with the samples. The entries of the risk
rows are left to the caller, which knows the piece that each sample lies on.
"""

import functools
from collections.abc import Mapping
from types import MappingProxyType

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.numerics import Scalar, sparse
from jaxcc.program import NO_ENTRIES, Entries, Goal, Program, entries_of, join, term
from jaxcc.program.statement import column_bounds, state
from jaxcc.program.terms import Definition, Norms, Rows, assembled

from .solvers.cones import Cone


class Core:
    """The rows of a program's layout, as a sparse matrix, right-hand sides and cones.

    `floors` has the floors under y for each block of the kind "quantile", by the block's index.

    Attributes:
        matrix: Every entry but those of the risk rows, the cones and the budget's quadratic part.
        sides: Each row is at most, or `equal` to, its side. Risk rows and cones have +∞ here.
        defined: The columns y and g, and the rows that define them.
    """

    def __init__(self, program: Program, floors: Mapping[int, np.ndarray] = MappingProxyType({})):
        self.statement, self._height = state(np, program, floors), program.layout.height

    @functools.cached_property
    def _rows(self) -> list[Rows]:
        return self.statement.linear_rows()

    @functools.cached_property
    def sides(self) -> Float[np.ndarray, " height"]:
        return assembled(np, self._height, np.inf, ((r.span, r.sides) for r in self._rows))

    @functools.cached_property
    def matrix(self) -> Entries:
        return join([NO_ENTRIES, *(entries_in(rows) for rows in self._rows if rows.span.size)])

    @functools.cached_property
    def equal(self) -> Bool[np.ndarray, " height"]:
        return assembled(np, self._height, 0, ((r.span, r.equal) for r in self._rows)) > 0

    @property
    def defined(self) -> Int[np.ndarray, "2 n"]:
        definitions = self.statement.of_kind(Definition)
        return np.concatenate([(d.columns.indices, d.span.indices) for d in definitions], axis=1)

    @functools.cached_property
    def cones(self) -> list[Cone]:
        found = []
        for span, directions, pattern, bounds, order, used in self.statement.of_kind(Norms):
            parts = np.split(directions.indices, sparse.row_starts(pattern)[1:-1])
            chosen = np.flatnonzero(used).tolist()
            found += [Cone(span.start + m, bounds[m], parts[m], order) for m in chosen]
        return found

    def weight_entries(self) -> Entries:
        """The only entries of the matrix that depend on the weights."""
        definitions = self.statement.of_kind(Definition)
        return join([entries_in(each.as_rows()._replace(matrix=None)) for each in definitions])


def entries_in(rows: Rows) -> Entries:
    """The entries of some rows, at their place in the layout."""
    in_x = () if rows.matrix is None else (entries_of(rows.matrix),)
    return join([*in_x, *rows.terms.values()]).shifted(rows.span.start)


def solver_bounds(program: Program, goal: Goal, scales: np.ndarray) -> Float[np.ndarray, "2 width"]:
    """The lower and upper bounds of the columns, including some that the full program implies.

    The implied bounds keep a master bounded while it still lacks most of its rows.
    """
    layout = program.layout
    least = goal.least_levels(scales[layout.levels.part])
    lower, upper = bounds = np.array(column_bounds(np, program, goal.shortfall > 0, least))
    for block, place in zip(program.blocks, layout.places, strict=True):
        level = layout.level(block.level)
        # With t = 0 every term of the risk row is nonnegative, and so is the level above it.
        if block.threshold == "zero":
            lower[level] = 0
        # A risk row that no level relaxes can only hold with t ≥ 0.
        if upper[level] == 0:
            lower[place.t.part] = 0
        if block.conditions.needs_cone:
            lower[place.beta.part] = 0
    return bounds


def curvature(program: Program, weight: Scalar, ridge: Scalar) -> Entries:
    """The Hessian of weight · ½ xᵀ quadratic x + ridge · ½ ‖x‖², for a prepared program."""
    parts = [term(np.arange(len(program.cost) if ridge else 0), float(ridge))]
    if program.quadratic is not None and weight:
        parts.append(entries_of(weight * program.quadratic))
    return join(parts)
