"""Runs a mixed-integer program on HiGHS or, for cones, on SCIP. What they say is unchecked."""

import contextlib
import ctypes
import math
import operator
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np
from jaxtyping import Float

from jaxcc.engine.formulation.cones import Cone
from jaxcc.engine.solvers.highs import INFINITE, Status, load, new_highs
from jaxcc.support import HEURISTICS, TOLERANCES
from jaxcc.support.arithmetic import norms
from jaxcc.support.extras import require
from jaxcc.support.watch import watched

from .big_m import MixedInteger


class Branched(NamedTuple):
    """The best point found, if any, and a bound that is inf if there is none to find."""

    z: Float[np.ndarray, " columns"] | None
    bound: float


def check_solver_is_installed(mip: MixedInteger) -> None:
    if mip.cones:
        _scip()


def branch(mip: MixedInteger, start: np.ndarray | None, tick: Callable[[], Any]) -> Branched:
    """Solves `mip` from the values `start` of its binaries. `tick` is called while it runs."""
    solve = _on_scip if mip.cones else _on_highs
    mip.solver.meter.solver_calls += 1
    z, bound = solve(mip, start, min(mip.deadline, INFINITE), tick)
    units = mip.solver.scales
    return Branched(None if z is None else z * units.columns, bound * units.cost)


def _scip() -> Any:
    return require("pyscipopt", "scip", "The exact program of a cone")


def _on_highs(
    mip: MixedInteger, start: np.ndarray | None, deadline: float, tick: Callable
) -> tuple[Any, float]:
    options = {
        "time_limit": max(deadline - time.monotonic(), 0.0),
        "mip_rel_gap": TOLERANCES.branching_gap,
        "mip_abs_gap": TOLERANCES.whole,
        "mip_feasibility_tolerance": TOLERANCES.external_feasibility / 2,
        "primal_feasibility_tolerance": HEURISTICS.simplex_tolerance,
    }
    highs, binaries, stopping = new_highs(options), mip.binaries, threading.Event()
    if not load(highs, mip.solver.scaled()):
        return None, -math.inf
    highs.changeColsIntegrality(len(binaries), binaries, np.ones(len(binaries), np.uint8))
    if start is not None:
        highs.setSolution(len(binaries), binaries, start.astype(float))
    latest = None

    def poll(event: Any) -> None:
        if stopping.is_set():
            event.interrupt()

    def note(event: Any) -> None:
        nonlocal latest
        latest = np.array(event.data_out.mip_solution)

    highs.cbMipInterrupt.subscribe(poll)
    highs.cbMipImprovingSolution.subscribe(note)
    if watched(highs.run, stopping.set, deadline + TOLERANCES.overtime, tick) is None:
        return latest, -math.inf
    status, info = highs.getModelStatus(), highs.getInfo()
    if status == Status.kMemoryLimit:
        raise MemoryError("HiGHS ran out of memory.")
    if status == Status.kInfeasible:
        return None, math.inf
    found = info.primal_solution_status == highspy.kSolutionStatusFeasible
    z = np.array(highs.getSolution().col_value) if found else None
    return z, info.mip_dual_bound if status in (Status.kOptimal, Status.kTimeLimit) else -math.inf


def _on_scip(
    mip: MixedInteger, start: np.ndarray | None, deadline: float, tick: Callable
) -> tuple[Any, float]:
    scip, source, units = _scip(), mip.solver.scaled(), mip.solver.column_scales
    model = scip.Model()
    model.hideOutput()
    # CVXPY routes SCIP's errors through Python, for the whole process, which crashes in a solve
    # that runs without the GIL.
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(scip.scip.__file__).SCIPmessageSetErrorPrintingDefault()
    binary = np.isin(np.arange(len(source.cost)), mip.binaries)
    columns = zip(binary, *np.clip(source.bounds, -INFINITE, INFINITE), source.cost, strict=True)
    z = [model.addVar("", "B" if whole else "C", *numbers) for whole, *numbers in columns]
    matrix = mip.matrix()
    for row in np.flatnonzero(source.sides < INFINITE):
        if time.monotonic() >= deadline:
            return None, -math.inf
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
        for column, value in zip(mip.binaries, start, strict=True):
            model.setSolVal(partial, z[column], float(value))
        model.addSol(partial)
    model.setParams(
        {
            "limits/time": max(deadline - time.monotonic(), 0.0),
            "limits/gap": TOLERANCES.branching_gap,
            "numerics/feastol": TOLERANCES.external_feasibility,
            "misc/catchctrlc": False,
            "heuristics/completesol/maxunknownrate": 1.0,
        }
    )

    def solve() -> str:
        model.optimizeNogil()
        return model.getStatus()

    status = watched(solve, model.interruptSolve, deadline + TOLERANCES.overtime, tick)
    if status is None:
        return None, -math.inf
    if status == "memlimit":
        raise MemoryError("SCIP ran out of memory.")
    if status == "infeasible":
        return None, math.inf
    found = np.array([model.getVal(column) for column in z]) if model.getNSols() else None
    bound = model.getDualbound() if status in ("optimal", "gaplimit", "timelimit") else -math.inf
    return found, bound if bound > -INFINITE / 2 else -math.inf


def _tangent_handler(scip: Any, cone: Cone, ratios: np.ndarray, z: list) -> Any:
    """Enforces a p-norm by tangents. SCIP's own powers would hide that it is convex."""
    g, beta, results = [z[column] for column in cone.directions], z[cone.beta], scip.SCIP_RESULT

    class Handler(scip.Conshdlr):
        def slopes(self, solution: Any, tolerance: float) -> np.ndarray | None:
            values = ratios * [self.model.getSolVal(solution, column) for column in g]
            length = norms(np, values, cone.order)
            if length <= self.model.getSolVal(solution, beta) + tolerance * max(length, 1):
                return None
            return ratios * np.sign(values) * (np.abs(values) / length) ** (cone.order - 1)

        def cut(self, tolerance: float, otherwise: Any) -> dict:
            if (slopes := self.slopes(None, tolerance)) is None:
                return {"result": otherwise}
            self.model.addCons(scip.quicksum(map(operator.mul, slopes.tolist(), g)) <= beta)
            return {"result": results.CONSADDED}

        def conscheck(self, constraints: Any, solution: Any, *_: Any) -> dict:
            feasible = self.slopes(solution, 3 * TOLERANCES.external_feasibility) is None
            return {"result": results.FEASIBLE if feasible else results.INFEASIBLE}

        def consenfolp(self, *_: Any) -> dict:
            return self.cut(3 * TOLERANCES.external_feasibility, results.FEASIBLE)

        def consenfops(self, *_: Any) -> dict:
            return {"result": results.SOLVELP}

        def conssepalp(self, *_: Any) -> dict:
            return self.cut(HEURISTICS.rough_external_cut, results.DIDNOTFIND)

        def conslock(self, constraint: Any, kind: Any, up: int, down: int) -> None:
            for column in (*g, beta):
                transformed = self.model.getTransformedVar(column)
                self.model.addVarLocksType(transformed, kind, up + down, up + down)

    return Handler()
