"""Restates a program so that its numbers suit a solver. Every x keeps its meaning."""

from typing import Any

import numpy as np

from jaxcc.numerics import Array, X, convexified
from jaxcc.program import Program, Units, centred, whole_bounds
from jaxcc.program.probes import centre_of, probes_of
from jaxcc.program.units import is_no_limit

from .balancing import find_units
from .noise import quiet_block


class Preparation:
    """Restates programs that share their data, with centres and units found from the first one.

    A call leaves out rounding noise, centres the samples, makes the huge limits that mean "no
    limit" infinite, rounds the bounds of integers inward, and makes the quadratic cost a symmetric
    sparse matrix.

    Attributes:
        centres: For each block, the vector that is subtracted from its samples.
        units: The typical sizes of x, the rows and the cost in the restated program.
    """

    def __init__(self, program: Program):
        probes = list(map(probes_of, program.blocks))
        self.centres = tuple(map(centre_of, probes, (b.premium.min() for b in program.blocks)))
        # The blocks that change are kept with only the shift of their b0. `_restated` adds that
        # shift to each later program's own b0.
        self._blocks = {}
        for index, (block, centre) in enumerate(zip(program.blocks, self.centres, strict=True)):
            if (quiet := quiet_block(program, block)) is not block or centre.any():
                shifted = quiet.with_conditions(b0=quiet.conditions.b0 - block.conditions.b0)
                self._blocks[index] = centred(shifted, centre) if centre.any() else shifted
        self._quadratic = prepared_quadratic(program)
        limits = true_limits(program)
        self._limited = bool(limits)
        centred_probes = [own - centre for own, centre in zip(probes, self.centres, strict=True)]
        self.units = find_units(self._restated(program)._replace(**limits), centred_probes)

    def __call__(self, program: Program) -> Program:
        program = self._restated(program)
        return program._replace(**true_limits(program, self.units)) if self._limited else program

    def _restated(self, program: Program) -> Program:
        blocks = list(program.blocks)
        for index, own in self._blocks.items():
            block = blocks[index]
            conditions = own.conditions._replace(b0=block.conditions.b0 + own.conditions.b0)
            blocks[index] = block._replace(samples=own.samples, conditions=conditions)
        if program.integer is not None:
            lower, upper = whole_bounds(program.lower, program.upper, program.integer)
            program = program._replace(lower=lower, upper=upper)
        return program._replace(blocks=tuple(blocks), quadratic=self._quadratic)


def prepared_quadratic(program: Program) -> Array | None:
    """The cost's matrix in sparse, positive semidefinite form, or None if it is absent or zero."""
    matrix = None if program.quadratic is None else convexified(program.quadratic)
    return matrix if matrix is not None and matrix.nnz else None


def for_steps_from(program: Program, x: X) -> Program:
    """The program with the step from x as its variable. `program` must have no budget.

    The objective of the result differs from the original one by a constant.
    """
    slope = program.cost + program.smoothing * x
    if (quadratic := prepared_quadratic(program)) is not None:
        slope = slope + quadratic @ x
    return program.about(x)._replace(cost=slope)


def true_limits(program: Program, units: Units | None = None) -> dict[str, Any]:
    """New values for `lower`, `upper` and `b_ub`, with infinity where a number means no limit.

    Only the fields that have a huge finite number are returned. Given `units`, a number has to be
    huge in its unit too before it becomes infinite.
    """
    found = {}
    x, rows = (0, 0) if units is None else (units.x, units.rows[: len(program.b_ub)])
    for name, sign, unit in (("lower", -1, x), ("upper", 1, x), ("b_ub", 1, rows)):
        limits = sign * getattr(program, name)
        if (is_no_limit(limits, 0) & (limits < np.inf)).any():
            found[name] = sign * np.where(is_no_limit(limits, unit), np.inf, limits)
    return found
