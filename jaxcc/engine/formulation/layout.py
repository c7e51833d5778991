"""Where each variable and row of a program sits. It depends on shapes alone, so JAX shares it.

The columns are x, the levels and then, for each block:

    y = w (b0 − a·x),  g = w (b − Aᵀx),  sizes ≥ |g|,  t,  beta ≥ ‖g_m‖*

g has an entry wherever b stores one, so a sparse b gives few columns.

The rows are those of the polyhedron, the budget and then, for each block, the definitions of y
and g, the floors under y, the risk rows and the rows that bound the norms.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .program import LEVELS, Block, Program


class Span(NamedTuple):
    start: int
    stop: int

    @property
    def part(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def indices(self) -> Int[np.ndarray, " n"]:
        return np.arange(self.start, self.stop)


class Lifted(NamedTuple):
    """A block's variables at a point. g is on b's pattern, or None where it is the constant w·b."""

    y: Float[np.ndarray, " M"]
    g: Float[np.ndarray, " directions"] | None
    t: Float[np.ndarray, " G"]


class Place(NamedTuple):
    """One block's columns and rows. Those that the block has no need of are empty."""

    y: Span
    g: Span
    sizes: Span
    t: Span
    beta: Span
    y_rows: Span
    g_rows: Span
    floor_rows: Span
    risk_rows: Span
    sign_rows: Span
    norm_rows: Span

    def lifted(self, z: Float[np.ndarray, " columns"]) -> Lifted:
        g = z[self.g.part]
        return Lifted(z[self.y.part], g if len(g) else None, z[self.t.part])


class _Counter:
    def __init__(self) -> None:
        self.total = 0

    def take(self, count: int) -> Span:
        self.total += count
        return Span(self.total - count, self.total)


class _Shape(NamedTuple):
    """What a block's place depends on."""

    conditions: int
    groups: int
    directions: int | None
    order: float


class Layout:
    """It never changes, so programs of the same shapes share one."""

    def __init__(self, length: int, inequalities: int, equalities: int, *shapes: _Shape):
        columns, rows = _Counter(), _Counter()
        self.x, self.levels = columns.take(length), columns.take(LEVELS)
        self.ub_rows, self.eq_rows = rows.take(inequalities), rows.take(equalities)
        self.budget_row = rows.take(1).start
        self.places = tuple(_place(shape, columns, rows) for shape in shapes)
        self.width, self.height = columns.total, rows.total


_shared = functools.lru_cache(Layout)


def layout_of(program: Program) -> Layout:
    shapes = (
        _Shape(len(block.b0), block.groups, None if block.A is None else block.b.size, block.order)
        for block in program.blocks
    )
    return _shared(len(program.cost), len(program.b_ub), len(program.b_eq), *shapes)


def most_ties(block: Block) -> int:
    """How many ties between pieces can be independent of each other."""
    if block.kind == "quantile":
        return 0
    count, length = block.a.shape
    lifted = count if block.A is None else count + block.b.size
    return min(length, lifted) + block.groups


def _place(shape: _Shape, columns: _Counter, rows: _Counter) -> Place:
    count, groups, order = shape.conditions, shape.groups, shape.order
    lifted, directions = shape.directions is not None, shape.directions or 0
    return Place(
        y=columns.take(count),
        g=columns.take(directions),
        sizes=columns.take(directions if order == 1 else 0),
        t=columns.take(groups),
        beta=columns.take(groups if lifted else 0),
        y_rows=rows.take(count),
        g_rows=rows.take(directions),
        floor_rows=rows.take(count),
        risk_rows=rows.take(groups),
        sign_rows=rows.take(0 if 1 < order < np.inf else 2 * directions),
        norm_rows=rows.take(count if lifted and order < np.inf else 0),
    )
