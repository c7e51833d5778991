"""Cone and quadratic programs on Clarabel, which starts afresh each time."""

import threading
from typing import Any

import clarabel
import numpy as np
import scipy.sparse
from jaxtyping import Bool

from jaxcc.engine.formulation.cones import Cone, Cones
from jaxcc.engine.formulation.program import Code
from jaxcc.engine.formulation.units import Entries, join
from jaxcc.engine.meter import Meter
from jaxcc.support.arithmetic import norms
from jaxcc.support.threads import out_of_turn
from jaxcc.support.watch import watched

from .base import Activity, Answer, Model
from .evidence import Statement

_Status = clarabel.SolverStatus
_CLAIMS = {
    str(_Status.Solved): Code.SUCCESSFUL,
    str(_Status.AlmostSolved): Code.SUCCESSFUL,
    str(_Status.PrimalInfeasible): Code.INFEASIBLE,
    str(_Status.AlmostPrimalInfeasible): Code.INFEASIBLE,
    str(_Status.DualInfeasible): Code.UNBOUNDED,
    str(_Status.AlmostDualInfeasible): Code.UNBOUNDED,
}
_SETTINGS = {
    "verbose": False,
    "max_threads": 1,
    "presolve_enable": False,
    "direct_solve_method": "qdldl",
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11),
    **dict.fromkeys(("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"), 1e-7),
}
_ROUGH = {
    "iterative_refinement_enable": False,
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-5),
}
_SCEPTICAL = dict.fromkeys(("tol_infeas_abs", "tol_infeas_rel"), 1e-13)
_REMEDIES: dict[str, dict[str, Any]] = {
    "without equilibration": {"equilibrate_enable": False, "max_step_fraction": 0.9},
    "with stricter tests": _SCEPTICAL,
    "with short steps": {
        "max_step_fraction": 0.7,
        "static_regularization_constant": 1e-10,
        "max_iter": 400,
    },
    "with little regularisation": _SCEPTICAL | {"static_regularization_constant": 1e-12},
}
_FAR = 1e7
"""Bounds and sides beyond this stall the method, so they are left out until they are broken."""
_UNWATCHED_ENTRIES = 5000


