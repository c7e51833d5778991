"""The adapter for Clarabel, which solves cone and quadratic programs without warm starts."""

import threading
from typing import Any, ClassVar, NamedTuple

import clarabel
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.engine.meter import WORK_OF_A_SOLVER_ENTRY, Meter
from jaxcc.numerics import Array, norms
from jaxcc.program import Code, Entries, join, term
from jaxcc.runtime.threads import out_of_turn
from jaxcc.runtime.watch import watched
from jaxcc.settings import COARSE, DUST, GAP, ROUGH, Speed

from .base import AT_LOWER, AT_UPPER, FREE, ActiveSet, Answer, Remedy, Solver
from .cones import Cone, Cones
from .evidence import ConeProgram, prices

_INTERIOR_TOLERANCE: Speed[float] = 1e-11
"""Clarabel's tolerance. It is tight enough to tell the active rows from the others."""


_CLAIMS = {
    "Solved": Code.SUCCESSFUL,
    "PrimalInfeasible": Code.INFEASIBLE,
    "DualInfeasible": Code.UNBOUNDED,
}
_GAPS = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
_SCEPTICAL = dict.fromkeys(("tol_infeas_abs", "tol_infeas_rel"), 1e-13)
_UNREGULARISED = {"static_regularization_constant": 1e-12}


def _usual_settings(rough: bool) -> dict[str, Any]:
    tolerance = ROUGH * COARSE if rough else _INTERIOR_TOLERANCE
    return {
        "verbose": False,
        "max_threads": 1,
        "presolve_enable": False,
        "direct_solve_method": "qdldl",
        "iterative_refinement_enable": not rough,
        **dict.fromkeys(_GAPS, tolerance),
        **{f"reduced_{name}": GAP for name in _GAPS},
    }


class RowPlaces(NamedTuple):
    """The index in Clarabel's matrix of each of the program's rows, bounds and cones.

    A row or a bound that was left out has the index −1. A cone has the index of its first row.
    """

    places: Int[np.ndarray, " rows"]
    bounds: Int[np.ndarray, "2 columns"]
    cones: list[int]


class StandardForm(NamedTuple):
    """Minimise cost·z + zᵀ curvature z/2, with conditions on the slacks sides − matrix @ z.

    The first `equalities` slacks are zero, the next `inequalities` are not negative, and the rest
    lie in the cones `kinds`.
    """

    curvature: Entries
    cost: Float[np.ndarray, " columns"]
    matrix: Entries
    sides: Float[np.ndarray, " rows"]
    equalities: int
    inequalities: int
    kinds: list[Any]
    rows: RowPlaces


class StandardSolution(NamedTuple):
    """What an interior-point method ends with, in the rows and columns of a `StandardForm`."""

    code: Code
    z: Float[np.ndarray, " columns"]
    duals: Float[np.ndarray, " rows"]
    slacks: Float[np.ndarray, " rows"]


