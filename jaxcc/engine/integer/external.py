"""Runs a mixed-integer program on HiGHS or, if it has cones, on SCIP.

Their answers are returned unchecked. `tree.py` decides how far to trust them.
"""

import contextlib
import ctypes
import functools
import math
import operator
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np
from jaxtyping import Float

from jaxcc.engine.meter import GRACE_SECONDS, WORK_OF_BRANCHING
from jaxcc.engine.solvers.cones import Cone
from jaxcc.engine.solvers.highs import (
    CRAWL_SECONDS,
    HANG_RATIO,
    INFINITE,
    SIMPLEX_TOLERANCE,
    Status,
    load,
    new_highs,
    run_in_own_pool,
    work_of,
)
from jaxcc.numerics import Array, norms
from jaxcc.runtime.extras import require
from jaxcc.runtime.threads import core_count
from jaxcc.runtime.watch import watched
from jaxcc.settings import COARSE, FEASIBLE, GROWTH, RESOLUTION, Search

from .relaxation import Relaxation

_BRANCHING_CRAWL_PER_ENTRY: Search[float] = 2e-3
"""A run with a limit on nodes also gets a limit on CPU time, of this much for each matrix entry."""
_FEASIBILITY = 2 * FEASIBLE
"""The tolerance of HiGHS and SCIP in branching. They stall on a much smaller one."""
_OVERTIME = 1 - GRACE_SECONDS
"""A solver that overruns its deadline is abandoned after this many seconds. With `GRACE_SECONDS`,
that is at most one second after the user's time limit."""


class Branched(NamedTuple):
    """The best point found, if any, and a lower bound, which is +∞ if the program is infeasible."""

    z: Float[np.ndarray, " columns"] | None
    bound: float
    finished: bool = False
    """Whether HiGHS or SCIP closed the gap, rather than stopping at a limit."""


_NOTHING = Branched(None, -math.inf)
_NO_HEURISTICS = {"mip_heuristic_effort": 0.0} | {
    f"mip_heuristic_run_{name}": False
    for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
}


def branch(mip: Relaxation, start: Array | None, tick: Callable[[float], Any]) -> Branched:
    """Solves `mip` from the values `start` of its integers. `tick` gets the bound as it rises."""
    solve, units = _on_scip if mip.cones else _on_highs, mip.solver.scales
    mip.solver.meter.solver_calls += 1
    z, bound, finished = solve(mip, start, _Limits(mip), lambda bound: tick(bound * units.cost))
    return Branched(None if z is None else z * units.columns, bound * units.cost, finished)


class _Limits:
    """The limits on one run on `mip`: a deadline on the wall clock, and an amount of CPU time.

    CPU time is limited only if the nodes are, since with unbounded integers a single node may never
    end.
    """

    def __init__(self, mip: Relaxation):
        self.cpu_seconds, self._called_off = math.inf, mip.patience.called_off
        if mip.patience.nodes < math.inf:
            entries = len(mip.solver.program().matrix.values)
            self.cpu_seconds = 3 * CRAWL_SECONDS + _BRANCHING_CRAWL_PER_ENTRY * entries
        seconds = min(mip.seconds_left, HANG_RATIO * self.cpu_seconds, INFINITE)
        self.deadline = time.monotonic() + seconds

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)

    def watch(self, run: Callable[[], Any], stop: Callable[[], Any], tick: Callable) -> Any:
        """Calls `run`, and `stop` at a limit. Returns None if the run had to be abandoned."""

        def poll() -> None:
            tick()
            if self._called_off():
                stop()

        return watched(run, stop, self.deadline + _OVERTIME, poll, self.cpu_seconds)


def _gap(mip: Relaxation) -> float:
    """The relative gap at which HiGHS or SCIP may stop.

    A lazy relaxation underestimates the true cost, so a quarter of the gap is kept for that error.
    """
    return mip.patience.gap * (3 / 4 if mip.lazy else 1)


def require_scip() -> Any:
    return require("pyscipopt", "scip", "A mixed-integer program with a cone")


