"""Cuts cost(x) ≥ floor + prices·y(x), which are all that the bound knows of the polyhedron.

A mixture of cuts is a cut, so the ascent moves the prices without solving a program.
"""

import math

import numpy as np
import scipy.sparse
from jaxtyping import Float

from jaxcc.engine.convex import ConvexSolver, Wanted
from jaxcc.engine.formulation.core import Goal
from jaxcc.engine.formulation.preparation import without_integers
from jaxcc.engine.formulation.program import VIOLATION, Block, Program
from jaxcc.engine.meter import Meter
from jaxcc.support import HEURISTICS, ULP

from .tails import Tails


class Cuts:
    """Each is the dual solution of `relaxation`, with a penalty on any y that is below a target.

    y has the conditions of all the `tails`, one after another.
    """

    def __init__(self, relaxation: Program, tails: list[Tails], meter: Meter):
        self._b0 = np.concatenate([each.b0 for each in tails])
        block = _largest_shortfall([each.a for each in tails], self._b0)
        self._program = without_integers(relaxation)._replace(blocks=(*relaxation.blocks, block))
        self._solver = ConvexSolver(self._program, meter, repeated=True)
        self.unit = self._solver.prepare.units.cost
        spread = min(each.spread for each in tails)
        self._penalty = HEURISTICS.target_penalty * len(self._b0) * self.unit / spread
        self.floors, self.prices = np.zeros(0), np.zeros((0, len(self._b0)))

    def __len__(self) -> int:
        return len(self.floors)

    def add(self, target: Float[np.ndarray, " M"], least_gain: float = 0.0) -> None:
        """Adds the cut that is highest at `target`, if the others miss it by `least_gain`."""
        *others, block = self._program.blocks
        program = self._program._replace(blocks=(*others, block._replace(b0=self._b0 - target)))
        found = self._solver.solve(
            program, Goal(cost=1, violation=self._penalty), Wanted(bound=True)
        )
        known = (self.floors + self.prices @ target).max(initial=-math.inf)
        if not (found.ok and found.bound > known + least_gain):
            return
        prices = np.maximum(found.prices[-1], 0)
        rounding = (len(target) + 2) * ULP * prices @ (np.abs(target) + np.abs(self._b0))
        self.floors = np.append(self.floors, found.bound - prices @ target - rounding)
        self.prices = np.vstack([self.prices, prices])


def _largest_shortfall(parts: list, b0: Float[np.ndarray, " M"]) -> Block:
    """A block whose level is max(0, −y_m): ALSO-X's expected violation, on one sample of zero."""
    sparse = any(map(scipy.sparse.issparse, parts))
    a = scipy.sparse.csr_array(scipy.sparse.vstack(parts)) if sparse else np.vstack(parts)
    ones, zero = np.ones(len(b0)), np.zeros(1)
    data = zero[:, None], a, ones[:, None], b0, None, np.inf
    block = Block("joint", *data, zero + 1, zero, ones, ones > 0, np.ones(()), np.ones(()))
    return block._replace(threshold="zero", level_kind=VIOLATION)
