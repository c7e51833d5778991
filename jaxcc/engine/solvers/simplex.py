"""The adapter for linear programs on HiGHS, which keeps its basis from one solve to the next."""

from collections.abc import Iterator
from typing import Any

import highspy
import numpy as np
from jaxtyping import Bool, Int

from jaxcc.engine.meter import Meter
from jaxcc.numerics import Indices
from jaxcc.program import NO_ENTRIES, Code, Entries, join
from jaxcc.settings import GROWTH, RESOLUTION, Speed

from . import highs
from .base import AT_LOWER, AT_UPPER, FREE, HELD, ActiveSet, Answer, Remedy, Solver
from .cones import NO_CONES, Cones
from .evidence import ConeProgram
from .highs import CRAWL_SECONDS, SIMPLEX_TOLERANCE, Status

_CRAWL_PER_SIZE: Speed[float] = 1e-8
"""A run gets `CRAWL_SECONDS` of CPU time, plus this many seconds times rows times entries."""


_DUAL, _PRIMAL = 1, 4
_DANTZIG, _DEVEX, _HIGHS_CHOICE = 0, 1, -1
PRIMAL_PIVOTS = {"simplex_strategy": _PRIMAL}
PLAIN_PIVOTS = {"simplex_dual_edge_weight_strategy": _DANTZIG}
_TOLERANCES = ("primal_feasibility_tolerance", "dual_feasibility_tolerance")
_CAREFUL = {"simplex_dual_edge_weight_strategy": _HIGHS_CHOICE}
_INFEASIBLE = (Status.kInfeasible, Status.kUnboundedOrInfeasible)
_UNBOUNDED = (Status.kUnbounded, Status.kUnboundedOrInfeasible)
_CRAWLED = (Status.kTimeLimit, Status.kIterationLimit)


def _usual_options() -> dict[str, Any]:
    """HiGHS's options for a warm solve. Presolve and its own scaling would each lose the basis."""
    return {
        "solver": "simplex",
        "presolve": "off",
        "simplex_strategy": _DUAL,
        "simplex_scale_strategy": 0,
        "simplex_dual_edge_weight_strategy": _DEVEX,
        **dict.fromkeys(_TOLERANCES, SIMPLEX_TOLERANCE),
    }


