"""Reads the basis off a solved relaxation.

A simplex basis serves as it is. An interior point has none: it gets an independent set of active
rows from a small linear program, and then Newton steps that bring it to full precision.
"""

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float
from scipy.sparse.linalg import splu

from .._tail import norms
from . import frame
from .kkt import Basis, Conditions
from .layout import Layout, most_ties
from .model import HELD
from .pieces import ZERO, Selection, reference_type
from .program import Block, Code, Program
from .quantiles import Tails
from .relaxation import Relaxation
from .simplex import Simplex

_APEX = 1e-7
_NEWTON_STEPS = 6


def read_basis(solved: Relaxation, z: Float[np.ndarray, " columns"]) -> tuple[Basis, bool]:
    """The basis of the solution `z`, and whether x is known to be the only optimum."""
    model, layout, program = solved.model, solved.layout, solved.program
    activity, height = model.activity(), layout.height
    active, multipliers = [activity.tight[:height].copy()], [activity.multipliers[:height]]
    row_scales = [model.row_scales[:height]]
    selections: list[Selection | Tails] = []
    for index, (block, place) in enumerate(zip(program.blocks, layout.places, strict=True)):
        if index in solved.quantiles:
            selections.append(solved.quantiles[index].tails(block))
        elif index not in solved.tails:
            selections.append(_empty_selection(block, 0))
        else:
            selection, shares, spare = solved.tails[index].selection(activity)
            if isinstance(model, Simplex):
                active[0][place.risk_rows.start + spare] = False
            groups = selection.tied_items // len(block.samples)
            selections.append(selection)
            active.append(np.ones(len(shares), bool))
            multipliers.append(shares)
            row_scales.append(model.column_scales[place.t.start + groups])
    basis = Basis(
        z[: layout.width].copy(),
        np.concatenate(multipliers),
        activity.sides[: layout.width].copy(),
        np.concatenate(active),
        tuple(selections),
        solved.goal.weights,
        model.column_scales[: layout.width],
        np.concatenate(row_scales),
        np.array(model.cost_scale),
    )
    unique = activity.strict
    open_rows = basis.active[:height] & np.isinf(model.sides[:height])
    if (
        type(model) is not Simplex
        or open_rows.any()
        or basis.active.sum() != (basis.sides == 0).sum()
    ):
        basis, unique = _settle(solved, basis)
    for block, place in zip(program.blocks, layout.places, strict=True):
        if block.A is not None and block.premium[0] == 0:
            # β is idle at θ = 0, but its true value is the derivative in θ.
            lengths = norms(np, basis.z[place.g.part].reshape(block.b.shape), block.order)
            basis.z[place.beta.part] = lengths.reshape(block.groups, -1).max(1)
            basis.sides[place.beta.part] = HELD
    return basis._replace(multipliers=basis.multipliers * basis.active), unique


def _settle(solved: Relaxation, basis: Basis) -> tuple[Basis, bool]:
    model, width, height = solved.model, solved.layout.width, solved.layout.height
    bounds = model.bounds[:, :width] * basis.column_scales
    bounds[:, solved.layout.x.part] = solved.program.lower, solved.program.upper
    sides = model.sides[:height] * model.row_scales[:height]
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
    chosen = _independent(conditions, basis, bounds[0] == bounds[1])
    if chosen is None:
        return basis, False
    basis, superbasic = chosen
    unique = bool(frame.curvature(solved.program, basis.goal)) or _hold_flat(
        conditions, basis, superbasic
    )
    polished = _newton(conditions, basis, bounds)
    # At a degenerate point the active set may be wrong, and then the solver's own point stands.
    gain = conditions.gradient(basis) @ ((basis.z - polished.z) / basis.column_scales)
    within = (
        np.maximum(bounds[0] - polished.z, polished.z - bounds[1]) < 1e-10 * basis.column_scales
    ).all()
    sound = within and gain > -1e-6 and _excess(solved, conditions, polished.z, sides) < 1e-10
    return polished if sound else basis, unique


def _excess(solved: Relaxation, conditions: Conditions, z: np.ndarray, sides: np.ndarray) -> float:
    """The most by which z breaks a row of the full program, in the solver's units."""
    rows, columns, values = conditions.frame
    excess = np.bincount(rows, values * z[columns], len(sides)) - sides
    for cone in conditions.cones:
        excess[cone.row] = norms(np, z[cone.directions], cone.order) - z[cone.beta]
    for tail in solved.tails.values():
        block, place = tail.block, tail.place
        t, level = z[place.t.part], z[solved.layout.levels.start + block.level]
        g = None if block.A is None else z[place.g.part].reshape(block.b.shape)
        beta = block.reach if g is None else z[place.beta.part]
        risk = tail.scanner.total(z[place.y.part], g, t) + block.counts * (
            block.premium * beta - t - level
        )
        excess[place.risk_rows.part] = np.where(frame.live_groups(block), risk, 0)
    return float((excess / solved.model.row_scales[: len(sides)]).max())


