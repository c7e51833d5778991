"""Chooses the solver adapter for a program: `Simplex`, `Clarabel` or `Tangents`."""

from typing import NamedTuple

from jaxcc.engine.meter import Meter
from jaxcc.numerics.quadratic import is_diagonal
from jaxcc.program import Program
from jaxcc.settings import Speed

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
    """A new, empty solver that suits `program`.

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