class Clarabel(Solver):
    resumes, vertices, takes_curvature = False, False, True
    remedies: ClassVar[tuple[Remedy, ...]] = (
        Remedy("without equilibration", {"equilibrate_enable": False, "max_step_fraction": 0.9}),
        Remedy("with stricter tests", _SCEPTICAL),
        Remedy("with short steps", {"max_step_fraction": 0.7, "max_iter": 400}),
        Remedy("with little regularisation", _SCEPTICAL | _UNREGULARISED),
    )

    def __init__(self, meter: Meter, cones: Cones):
        super().__init__(meter, cones)
        self._active = ActiveSet(self.equal, self.sides, np.zeros(0, int), self.cost, False)

    def tight_rows(self) -> Bool[np.ndarray, " rows"]:
        return self._active.tight

    def _active_set(self) -> ActiveSet:
        return self._active

    def _solve(self, remedy: Remedy | None, rough: bool) -> Answer:
        program = self.scaled()
        form = self._standard_form(program.without_constants())
        arrays = form.curvature.values, form.cost, form.matrix.values, form.sides
        finite = all(np.isfinite(each).all() for each in arrays)
        if not finite or (solution := self._run(form, remedy, rough)) is None:
            return Answer(Code.FAILED)
        self.meter.solver_calls += 1
        # A row that was left out has the index −1. So a multiplier of 0 is appended for such rows
        # here, and an infinite slack below.
        code, z, rows = solution.code, solution.z[: len(self.cost)], form.rows
        duals, slacks = np.append(solution.duals, 0), np.append(solution.slacks, np.inf)
        if code == Code.INFEASIBLE:
            return Answer(code, multipliers=duals[rows.places])
        if code != Code.SUCCESSFUL:
            return Answer(code, z / np.abs(z).max() if code == Code.UNBOUNDED else z)
        self._active = self._read(program, rows, z, duals, duals > slacks)
        return Answer(code, z, duals[rows.places])

    def _standard_form(self, program: ConeProgram) -> StandardForm:
        """The program with its bounds and cones as rows.

        Equalities come first, then inequalities, then cones. Inequalities and bounds with a side of
        1/`DUST` or more are left out. If the solution violates one of them, it fails the check, and
        the program is solved again in other units.
        """
        (rows, columns, values), width, height = program.matrix, len(self.cost), len(self.sides)
        (lower, upper), everyone = program.bounds, np.arange(len(self.cost))
        # Each bound becomes a row. A fixed column gets one equality in place of its two bounds.
        sides = np.concatenate([program.sides, np.where(lower == upper, np.inf, -lower), upper])
        equal = np.concatenate([self.equal, np.zeros(width, bool), lower == upper])
        unequal = ~equal & ~(sides >= 1 / DUST)
        order = np.append(np.flatnonzero(equal), np.flatnonzero(unequal))
        places = np.full(len(sides), -1)
        places[order] = np.arange(len(order))
        bounds = term(np.tile(everyone, 2), np.repeat([-1.0, 1.0], width), places[height:])
        parts = [Entries(places[rows], columns, values), bounds]
        parts = [part.take(part.rows >= 0) for part in parts]
        count, total, heads, kinds = len(order), width, list[int](), list[Any]()
        for cone in self.cones.each:
            part, more, total = self._cone_rows(cone, count, total)
            parts, kinds, heads = [*parts, part], kinds + more, [*heads, count]
            count = part.rows.max() + 1
        cost = np.append(program.cost, np.zeros(total - width))
        sides = np.append(sides[order], np.zeros(count - len(order)))
        found = RowPlaces(places[:height], places[height:].reshape(2, -1), heads)
        counts = int(equal.sum()), int(unequal.sum())
        return StandardForm(program.curvature, cost, join(parts), sides, *counts, kinds, found)

    def _run(
        self, form: StandardForm, remedy: Remedy | None, rough: bool
    ) -> StandardSolution | None:
        """Clarabel's solution, or None if the deadline came first."""
        settings, stopping = clarabel.DefaultSettings(), threading.Event()
        changes = _usual_settings(rough) | (remedy.options if remedy else {})
        for name, value in (changes | {"time_limit": max(self.meter.seconds_left, 0)}).items():
            setattr(settings, name, value)
        width, matrix = len(form.cost), form.matrix.to_scipy(len(form.sides), len(form.cost))
        upper = form.curvature.take(form.curvature.rows <= form.curvature.columns)
        kinds = [clarabel.ZeroConeT(form.equalities), clarabel.NonnegativeConeT(form.inequalities)]
        arguments = upper.to_scipy(width, width), form.cost, matrix, form.sides, kinds + form.kinds
        solver = clarabel.DefaultSolver(*arguments, settings)
        # A program whose steps take about a millisecond needs no thread to watch for Ctrl-C.
        if WORK_OF_A_SOLVER_ENTRY * matrix.nnz <= 1:
            found = out_of_turn(solver.solve)
        else:
            solver.set_termination_callback(lambda _: stopping.is_set())
            found = out_of_turn(lambda: watched(solver.solve, stopping.set, self.meter.deadline))
        if found is None:
            return None
        self.meter.work += (
            WORK_OF_A_SOLVER_ENTRY * (matrix.nnz + len(form.sides)) * found.iterations
        )
        code = _CLAIMS.get(str(found.status).removeprefix("Almost"), Code.FAILED)
        return StandardSolution(code, np.array(found.x), np.array(found.z), np.array(found.s))

    def _read(
        self, program: ConeProgram, rows: RowPlaces, z: Array, duals: Array, active: Array
    ) -> ActiveSet:
        """The active set of a solution, in the solver's units.

        `active` marks those of Clarabel's rows whose multiplier exceeds their slack.
        """
        multipliers, tight = duals[rows.places], self.equal | active[rows.places]
        # Clarabel did not see the entries of fixed columns, which were moved to the sides. So the
        # reduced costs of those columns are computed here.
        reduced = prices(program, multipliers, z).reduced
        fixed = program.bounds[0] == program.bounds[1]
        at_lower, at_upper = np.where(fixed, [reduced >= 0, reduced < 0], active[rows.bounds])
        status = np.select([at_upper, at_lower], [AT_UPPER, AT_LOWER], FREE)
        for cone, head in zip(self.cones.each, rows.cones, strict=True):
            # A cone's multiplier is the sum of the duals of the rows in which its β appears.
            price = duals[head]
            if cone.order != 2:
                price += duals[head + 2 : head + 1 + 3 * len(cone.directions) : 3].sum()
            ratios = self.column_scales[cone.directions] / self.column_scales[cone.beta]
            slack = z[cone.beta] - norms(np, ratios * z[cone.directions], cone.order)
            multipliers[cone.row], tight[cone.row] = price, price > slack
        below, above = duals[rows.bounds]
        reduced = np.where(fixed, reduced, (below - above) * (status != FREE))
        return ActiveSet(tight, multipliers, status, reduced, False)

    def _cone_rows(self, cone: Cone, height: int, width: int) -> tuple[Entries, list, int]:
        """States ‖g‖_q ≤ β for Clarabel, whose matrix has `height` rows and `width` columns so far.

        Returns the new entries, Clarabel's cones for them, and the new number of columns.
        """
        count = len(cone.directions)
        ratios = self.column_scales[cone.directions] / self.column_scales[cone.beta]
        if cone.order == 2:
            columns = np.append([cone.beta], cone.directions)
            entries = Entries(height + np.arange(count + 1), columns, -np.append(1, ratios))
            return entries, [clarabel.SecondOrderConeT(count + 1)], width
        # Any other order q takes helper columns r_k with Σ r_k ≤ β, and for each entry a power cone
        # |g_k| ≤ r_k^(1/q) β^(1−1/q).
        helpers, betas, ones = width + np.arange(count), np.full(count, cone.beta), np.ones(count)
        summed = np.append(cone.beta, helpers)
        total = Entries(np.full(count + 1, height), summed, np.append(-1, ones))
        columns = np.stack([helpers, betas, cone.directions], axis=1).ravel()
        values = -np.stack([ones, ones, ratios], axis=1).ravel()
        triples = term(columns, values).shifted(height + 1)
        kinds = [clarabel.NonnegativeConeT(1)] + [clarabel.PowerConeT(1 / cone.order)] * count
        return join([total, triples]), kinds, width + count
