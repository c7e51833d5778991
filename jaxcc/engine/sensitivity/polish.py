"""Finds a basis for a solution that came without an exact one, such as an interior point.

A small linear program picks an independent set of active rows, and Newton steps on that set bring
the solution to full precision. If either fails, the solver's own point is kept and marked inexact.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxcc.engine.core import entries_in
from jaxcc.engine.generation.master import Master
from jaxcc.engine.meter import Meter
from jaxcc.engine.solvers import evidence
from jaxcc.engine.solvers.base import AT_LOWER, AT_UPPER, FREE, HELD
from jaxcc.engine.solvers.cones import Cones
from jaxcc.engine.solvers.region import factorise, mend
from jaxcc.engine.solvers.simplex import Simplex
from jaxcc.numerics import ULP
from jaxcc.program import NO_ENTRIES, Code, Entries
from jaxcc.program.statement import ridge
from jaxcc.settings import (
    COARSE,
    DUST,
    FAINT,
    FEASIBLE,
    LEEWAY,
    OPTIMAL,
    RESOLUTION,
    ROUNDING_ONLY,
    Speed,
)

from .kkt import Basis, KKTSystem

_NEWTON_STEPS: Speed[int] = 7
"""The most Newton steps. From a solver's point it takes two or three."""


class Settled(NamedTuple):
    """A basis, and whether its x is known to be the only optimum."""

    basis: Basis
    unique: bool


def settle(master: Master, basis: Basis, smoothing: float) -> Settled | None:
    """An independent basis, polished to the exact optimum of the program at `smoothing`.

    `basis` has the solver's point and active set. The master may have been solved with a larger
    smoothing as a stand-in. The result is None if the stand-in's active set is not optimal at
    `smoothing`.
    """
    stand_in, inexact = smoothing != master.program.smoothing, np.array(True)
    solver, width, height = master.solver, master.layout.width, master.layout.height
    bounds, sides = solver.bounds[:, :width].copy(), solver.sides[:height]
    system = KKTSystem(master.program, basis, sides)
    limited = np.isfinite(sides)
    for cone in system.cones:
        limited[cone.row] = True
        at_apex = basis.z[cone.beta] < DUST * basis.column_scales[cone.beta]
        if basis.active[cone.row] and at_apex:
            # The norm has no gradient at the cone's apex, so g and β are fixed at zero and the
            # cone's row is made inactive.
            columns = np.append(cone.directions, [cone.beta])
            bounds[:, columns], basis.status[columns], basis.active[cone.row] = 0, AT_LOWER, False
    basis.active[:height] &= limited
    basis.status[basis.status == HELD] = FREE
    chosen = _independent(system, basis, bounds[0] == bounds[1], solver.meter)
    if chosen is None:
        solver.meter.retry("without polishing", "the active rows of an optimum have no basis")
        return None if stand_in else Settled(basis._replace(inexact=inexact), False)
    basis, superbasic = chosen
    smoothed = bool(ridge(master.program, basis.goal))
    unique = smoothed or _hold_flat(system, basis, superbasic)
    polished = _polished(master, system, basis, bounds, smoothing)
    if polished is None and stand_in:
        return None
    if polished is None:
        solver.meter.retry("without polishing", "Newton's method left the optimum's active set")
        return Settled(basis._replace(inexact=inexact), unique)
    scaled = system.at_smoothing(smoothing).ridge(basis)
    # `KKTSystem` raises a ridge below `ROUNDING_ONLY` to that value. Derivatives along the
    # superbasic directions, which curvature determines, are then inexact.
    floored = len(superbasic) > 0 and 0 < scaled < ROUNDING_ONLY
    return Settled(polished._replace(inexact=polished.inexact | floored | (not unique)), unique)


def _polished(
    master: Master, system: KKTSystem, start: Basis, bounds: np.ndarray, smoothing: float
) -> Basis | None:
    """The exact solution of the active set at `smoothing`, or None if that is not an optimum."""
    program, scaled = master.program, system.ridge(start)
    # A ridge below `FEASIBLE`, in the solver's units, magnifies the rounding in a Newton step. So
    # the first solve uses a smoothing of at least that size.
    steady = max(smoothing, program.smoothing * FEASIBLE / scaled if scaled else 0)
    basis = _newton(system.at_smoothing(steady), start, bounds)
    system = system.at_smoothing(smoothing)
    if basis is not None and steady != smoothing:
        # On a face of equal cost, every small ridge gives the same x. So if the true smoothing
        # moves x by no more than its rounding, keep the first solve's more accurate point.
        final = _newton(system, basis, bounds)
        if final is None or _moved(system, basis, final.z - basis.z) > _noise(system, basis):
            basis = final
        else:
            basis = final._replace(z=basis.z)
    if basis is None or (z := _feasible(master, system, basis, bounds)) is None:
        return None
    if smoothing != program.smoothing:
        return basis._replace(z=z) if _signs_hold(system, basis, bounds) else None
    # At a degenerate point the active set may be wrong. That shows as a rise of the objective above
    # its value at the solver's point, measured here to first order.
    rise = system.gradient(start) @ ((z - start.z) / basis.column_scales)
    return basis._replace(z=z) if rise < OPTIMAL else None


