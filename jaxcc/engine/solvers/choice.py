"""Which solver gets a program. This is the one place that knows them all."""

from typing import NamedTuple

from jaxcc.engine.formulation.cones import Cones
from jaxcc.engine.formulation.layout import layout_of
from jaxcc.engine.formulation.program import Program
from jaxcc.engine.meter import Meter
from jaxcc.support import HEURISTICS
from jaxcc.support.quadratic import is_diagonal

from .base import Solver
from .interior import Interior
from .simplex import PLAIN_PIVOTS, PRIMAL_PIVOTS, Simplex
from .tangents import Tangents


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
        if any(block.A is not None for block in program.blocks):
            return Simplex(meter)
        # Without `A` the rows are short and alike, so pricing them with weights does not pay.
        pivots = PRIMAL_PIVOTS if long and HEURISTICS.primal_on_long_tails else PLAIN_PIVOTS
        reweighted = PRIMAL_PIVOTS if HEURISTICS.primal_after_weights else None
        return Simplex(meter, pivots=pivots, reweighted=reweighted)
    tangents = _suits_tangents(program, cones, use) if use.tangents is None else use.tangents
    return Tangents(meter, cones) if tangents and not program.smoothing else Interior(meter, cones)


def _suits_tangents(program: Program, cones: Cones, use: Use) -> bool:
    """Few tangents do for small cones and for separate squares, and then warm rounds win."""
    if any(len(cone.directions) > HEURISTICS.small_cone for cone in cones.each):
        return False
    if (matrix := program.quadratic) is None:
        return len(cones) >= HEURISTICS.many_cones
    return is_diagonal(matrix) and (
        use.repeated or layout_of(program).height >= HEURISTICS.large_core
    )
