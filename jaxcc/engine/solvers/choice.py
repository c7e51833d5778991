"""Chooses the solver adapter for a program: `Simplex`, `Clarabel`, `Tangents` or `Dense`."""

from typing import NamedTuple

from jaxcc.engine.meter import Meter
from jaxcc.numerics.quadratic import is_diagonal
from jaxcc.program import Program
from jaxcc.settings import GROWTH, Speed

from .base import Solver
from .clarabel import Clarabel
from .cones import NO_CONES, Cones
from .simplex import PLAIN_PIVOTS, PRIMAL_PIVOTS, Simplex
from .tangents import Tangents

_MANY_CONES: Speed[int] = 16
"""From this many cones on, tangents in a warm simplex solver beat Clarabel, which starts cold."""
_SMALL_CONE: Speed[int] = 10
"""The most dimensions of a cone that `Tangents` is chosen for. A larger one needs too many cuts."""
LARGE_CORE: Speed[int] = 1000
"""From this many rows in the core on, tangents beat Clarabel on a diagonal quadratic cost."""
_LONG_ROWS: Speed[int] = 32
"""`Dense` needs sample rows of this many entries to beat HiGHS, and twice that to beat Clarabel."""
_MANY_NUMBERS: Speed[int] = 2**17
"""With fewer numbers in the samples, HiGHS is done before `Dense` has made up for its overhead."""
_MOST_UNKNOWNS: Speed[int] = 2**13
"""A longer x would need gigabytes for its dense normal matrix."""


class Use(NamedTuple):
    """What is known of how a solver will be used.

    Attributes:
        repeated: Whether many similar programs will follow, whose x needs only a few digits.
        branching: Whether the solver is for branch and bound. Cones are then replaced by their
            tangents, even in the check of a claim.
        tangents: Whether a nonlinear program goes to `Tangents` rather than to `Clarabel`. It is
            set once one of them has failed, or been slow or inaccurate. None leaves the choice
            open.
    """

    repeated: bool = False
    branching: bool = False
    tangents: bool | None = None


def choose_solver(program: Program, cones: Cones, long: bool, use: Use, meter: Meter) -> Solver:
    """A new, empty solver for a `program` that `suits_dense` has turned down.

    `long` says that some tail is too long for each of its samples to get a row.
    """
    if use.branching:
        return Tangents(meter, cones, relaxation=True)
    if not (len(cones) or program.smoothing or program.quadratic is not None):
        if any(block.conditions.lifted for block in program.blocks):
            return Simplex(meter)
        # Without `A` the rows are short and alike, so edge weights do not pay, and Dantzig's rule
        # is used. The primal method needs few steps in two cases: on a long tail, whose seed has
        # proxy rows, and just after the conditions' weights have changed.
        return Simplex(meter, NO_CONES, PRIMAL_PIVOTS if long else PLAIN_PIVOTS, PRIMAL_PIVOTS)
    tangents = _suits_tangents(program, cones, use) if use.tangents is None else use.tangents
    return Tangents(meter, cones) if tangents and not program.smoothing else Clarabel(meter, cones)


def _suits_tangents(program: Program, cones: Cones, use: Use) -> bool:
    """Whether `Tangents` is likely to be quicker than `Clarabel`.

    Small cones and a diagonal quadratic cost need few tangents, so that warm starts pay.
    """
    if any(len(cone.directions) > _SMALL_CONE for cone in cones.each):
        return False
    if (matrix := program.quadratic) is None:
        return len(cones) >= _MANY_CONES
    return is_diagonal(matrix) and (use.repeated or program.layout.height >= LARGE_CORE)


def suits_dense(program: Program, use: Use) -> bool:
    """Whether `Dense` is likely to be the quickest solver, judged by the program's shape.

    That is so if the samples' rows are long and fill much of x, or if there are no such rows and
    the quadratic cost is dense.
    """
    length, blocks = len(program.cost), [block for block in program.blocks if block.groups]
    if use.branching or use.tangents is not None or not _LONG_ROWS <= length <= _MOST_UNKNOWNS:
        return False
    if any(block.conditions.needs_cone and block.conditions.order != 2 for block in blocks):
        return False
    if not (blocks := [block for block in blocks if block.live.any()]):
        matrix = program.quadratic
        return matrix is not None and matrix.size >= max(length**2 / GROWTH, _MANY_NUMBERS / GROWTH)
    widths = [block.conditions.lifted / len(block.w) for block in blocks]
    width, size = max(zip(widths, (len(block.samples) for block in blocks), strict=True))
    if length > GROWTH * width or sum(len(block.w) for block in blocks) > width / GROWTH:
        return False
    coned = any(block.conditions.needs_cone and block.premium[0] > 0 for block in blocks)
    if coned or program.quadratic is not None or program.smoothing:
        return width >= 2 * _LONG_ROWS
    # In a search the simplex method resumes in a few pivots, so it is the quicker for longer.
    factor = GROWTH if use.repeated else 1
    return width >= factor * _LONG_ROWS and width * size >= factor * _MANY_NUMBERS