class Simplex(Solver):
    """Keeps a scaled copy of the program in HiGHS, and passes each change on to it.

    Attributes:
        refused: Whether HiGHS has rejected a change. Solves then fail until the program is
            rescaled, which loads it afresh.
        warm: Whether the last run left a basis to resume from.
    """

    resumes, vertices, takes_curvature = True, True, False
    remedies = (
        Remedy("with tighter tolerances", dict.fromkeys(_TOLERANCES, 1e-10), warm=True),
        Remedy("from scratch", _CAREFUL),
        Remedy("with HiGHS's scaling", _CAREFUL | {"simplex_scale_strategy": 2}),
        Remedy("by the primal method", {"simplex_strategy": _PRIMAL}),
        Remedy("with presolve", {"presolve": "on", **dict.fromkeys(_TOLERANCES, 1e-8)}),
        Remedy("by an interior point", {"solver": "ipm"}),
    )

    def __init__(
        self,
        meter: Meter,
        cones: Cones = NO_CONES,
        pivots: dict[str, int] | None = None,
        reweighted: dict[str, int] | None = None,
    ):
        """`pivots` and `reweighted` are options of HiGHS that choose its pivoting rule.

        `pivots` applies to every solve, and `reweighted` to the first warm solve after
        `note_new_weights`.
        """
        super().__init__(meter, cones)
        self.options = _usual_options() | (pivots or {})
        self.highs: Any = highs.new_highs(self.options)
        self.solution, self._point = self.highs.getSolution(), (self.cost, self.sides)
        self.refused, self.warm = False, False
        self._reweighted, self._cpu_seconds = reweighted or {}, 0.0
        self._next_options: dict[str, int] = {}

    def start_from(self, columns: Indices, rows: Indices) -> None:
        """Sets a starting basis in which `columns` are basic in place of the slacks of `rows`."""
        status = highspy.HighsBasisStatus
        finite = np.abs(self.bounds / self.column_scales) < highs.INFINITE
        basis: Any = highspy.HighsBasis()
        kinds = np.array([status.kZero, status.kUpper, status.kLower, status.kBasic], object)
        zero, upper, lower, basic = range(len(kinds))
        by_column = np.where(finite[0], lower, np.where(finite[1], upper, zero))
        by_row = np.full(len(self.sides), basic)
        by_column[columns], by_row[rows] = basic, lower
        basis.col_status, basis.row_status = kinds[by_column], kinds[by_row]
        basis.alien = False
        self._check(self.highs.setBasis(basis))

    def note_new_weights(self) -> None:
        self._next_options = self._reweighted if self.warm else {}

    def tight_rows(self) -> Bool[np.ndarray, " rows"]:
        return self._tight(self._basic())

    def _tight(self, basic: Int[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
        """Marks the rows whose slack is not basic. `basic` is as `_basic` returns it."""
        tight = np.ones(len(self.sides), bool)
        tight[-1 - basic[basic < 0]] = False
        return tight

    def _basic(self) -> Int[np.ndarray, " rows"]:
        """The basic columns, and −1 − r for each basic row r."""
        status, basic = self.highs.getBasicVariables()
        if status != highspy.HighsStatus.kError:
            return basic
        # HiGHS could not factorise its basis, and has left `basic` unset. So the columns strictly
        # inside their bounds, and the rows with a multiplier of zero, are taken as basic.
        (z, multipliers), (lower, upper) = self._point, self.bounds / self.column_scales
        inside = np.flatnonzero((lower[: len(z)] < z) & (z < upper[: len(z)]))
        return np.append(inside, -1 - np.flatnonzero(multipliers == 0))

    def _check(self, status: highspy.HighsStatus) -> None:
        self.refused |= status == highspy.HighsStatus.kError

    def _follow_columns(self, columns: np.ndarray, entries: Entries | None) -> None:
        count, zeros = len(columns), np.zeros(len(columns))
        rows, _, values = NO_ENTRIES if entries is None else self._scaled(entries)
        starts = np.arange(count) if len(rows) else np.zeros(count, int)
        bounds = zeros, zeros + np.inf
        self._check(self.highs.addCols(count, zeros, *bounds, len(rows), starts, rows, values))

    def _row_bounds(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sides = self.sides[rows] / self.row_scales[rows]
        return np.where(self.equal[rows], sides, -np.inf), sides

    def _follow_rows(self, rows: np.ndarray, entries: Entries) -> None:
        owners, columns, values = self._scaled(entries)
        self.refused |= not np.isfinite(values).all()
        starts, bounds = np.searchsorted(owners, rows), self._row_bounds(rows)
        self._check(self.highs.addRows(len(rows), *bounds, len(values), starts, columns, values))

    def _follow_entries(self, entries: Entries) -> None:
        entries = self._scaled(entries)
        # Unlike HiGHS's other calls, `changeCoeff` validates neither the value nor the position.
        self.refused |= not np.abs(entries.values).max() < highs.LARGEST_ENTRY
        if not self.refused:
            for entry in zip(*(field.tolist() for field in entries), strict=True):
                self.highs.changeCoeff(*entry)

    def _follow_sides(self, rows: np.ndarray) -> None:
        self._check(self.highs.changeRowsBounds(len(rows), rows, *self._row_bounds(rows)))

    def _follow_bounds(self, columns: np.ndarray) -> None:
        lower, upper = (side[columns] / self.column_scales[columns] for side in self.bounds)
        self._check(self.highs.changeColsBounds(len(columns), columns, lower, upper))

    def _follow_cost(self, columns: np.ndarray) -> None:
        cost = self.cost[columns] * self.column_scales[columns] / self.cost_scale
        self.refused |= not np.isfinite(cost).all()
        self._check(self.highs.changeColsCost(len(columns), columns, cost))

    def _follow_scales(self) -> None:
        self.refused, self.warm = not highs.load(self.highs, self.scaled()), False

    def _solve(self, remedy: Remedy | None, rough: bool) -> Answer:
        if self.refused:
            return Answer(Code.FAILED)
        from_scratch = remedy is not None and not remedy.warm
        status = self._first_try() if remedy is None else self._retry(remedy)
        self.warm = status in (Status.kOptimal, Status.kInfeasible, Status.kUnbounded)
        if status == Status.kOptimal:
            self.solution = self.highs.getSolution()
            self._point = _point(self.solution)
            return Answer(Code.SUCCESSFUL, *self._point)
        if status in _UNBOUNDED and (ray := self._ray()) is not None:
            return Answer(Code.UNBOUNDED, ray)
        # When HiGHS gives up, or hits its limit even from scratch, the program is mostly
        # infeasible. Claiming that is safe, since `confirm` then requires a Farkas certificate.
        suspect = status in _CRAWLED if from_scratch else status == Status.kUnknown
        if status in _INFEASIBLE or (suspect and (from_scratch or self._has_dual_ray())):
            return Answer(Code.INFEASIBLE)
        reached = np.array(self.highs.getSolution().col_value)
        self.highs.clearSolver()
        # The point is returned so that new units can be fitted to it. A run that hit its limit
        # returns none, since slowness does not show that the units are wrong.
        telling = status not in _CRAWLED and len(reached) == len(self.cost)
        return Answer(Code.FAILED, reached if telling else reached[:0])

    def _patience(self) -> float:
        """The CPU seconds that a run gets for the program's size, on top of `CRAWL_SECONDS`."""
        size = len(self.sides) * (self.highs.getNumNz() + len(self.cost))
        return _CRAWL_PER_SIZE * size

    def _seconds(self, tries: int = 2) -> float:
        """The CPU time for the remedy with index `tries`. It grows by `GROWTH` twice at most."""
        factor = GROWTH ** min(tries, 2)
        return factor * (CRAWL_SECONDS + self._patience())

    def _first_try(self) -> Status:
        """Runs HiGHS without a remedy, and once more if its optimum violates the rows."""
        patience = self._patience()
        if self.warm:
            # A slow warm run is abandoned for a solve from scratch, but only once it has taken
            # longer than that solve would. The CPU time of the earlier runs serves as the estimate.
            usual = patience / GROWTH**2
            patience = min(max(GROWTH * self._cpu_seconds, usual), patience)
        options, self._next_options = self._next_options, {}
        status = self._run(CRAWL_SECONDS + patience, options)
        if status == Status.kOptimal and self._misses_its_rows():
            self._refactorise()
            status = self._run(CRAWL_SECONDS + patience, {})
        return status

    def _misses_its_rows(self) -> bool:
        """Whether HiGHS's point violates its own tolerance, as it can even on an optimal basis."""
        excess = self.highs.getInfoValue("max_primal_infeasibility")[1]
        return excess > SIMPLEX_TOLERANCE

    def _refactorise(self) -> None:
        """Makes HiGHS factorise its basis afresh, which drops the rounding errors of the
        updates."""
        self.highs.setBasis(self.highs.getBasis())

    def _retry(self, remedy: Remedy) -> Status:
        if remedy.warm:
            self._refactorise()
        else:
            self.highs.clearSolver()
        seconds = self._seconds(self.remedies.index(remedy))
        return self._run(seconds, _usual_options() | remedy.options)

    def _run(self, seconds: float, options: dict[str, Any]) -> Status:
        """Runs HiGHS for at most `seconds` of CPU time, with `options` set for this run only."""
        highs.set_options(self.highs, options)
        before = self.meter.simplex_seconds
        status = highs.run(self.highs, self.meter, seconds)
        self._cpu_seconds += self.meter.simplex_seconds - before
        highs.set_options(self.highs, {name: self.options[name] for name in options})
        return status

    def _has_dual_ray(self) -> bool:
        return self.highs.getDualRayExist()[1]

    def _farkas(self) -> Iterator[Answer]:
        if self._has_dual_ray():
            yield Answer(Code.INFEASIBLE, multipliers=-self.highs.getDualRay()[2])
        yield self._least_violation()

    def _least_violation(self) -> Answer:
        """Minimises the largest violation v of any row: Az − v ≤ sides, with v ≥ 0.

        If the minimum is positive, its multipliers are a Farkas certificate.
        """
        program = self.scaled()
        width, height, equal = len(self.cost), len(self.sides), np.flatnonzero(self.equal)
        rows, columns, values = program.matrix.take(self.equal[program.matrix.rows])
        # An equality can be violated on both sides, so it gets a second, negated row.
        mirror = Entries(height + np.searchsorted(equal, rows), columns, -values)
        rows = np.arange(height + len(equal))
        violation = Entries(rows, np.full(len(rows), width), np.full(len(rows), -1.0))
        relaxed = program._replace(
            matrix=join([program.matrix, mirror, violation]),
            sides=np.append(program.sides, -program.sides[equal]),
            equal=np.zeros(len(rows), bool),
            bounds=np.append(program.bounds, [[0], [np.inf]], axis=1),
            cost=np.append(np.zeros(width), 1.0),
        )
        if (found := self._side_solve(relaxed)) is None:
            return Answer(Code.FAILED)
        z, y = found
        y[equal] -= y[height:]
        return Answer(Code.INFEASIBLE, z[:width], y[:height])

    def _ray(self) -> np.ndarray | None:
        """The recession direction in the unit box along which the cost falls fastest, or None."""
        program = self.scaled()
        sides = np.where(program.sides < highs.INFINITE, 0, np.inf)
        bounds = np.where(np.abs(program.bounds) < highs.INFINITE, 0, [[-1.0], [1.0]])
        found = self._side_solve(program._replace(sides=sides, bounds=bounds))
        return found[0] if found is not None and program.cost @ found[0] < 0 else None

    def _side_solve(self, program: ConeProgram) -> tuple[np.ndarray, np.ndarray] | None:
        """The optimum and multipliers of an auxiliary program, or None if it was not solved.

        A separate HiGHS object solves it, so that the main one keeps its basis.
        """
        other = highs.new_highs(_usual_options() | _CAREFUL)
        status = highs.load(other, program) and highs.run(other, self.meter, self._seconds())
        return _point(other.getSolution()) if status == Status.kOptimal else None

    def _active_set(self) -> ActiveSet:
        (z, multipliers), reduced = self._point, _floats(self.solution.col_dual)
        (lower, upper), basic = self.bounds / self.column_scales, self._basic()
        tight = self._tight(basic)
        status = np.where(z == lower, AT_LOWER, np.where(z == upper, AT_UPPER, HELD))
        fixed = lower == upper
        status[fixed & (reduced < 0)] = AT_UPPER
        status[basic[basic >= 0]] = FREE
        prices = multipliers[tight & ~self.equal], reduced[(status != FREE) & ~fixed]
        strict = bool((np.abs(np.concatenate(prices)) > RESOLUTION).all())
        return ActiveSet(tight, multipliers, status, reduced, strict)


def _point(solution: Any) -> tuple[np.ndarray, np.ndarray]:
    """The point and the multipliers. HiGHS's row duals have the opposite sign to ours."""
    return _floats(solution.col_value), -_floats(solution.row_dual)


def _floats(values: list[float]) -> np.ndarray:
    return np.fromiter(values, float, len(values))