def _independent(
    conditions: Conditions, basis: Basis, fixed: np.ndarray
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
    tangent = Simplex()
    tangent.add_columns(np.ones(width))
    limited = np.stack([basis.sides == -1, basis.sides == 1]) | fixed
    tangent.set_bounds(np.where(limited, 0, [[-np.inf], [np.inf]]))
    tangent.set_objective(pull + reduced, 1.0)
    sides = np.where(basis.active, 0, np.inf)
    tangent.add_rows(jacobian.by_row(), sides, np.ones(height), equal)
    defined = frame.definitions(conditions.layout)
    tangent.start_from(*defined[:, ~fixed[defined[0]]])
    if tangent.solve().code != Code.SUCCESSFUL:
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
        directions[basic] = -splu(jacobian[:, basic]).solve(jacobian[:, superbasic].toarray())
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


def _newton(conditions: Conditions, start: Basis, bounds: Float[np.ndarray, "2 width"]) -> Basis:
    """The exact solution of the active set, or `start` if that lies elsewhere."""
    width, height = len(start.z), len(start.active)
    z = np.where(start.sides == -1, bounds[0], np.where(start.sides == 1, bounds[1], start.z))
    basis = start._replace(z=z)
    for _ in range(_NEWTON_STEPS):
        rows, columns, values = conditions.jacobian(basis)
        scaled = basis.multipliers * basis.row_scales / basis.cost_scale
        balance = conditions.gradient(basis) + np.bincount(columns, values * scaled[rows], width)
        excess = np.bincount(rows, values * (basis.z / basis.column_scales)[columns], height)
        excess -= conditions.sides / basis.row_scales
        balance, excess = balance * (basis.sides == 0), excess * basis.active
        residual = np.concatenate(
            [balance * basis.cost_scale / basis.column_scales, excess * basis.row_scales]
        )
        step = conditions.factor(basis)(-residual[:, None])[:, 0]
        basis = basis._replace(
            z=basis.z + step[:width], multipliers=basis.multipliers + step[width:]
        )
        x = conditions.layout.x.part
        size = basis.column_scales[x] + np.abs(start.z[x])
        if not (np.abs(basis.z[x] - start.z[x]) < 1e-2 * size).all():
            break
        if (np.abs(step[x]) < 1e-9 * size).all():
            return basis
    return start


def padded(program: Program, basis: Basis | None) -> Basis:
    """`basis` in the fixed shapes of `program`, which may have more blocks than were solved.

    Without a basis, the result holds every column at zero.
    """
    layout = Layout(program)
    rooms = [most_ties(block) for block in program.blocks]
    width, height = layout.width, layout.height + sum(rooms)
    selections = [
        _empty_selection(block, room) for block, room in zip(program.blocks, rooms, strict=True)
    ]
    full = Basis(
        np.zeros(width),
        np.zeros(height),
        np.full(width, HELD),
        np.zeros(height, bool),
        (),
        np.zeros(4),
        np.ones(width),
        np.ones(height),
        np.ones(()),
    )
    if basis is None:
        return full._replace(selections=tuple(selections))
    used = Layout(program._replace(blocks=program.blocks[: len(basis.selections)])).height
    sources, targets, source, target = [np.arange(used)], [np.arange(used)], used, layout.height
    for index, selection in enumerate(basis.selections):
        if isinstance(selection, Tails):
            selections[index] = selection
            continue
        count, blank = len(selection.tied_items), selections[index]
        assert isinstance(blank, Selection)
        kept = np.flatnonzero(basis.active[source : source + count])[: rooms[index]]
        blank.tied_items[: len(kept)] = selection.tied_items[kept]
        blank.tied_pieces[: len(kept)] = selection.tied_pieces[kept]
        selections[index] = blank._replace(reference=selection.reference)
        sources.append(source + kept)
        targets.append(target + np.arange(len(kept)))
        source, target = source + count, target + rooms[index]
    old, new = np.concatenate(sources), np.concatenate(targets)
    for name in ("multipliers", "active", "row_scales"):
        getattr(full, name)[new] = getattr(basis, name)[old]
    for name in ("z", "sides", "column_scales"):
        getattr(full, name)[: len(basis.z)] = getattr(basis, name)
    return full._replace(selections=tuple(selections), goal=basis.goal, cost_scale=basis.cost_scale)


def _empty_selection(block: Block, room: int) -> Selection | Tails:
    count, size = len(block.b0), len(block.samples)
    if block.kind == "quantile":
        return Tails(
            np.broadcast_to(False, (count, size)), np.zeros(count, int), np.zeros(count, int)
        )
    reference: np.ndarray = np.broadcast_to(
        np.array(ZERO, reference_type(block)), (block.groups, size)
    )
    return Selection(reference, np.zeros(room, int), np.full(room, ZERO))
