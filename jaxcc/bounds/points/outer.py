"""A linear program in x alone, which relaxes a problem to some rows that safe decisions meet."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxcc.bounds.exact_form import exact_program
from jaxcc.engine import Meter, Preparation
from jaxcc.engine.generation.epigraphs import epigraphs
from jaxcc.engine.meter import WORK_OF_A_PROOF, WORK_OF_A_STEP
from jaxcc.engine.solvers.base import Answer
from jaxcc.engine.solvers.simplex import Simplex
from jaxcc.engine.solvers.tangents import CUTTING_ROUNDS
from jaxcc.model import Problem, most_unsafe
from jaxcc.numerics import Indices, X
from jaxcc.program import Code, entries_of, join
from jaxcc.settings import LEEWAY

from .constraint import Constraint, Rows, stacked


class Prepared:
    """A problem in the form that the bounds of this folder share.

    Attributes:
        program: It gives the cost and the polyhedron.
        implied: Rows that every safe decision meets. The root of the tree finds them.
    """

    def __init__(self, problem: Problem, meter: Meter):
        prepare = Preparation(program := exact_program(problem))
        self.problem, self.meter = problem, meter
        self.program, self.units = prepare(program), prepare.units
        parts = self.program.blocks, map(most_unsafe, problem.chance), self.units.margins
        self.constraints = [Constraint(*own, meter) for own in zip(*parts, strict=True)]
        self.box = np.array([self.program.lower, self.program.upper])
        self.implied = stacked([], len(problem.cost))


class Outer:
    """Minimises the cost over the polyhedron and some `rows`, with any integers relaxed.

    Args:
        near: Points at which a quadratic cost gets its first tangents.
        box: The bounds on x.

    Attributes:
        squares: The tangents that stand for a quadratic cost.
    """

    def __init__(
        self, prepared: Prepared, rows: Rows, near: list[X], box: Float[np.ndarray, "2 L"]
    ):
        program, units = prepared.program, prepared.units
        self.solver = solver = Simplex(prepared.meter)
        self._near, self._parts, self._places = near[-1], list[Rows](), list[Indices]()
        solver.add_columns(units.x)
        solver.set_bounds(box)
        count, sides = len(program.b_ub), np.append(program.b_ub, program.b_eq)
        matrix = join([entries_of(program.A_ub), entries_of(program.A_eq).shifted(count)])
        solver.add_rows(matrix, sides, units.rows, np.arange(len(sides)) >= count)
        self.squares = epigraphs(solver, program, None)
        solver.set_objective(self.squares.priced(program.cost, 1.0, 0.0), units.cost)
        for x in near:
            self.squares.touch(x)
        self.add(rows)

    def add(self, rows: Rows) -> None:
        self._parts.append(rows)
        self._places.append(self.solver.add_rows(entries_of(rows.matrix), *rows[1:]))

    def solve(self, separate: Callable[[X, float], Rows | None]) -> Answer:
        """Adds the rows that `separate` gives for each solution, and returns the checked answer.

        `separate` gets x and its cost, and ends the rounds by giving None. They also end once
        neither it nor the quadratic cost has any row to add.
        """
        solver, length = self.solver, len(self._near)
        solver.meter.work += 2 * WORK_OF_A_PROOF
        for _ in range(CUTTING_ROUNDS):
            answer = solver.propose()
            solver.meter.work += 2 * WORK_OF_A_STEP + WORK_OF_A_PROOF
            if answer.code not in (Code.SUCCESSFUL, Code.UNBOUNDED):
                break
            x, cost = answer.z[:length], float(solver.cost @ answer.z)
            if answer.code == Code.UNBOUNDED:
                # The rows that stop a ray are those that a point far along it breaks.
                step = LEEWAY**2 / np.abs(answer.z / solver.column_scales).max()
                x, cost = self._near + step * x, -np.inf
            if (rows := separate(x, cost)) is None:
                break
            if not (self.squares.cut(answer, rough=True) | len(rows.sides)):
                break
            self.add(rows)
        return solver.solve()

    def binding(self) -> Rows:
        """Of the rows that were added, those that are tight at the last solution."""
        tight = self.solver.tight_rows()[np.concatenate(self._places)]
        return stacked(self._parts, len(self._near)).take(tight)
