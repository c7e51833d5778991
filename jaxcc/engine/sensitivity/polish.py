"""A basis for a solution that came without one, as an interior point does.

It gets an independent set of active rows from a small linear program, and then Newton steps that
bring it to full precision. Where these fail, the solver's own point stands and is marked inexact.
"""

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float

from jaxcc.engine.formulation import core as frame
from jaxcc.engine.formulation.cones import Cones
from jaxcc.engine.formulation.program import Code
from jaxcc.engine.generation.master import Relaxation
from jaxcc.engine.meter import Meter
from jaxcc.engine.solvers import evidence
from jaxcc.engine.solvers.base import HELD
from jaxcc.engine.solvers.region import ULP, factorise, mend
from jaxcc.engine.solvers.simplex import Simplex

from .kkt import LEAST_RIDGE, Basis, Conditions

_APEX = 1e-7
_NEWTON_STEPS = 6
_NEWTON_REACH = 1e-2
_CONVERGED = 1e-9
_EXCESS = 1e-10
_STEADY_RIDGE = 1e-8
"""In the solver's units. With less smoothing, a Newton step moves x by rounding as well."""
_NOISE_ULPS = 100


def settle(solved: Relaxation, basis: Basis, smoothing: float) -> tuple[Basis, bool] | None:
    """The basis at `smoothing`, and whether x is known to be the only optimum.

    It is None if the program was solved with a larger smoothing, whose active set does not serve.
    """
    stand_in, inexact = smoothing != solved.program.smoothing, np.array(True)
    model, width, height = solved.model, solved.layout.width, solved.layout.height
    bounds, sides = model.bounds[:, :width].copy(), model.sides[:height]
    conditions = Conditions(solved.program, basis, sides)
    limited = np.isfinite(sides)
    for cone in conditions.cones:
        limited[cone.row] = True
        if basis.active[cone.row] and basis.z[cone.beta] < _APEX * basis.column_scales[cone.beta]:
            # The norm has no gradient at zero, and keeps g there.
            columns = np.append(cone.directions, cone.beta)
            bounds[:, columns], basis.sides[columns], basis.active[cone.row] = 0, -1, False
    basis.active[:height] &= limited
    basis.sides[basis.sides == HELD] = 0
    chosen = _independent(conditions, basis, bounds[0] == bounds[1], model.meter)
    if chosen is None:
        model.meter.retry("without polishing", "the active rows of an optimum have no basis")
        return None if stand_in else (basis._replace(inexact=inexact), False)
    basis, superbasic = chosen
    ridge = conditions.ridge(basis)
    unique = bool(frame.curvature(solved.program, basis.goal)) or _hold_flat(
        conditions, basis, superbasic
    )
    polished = _polished(solved, conditions, basis, bounds, smoothing)
    if polished is None and stand_in:
        return None
    if polished is None:
        model.meter.retry("without polishing", "Newton's method left the optimum's active set")
        return basis._replace(inexact=inexact), unique
    floored = ridge > 0 and len(superbasic) > 0 and conditions.ridge(basis) < LEAST_RIDGE
    return polished._replace(inexact=polished.inexact | floored | (not unique)), unique


def _polished(
    solved: Relaxation, conditions: Conditions, start: Basis, bounds: np.ndarray, smoothing: float
) -> Basis | None:
    """The exact solution of the active set at `smoothing`, if that is an optimum."""
    program, ridge = solved.program, conditions.ridge(start)
    steady = max(smoothing, program.smoothing * _STEADY_RIDGE / ridge) if ridge else smoothing
    conditions.program = program._replace(smoothing=steady)
    basis = _newton(conditions, start, bounds)
    conditions.program = program._replace(smoothing=smoothing)
    if basis is not None and steady != smoothing:
        # Along a face of equal cost, x is the same for every small ridge, and has less noise now.
        final = _newton(conditions, basis, bounds)
        if final is None or _moved(conditions, basis, final.z - basis.z) > _noise(
            conditions, basis
        ):
            basis = final
        else:
            basis = final._replace(z=basis.z)
    if basis is None or (z := _feasible(solved, conditions, basis, bounds)) is None:
        return None
    if smoothing != program.smoothing:
        return basis._replace(z=z) if _signs_hold(conditions, basis, bounds) else None
    # At a degenerate point the active set may be wrong, and then the objective has risen.
    moves = (z - start.z) / basis.column_scales
    return basis._replace(z=z) if conditions.gradient(start) @ moves < 1e-6 else None


