"""Turns the basis of a program with only some conditions into a basis of the whole program.

`generation/selection.py` leaves conditions out, but derivatives need the whole program's layout.
"""

import numpy as np
from scipy.sparse.linalg import spsolve

from jaxcc.engine.generation.selection import Selection, WorkingSet
from jaxcc.engine.solvers.base import FREE, HELD
from jaxcc.engine.worst_samples import UNUSED, QuantileBasis
from jaxcc.numerics import Indices, sparse
from jaxcc.program import (
    ZERO,
    Block,
    Layout,
    Place,
    Program,
    Scales,
    Units,
    reference_type,
    scales_of,
)
from jaxcc.program.terms import Span

from .kkt import Basis, KKTSystem, PieceBasis


def in_full_layout(basis: Basis, program: Program, working_set: WorkingSet, units: Units) -> Basis:
    """`basis`, which belongs to `working_set.restricted(program)`, in the layout of `program`.

    The columns of the conditions that were left out are `HELD` at zero, and their rows are
    inactive.
    """
    layout = program.layout
    if any(working_set.selections):
        basis = _placed(basis, program, layout, working_set, units)
    for block, place in zip(program.blocks, layout.places, strict=True):
        if place.beta.size and block.premium[0] == 0:
            # At θ = 0 the column β has no price and is fixed at zero. But the risk row's derivative
            # in θ is proportional to β, so β is set to the norm that it stands for.
            basis.z[place.beta.part] = block.largest_norms(np, basis.z[layout.x.part])
            basis.status[place.beta.part] = HELD
    return basis


def _placed(
    basis: Basis, program: Program, layout: Layout, working_set: WorkingSet, units: Units
) -> Basis:
    """Copies the restricted basis to its places in the whole layout. The ties stay last."""
    blocks = list(zip(program.blocks, layout.places, working_set.selections, strict=True))
    maps, first = [_places(*each) for each in blocks], layout.places[0]
    columns = np.concatenate([np.arange(first.y.start), *(own for own, _ in maps)])
    rows = np.concatenate([np.arange(first.y_rows.start), *(own for _, own in maps)])
    ties = len(basis.active) - len(rows)
    rows, height = np.append(rows, layout.height + np.arange(ties)), layout.height + ties
    scales = scales_of(np, program, units)
    wide = basis._replace(
        z=np.zeros(layout.width),
        status=np.full(layout.width, HELD),
        column_scales=scales.columns.copy(),
        multipliers=np.zeros(height),
        active=np.zeros(height, bool),
        row_scales=np.append(scales.rows, np.ones(ties)),
        pieces=tuple(map(_pieces, program.blocks, working_set.selections, basis.pieces)),
    )
    for name in ("z", "status", "column_scales"):
        getattr(wide, name)[columns] = getattr(basis, name)
    for name in ("multipliers", "active", "row_scales"):
        getattr(wide, name)[rows] = getattr(basis, name)
    _define_missing(wide, program, blocks, scales)
    return wide


def _places(
    block: Block, place: Place, selection: Selection | None
) -> tuple[np.ndarray, np.ndarray]:
    """Where the selection's columns and rows are in the whole layout, in their order."""
    everything = np.arange(len(block.w)), np.arange(block.conditions.b.size)
    conditions, entries = (selection.chosen, selection.slots) if selection else everything
    groups = np.zeros(1, int) if block.kind == "joint" else conditions
    both_signs = np.append(entries, entries + block.conditions.b.size)

    def within(*pairs: tuple[Span, np.ndarray]) -> Indices:
        return np.concatenate([span.start + own for span, own in pairs if span.size])

    directions = (place.g, entries), (place.sizes, entries)
    columns = within((place.y, conditions), *directions, (place.t, groups), (place.beta, groups))
    definitions = (place.y_rows, conditions), (place.g_rows, entries)
    limits = (place.floor_rows, conditions), (place.risk_rows, groups)
    norms = (place.sign_rows, both_signs), (place.norm_rows, conditions)
    return columns, within(*definitions, *limits, *norms)


def _pieces(
    block: Block, selection: Selection | None, own: PieceBasis | QuantileBasis
) -> PieceBasis | QuantileBasis:
    """One block's pieces, with conditions and groups numbered as in the whole block."""
    if selection is None:
        return own
    conditions, count, size = selection.chosen, len(block.w), len(block.samples)
    if isinstance(own, QuantileBasis):
        owners = np.where(own.owners == UNUSED, UNUSED, conditions[own.owners]).astype(np.int32)
        wide = QuantileBasis(own.members, owners, *np.zeros((2, count), int))
        wide.boundary[conditions], wide.whole[conditions] = own.boundary, own.whole
        return wide
    groups = np.zeros(1, int) if block.kind == "joint" else conditions
    # `ZERO` is −1, so it indexes the last entry of `renamed` and stays `ZERO`.
    renamed, reference = np.append(conditions, [ZERO]), np.full((block.groups, size), ZERO)
    reference[groups] = renamed[own.reference]
    items = groups[own.tied_items // size] * size + own.tied_items % size
    return PieceBasis(reference.astype(reference_type(block)), items, renamed[own.tied_pieces])


def _define_missing(basis: Basis, program: Program, blocks: list, scales: Scales) -> None:
    """Puts back, in place, the entries of g that were left out: zeros, and those of low rank.

    The solution still has derivatives in the entries of `b` and `A` behind such an entry. So its
    column becomes free and its defining row active. That row has the coefficient 1/w, and gets the
    multiplier −w·pull that makes the column's reduced cost zero. Here `pull` is the sum of the
    column's coefficients in the other active rows, times their multipliers.
    """
    parts, x = [], basis.z[program.layout.x.part]
    for block, place, selection in blocks:
        if selection and place.g.size:
            chosen = np.isin(np.arange(len(block.w)), selection.chosen)
            missing = sparse.along_rows(block.conditions.b, chosen)
            missing[selection.slots] = False
            if selection.reduction:
                columns, rows = place.g.indices[selection.entries], place.g_rows.part
                basis.z[columns] = block.conditions.lift(block.w, x, x[:0]).g[selection.entries]
                basis.column_scales[columns] = scales.columns[columns]
                basis.row_scales[rows] = scales.rows[rows]
            parts.append(
                (place, selection, sparse.along_rows(block.conditions.b, block.w), missing)
            )
    if not any(missing.any() for *_, missing in parts):
        return
    jacobian = KKTSystem(program, basis).jacobian(basis)
    pull = jacobian.transposed().times(basis.multipliers * basis.row_scales, len(basis.z))
    pull /= basis.column_scales
    for place, selection, w, missing in parts:
        basis.status[place.g.part][missing], basis.active[place.g_rows.part][missing] = FREE, True
        multipliers = basis.multipliers[place.g_rows.part]
        multipliers[missing] = -(w * pull[place.g.part])[missing]
        if reduction := selection.reduction:
            # The rows of g act on x as those of g' did if expansionᵀ multipliers is what the
            # multipliers of g' were. That equation gives the multipliers in the slots.
            others = (multipliers * missing)[selection.entries] @ reduction.expansion
            square = reduction.expansion[reduction.slots].T
            multipliers[selection.slots] = spsolve(square, multipliers[selection.slots] - others)