class Interior(Model):
    remedies = tuple(_REMEDIES)
    refines = False
    pivots = False

    def __init__(self, meter: Meter, cones: Cones):
        super().__init__(meter, cones)
        self.tight = np.zeros(0, bool)

    def tight_rows(self) -> Bool[np.ndarray, " rows"]:
        return self.tight

    def _solve(self, remedy: str | None, rough: bool) -> Answer:
        program = self.scaled().without_constants()
        settings = _SETTINGS | (_REMEDIES[remedy] if remedy else _ROUGH if rough else {})
        limits = np.concatenate([program.sides, -program.bounds[0], program.bounds[1]])
        numbers = program.matrix.values, program.cost, program.curvature, np.minimum(limits, 0)
        if not all(np.isfinite(each).all() for each in numbers):
            return Answer(Code.FAILED)
        # If the claim breaks a limit that was left out, the check sends it back in other units.
        return self._solve_near(program, settings)

    def _solve_near(self, program: Statement, settings: dict[str, Any]) -> Answer:
        entries, width, (lower, upper) = program.matrix, len(self.cost), program.bounds
        fixed = lower == upper
        equal, unequal = (
            np.flatnonzero(self.equal),
            np.flatnonzero(~self.equal & (program.sides < _FAR)),
        )
        held = np.flatnonzero(fixed)
        above, below = (np.flatnonzero(~fixed & (side < _FAR)) for side in (-lower, upper))
        # Clarabel's rows are: equalities, fixed columns, inequalities, bounds, cones.
        edges = np.cumsum([0, *map(len, (equal, held, unequal, above, below))])
        places = np.full(len(self.sides), -1)
        places[equal], places[unequal] = np.arange(edges[1]), np.arange(edges[2], edges[3])
        used = places[entries.rows] >= 0
        parts = [Entries(places[entries.rows[used]], entries.columns[used], entries.values[used])]
        for start, columns, sign in (
            (edges[1], held, 1.0),
            (edges[3], above, -1.0),
            (edges[4], below, 1.0),
        ):
            parts.append(
                Entries(start + np.arange(len(columns)), columns, np.full(len(columns), sign))
            )
        sides = [program.sides[equal], lower[held], program.sides[unequal]]
        sides += [-lower[above], upper[below]]
        kinds = [clarabel.ZeroConeT(edges[2]), clarabel.NonnegativeConeT(edges[5] - edges[2])]
        height, total, heads = edges[5], width, []
        for cone in self.cones.each:
            heads.append(height)
            part, more, total = self._cone_rows(cone, height, total)
            parts.append(part)
            kinds += more
            height = part.rows.max() + 1
        rows, columns, values = join(parts)
        curved = np.flatnonzero(program.curvature)
        solution = self._run(
            scipy.sparse.csc_array(
                (program.curvature[curved], curved, np.searchsorted(curved, np.arange(total + 1))),
                shape=(total, total),
            ),
            np.concatenate([program.cost, np.zeros(total - width)]),
            scipy.sparse.csc_array((values, (rows, columns)), shape=(height, total)),
            np.concatenate([*sides, np.zeros(height - edges[5])]),
            kinds,
            changes=settings,
        )
        if solution is None:
            return Answer(Code.FAILED)
        self.meter.work += 0.5 + (len(values) + 5 * height) * 1.2e-4 * solution.iterations
        code = _CLAIMS.get(str(solution.status), Code.FAILED)
        z, duals, slacks = np.array(solution.x)[:width], np.array(solution.z), np.array(solution.s)
        if code == Code.UNBOUNDED:
            return Answer(code, z / np.abs(z).max())
        self.row_duals = np.where(places >= 0, duals[places], 0)
        if code == Code.INFEASIBLE:
            return Answer(code, y=self.row_duals)
        if code == Code.FAILED:
            return Answer(code, z)
        self.tight = self.equal | (self.row_duals > np.abs(slacks[places]))
        for cone, head in zip(self.cones.each, heads, strict=True):
            self._read_cone(cone, z, duals[head:])
        self.reduced, self.column_sides = np.zeros(width), np.zeros(width, int)
        for start, columns, side in ((edges[3], above, -1), (edges[4], below, 1)):
            span = slice(start, start + len(columns))
            active = duals[span] > slacks[span]
            self.reduced[columns[active]] = -side * duals[span][active]
            self.column_sides[columns[active]] = side
        rows, columns, values = self.scaled().matrix
        pull = np.bincount(columns, values * self.row_duals[rows], width)
        self.reduced[held] = (program.cost + program.curvature * z + pull)[held]
        self.column_sides[held] = np.where(self.reduced[held] < 0, 1, -1)
        return Answer(code, z, self.row_duals)

    def _run(self, *program: Any, changes: dict[str, Any]) -> Any:
        """Clarabel's solution, or None if the deadline came first."""
        settings, stopping = clarabel.DefaultSettings(), threading.Event()
        for name, value in (changes | {"time_limit": max(self.meter.seconds_left, 0)}).items():
            setattr(settings, name, value)
        self.meter.solver_calls += 1
        solver = clarabel.DefaultSolver(*program, settings)
        if program[2].nnz <= _UNWATCHED_ENTRIES:
            return out_of_turn(solver.solve)
        solver.set_termination_callback(lambda _: stopping.is_set())
        return out_of_turn(lambda: watched(solver.solve, stopping.set, self.meter.deadline))

    def _cone_rows(self, cone: Cone, height: int, width: int) -> tuple[Entries, list, int]:
        """A cone's rows from `height` on, their kinds, and the width with its helper columns."""
        count = len(cone.directions)
        ratios = self.column_scales[cone.directions] / self.column_scales[cone.beta]
        if cone.order == 2:
            entries = Entries(
                height + np.arange(count + 1),
                np.append(cone.beta, cone.directions),
                -np.append(1, ratios),
            )
            return entries, [clarabel.SecondOrderConeT(count + 1)], width
        # |g_k| ≤ r_k^(1/q) β^(1−1/q) and Σ r_k ≤ β.
        helpers, betas, ones = width + np.arange(count), np.full(count, cone.beta), np.ones(count)
        total = Entries(
            np.full(count + 1, height), np.append(cone.beta, helpers), np.append(-1, ones)
        )
        triples = Entries(
            height + 1 + np.arange(3 * count),
            np.stack([helpers, betas, cone.directions], axis=1).ravel(),
            -np.stack([ones, ones, ratios], axis=1).ravel(),
        )
        kinds = [clarabel.NonnegativeConeT(1)] + [clarabel.PowerConeT(1 / cone.order)] * count
        return join([total, triples]), kinds, width + count

    def _read_cone(self, cone: Cone, z: np.ndarray, duals: np.ndarray) -> None:
        multiplier = duals[0]
        if cone.order != 2:
            multiplier += duals[2 : 1 + 3 * len(cone.directions) : 3].sum()
        ratios = self.column_scales[cone.directions] / self.column_scales[cone.beta]
        slack = z[cone.beta] - norms(np, ratios * z[cone.directions], cone.order)
        self.row_duals[cone.row], self.tight[cone.row] = multiplier, multiplier > slack

    def _activity(self) -> Activity:
        return Activity(self.tight, self.row_duals, self.column_sides, self.reduced, False)
