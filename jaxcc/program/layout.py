"""Where each variable and each row of a program sits. That depends on shapes alone.

The columns are x, the levels, and then the columns of each block's `Place`. The rows are the
polyhedron's rows, the budget's row, and then the rows of each `Place`.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .terms import Span

SHORTFALL, VIOLATION, TIE_BREAK = range(3)
"""The levels, which are columns that bound risk rows from above. `SHORTFALL` is the amount by which
an elastic program is relaxed. `VIOLATION` is what a program with a budget minimises. `TIE_BREAK` is
minimised next, to choose among that program's optima."""
LEVELS = 3


class Lifted(NamedTuple):
    """The values of a block's y, g and t at one point."""

    y: Float[np.ndarray, " M"]
    g: Float[np.ndarray, " lifted"]
    t: Float[np.ndarray, " G"]


class Place(NamedTuple):
    """The spans of one block's columns and rows. A span that the block does not need is empty.

    With y and g as columns of their own, a sample's row is short however long x is.

    Attributes:
        y: The weighted offsets, w_m (b0_m − a_m·x).
        g: The entries of the weighted directions w_m (b_m − A_mᵀx), if they depend on x.
        sizes: Upper bounds on |g|, which the 1-norm adds up.
        t: For each group of conditions, the weighted margin at which its tail ends.
        beta: For each group, an upper bound on the norms of its weighted directions.
        y_rows, g_rows: The definitions of y and g.
        floor_rows: A lower limit on each y.
        risk_rows: The risk row of each group.
        sign_rows: The rows ±g ≤ `sizes` for the 1-norm, or ±g ≤ `beta` for the ∞-norm.
        norm_rows: For each condition, the row or the cone that bounds its norm by `beta`.
    """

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
        return Lifted(z[self.y.part], z[self.g.part], z[self.t.part])


class Shape(NamedTuple):
    """The numbers of conditions, groups, columns and rows from which a block's `Place` follows."""

    conditions: int
    groups: int
    betas: int
    g: int
    sizes: int
    sign_rows: int
    norm_rows: int


class Layout:
    """The spans of all the columns and rows of a program, which number `width` and `height`.

    A layout never changes, so programs of the same shapes share one, through `shared_layout`.
    """

    def __init__(self, length: int, inequalities: int, equalities: int, *shapes: Shape):
        self.width, self.height = 0, 0
        self.x, self.levels = self._columns(length, LEVELS)
        self.ub_rows, self.eq_rows, self.budget_row = self._rows(inequalities, equalities, 1)
        self.places = tuple(map(self._place, shapes))

    def level(self, kind: int) -> int:
        """The column of a level."""
        return self.levels.start + kind

    def _place(self, shape: Shape) -> Place:
        count, groups, betas, g, sizes, sign_rows, norm_rows = shape
        columns = self._columns(count, g, sizes, groups, betas)
        return Place(*columns, *self._rows(count, g, count, groups, sign_rows, norm_rows))

    def _columns(self, *sizes: int) -> list[Span]:
        spans = _spans(self.width, sizes)
        self.width = spans[-1].stop
        return spans

    def _rows(self, *sizes: int) -> list[Span]:
        spans = _spans(self.height, sizes)
        self.height = spans[-1].stop
        return spans


def _spans(start: int, sizes: Sequence[int]) -> list[Span]:
    return [Span(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=start))]


shared_layout = functools.lru_cache(Layout)