def _feasible(
    solved: Relaxation, conditions: Conditions, basis: Basis, bounds: np.ndarray
) -> Float[np.ndarray, " width"] | None:
    """The basis's point, rid of rounding, if it is feasible for the full program."""
    model, z, scales = solved.model, basis.z, basis.column_scales
    height, width = solved.layout.height, solved.layout.width
    if (np.maximum(bounds[0] - z, z - bounds[1]) > _EXCESS * scales).any():
        return None
    sides, nothing = model.sides[:height].copy(), np.zeros(width)
    for tail in solved.tails.values():
        block, place = tail.block, tail.place
        t, level = z[place.t.part], z[solved.layout.levels.start + block.level]
        g = None if block.A is None else z[place.g.part].reshape(block.b.shape)
        beta = block.reach if g is None else z[place.beta.part]
        risk = tail.scanner.total(z[place.y.part], g, t) + block.counts * (
            block.premium * beta - t - level
        )
        if (risk > _EXCESS * model.row_scales[place.risk_rows.part])[
            frame.live_groups(block)
        ].any():
            return None
        sides[place.risk_rows.part] = np.inf
    rest = evidence.Statement(
        conditions.frame,
        sides,
        model.equal[:height],
        bounds,
        nothing,
        nothing,
        Cones(conditions.cones),
    )
    found = mend(rest.region, z, scales, evidence.PRIMAL_RESIDUAL)
    near = (np.abs(found.point - z) <= _CONVERGED * (scales + np.abs(z))).all()
    return found.point if near and found.residual <= evidence.PRIMAL_RESIDUAL else None


def _signs_hold(conditions: Conditions, basis: Basis, bounds: np.ndarray) -> bool:
    """Whether no active row or bound would rather be left."""
    multipliers = basis.multipliers * basis.row_scales / basis.cost_scale
    multipliers[: conditions.layout.height][frame.equalities(conditions.layout)] = 0
    pulls = (basis.sides * _balance(conditions, basis))[bounds[0] < bounds[1]]
    worst = max((-multipliers[basis.active]).max(initial=0), pulls.max(initial=0))
    return bool(worst <= _NOISE_ULPS * ULP * max(np.abs(multipliers).max(), 1))


def _balance(conditions: Conditions, basis: Basis) -> Float[np.ndarray, " width"]:
    """The reduced costs, in the solver's units."""
    rows, columns, values = conditions.jacobian(basis)
    scaled = basis.multipliers * basis.row_scales / basis.cost_scale
    return conditions.gradient(basis) + np.bincount(columns, values * scaled[rows], len(basis.z))


def _moved(conditions: Conditions, basis: Basis, step: Float[np.ndarray, " n"]) -> float:
    """How far a step takes x, relatively."""
    x = conditions.layout.x.part
    return float((np.abs(step[x]) / (basis.column_scales[x] + np.abs(basis.z[x]))).max())


def _noise(conditions: Conditions, basis: Basis) -> float:
    """How far rounding alone takes x in a Newton step."""
    if not frame.curvature(conditions.program, basis.goal):
        return _CONVERGED
    return max(_CONVERGED, _NOISE_ULPS * ULP / max(conditions.ridge(basis), LEAST_RIDGE))


def _newton(
    conditions: Conditions, start: Basis, bounds: Float[np.ndarray, "2 width"]
) -> Basis | None:
    """The exact solution of the active set, unless that lies elsewhere."""
    width, height, noise = len(start.z), len(start.active), _noise(conditions, start)
    z = np.where(start.sides == -1, bounds[0], np.where(start.sides == 1, bounds[1], start.z))
    basis = start._replace(z=z)
    for _ in range(_NEWTON_STEPS):
        rows, columns, values = conditions.jacobian(basis)
        excess = np.bincount(rows, values * (basis.z / basis.column_scales)[columns], height)
        excess -= conditions.sides / basis.row_scales
        balance, excess = _balance(conditions, basis) * (basis.sides == 0), excess * basis.active
        residual = np.concatenate(
            [balance * basis.cost_scale / basis.column_scales, excess * basis.row_scales]
        )
        solve, damped = conditions.factor(basis)
        step = solve(-residual[:, None])[:, 0]
        basis = basis._replace(
            z=basis.z + step[:width],
            multipliers=basis.multipliers + step[width:],
            inexact=np.array(damped),
        )
        if not _moved(conditions, start, basis.z - start.z) < max(_NEWTON_REACH, noise):
            break
        if _moved(conditions, start, step) < noise:
            return basis
    return None


