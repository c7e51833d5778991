"""Which solver gets a program. This is the one place that knows them all."""

from jaxcc.engine.formulation.cones import Cones
from jaxcc.engine.formulation.program import Program
from jaxcc.engine.meter import Meter
from jaxcc.support import HEURISTICS

from .base import Solver
from .interior import Interior
from .simplex import Simplex
from .tangents import Tangents


def choose_solver(
    program: Program, cones: Cones, long: bool, tangents: bool | None, meter: Meter
) -> Solver:
    """`long` is for long tails. `tangents` overrules the choice for cones, unless it is None."""
    if program.smoothing:
        return Interior(meter, cones)
    if not len(cones):
        constant = all(block.A is None for block in program.blocks)
        return Simplex(meter, primal=long and constant and HEURISTICS.primal_on_long_tails)
    if tangents is None:
        small = all(len(cone.directions) <= HEURISTICS.small_cone for cone in cones.each)
        tangents = small and len(cones) >= HEURISTICS.many_cones
    return Tangents(meter, cones) if tangents else Interior(meter, cones)
