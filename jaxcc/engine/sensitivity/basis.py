"""Reads the basis off a solved master: its active rows and bounds, and each item's piece."""

import numpy as np
from jaxtyping import Float

from jaxcc.engine.generation.master import Master
from jaxcc.engine.generation.sample_rows import SampleRows
from jaxcc.engine.solvers.base import FREE, ActiveSet
from jaxcc.engine.worst_samples import QuantileBasis
from jaxcc.numerics import Indices, ranks_within

from .kkt import Basis, PieceBasis
from .padding import no_pieces
from .polish import Settled, settle


def read_basis(
    master: Master, z: Float[np.ndarray, " columns"], smoothing: float
) -> Settled | None:
    """The basis at the master's solution z, for the program with this `smoothing`.

    The simplex basis of a linear program is used as it is. Any other active set is made independent
    and polished by `settle`. The result is None only if the master was solved with a larger
    smoothing, and its active set is not optimal at this one.
    """
    solver, layout, program = master.solver, master.layout, master.program
    found, height = solver.active_set(), layout.height
    active, multipliers = [found.tight[:height].copy()], [found.multipliers[:height]]
    row_scales = [solver.row_scales[:height]]
    pieces: list[PieceBasis | QuantileBasis] = []
    for index, (block, place) in enumerate(zip(program.blocks, layout.places, strict=True)):
        if index in master.data.worst:
            pieces.append(master.data.worst[index].basis(block))
        elif index not in master.samples:
            pieces.append(no_pieces(block, 0))
        else:
            own, shares, spare = _active_pieces(master.samples[index], found)
            # A slack with no active bound or row can fall, so its risk row does not bind.
            if solver.vertices:
                active[0][place.risk_rows.start + spare] = False
            pieces.append(own)
            active.append(np.ones(len(shares), bool))
            multipliers.append(shares)
            groups = own.tied_items // len(block.samples)
            row_scales.append(solver.column_scales[place.t.start + groups])
    basis = Basis(
        z=z[: layout.width].copy(),
        multipliers=np.concatenate(multipliers),
        status=found.status[: layout.width].copy(),
        active=np.concatenate(active),
        pieces=tuple(pieces),
        goal=master.goal.weights,
        column_scales=solver.column_scales[: layout.width],
        row_scales=np.concatenate(row_scales),
        cost_scale=np.array(solver.cost_scale),
    )
    # The solver's basis can be used if the program is linear, there are as many active rows as free
    # columns, and every active row has a finite side.
    square = np.count_nonzero(basis.active) == np.count_nonzero(basis.status == FREE)
    limited = np.isfinite(solver.sides[:height][basis.active[:height]]).all()
    linear = not len(solver.cones) and program.quadratic is None
    exact = solver.vertices and linear and square and limited
    if not (reading := Settled(basis, found.strict) if exact else settle(master, basis, smoothing)):
        return None
    basis = reading.basis
    return reading._replace(basis=basis._replace(multipliers=basis.multipliers * basis.active))


def _active_pieces(
    samples: SampleRows, found: ActiveSet
) -> tuple[PieceBasis, Float[np.ndarray, " T"], Indices]:
    """Restates one block's active slacks and sample rows as pieces, so that no slack is left.

    An aggregate lies on its reference piece if its slack is at zero, and on the piece of each of
    its tight rows. Of these active pieces, the one with the largest multiplier becomes the new
    reference, and the others become ties.

    Returns the pieces, the multiplier of each tie, and the group of each aggregate that has no
    active piece, because its slack is larger than it needs to be.
    """
    aggregates, rows = samples.aggregates, samples.aggregates.rows
    resting, tight = (found.status[samples.slacks] != FREE).nonzero()[0], found.tight[samples.rows]
    own = aggregates.reference[aggregates.leaders]
    owners = np.concatenate([resting, rows.aggregates[tight]])
    chosen = np.concatenate([own[resting], rows.pieces[tight]])
    of_slacks = found.reduced_costs[samples.slacks[resting]]
    shares = np.concatenate([of_slacks, found.multipliers[samples.rows[tight]]])
    leading = ranks_within(owners, -shares) == 0
    own[owners[leading]] = chosen[leading]
    reference = samples.reference.copy()
    reference.ravel()[aggregates.members] = own[aggregates.of[aggregates.members]]
    spare = aggregates.leaders[np.bincount(owners, minlength=len(own)) == 0] // reference.shape[1]
    ties = aggregates.leaders[owners[~leading]], chosen[~leading]
    return PieceBasis(reference, *ties), shares[~leading], spare
