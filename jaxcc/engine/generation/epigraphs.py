"""Models a quadratic cost where a solver cannot take it as the curvature of its objective.

That is so in a budget's row, and in a solver of linear programs. With FᵀF the cost's matrix, the
cost's quadratic part is ½‖u‖² for u = F x. A conic solver gets a cone for that, and a linear solver
gets tangents to each u_j²/2. In the code, F is `root`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array, eye_array

from jaxcc.engine.solvers.base import Answer, Solver
from jaxcc.engine.solvers.cones import Cone
from jaxcc.numerics import ULP, Indices, Scalar, X, square_root
from jaxcc.program import Code, Entries, Program, entries_of, join, table_entries
from jaxcc.settings import DUST, DWARFING, FEASIBLE, GROWTH, NOISE, SMALL_SHARE, Speed

_RANGE_TANGENTS: Speed[int] = 5
"""Before branching, the square of a bounded variable gets this many tangents over its range."""


class Squares:
    """For each entry u of `root @ x`, a column q that stands for u²/2.

    Only tangents to u²/2 bound q from below, so this is a relaxation.

    Attributes:
        columns: The solver's columns for q. They are added to the row `budget_row`, if given.
    """

    def __init__(self, solver: Solver, root: csr_array, budget_row: int | None = None):
        self.solver, self._root, self._budgeted = solver, root, budget_row is not None
        # Each u is a factor times a source column. If every u involves only one entry of x, that
        # entry is the source. Otherwise every u gets a column of its own.
        if root.nnz == root.shape[0]:
            self._sources, self._factors = root.indices.astype(np.intp), root.data
        else:
            self._sources = _add_images(solver, root, _sizes(solver, root))
            self._factors = np.ones(root.shape[0])
        self._units = np.abs(self._factors) * solver.column_scales[self._sources]
        rows = None if budget_row is None else np.full(len(self._units), budget_row)
        self.columns = solver.add_columns(self._units**2, rows, np.ones(len(self._units)))

    def touch(self, x: X) -> None:
        """Adds the tangents at x, which make the model of the squares exact there."""
        points = self._root @ x
        # Where u is nearly zero, the tangent only repeats the bound q ≥ 0, and has entries so tiny
        # that a solver would drop them. Such tangents are skipped.
        clear = np.abs(points) > np.abs(points).max() / DWARFING
        self._add_tangents(np.flatnonzero(clear & (points**2 > ULP * self._units**2)), points)

    def cover_ranges(self) -> None:
        """Adds evenly spaced tangents between the bounds of each u that has two finite bounds."""
        lower, upper = self._factors * self.solver.bounds[:, self._sources]
        for share in np.linspace(0, 1, _RANGE_TANGENTS):
            points = lower + share * (upper - lower)
            near = np.abs(points) < self._units / SMALL_SHARE
            self._add_tangents(np.flatnonzero(near & (points != 0)), points)

    def cut(self, answer: Answer, rough: bool) -> bool:
        """Adds a tangent wherever the answer has q below u²/2. Returns whether any was added.

        If `rough`, larger misses are tolerated.
        """
        z, solver = answer.z, self.solver
        if not (self._budgeted or solver.cost[self.columns].any()):
            return False
        points = self._factors * z[self._sources]
        if answer.code == Code.UNBOUNDED:
            # z is a ray. A square outgrows any linear gain along it, so each u that the ray moves
            # gets a tangent further out in that direction.
            steps = np.abs(z / solver.column_scales[: len(z)])
            chosen = np.flatnonzero(steps[self._sources] > DUST * steps.max())
            self._units[chosen] *= GROWTH
            return self._add_tangents(chosen, np.sign(points) * self._units)
        size = self._cost_size(z, points) / len(points)
        share = NOISE if rough else FEASIBLE
        chosen = np.flatnonzero(points**2 / 2 - z[self.columns] > share * size)
        return self._add_tangents(chosen, points, size)

    def _cost_size(self, z: np.ndarray, points: np.ndarray) -> float:
        """The size against which a miss in q is judged.

        It is the larger of ½‖u‖² and the sum of the objective's absolute terms over q's price.
        """
        weight, terms = self.solver.cost[self.columns[0]], np.abs(self.solver.cost[: len(z)] * z)
        return max(points @ points / 2, terms.sum() / weight if weight else 0)

    def _add_tangents(self, chosen: np.ndarray, points: np.ndarray, size: float = np.inf) -> bool:
        """Adds the tangent p·u − q ≤ p²/2 to each `chosen` square, at its point p.

        A row's unit is at most `size`, so that the solver's tolerance does not hide the miss that
        the row cuts off. Returns whether any row was added.
        """
        points, count = points[chosen], len(chosen)
        columns = np.stack([self._sources[chosen], self.columns[chosen]], axis=1)
        values = np.stack([points * self._factors[chosen], -np.ones(count)], axis=1)
        if count:
            units = np.minimum(self.solver.column_scales[self.columns[chosen]], size)
            self.solver.add_rows(table_entries(columns, values), points**2 / 2, units)
        return count > 0


class Epigraphs(NamedTuple):
    """The squares of the cost and of the ridge, for a solver that takes no curvature."""

    cost: Squares | None = None
    ridge: Squares | None = None

    def priced(self, linear: np.ndarray, weight: Scalar, ridge: Scalar) -> np.ndarray:
        """`linear`, the costs of the layout's columns, extended with the costs of the columns q.

        The squares of the cost get the price `weight`, and those of the ridge the price `ridge`.
        """
        for squares, price in zip(self, (weight, ridge), strict=True):
            if squares:
                linear = np.append(linear, np.zeros(squares.columns[-1] + 1 - len(linear)))
                linear[squares.columns] = price
        return linear

    def touch(self, x: X) -> None:
        for squares in filter(None, self):
            squares.touch(x)

    def cover_ranges(self) -> None:
        for squares in filter(None, self):
            squares.cover_ranges()

    def cut(self, answer: Answer, rough: bool = False) -> bool:
        return sum(squares.cut(answer, rough) for squares in filter(None, self)) > 0


def epigraphs(solver: Solver, program: Program, guess: X | None) -> Epigraphs:
    """Adds the columns and rows for the quadratic terms to a solver that already has the core.

    A solver that takes curvature needs only a cone, and only for a budget. Any other solver gets
    `Squares`, which start with tangents at `guess`.
    """
    cost, ridge = None, None
    row = None if program.budget is None else program.layout.budget_row.start
    if solver.takes_curvature:
        if program.quadratic is not None and row is not None:
            _add_budget_cone(solver, square_root(program.quadratic), row, guess)
        return Epigraphs()
    if program.quadratic is not None:
        cost = Squares(solver, square_root(program.quadratic), row)
    if program.smoothing:
        ridge = Squares(solver, csr_array(eye_array(len(program.cost))))
    found = Epigraphs(cost, ridge)
    if guess is not None:
        found.touch(guess)
    return found


def _sizes(solver: Solver, root: csr_array) -> Float[np.ndarray, " n"]:
    """The typical size of each entry of u = F x, given the units of x."""
    return np.sqrt(root**2 @ solver.column_scales[: root.shape[1]] ** 2)


def _add_images(solver: Solver, root: csr_array, sizes: np.ndarray) -> Indices:
    """Adds free columns for u, and the rows u = F x that define them. Returns the columns."""
    count = root.shape[0]
    images = solver.add_columns(sizes)
    solver.set_bounds(np.tile([[-np.inf], [np.inf]], count), images)
    entries = join([entries_of(root), Entries(np.arange(count), images, -np.ones(count))])
    solver.add_rows(entries.by_row(), np.zeros(count), sizes, np.ones(count, bool))
    return images


def _add_budget_cone(solver: Solver, root: csr_array, row: int, guess: X | None) -> None:
    """Adds the quadratic part ½‖u‖² to the budget's `row`, by a second-order cone.

    For a constant s > 0, ‖(u, v)‖ ≤ β and β − v = s give ½‖u‖² ≤ s (β + v)/2, which is the term
    that the row gets. The cone is best conditioned if s is near ‖u‖, so s, or `size`, is ‖u‖ at the
    guess.
    """
    usual = float(_sizes(solver, root).mean())
    size = usual if guess is None else float(np.linalg.norm(root @ guess)) or usual
    images = _add_images(solver, root, np.full(root.shape[0], size))
    v, beta = pair = solver.add_columns(np.full(2, size), np.full(2, row), np.full(2, size / 2))
    solver.set_bounds(np.array([[-np.inf], [np.inf]]), pair[:1])
    difference = Entries(np.zeros(2, int), pair, np.array([-1.0, 1.0]))
    sides, equal = np.array([size, np.inf]), np.array([True, False])
    _, own_row = solver.add_rows(difference, sides, np.full(2, size), equal)
    solver.add_cone(Cone(own_row, beta, np.append(images, v), 2))
