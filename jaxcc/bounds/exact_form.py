"""The convex part of the exact mixed-integer program, and which constraints have such a program."""

import numpy as np

from jaxcc.engine.integer.exact import row_count
from jaxcc.model import ChanceConstraint, Problem, most_unsafe, uncertain_conditions, without_zero_A
from jaxcc.model.chance import has_A
from jaxcc.program import Program
from jaxcc.program.approximations import Approximation


def exact_program(problem: Problem) -> Program:
    """The convex program to which the exact method adds its binaries.

    It is CVaR's program at the default weights w*, with a slope of 1 for each sample.
    """
    slopes = np.ones(sum(len(chance.samples) for chance in problem.chance))
    return Approximation(slopes=slopes).program(np, without_zero_A(problem))


def largest_row_count(problem: Problem) -> int:
    """About how many rows the largest constraint has in the mixed-integer program."""
    pairs = zip(exact_program(problem).blocks, map(most_unsafe, problem.chance), strict=True)
    return max(row_count(block, limit) for block, limit in pairs)


def lacks_exact_form(chance: ChanceConstraint) -> bool:
    """Whether the constraint has `A`, θ > 0 and several uncertain conditions.

    A sample's distance is then the least of several margins, each divided by its own norm that
    depends on x. No mixed-integer program is known for that, and the best weights depend on x.
    """
    several = uncertain_conditions(chance).sum() > 1
    return bool(several and chance.theta > 0 and has_A(chance))
