"""Solves a program with very many samples on those that can matter, and checks it on all.

Leaving out samples is a relaxation, which is exact if none of them is in the tail of its solution.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcc.numerics import Indices, X, spread_indices
from jaxcc.program import Block, Code, Program, Units
from jaxcc.settings import Speed

from .convex import Outcome
from .driver import Engine
from .generation.guess import SUBSAMPLE, subsampled
from .generation.separation import Scan
from .worst_samples import VERY_MANY_SAMPLES

_SCREEN_DEVIATIONS: Speed[int] = 5
"""Each condition keeps its samples in the tail, and this many standard deviations more.

The standard deviation is that of the number of those samples, as counted on a subsample.
"""


def can_screen(program: Program) -> bool:
    """Whether the program has a block worth screening, and neither a budget nor integers."""
    return (
        program.budget is None
        and program.integer is None
        and any(map(_is_worth_it, program.blocks))
    )


def _is_worth_it(block: Block) -> bool:
    """Whether a block is joint, has no slopes, and has very many samples, few in its tail."""
    if block.kind != "joint" or block.slopes is not None or not block.uncertain.any():
        return False
    size = len(block.samples)
    return size >= VERY_MANY_SAMPLES and 3 * block.counts[0] < size


class Screened:
    """Stands in for `engine`, and solves on only the samples that are near the tail.

    It serves programs that differ from the given one in b0 alone. The first samples are chosen at
    `guess` or, without one, at the solution on a subsample. If a reduced program is unbounded or
    its solve fails, `engine` solves the whole program.
    """

    def __init__(self, program: Program, engine: Engine, guess: X | None):
        self._whole, self._guess = engine, guess
        self._engine, self._kept = engine, dict[int, Indices]()
        self._samples: dict[int, np.ndarray] = {}
        if guess is None:
            few = (subsampled(block, SUBSAMPLE**2) for block in program.blocks)
            outcome = Engine(engine.meter).solve(program._replace(blocks=tuple(few)))
            self._guess = outcome.x if outcome.ok else None
        if self._guess is not None:
            self._widen(program, self._guess)

    def units(self, program: Program) -> Units:
        return self._engine.units(self._reduced(program))

    def solve(self, program: Program, *, guess: Any = None, **options: Any) -> Outcome:
        """As `Engine.solve`. A basis is that of the reduced program."""
        while self._samples:
            guess, self._guess = self._guess, None
            outcome = self._engine.solve(self._reduced(program), guess=guess, **options)
            holds_on_all = outcome.ok and not self._widen(program, outcome.x)
            if holds_on_all or outcome.code == Code.INFEASIBLE:
                return outcome
            if not outcome.ok:
                self._samples = {}
        return self._whole.solve(program, guess=guess, **options)

    def _reduced(self, program: Program) -> Program:
        """The program on the kept samples. The counts εN stay those of the whole program."""
        blocks = list(program.blocks)
        for index, samples in self._samples.items():
            blocks[index] = blocks[index]._replace(samples=samples)
        return program._replace(blocks=tuple(blocks))

    def _widen(self, program: Program, x: X) -> bool:
        """Keeps more samples in each block whose tail at x has samples that are not kept yet.

        The block then gains every sample in or near that tail. Returns whether any block gained
        samples, in which case the next solve starts a new engine at x.
        """
        widened = False
        for index, block in enumerate(program.blocks):
            if not _is_worth_it(block):
                continue
            scan = Scan(block, None, block.conditions.lift(block.w, x, np.zeros(1)))
            chosen = np.zeros(len(block.samples), bool)
            if (kept := self._kept.get(index)) is not None:
                least, rank, chosen[kept] = _least_margins(scan), int(block.counts[0]), True
                if (chosen | (least >= np.partition(least[kept], rank)[rank])).all():
                    continue
                chosen[np.argpartition(least, rank)[: rank + 1]] = True
            chosen |= _least_margins(_deepened(scan)) <= 0
            if chosen.sum() <= block.counts[0] + 1:
                chosen[:] = True
            self._kept[index] = np.flatnonzero(chosen)
            self._samples[index], widened = block.samples.take(self._kept[index], 0), True
        if widened:
            self._engine, self._guess = Engine(self._whole.meter), x
        return widened


def _deepened(scan: Scan) -> Scan:
    """The scan with y shifted so that a margin is at most zero just for the samples to keep.

    A subsample estimates how many samples each condition has in the tail. The condition's zero is
    put `_SCREEN_DEVIATIONS` standard deviations of that number further out.
    """
    block, size = scan.block, len(scan.block.samples)
    margins = scan.margins(spread_indices(size, size // SUBSAMPLE**2))
    last = margins.shape[1] - 1
    rank = int(block.counts[0] * last / size)
    tails = (margins <= np.partition(margins.min(0), rank)[rank]).sum(1)
    ranks = np.clip(tails + _SCREEN_DEVIATIONS * np.sqrt(tails + 4), 0, last).astype(int)
    cuts = [np.partition(row, own)[own] for row, own in zip(margins, ranks, strict=True)]
    return scan._replace(point=scan.point._replace(y=scan.point.y - cuts))


def _least_margins(scan: Scan) -> Float[np.ndarray, " N"]:
    size = len(scan.block.samples)
    return np.concatenate(scan.by_chunk(lambda part: scan.margins(part).min(0), size))
