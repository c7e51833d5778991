"""Reads the basis off a solved relaxation, and lays it out in the fixed shapes that JAX needs."""

import numpy as np
from jaxtyping import Float

from jaxcc.engine.formulation.layout import Layout, most_ties
from jaxcc.engine.formulation.pieces import ZERO, Selection, reference_type
from jaxcc.engine.formulation.program import Block, Program
from jaxcc.engine.formulation.quantiles import Tails
from jaxcc.engine.generation.master import Relaxation
from jaxcc.engine.solvers.base import HELD
from jaxcc.engine.solvers.simplex import Simplex
from jaxcc.support.arithmetic import norms

from .kkt import Basis
from .polish import settle


def read_basis(
    solved: Relaxation, z: Float[np.ndarray, " columns"], smoothing: float
) -> tuple[Basis, bool] | None:
    """The basis of the solution `z`, and whether x is known to be the only optimum.

    A simplex basis serves as it is. For any other, and for `smoothing` and None, see `settle`.
    """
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
        if (settled := settle(solved, basis, smoothing)) is None:
            return None
        basis, unique = settled
    for block, place in zip(program.blocks, layout.places, strict=True):
        if block.A is not None and block.premium[0] == 0:
            # β is idle at θ = 0, but its true value is the derivative in θ.
            lengths = norms(np, basis.z[place.g.part].reshape(block.b.shape), block.order)
            basis.z[place.beta.part] = lengths.reshape(block.groups, -1).max(1)
            basis.sides[place.beta.part] = HELD
    return basis._replace(multipliers=basis.multipliers * basis.active), unique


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
        centres=tuple(np.zeros(block.b.shape[1]) for block in program.blocks),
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
    return full._replace(
        selections=tuple(selections),
        goal=basis.goal,
        cost_scale=basis.cost_scale,
        inexact=np.array(basis.inexact | (full.active.sum() < basis.active.sum())),
        centres=basis.centres + full.centres[len(basis.centres) :],
    )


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
