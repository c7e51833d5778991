"""Restates a program so that its numbers suit a solver. Every x keeps its meaning."""

from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcc.support import HEURISTICS, TOLERANCES, Array
from jaxcc.support.arithmetic import affine_margins
from jaxcc.support.ranking import spread_indices

from .program import Block, Program
from .units import Units, find_units


class Preparation:
    """Centres the samples and drops the limits that are none, for programs that share their data.

    Attributes:
        centres: For each block, what is taken from its samples.
    """

    def __init__(self, program: Program):
        self.centres = tuple(centre_of(b.samples, b.premium.min()) for b in program.blocks)
        self._blocks = {
            index: centred(np, block._replace(b0=np.zeros(len(block.b0))), centre)
            for index, (block, centre) in enumerate(zip(program.blocks, self.centres, strict=True))
            if centre.any()
        }
        limits = true_limits(program)
        self.units = find_units(self._centred(program)._replace(**limits))
        self._limits = limits and true_limits(program, self.units)

    def __call__(self, program: Program) -> Program:
        return self._centred(program)._replace(**self._limits)

    def _centred(self, program: Program) -> Program:
        blocks = list(program.blocks)
        for index, own in self._blocks.items():
            block = blocks[index]
            blocks[index] = block._replace(samples=own.samples, a=own.a, b0=block.b0 + own.b0)
        return program._replace(blocks=tuple(blocks))


def for_steps_from(program: Program, x: Float[np.ndarray, " L"]) -> Program:
    """A program without a budget, in terms of the step from x."""
    blocks = []
    for block in program.blocks:
        directions, offsets = affine_margins(block, x)
        blocks.append(block._replace(b=directions, b0=offsets))
    return program._replace(
        cost=program.cost + program.smoothing * x,
        lower=program.lower - x,
        upper=program.upper - x,
        b_ub=program.b_ub - program.A_ub @ x,
        b_eq=program.b_eq - program.A_eq @ x,
        blocks=tuple(blocks),
    )


def centred(xp: ModuleType, block: Block, centre: Float[Array, " K"]) -> Block:
    """The same margins, in terms of ξ − centre. They then come about without cancellation."""
    if xp is np and not centre.any():
        return block
    return block._replace(**about(block, centre))


def about(given: Any, centre: Float[Array, " K"]) -> dict[str, Array]:
    """The fields of a block or a chance constraint that change when its samples are centred."""
    a = given.a if given.A is None else given.a + given.A @ centre
    return {"samples": given.samples - centre, "a": a, "b0": given.b0 + given.b @ centre}


def centre_of(samples: Float[np.ndarray, "N K"], premium: float) -> Float[np.ndarray, " K"]:
    """Each column's median where that is far from zero, and otherwise zero. `premium` is θ/ε."""
    probes = np.sort(samples[spread_indices(len(samples), HEURISTICS.probes)], axis=0)
    median, spread = probes[len(probes) // 2], probes[-1] - probes[0] + premium
    # It is a float32, so that it reaches JAX unchanged in any mode.
    size = np.abs(median)
    far = (size > HEURISTICS.far_from_zero * spread) & (size < np.finfo(np.float32).max)
    return np.where(far, median, 0).astype(np.float32).astype(float)


def true_limits(program: Program, units: Units | None = None) -> dict[str, Array]:
    """Those of `lower`, `upper` and `b_ub` that need infinity where a number means no limit."""
    found = {}
    x, rows = (0, 0) if units is None else (units.x, units.rows[: len(program.b_ub)])
    for name, sign, unit in (("lower", -1, x), ("upper", 1, x), ("b_ub", 1, rows)):
        limits = sign * getattr(program, name)
        none = (limits >= TOLERANCES.no_limit) & (limits < np.inf)
        if none.any():
            none &= limits > TOLERANCES.no_limit_in_units * unit
            found[name] = sign * np.where(none, np.inf, limits)
    return found
