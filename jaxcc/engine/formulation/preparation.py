"""Restates a program so that its numbers suit a solver. Every x keeps its meaning."""

from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcc.support.arithmetic import Array, affine_margins

from .program import Block, Program
from .units import Units, find_units, spread_indices

NO_LIMIT = 1e20
"""A bound or a side of this size means that there is none, unless x itself is nearly as large."""
_NEARLY_AS_LARGE = 1e-6
_PROBES = 32
_FAR_FROM_ZERO = 25
"""A column of the samples is centred if its median is this many times its range."""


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
        self._limits = _limits(program, None)
        self.units = find_units(self(program))
        if self._limits:
            self._limits = _limits(program, self.units)

    def __call__(self, program: Program) -> Program:
        if not self._blocks and not self._limits:
            return program
        blocks = list(program.blocks)
        for index, own in self._blocks.items():
            block = blocks[index]
            blocks[index] = block._replace(samples=own.samples, a=own.a, b0=block.b0 + own.b0)
        return program._replace(blocks=tuple(blocks), **self._limits)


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


def about(conditions: Any, centre: Float[Array, " K"]) -> dict[str, Array]:
    """The fields of a block or a chance constraint that change when its samples are centred."""
    samples, a, b, b0, A = (getattr(conditions, name) for name in ("samples", "a", "b", "b0", "A"))
    return {
        "samples": samples - centre,
        "a": a if A is None else a + A @ centre,
        "b0": b0 + b @ centre,
    }


def centre_of(samples: Float[np.ndarray, "N K"], premium: float) -> Float[np.ndarray, " K"]:
    """Each column's median where that is far from zero, and otherwise zero. `premium` is θ/ε."""
    probes = np.sort(samples[spread_indices(len(samples), _PROBES)], axis=0)
    median, spread = probes[len(probes) // 2], probes[-1] - probes[0] + premium
    # It is a float32, so that it reaches JAX unchanged in any mode.
    far = (np.abs(median) > _FAR_FROM_ZERO * spread) & (np.abs(median) < np.finfo("f").max)
    return np.where(far, median, 0).astype(np.float32).astype(float)


def _limits(program: Program, units: Units | None) -> dict[str, Array]:
    """Those of `lower`, `upper` and `b_ub` that have a finite entry which stands for no limit."""
    found = {}
    x, rows = (0, 0) if units is None else (units.x, units.rows[: len(program.b_ub)])
    for name, sign, unit in (("lower", -1, x), ("upper", 1, x), ("b_ub", 1, rows)):
        limits = sign * getattr(program, name)
        none = (limits >= NO_LIMIT) & (limits < np.inf)
        if none.any():
            found[name] = sign * np.where(none & (unit < _NEARLY_AS_LARGE * limits), np.inf, limits)
    return found
