"""Generates conditions, as `loop.py` generates samples: of thousands, few ever bind.

Leaving a condition out is a relaxation. Those that a solution could break are put in, and the
program is solved again.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from jaxcc.engine.formulation.layout import Layout, Place
from jaxcc.engine.formulation.program import Block, Program
from jaxcc.engine.formulation.units import Units
from jaxcc.support import HEURISTICS, Array, sparse
from jaxcc.support.arithmetic import row_norms

from .separation import Scan, far_pairs, lifted_at


class Selection(NamedTuple):
    """Some of a block's conditions, and the entries of their directions that can differ from 0."""

    conditions: Int[np.ndarray, " m"]
    entries: Int[np.ndarray, " n"]
    a: Array
    b: Array
    A: Array | None

    def of(self, block: Block) -> Block:
        by_condition = ["b0", "w", "uncertain"] + ["counts", "premium"] * (block.kind != "joint")
        taken = {name: getattr(block, name)[self.conditions] for name in by_condition}
        return block._replace(a=self.a, b=self.b, A=self.A, **taken)


class Conditions:
    """What is in use of each block, for programs that share their data.

    Attributes:
        selections: For each block its part, or None where it is used whole.
    """

    def __init__(self, program: Program, selections: tuple[Selection | None, ...] | None = None):
        first = (_selected(block, _first_choice(block)) for block in program.blocks)
        self.selections = tuple(first) if selections is None else selections

    def restricted(self, program: Program) -> Program:
        pairs = zip(self.selections, program.blocks, strict=True)
        return program._replace(blocks=tuple(s.of(block) if s else block for s, block in pairs))

    def restricted_units(self, units: Units) -> Units:
        pairs = zip(self.selections, units.margins, strict=True)
        return units._replace(margins=[own[s.conditions] if s else own for s, own in pairs])

    def spread(self, index: int, values: Float[np.ndarray, " m"], count: int) -> np.ndarray:
        """Values for a block's conditions in use, with zeros for the others."""
        if (selection := self.selections[index]) is None:
            return values
        whole = np.zeros(count)
        whole[selection.conditions] = values
        return whole

    def extended(
        self, program: Program, units: Units, layout: Layout, z: np.ndarray, ray: bool = False
    ) -> "Conditions | None":
        """With what the restricted program's point or ray could break. None if that is nothing."""
        selections = list(self.selections)
        for index, (block, place) in enumerate(zip(program.blocks, layout.places, strict=True)):
            if (selection := selections[index]) and len(selection.conditions) < len(block.b0):
                used = np.isin(np.arange(len(block.b0)), selection.conditions)
                excess = _excess(
                    _homogeneous(block) if ray else block, used, place, z[layout.x.part], z
                )
                excess = np.where(used, -np.inf, excess / (block.w * units.margins[index]))
                if broken := np.count_nonzero(excess > 0):
                    # Each new master starts cold, so the nearest others come along.
                    count = broken + int(HEURISTICS.next_conditions * len(used))
                    used[np.argsort(-excess)[:count]] = True
                    selections[index] = _selected(block, used)
        same = all(new is old for new, old in zip(selections, self.selections, strict=True))
        return None if same else Conditions(program, tuple(selections))


def _lengths(block: Block) -> Int[np.ndarray, " M"]:
    """How many entries each condition puts in the core."""
    lengths = sparse.row_counts(block.a) + 1
    if block.A is None:
        return lengths
    return lengths + sparse.row_sums(np, block.b, sparse.row_counts(block.A))


def _first_choice(block: Block) -> Bool[np.ndarray, " M"]:
    """The shortest conditions, which cost little and often are what keeps x bounded."""
    if len(block.b0) < HEURISTICS.many_conditions:
        return np.ones(len(block.b0), bool)
    lengths = _lengths(block)
    order, chosen = np.argsort(lengths, kind="stable"), np.zeros(len(lengths), bool)
    chosen[order] = np.cumsum(lengths[order]) <= HEURISTICS.first_conditions * lengths.sum()
    # One uncertain condition keeps the risk row alive.
    chosen[block.uncertain.argmax()] = True
    return chosen


def _selected(block: Block, used: Bool[np.ndarray, " M"]) -> Selection | None:
    b, A = block.b, block.A
    if used.all() and A is None:
        return None
    live = (
        sparse.stored(b) != 0 if A is None else (sparse.stored(b) != 0) | (sparse.row_counts(A) > 0)
    )
    thin = scipy.sparse.issparse(b) or live.mean() <= HEURISTICS.thin_directions
    thin &= not used.all() or b.size >= HEURISTICS.many_directions
    # A huge entry of a sample must not reach the rows of a condition that has no use for it.
    thin = thin or (not live.all() and far_pairs(block) is not None)
    if used.all() and (live.all() or not thin):
        return None
    # No row of a pattern may be empty.
    live[sparse.row_starts(b)[:-1][~block.uncertain]] = True
    conditions = np.flatnonzero(used)
    entries = np.flatnonzero(sparse.along_rows(b, used) & (live | (not thin)))
    if thin:
        columns = sparse.along_columns(b, np.arange(b.shape[1]))[entries]
        starts = np.searchsorted(entries, np.append(sparse.row_starts(b)[conditions], b.size))
        parts = sparse.stored(b)[entries], columns, starts
        b = scipy.sparse.csr_array(parts, (len(conditions), b.shape[1]))
        A = None if A is None else scipy.sparse.csr_array(A[entries])
    else:
        b, A = b[conditions], None if A is None else A[entries]
    return Selection(conditions, entries, block.a[conditions], b, A)


def _homogeneous(block: Block) -> Block:
    """The block as a ray sees it."""
    return block._replace(b=sparse.with_values(block.b, np.zeros(block.b.size)), b0=0 * block.b0)


def _excess(
    block: Block, used: Bool[np.ndarray, " M"], place: Place, x: np.ndarray, z: np.ndarray
) -> Float[np.ndarray, " M"]:
    """Above zero for each condition that might change the block's verdict on z."""
    point = lifted_at(block, x, z[place.t.part])
    scan, joint = Scan(block, None, point), block.kind == "joint"
    g = sparse.stored(block.b) if point.g is None else point.g
    lengths = row_norms(np, block.b, g, block.order)

    def deepest(part: slice) -> np.ndarray:
        margins = scan.sloped(scan.margins(part), part)
        # In a joint block a piece counts only above those in use. Alone, a condition is
        # satisfied if every sample is θ/ε from its unsafe side.
        floors = (
            np.minimum(margins[used].min(0), point.t)
            if joint
            else (block.premium * lengths)[:, None]
        )
        return (floors - margins).max(1)

    excess = np.max(scan.by_chunk(deepest, len(block.samples)), axis=0)
    if joint and block.A is not None and block.premium[0] > 0:
        excess = np.maximum(excess, block.premium * (lengths - z[place.beta.part]))
    return np.where(block.uncertain, excess, -point.y)
