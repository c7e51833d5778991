"""Pads a basis to shapes that depend only on the program's shapes, as JAX requires.

The number of ties differs from one solution to the next, so each block gets room for the most ties
that can be independent.
"""

import functools

import numpy as np

from jaxcc.engine.solvers.base import HELD
from jaxcc.engine.worst_samples import UNUSED, QuantileBasis
from jaxcc.program import LEVELS, ZERO, Block, Program, reference_type

from .kkt import Basis, PieceBasis


def padded(program: Program, basis: Basis | None) -> Basis:
    """`basis` in the fixed shapes of `program`, which may have more blocks than were solved.

    Without a basis, the result holds every column at zero. If a block has more active ties than it
    has room for, the extra ties are dropped and the result is marked inexact.
    """
    layout = program.layout
    rooms = [_most_ties(block) for block in program.blocks]
    width, height = layout.width, layout.height + sum(rooms)
    pieces = [no_pieces(block, room) for block, room in zip(program.blocks, rooms, strict=True)]
    point = np.zeros(width), np.zeros(height), np.full(width, HELD), np.zeros(height, bool)
    scales = np.ones(width), np.ones(height), np.ones(())
    centres = tuple(np.zeros(block.conditions.b.shape[1]) for block in program.blocks)
    full = Basis(*point, tuple(pieces), np.zeros(1 + LEVELS), *scales, centres=centres)
    if basis is None:
        return full
    # The rows of the solved blocks keep their places, and each block's active ties move to its room
    # after the full layout. `sources` index the rows of `basis`, and `targets` those of `full`.
    used = layout.places[len(basis.pieces) - 1].norm_rows.stop
    sources, targets, source, target = [np.arange(used)], [np.arange(used)], used, layout.height
    for index, own in enumerate(basis.pieces):
        if isinstance(own, QuantileBasis):
            pieces[index] = own
            continue
        count, blank = len(own.tied_items), pieces[index]
        assert isinstance(blank, PieceBasis)
        kept = basis.active[source : source + count].nonzero()[0][: rooms[index]]
        blank.tied_items[: len(kept)] = own.tied_items[kept]
        blank.tied_pieces[: len(kept)] = own.tied_pieces[kept]
        pieces[index] = blank._replace(reference=own.reference)
        sources.append(source + kept)
        targets.append(target + np.arange(len(kept)))
        source, target = source + count, target + rooms[index]
    old, new = np.concatenate(sources), np.concatenate(targets)
    for name in ("multipliers", "active", "row_scales"):
        getattr(full, name)[new] = getattr(basis, name)[old]
    for name in ("z", "status", "column_scales"):
        getattr(full, name)[: len(basis.z)] = getattr(basis, name)
    lost = np.count_nonzero(full.active) < np.count_nonzero(basis.active)
    return full._replace(
        pieces=tuple(pieces),
        goal=basis.goal,
        cost_scale=basis.cost_scale,
        inexact=np.array(basis.inexact | lost),
        centres=basis.centres + full.centres[len(basis.centres) :],
    )


def no_pieces(block: Block, room: int) -> PieceBasis | QuantileBasis:
    """A blank basis for a block: every item on the zero piece, and `room` unused ties."""
    count, size = len(block.w), len(block.samples)
    if block.kind == "quantile":
        return QuantileBasis(*_filled(np.int32(UNUSED), (2, size)), *np.zeros((2, count), int))
    reference = _filled(reference_type(block)(ZERO), (block.groups, size))
    return PieceBasis(reference, np.zeros(room, int), np.full(room, ZERO))


@functools.lru_cache(typed=True)
def _filled(value: np.generic, shape: tuple[int, int]) -> np.ndarray:
    """A read-only constant array that stores one number, however many samples there are."""
    return np.broadcast_to(value, shape)


def _most_ties(block: Block) -> int:
    """An upper bound on the number of linearly independent ties in a block.

    A tie's row involves only y, g and t. So the bound is the number of dimensions in which x can
    move y and g, plus one for each t.
    """
    if block.kind == "quantile":
        return 0
    count, length = block.conditions.a.shape
    return min(length, count + block.conditions.lifted) + block.groups
