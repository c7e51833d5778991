"""Restates a program so that its numbers suit a solver. Every x keeps its meaning."""

from typing import Any

import numpy as np

from jaxcc.numerics import Array, X, convexified, sparse
from jaxcc.program import Program, Units, centred, whole_bounds
from jaxcc.program.probes import centre_of, probes_of
from jaxcc.program.units import is_no_limit

from .balancing import find_units


class Preparation:
    """For programs that share their data: centres the samples, drops the limits that are none,
    rounds the bounds of integers inward, and makes the quadratic cost a symmetric sparse matrix.

    Attributes:
        centres: For each block, what is taken from its samples.
    """

    def __init__(self, program: Program):
        probes = list(map(probes_of, program.blocks))
        self.centres = tuple(map(centre_of, probes, (b.premium.min() for b in program.blocks)))
        self._blocks = {
            index: centred(block.with_conditions(b0=np.zeros(len(block.w))), centre)
            for index, (block, centre) in enumerate(zip(program.blocks, self.centres, strict=True))
            if centre.any()
        }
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
    matrix = None if program.quadratic is None else convexified(program.quadratic)
    return matrix if matrix is not None and matrix.nnz else None


def for_steps_from(program: Program, x: X) -> Program:
    """A program without a budget, in terms of the step from x."""
    blocks, slope = [], program.cost + program.smoothing * x
    for block in program.blocks:
        own = block.conditions
        b = sparse.with_values(own.b, own.directions(np, x))
        blocks.append(block.with_conditions(b=b, b0=own.offsets(np, x)))
    if (quadratic := prepared_quadratic(program)) is not None:
        slope = slope + quadratic @ x
    bounds = {"lower": program.lower - x, "upper": program.upper - x}
    sides = {"b_ub": program.b_ub - program.A_ub @ x, "b_eq": program.b_eq - program.A_eq @ x}
    return program._replace(cost=slope, blocks=tuple(blocks), **bounds, **sides)


def true_limits(program: Program, units: Units | None = None) -> dict[str, Any]:
    """Those of `lower`, `upper` and `b_ub` that need infinity where a number means no limit."""
    found = {}
    x, rows = (0, 0) if units is None else (units.x, units.rows[: len(program.b_ub)])
    for name, sign, unit in (("lower", -1, x), ("upper", 1, x), ("b_ub", 1, rows)):
        limits = sign * getattr(program, name)
        if (is_no_limit(limits, 0) & (limits < np.inf)).any():
            found[name] = sign * np.where(is_no_limit(limits, unit), np.inf, limits)
    return found