def _independent(
    conditions: Conditions, basis: Basis, fixed: np.ndarray, meter: Meter
) -> tuple[Basis, np.ndarray] | None:
    """An independent set of active rows and bounds that still balances the objective.

    It is the simplex basis of the program's tangent at the solution. The second result is the
    columns that it leaves free beyond those it determines.
    """
    jacobian, width, height = conditions.jacobian(basis), len(basis.z), len(basis.active)
    equal = np.zeros(height, bool)
    equal[: conditions.layout.height] = frame.equalities(conditions.layout)
    # The cost is what the multipliers balance exactly, so that rounding leaves no ray.
    scaled = basis.multipliers * basis.row_scales / basis.cost_scale
    scaled = np.where(equal, scaled, np.maximum(scaled, 0))
    pull = -np.bincount(jacobian.columns, jacobian.values * scaled[jacobian.rows], width)
    reduced = conditions.gradient(basis) - pull
    reduced = np.where(fixed, reduced, np.maximum(-basis.sides * reduced, 0) * -basis.sides)
    tangent = Simplex(meter)
    tangent.add_columns(np.ones(width))
    limited = np.stack([basis.sides == -1, basis.sides == 1]) | fixed
    tangent.set_bounds(np.where(limited, 0, [[-np.inf], [np.inf]]))
    tangent.set_objective(pull + reduced, 1.0)
    sides = np.where(basis.active, 0, np.inf)
    tangent.add_rows(jacobian.by_row(), sides, np.ones(height), equal)
    defined = frame.definitions(conditions.layout)
    tangent.start_from(*defined[:, ~fixed[defined[0]]])
    # Only its basis is used, and what Newton's method makes of that is checked.
    if tangent.propose().code != Code.SUCCESSFUL:
        return None
    activity = tangent.activity()
    superbasic = activity.sides == HELD
    basis = basis._replace(
        sides=np.where(superbasic, 0, activity.sides),
        active=activity.tight & basis.active,
        multipliers=activity.multipliers * basis.cost_scale / basis.row_scales,
    )
    return basis, np.flatnonzero(superbasic)


def _hold_flat(conditions: Conditions, basis: Basis, superbasic: np.ndarray) -> bool:
    """Holds the free columns that no curvature determines. Says whether none of them moves x."""
    if not len(superbasic):
        return True
    width, height = len(basis.z), len(basis.active)
    rows, columns, values = conditions.jacobian(basis)
    jacobian = scipy.sparse.csr_array((values, (rows, columns)), shape=(height, width))[
        basis.active
    ].tocsc()
    basic = np.setdiff1d(np.flatnonzero(basis.sides == 0), superbasic)
    directions = np.zeros((width, len(superbasic)))
    directions[superbasic, np.arange(len(superbasic))] = 1
    if len(basic):
        square = jacobian.shape[0] == len(basic)
        if not square or (solve := factorise(jacobian[:, basic])) is None:
            basis.sides[superbasic] = HELD
            return False
        directions[basic] = -solve(jacobian[:, superbasic].toarray())
    directions /= np.abs(directions).max(0)
    rows, columns, values = conditions.hessian(basis)
    # The square root, because the curvature of a general norm spans many magnitudes.
    diagonal = np.sqrt(np.bincount(rows, np.abs(values) * (rows == columns), width))
    values = values / np.where(diagonal > 0, diagonal, 1)[rows]
    bending = scipy.sparse.csr_array((values, (rows, columns)), shape=(width, width)) @ directions
    triangle, order = scipy.linalg.qr(bending, mode="r", pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > 1e-7).sum())
    basis.sides[superbasic[order[rank:]]] = HELD
    mix = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
    flat = directions[:, order[rank:]] - directions[:, order[:rank]] @ mix
    return bool(np.abs(flat[conditions.layout.x.part]).max(initial=0) < 1e-7)
