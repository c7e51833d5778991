"""Linear programs on HiGHS, which keeps its basis from one solve to the next."""

from typing import Any

import highspy
import numpy as np
import scipy.sparse
from jaxtyping import Bool, Int

from .._threads import out_of_turn
from .model import HELD, Activity, Answer, Model
from .program import Code
from .scaling import Entries

_Status = highspy.HighsModelStatus
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}
_PIVOTING = {
    "dual": {"simplex_dual_edge_weight_strategy": 1},
    "dantzig": {"simplex_dual_edge_weight_strategy": 0},
    "steepest": {"simplex_dual_edge_weight_strategy": 2},
    "primal": {"simplex_strategy": 4},
}
_SECOND_TRIES: tuple[dict[str, Any], ...] = (
    {"simplex_scale_strategy": 2, "simplex_strategy": 1},
    {"presolve": "on", "primal_feasibility_tolerance": 1e-8, "dual_feasibility_tolerance": 1e-8},
    {"presolve": "off", "simplex_strategy": 4},
)
_SETTLED = (_Status.kOptimal, _Status.kInfeasible, _Status.kUnbounded)


def new_highs(options: dict[str, Any]) -> highspy.Highs:
    highs = highspy.Highs()
    for name, value in options.items():
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise RuntimeError(f"HiGHS does not accept the option {name} = {value}.")
    return highs


class Simplex(Model):
    def __init__(self, pivoting: str = "dual"):
        super().__init__()
        self.highs: Any = new_highs(_OPTIONS | _PIVOTING[pivoting])
        self.refused = False

    def start_from(self, columns: Int[np.ndarray, " n"], rows: Int[np.ndarray, " n"]) -> None:
        """Makes free columns basic in place of the equalities that define them, for good."""
        status = highspy.HighsBasisStatus
        by_side = np.array([status.kLower, status.kUpper, status.kZero, status.kBasic], object)
        finite = np.isfinite(self.bounds)
        column_sides = np.where(finite[0], 0, np.where(finite[1], 1, 2))
        row_sides = np.full(len(self.sides), 3)
        column_sides[columns], row_sides[rows] = 3, 0
        basis: Any = highspy.HighsBasis()
        basis.col_status, basis.row_status = by_side[column_sides], by_side[row_sides]
        basis.alien = False
        self._check(self.highs.setBasis(basis))

    def matrix(self) -> scipy.sparse.csr_array:
        """The rows, in the solver's units."""
        stored = self.highs.getLp().a_matrix_
        by_column = stored.format_ == highspy.MatrixFormat.kColwise
        kind = scipy.sparse.csc_array if by_column else scipy.sparse.csr_array
        parts = (stored.value_, stored.index_, stored.start_)
        return kind(parts, shape=(len(self.sides), len(self.cost))).tocsr()

    def tight_rows(self) -> Bool[np.ndarray, " rows"]:
        tight = np.ones(len(self.sides), bool)
        basic = self._basic()
        tight[-1 - basic[basic < 0]] = False
        return tight

    def _basic(self) -> Int[np.ndarray, " rows"]:
        return self.highs.getBasicVariables()[1]

    def _check(self, status: highspy.HighsStatus) -> None:
        self.refused |= status == highspy.HighsStatus.kError

    def _add_columns(self, columns: np.ndarray, entries: Entries | None) -> None:
        count = len(columns)
        rows, values = (columns[:0], self.cost[:0]) if entries is None else entries[::2]
        starts = np.arange(count) if len(rows) else np.zeros(count, int)
        cost, (lower, upper) = self.cost[columns], self.bounds[:, columns].copy()
        self._check(self.highs.addCols(count, cost, lower, upper, len(rows), starts, rows, values))

    def _row_bounds(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sides = self.sides[rows]
        return np.where(self.equal[rows], sides, -np.inf), sides

    def _add_rows(self, rows: np.ndarray, entries: Entries) -> None:
        starts, bounds = np.searchsorted(entries.rows, rows), self._row_bounds(rows)
        self._check(self.highs.addRows(len(rows), *bounds, len(entries.rows), starts, *entries[1:]))

    def _set_entries(self, entries: Entries) -> None:
        # Unlike the other calls, `changeCoeff` takes any value.
        self.refused |= not np.abs(entries.values).max() < 1e15
        for entry in zip(*(field.tolist() for field in entries), strict=True):
            self.highs.changeCoeff(*entry)

    def _set_sides(self, rows: np.ndarray) -> None:
        self._check(self.highs.changeRowsBounds(len(rows), rows, *self._row_bounds(rows)))

    def _set_bounds(self, columns: np.ndarray) -> None:
        lower, upper = self.bounds[:, columns].copy()
        self._check(self.highs.changeColsBounds(len(columns), columns, lower, upper))

    def _set_cost(self, columns: np.ndarray) -> None:
        self.refused |= not np.isfinite(self.cost).all()
        self._check(self.highs.changeColsCost(len(columns), columns, self.cost[columns]))

    def _solve(self, rough: bool) -> Answer:
        if self.refused:
            return Answer(Code.FAILED)
        # Far more steps than a solve needs, so that cycling ends in a second try.
        self.highs.setOptionValue(
            "simplex_iteration_limit", 1000 + 5 * (len(self.sides) + len(self.cost))
        )
        out_of_turn(self.highs.run)
        for options in _SECOND_TRIES:
            if self.highs.getModelStatus() in _SETTLED:
                break
            self.highs.clearSolver()
            for name, value in options.items():
                self.highs.setOptionValue(name, value)
            self.highs.run()
        status = self.highs.getModelStatus()
        steps = max(self.highs.getInfoValue("simplex_iteration_count")[1], 0)
        self.work = (self.highs.getNumNz() + len(self.cost)) * (2.5e-4 + 5e-6 * steps)
        if status == _Status.kOptimal:
            self.solution = self.highs.getSolution()
            self.z = np.array(self.solution.col_value)
            return Answer(Code.SUCCESSFUL, self.z)
        if status == _Status.kUnbounded:
            return self._ray()
        return Answer(Code.INFEASIBLE if status == _Status.kInfeasible else Code.FAILED)

    def _ray(self) -> Answer:
        """The steepest direction, within the unit box, along which the program stays feasible."""
        program = self.highs.getLp()
        program.col_lower_, program.col_upper_ = np.where(
            np.abs(self.bounds) < 1e20, 0, [[-1.0], [1.0]]
        )
        program.row_lower_ = np.where(self.equal, 0, -np.inf)
        program.row_upper_ = np.where(self.sides < 1e20, 0, np.inf)
        highs = new_highs(_OPTIONS)
        highs.passModel(program)
        highs.run()
        if highs.getModelStatus() != _Status.kOptimal or highs.getObjectiveValue() >= 0:
            return Answer(Code.FAILED)
        return Answer(Code.UNBOUNDED, np.array(highs.getSolution().col_value))

    def _multipliers(self) -> np.ndarray:
        return -np.array(self.solution.row_dual)

    def _activity(self) -> Activity:
        multipliers, reduced = self._multipliers(), np.array(self.solution.col_dual)
        (lower, upper), basic, tight = self.bounds, self._basic(), self.tight_rows()
        sides = np.where(self.z == lower, -1, np.where(self.z == upper, 1, HELD))
        fixed = lower == upper
        sides[fixed & (reduced < 0)] = 1
        sides[basic[basic >= 0]] = 0
        slack = np.concatenate([multipliers[tight & ~self.equal], reduced[(sides != 0) & ~fixed]])
        return Activity(tight, multipliers, sides, reduced, bool((np.abs(slack) > 1e-9).all()))
