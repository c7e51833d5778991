"""Generates conditions, as `loop.py` generates rows for samples.

Of thousands of conditions, few ever bind, and leaving a condition out is a relaxation. The
conditions that a solution might break are added, and the program is solved again.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from jaxcc.numerics import Indices, X, issparse, sparse
from jaxcc.program import Block, Conditions, Layout, Place, Program, Units
from jaxcc.settings import Speed

from .low_rank import Reduction, reduced
from .separation import Scan, far_pairs

MANY_CONDITIONS: Speed[int] = 256
"""A block with at least this many conditions starts with only some of them.

A block with at least this many entries of g also drops the entries that are always zero, and is
searched for low rank.
"""
_FIRST_CONDITIONS: Speed[float] = 0.1
"""The first conditions of a large block make up this share of its entries in the core.

Whenever broken conditions are added, half this share of the block's conditions is added as well.
"""


class Selection(NamedTuple):
    """Some of a block's conditions, and the entries of their directions that are kept.

    Attributes:
        chosen: The indices of the conditions in the whole block.
        entries: The indices of the kept entries, on the pattern of the whole block's b.
        taken: The chosen conditions, with the b0 that the block had when they were selected.
        reduction: The chosen conditions in fewer entries, if they have low rank.
    """

    chosen: Int[np.ndarray, " m"]
    entries: Indices
    taken: Conditions
    reduction: Reduction | None = None

    def of(self, block: Block) -> Block:
        """`block` with only the chosen conditions, at its present b0 and weights."""
        by_condition = ["w"] if block.kind == "joint" else ["w", "counts", "premium"]
        parts = {name: getattr(block, name)[self.chosen] for name in by_condition}
        conditions, samples = self.reduction[:2] if self.reduction else (self.taken, block.samples)
        conditions = conditions._replace(b0=block.conditions.b0[self.chosen])
        return block._replace(conditions=conditions, samples=samples, **parts)

    @property
    def slots(self) -> Indices:
        """For each entry of the directions in use, its place on the pattern of the whole block."""
        return self.entries[self.reduction.slots] if self.reduction else self.entries


class WorkingSet:
    """The conditions of each block that are in use, for programs that share their data.

    Attributes:
        selections: For each block its `Selection`, or None if the whole block is used.
    """

    def __init__(self, program: Program, selections: tuple[Selection | None, ...] | None = None):
        first = (_selected(block, _first_choice(block)) for block in program.blocks)
        self.selections = tuple(first) if selections is None else selections
        self._priced = [block.premium[0] > 0 for block in program.blocks]

    def suits(self, program: Program) -> bool:
        """Whether the selections hold for `program`. A reduction at θ = 0 keeps no norms."""
        triples = zip(self.selections, self._priced, program.blocks, strict=True)
        return not any(s and s.reduction and not was and b.premium[0] > 0 for s, was, b in triples)

    def restricted(self, program: Program) -> Program:
        if not any(self.selections):
            return program
        pairs = zip(self.selections, program.blocks, strict=True)
        return program.with_blocks(s.of(block) if s else block for s, block in pairs)

    def restricted_units(self, units: Units) -> Units:
        pairs = zip(self.selections, units.margins, strict=True)
        return units._replace(margins=[own[s.chosen] if s else own for s, own in pairs])

    def spread(self, index: int, values: Float[np.ndarray, " m"], count: int) -> np.ndarray:
        """Spreads values for the conditions in use over all `count` conditions of block `index`.

        The conditions that are left out get zero.
        """
        if (selection := self.selections[index]) is None:
            return values
        whole = np.zeros(count)
        whole[selection.chosen] = values
        return whole

    def extended(
        self, program: Program, units: Units, layout: Layout, z: np.ndarray, ray: bool = False
    ) -> "WorkingSet | None":
        """The working set with the conditions added that z might break, or None if there are none.

        z is a point or a ray of the restricted program, whose layout is `layout`.
        """
        selections = list(self.selections)
        for index, (block, place) in enumerate(zip(program.blocks, layout.places, strict=True)):
            if (selection := selections[index]) and len(selection.chosen) < len(block.w):
                used = np.isin(np.arange(len(block.w)), selection.chosen)
                seen = block._replace(conditions=block.conditions.homogeneous()) if ray else block
                excess = _excess(seen, used, place, z[layout.x.part], z)
                excess = np.where(used, -np.inf, excess / (block.w * units.margins[index]))
                if broken := np.count_nonzero(excess > 0):
                    # Each new working set needs a new master, which starts cold. So the conditions
                    # that are nearest to being broken are added now as well.
                    count = broken + int(_FIRST_CONDITIONS / 2 * len(used))
                    used[np.argsort(-excess)[:count]] = True
                    selections[index] = _selected(block, used)
        same = all(new is old for new, old in zip(selections, self.selections, strict=True))
        return None if same else WorkingSet(program, tuple(selections))


def _lengths(conditions: Conditions) -> Int[np.ndarray, " M"]:
    """How many entries each condition puts in the core."""
    in_directions = sparse.row_sums(np, conditions.b, conditions.entry_counts())
    return sparse.row_counts(conditions.a) + 1 + in_directions


def _first_choice(block: Block) -> Bool[np.ndarray, " M"]:
    """The conditions that a block starts with: all of a small block, and a large one's shortest.

    Short conditions cost the solver little, and are often what keeps x bounded.
    """
    if len(block.w) < MANY_CONDITIONS:
        return np.ones(len(block.w), bool)
    lengths = _lengths(block.conditions)
    order, chosen = np.argsort(lengths, kind="stable"), np.zeros(len(lengths), bool)
    chosen[order] = np.cumsum(lengths[order]) <= _FIRST_CONDITIONS * lengths.sum()
    # At least one uncertain condition is needed, or the risk row would be switched off.
    chosen[block.uncertain.argmax()] = True
    return chosen


def _selected(block: Block, used: Bool[np.ndarray, " M"]) -> Selection | None:
    """The selection of the `used` conditions, or None if it would be the whole block as it is."""
    selection, conditions = _taken(block, used), block.conditions
    if conditions.lifted <= MANY_CONDITIONS:
        return selection
    whole = Selection(np.arange(len(used)), np.arange(conditions.lifted), conditions)
    reduction = reduced((selection or whole).of(block))
    return (selection or whole)._replace(reduction=reduction) if reduction else selection


def _taken(block: Block, used: Bool[np.ndarray, " M"]) -> Selection | None:
    """`_selected` without a reduction.

    If `thin`, the entries of the directions that are always zero are left out too. That makes the
    pattern sparse, which pays only if there are many such entries.
    """
    b, live = block.conditions.b, block.conditions.live_entries()
    if used.all() and live.all():
        return None
    thin = not used.all() or block.conditions.lifted >= MANY_CONDITIONS
    thin = thin and (issparse(b) or live.mean() <= 0.5)
    # A dense pattern would put a sample's huge entry in the rows of every condition, even of one
    # whose direction is always zero there. So a block with `far_pairs` drops such entries.
    thin = thin or (not live.all() and far_pairs(block) is not None)
    if used.all() and not thin:
        return None
    # No row of a sparse pattern may be empty, so a direction that is always zero keeps one entry.
    live[sparse.row_starts(b)[:-1][sparse.row_sums(np, b, live) == 0]] = True
    chosen = np.flatnonzero(used)
    entries = np.flatnonzero(sparse.along_rows(b, used) & (live | (not thin)))
    pattern = b[chosen]
    if thin:
        columns = sparse.columns_of(b)[entries]
        starts = np.searchsorted(entries, np.append(sparse.row_starts(b)[chosen], [b.size]))
        pattern = csr_array((sparse.stored(b)[entries], columns, starts), pattern.shape)
    return Selection(chosen, entries, block.conditions.take(chosen, pattern, entries))


def _excess(
    block: Block, used: Bool[np.ndarray, " M"], place: Place, x: X, z: np.ndarray
) -> Float[np.ndarray, " M"]:
    """For each condition, a number that is positive if adding it might make z infeasible.

    x is the decision in z, and `place` locates the restricted block's columns in z.
    """
    point = block.conditions.lift(block.w, x, z[place.t.part])
    scan, joint = Scan(block, None, point), block.kind == "joint"
    lengths = block.w * block.conditions.norms(np, x)

    def deepest(part: slice) -> np.ndarray:
        margins = scan.sloped(scan.margins(part), part)
        # In a joint block, a condition matters only at a sample where its margin is below t and
        # below those of the conditions in use. In any other block, a condition is sure to hold if
        # every sample is at least θ/ε from its unsafe side.
        alone = (block.premium * lengths)[:, None]
        floors = np.minimum(margins[used].min(0), point.t) if joint else alone
        return (floors - margins).max(1)

    excess = np.max(scan.by_chunk(deepest, len(block.samples)), axis=0)
    # A condition also matters if its weighted norm exceeds β.
    if joint and block.norm_term is None and block.premium[0] > 0:
        excess = np.maximum(excess, block.premium * (lengths - z[place.beta.part]))
    return np.where(block.uncertain, excess, -point.y)