def _on_highs(mip: Relaxation, start: Array | None, limits: _Limits, tick: Callable) -> Branched:
    """Branches with HiGHS. The point and the bound are in the solver's units."""
    options = {
        "time_limit": limits.seconds_left,
        "mip_rel_gap": _gap(mip),
        "mip_max_nodes": int(min(mip.patience.nodes, highspy.kHighsIInf)),
        "mip_abs_gap": RESOLUTION,
        "mip_feasibility_tolerance": _FEASIBILITY / 2,
        "primal_feasibility_tolerance": SIMPLEX_TOLERANCE,
    }
    options |= _NO_HEURISTICS if mip.searched else {}
    highs, integers, stopping = new_highs(options), mip.integers, threading.Event()
    if not load(highs, mip.solver.scaled()):
        return _NOTHING
    highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8))
    if start is not None:
        highs.setSolution(len(integers), integers, start.astype(float))
    latest, bound = None, -math.inf

    def poll(event: Any) -> None:
        nonlocal bound
        bound = event.data_out.mip_dual_bound
        if stopping.is_set():
            event.interrupt()

    def note(event: Any) -> None:
        nonlocal latest
        latest = np.array(event.data_out.mip_solution)

    def stop() -> None:
        stopping.set()
        # HiGHS does not call `poll` while it solves a node, but it does check its time limit.
        highs.setOptionValue("time_limit", 0.0)

    highs.cbMipInterrupt.subscribe(poll)
    highs.cbMipImprovingSolution.subscribe(note)
    # By default HiGHS takes half of the machine's cores, even if this process may use fewer.
    run = functools.partial(run_in_own_pool, highs, max(core_count() // 2, 1))
    if limits.watch(run, stop, lambda: tick(bound)) is None:
        return Branched(latest, -math.inf)
    status, info = highs.getModelStatus(), highs.getInfo()
    if status == Status.kMemoryLimit:
        raise MemoryError("HiGHS ran out of memory.")
    if status == Status.kInfeasible:
        return Branched(None, math.inf)
    found = info.primal_solution_status == highspy.kSolutionStatusFeasible
    z = np.array(highs.getSolution().col_value) if found else None
    steps = 2 * GROWTH * work_of(highs, info.simplex_iteration_count)
    mip.solver.meter.work += WORK_OF_BRANCHING + steps
    stopped = status in (Status.kTimeLimit, Status.kSolutionLimit, Status.kInterrupt)
    bounded = stopped or status == Status.kOptimal
    return Branched(z, info.mip_dual_bound if bounded else -math.inf, status == Status.kOptimal)


def _on_scip(mip: Relaxation, start: Array | None, limits: _Limits, tick: Callable) -> Branched:
    """Branches with SCIP. The point and the bound are in the solver's units."""
    scip, source, units = require_scip(), mip.solver.scaled(), mip.solver.column_scales
    model = scip.Model()
    model.hideOutput()
    # CVXPY routes SCIP's error messages through Python for the whole process, which crashes a solve
    # that runs without the GIL. So SCIP's default printing is restored.
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(scip.scip.__file__).SCIPmessageSetErrorPrintingDefault()
    integer = np.isin(np.arange(len(source.cost)), mip.integers)
    columns = zip(integer, *np.clip(source.bounds, -INFINITE, INFINITE), source.cost, strict=True)
    z = [model.addVar("", "I" if whole else "C", *numbers) for whole, *numbers in columns]
    matrix = mip.matrix()
    for row in np.flatnonzero(source.sides < INFINITE):
        if not limits.seconds_left:
            return _NOTHING
        part, side = slice(*matrix.indptr[row : row + 2]), float(source.sides[row])
        terms = zip(matrix.data[part].tolist(), matrix.indices[part], strict=True)
        total = scip.quicksum(value * z[column] for value, column in terms)
        model.addCons(total == side if source.equal[row] else total <= side)
    for cone in mip.cones:
        ratios = units[cone.directions] / units[cone.beta]
        g = list(map(operator.mul, ratios.tolist(), (z[column] for column in cone.directions)))
        if cone.order == 2:
            model.addCons(scip.sqrt(scip.quicksum(entry * entry for entry in g)) <= z[cone.beta])
        else:
            handler = _tangent_handler(scip, cone, ratios, z)
            order = {"enfopriority": -1, "chckpriority": -1, "sepafreq": 1}
            model.includeConshdlr(handler, f"norm{cone.row}", "A p-norm", needscons=False, **order)
    if start is not None:
        partial = model.createPartialSol()
        for column, value in zip(mip.integers, start, strict=True):
            model.setSolVal(partial, z[column], float(value))
        model.addSol(partial)
    options = {
        "limits/time": limits.seconds_left,
        "limits/gap": _gap(mip),
        "limits/nodes": int(mip.patience.nodes) if mip.patience.nodes < math.inf else -1,
        "numerics/feastol": _FEASIBILITY,
        "misc/catchctrlc": False,
        "heuristics/completesol/maxunknownrate": 1.0,
    }
    model.setParams(options)

    def solve() -> str:
        model.optimizeNogil()
        return model.getStatus()

    status = limits.watch(solve, model.interruptSolve, lambda: tick(-math.inf))
    if status is None:
        return _NOTHING
    if status == "memlimit":
        raise MemoryError("SCIP ran out of memory.")
    if status == "infeasible":
        return Branched(None, math.inf)
    found = np.array([model.getVal(column) for column in z]) if model.getNSols() else None
    finished = status in ("optimal", "gaplimit")
    stopped = status in ("timelimit", "nodelimit", "userinterrupt")
    bound = model.getDualbound() if finished or stopped else -math.inf
    return Branched(found, bound if bound > -INFINITE / 2 else -math.inf, finished)


def _tangent_handler(scip: Any, cone: Cone, ratios: np.ndarray, z: list) -> Any:
    """A SCIP constraint handler that enforces ‖ratios · g‖_p ≤ β by adding tangents.

    If the norm were written with SCIP's powers, SCIP would not recognise that it is convex.
    """
    g, beta, results = [z[column] for column in cone.directions], z[cone.beta], scip.SCIP_RESULT

    class Handler(scip.Conshdlr):
        def slopes(self, solution: Any, tolerance: float) -> np.ndarray | None:
            """The norm's gradient in g at `solution`, or None if the cone holds there."""
            values = ratios * [self.model.getSolVal(solution, column) for column in g]
            length = norms(np, values, cone.order)
            if length <= self.model.getSolVal(solution, beta) + tolerance * max(float(length), 1):
                return None
            return ratios * np.sign(values) * (np.abs(values) / length) ** (cone.order - 1)

        def cut(self, tolerance: float, otherwise: Any) -> dict:
            """Adds a tangent if the point violates the cone, or else reports `otherwise`."""
            if (slopes := self.slopes(None, tolerance)) is None:
                return {"result": otherwise}
            self.model.addCons(scip.quicksum(map(operator.mul, slopes.tolist(), g)) <= beta)
            return {"result": results.CONSADDED}

        def conscheck(self, constraints: Any, solution: Any, *_: Any) -> dict:
            feasible = self.slopes(solution, 3 * _FEASIBILITY) is None
            return {"result": results.FEASIBLE if feasible else results.INFEASIBLE}

        def consenfolp(self, *_: Any) -> dict:
            return self.cut(3 * _FEASIBILITY, results.FEASIBLE)

        def consenfops(self, *_: Any) -> dict:
            return {"result": results.SOLVELP}

        def conssepalp(self, *_: Any) -> dict:
            return self.cut(COARSE, results.DIDNOTFIND)

        def conslock(self, constraint: Any, kind: Any, up: int, down: int) -> None:
            for column in (*g, beta):
                transformed = self.model.getTransformedVar(column)
                self.model.addVarLocksType(transformed, kind, up + down, up + down)

    return Handler()