def _feasible(
    master: Master, system: KKTSystem, basis: Basis, bounds: np.ndarray
) -> Float[np.ndarray, " width"] | None:
    """The basis's point with rounding errors repaired, or None if it is not feasible.

    The risk rows are checked on all the samples. The other rows and the cones may be repaired by
    `mend`, as long as that barely moves the point.
    """
    solver, z, scales = master.solver, basis.z, basis.column_scales
    height, width = master.layout.height, master.layout.width
    if (np.maximum(bounds[0] - z, z - bounds[1]) > FAINT * scales).any():
        return None
    sides, x = solver.sides[:height].copy(), z[master.layout.x.part]
    if master.program.quadratic is not None:
        sides[master.layout.budget_row.part] -= x @ (master.program.quadratic @ x) / 2
    for index, samples in master.samples.items():
        risk = system.core.statement.tails[index].rows
        values = entries_in(risk).times(z, height)[risk.span.part] + samples.scan(z).total()
        if (values - risk.sides > FAINT * solver.row_scales[risk.span.part]).any():
            return None
        sides[risk.span.part] = np.inf
    rows = system.core.matrix, sides, solver.equal[:height]
    rest = evidence.ConeProgram(*rows, bounds, np.zeros(width), NO_ENTRIES, Cones(system.cones))
    found = mend(rest.region, z, scales, FEASIBLE)
    near = (np.abs(found.point - z) <= RESOLUTION * (scales + np.abs(z))).all()
    return found.point if near and found.residual <= FEASIBLE else None


def _signs_hold(system: KKTSystem, basis: Basis, bounds: np.ndarray) -> bool:
    """Whether the multipliers of active inequalities and bounds have the signs of an optimum."""
    multipliers = _scaled_multipliers(basis)
    multipliers[: system.layout.height][system.core.equal] = 0
    pulls = (basis.status * _balance(system, basis))[bounds[0] < bounds[1]]
    worst = max((-multipliers[basis.active]).max(initial=0), pulls.max(initial=0))
    return bool(worst <= LEEWAY * ULP * max(np.abs(multipliers).max(), 1))


def _scaled_multipliers(basis: Basis) -> Float[np.ndarray, " rows"]:
    return basis.multipliers * basis.row_scales / basis.cost_scale


def _balance(system: KKTSystem, basis: Basis) -> Float[np.ndarray, " width"]:
    """The reduced costs, in the solver's units."""
    scaled = _scaled_multipliers(basis)
    return system.gradient(basis) + system.jacobian(basis).transposed().times(scaled, len(basis.z))


def _moved(system: KKTSystem, basis: Basis, step: Float[np.ndarray, " n"]) -> float:
    """The largest change that `step` makes in an entry of x, over that entry's unit plus size."""
    x = system.layout.x.part
    return float((np.abs(step[x]) / (basis.column_scales[x] + np.abs(basis.z[x]))).max())


def _noise(system: KKTSystem, basis: Basis) -> float:
    """The size of a Newton step, as `_moved` measures it, that rounding alone can cause.

    Along a face of equal cost the step divides by the ridge, so a faint ridge magnifies rounding.
    """
    if not ridge(system.program, basis.goal):
        return RESOLUTION
    scaled = max(system.ridge(basis), ROUNDING_ONLY)
    return max(RESOLUTION, LEEWAY * ULP / scaled)


def _newton(system: KKTSystem, start: Basis, bounds: Float[np.ndarray, "2 width"]) -> Basis | None:
    """Solves the KKT equations of the active set by Newton's method.

    The result is None if the steps do not converge, or take x far from where it started.
    """
    width, noise = len(start.z), _noise(system, start)
    resting = [start.status == AT_LOWER, start.status == AT_UPPER]
    basis = start._replace(z=np.select(resting, list(bounds), start.z))
    solve, damped = system.factor(basis)
    for count in range(_NEWTON_STEPS):
        balance, excess = _balance(system, basis) * (basis.status == FREE), system.excess(basis)
        balance = balance * basis.cost_scale / basis.column_scales
        residual = np.concatenate([balance, excess * basis.row_scales])
        # The second step mostly just confirms the first, so it does without new factors.
        if count > 1:
            solve, damped = system.factor(basis)
        step = solve(-residual[:, None])[:, 0]
        z, multipliers = basis.z + step[:width], basis.multipliers + step[width:]
        basis = basis._replace(z=z, multipliers=multipliers, inexact=np.array(damped))
        if not _moved(system, start, basis.z - start.z) < max(COARSE, noise):
            break
        if _moved(system, start, step) < noise:
            return basis
    return None


