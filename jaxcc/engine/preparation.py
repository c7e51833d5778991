"""Restates a program so that its numbers suit a solver. Every x keeps its meaning."""

from types import ModuleType

import numpy as np
from jaxtyping import Float

from .._tail import Array
from .program import Block, Program
from .scaling import Units, find_units, spread_indices

NO_LIMIT = 1e20
"""A bound or a side of this size means that there is none, unless x itself is nearly as large."""
_NEARLY_AS_LARGE = 1e-6
_PROBES = 32
_FAR_FROM_ZERO = 100
"""A column of the samples is centred if its median is this many times its spread."""


class Preparation:
    """Centres the samples and drops the limits that are none, for programs that share their data.

    Attributes:
        centres: For each block, what is taken from its samples.
    """

    def __init__(self, program: Program):
        self.centres = tuple(map(_centre, program.blocks))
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


def centred(xp: ModuleType, block: Block, centre: Float[Array, " K"]) -> Block:
    """The same margins, in terms of ξ − centre. They then come about without cancellation."""
    if xp is np and not centre.any():
        return block
    a = block.a if block.A is None else block.a + block.A @ centre
    return block._replace(samples=block.samples - centre, a=a, b0=block.b0 + block.b @ centre)


def _centre(block: Block) -> Float[np.ndarray, " K"]:
    probes = np.sort(block.samples[spread_indices(len(block.samples), _PROBES)], axis=0)
    median, spread = probes[len(probes) // 2], probes[-1] - probes[0] + block.premium.min()
    # It is a float32, so that it reaches JAX unchanged in any mode.
    far = (np.abs(median) > _FAR_FROM_ZERO * spread / 4) & (np.abs(median) < np.finfo("f").max)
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
