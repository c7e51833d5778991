"""Which solver gets a program. This is the one place that knows them all."""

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
"""With so many cones, tangents in a warm simplex solver beat Clarabel, which starts cold."""
_SMALL_CONE: Speed[int] = 10
"""A cone of more dimensions needs too many tangents."""
LARGE_CORE: Speed[int] = 1000
"""With so many rows, tangents also beat Clarabel on a diagonal quadratic cost."""


class Use(NamedTuple):
    """What is known of how a solver will be used.

    Attributes:
        repeated: Many like programs follow, and their x needs few digits.
        branching: It has to be linear throughout, with tangents for the cones even in the check.
        tangents: Whether `Tangents` gets what is not linear, once a solver was found wanting.
    """

    repeated: bool = False
    branching: bool = False
    tangents: bool | None = None


def choose_solver(program: Program, cones: Cones, long: bool, use: Use, meter: Meter) -> Solver:
    """`long` is for long tails."""
    if use.branching:
        return Tangents(meter, cones, relaxation=True)
    if not (len(cones) or program.smoothing or program.quadratic is not None):
        if any(block.conditions.lifted for block in program.blocks):
            return Simplex(meter)
        # Without `A` the rows are short and alike, so pricing them with weights does not pay.
        # A seed with proxy rows leaves little for the primal method to do, and so do new weights.
        return Simplex(meter, NO_CONES, PRIMAL_PIVOTS if long else PLAIN_PIVOTS, PRIMAL_PIVOTS)
    tangents = _suits_tangents(program, cones, use) if use.tangents is None else use.tangents
    return Tangents(meter, cones) if tangents and not program.smoothing else Clarabel(meter, cones)


def _suits_tangents(program: Program, cones: Cones, use: Use) -> bool:
    """Few tangents do for small cones and for separate squares, and then warm rounds win."""
    if any(len(cone.directions) > _SMALL_CONE for cone in cones.each):
        return False
    if (matrix := program.quadratic) is None:
        return len(cones) >= _MANY_CONES
    return is_diagonal(matrix) and (use.repeated or program.layout.height >= LARGE_CORE)