def _independent(
    system: KKTSystem, basis: Basis, fixed: np.ndarray, meter: Meter
) -> tuple[Basis, np.ndarray] | None:
    """An independent set of active rows and bounds whose multipliers still balance the gradient.

    The set is the simplex basis of the program linearised at the solution. The second result lists
    the superbasic columns: those that are free, but that the active rows do not determine. The
    result is None if the linearised program could not be solved.
    """
    jacobian, width, height = system.jacobian(basis), len(basis.z), len(basis.active)
    equal = np.zeros(height, bool)
    equal[: system.layout.height] = system.core.equal
    scaled = _scaled_multipliers(basis)
    # The linearised program's cost is rebuilt from multipliers and reduced costs that are clipped
    # to their right signs. Rounding in the true gradient could make that program unbounded.
    scaled = np.where(equal, scaled, np.maximum(scaled, 0))
    pull = -jacobian.transposed().times(scaled, width)
    reduced = system.gradient(basis) - pull
    reduced = np.where(fixed, reduced, np.maximum(-basis.status * reduced, 0) * -basis.status)
    tangent = Simplex(meter)
    tangent.add_columns(np.ones(width))
    limited = np.stack([basis.status == AT_LOWER, basis.status == AT_UPPER]) | fixed
    tangent.set_bounds(np.where(limited, 0, [[-np.inf], [np.inf]]))
    tangent.set_objective(pull + reduced, 1.0)
    sides = np.where(basis.active, 0, np.inf)
    tangent.add_rows(jacobian.by_row(), sides, np.ones(height), equal)
    defined = system.core.defined
    tangent.start_from(*defined[:, ~fixed[defined[0]]])
    # The solver's claim is not confirmed here, since only its basis is used, and `_polished` checks
    # the point that this basis gives.
    if tangent.propose().code != Code.SUCCESSFUL:
        return None
    active_set = tangent.active_set()
    superbasic = active_set.status == HELD
    basis = basis._replace(
        status=np.where(superbasic, FREE, active_set.status),
        active=active_set.tight & basis.active,
        multipliers=active_set.multipliers * basis.cost_scale / basis.row_scales,
    )
    return basis, np.flatnonzero(superbasic)


def _hold_flat(system: KKTSystem, basis: Basis, superbasic: np.ndarray) -> bool:
    """Marks as `HELD` the superbasic columns that no curvature determines.

    Such columns would make the KKT matrix singular. Returns whether x is unique, which it is if no
    direction without curvature moves x.
    """
    if not len(superbasic):
        return True
    width, height = len(basis.z), len(basis.active)
    jacobian = system.jacobian(basis).to_scipy(height, width)[basis.active]
    basic = np.setdiff1d(np.flatnonzero(basis.status == FREE), superbasic)
    # Each direction moves one superbasic column, and the basic columns follow so that the active
    # rows stay tight. Together the directions span the null space of the Jacobian.
    directions = np.zeros((width, len(superbasic)))
    directions[superbasic, np.arange(len(superbasic))] = 1
    if len(basic):
        square = jacobian.shape[0] == len(basic)
        if not square or (solve := factorise(jacobian[:, basic])) is None:
            basis.status[superbasic] = HELD
            return False
        directions[basic] = -solve(jacobian[:, superbasic].toarray())
    directions /= np.abs(directions).max(0)
    rows, columns, values = system.hessian(basis)
    # Each row of the Hessian is divided by the square root of its diagonal entry. The curvature of
    # a general norm spans too many orders of magnitude for the rank test otherwise.
    diagonal = np.sqrt(np.bincount(rows, np.abs(values) * (rows == columns), width))
    values = values / np.where(diagonal > 0, diagonal, 1)[rows]
    bending = Entries(rows, columns, values).to_scipy(width, width) @ directions
    # Rows of zeros do not affect the rank and are dropped, but QR needs at least one row.
    bending = np.vstack([bending[bending.any(1)], np.zeros(len(superbasic))])
    triangle, order = scipy.linalg.qr(bending, mode="r", pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > DUST).sum())
    basis.status[superbasic[order[rank:]]] = HELD
    # The columns of `flat` are the combinations of directions that the Hessian maps to zero.
    mix = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
    flat = directions[:, order[rank:]] - directions[:, order[:rank]] @ mix
    return bool(np.abs(flat[system.layout.x.part]).max(initial=0) < DUST)
