"""Affine lower bounds on the cost, cost(x) ≥ floor + prices·y(x), which hold on the polyhedron.

The shared-samples bound sees the cost and the polyhedron only through these cuts. A convex
combination of cuts is a cut too, so the ascent can change the prices without solving a program.
"""

import math

import numpy as np
import scipy.sparse
from jaxtyping import Float

from jaxcc.engine import ConvexSolver, Meter, Wanted
from jaxcc.numerics import ULP, issparse
from jaxcc.program import VIOLATION, Block, FixedDirections, Goal, Program, without_integers
from jaxcc.settings import Search

from .tails import Tails

_TARGET_PENALTY: Search[int] = 30
"""The penalty on the largest shortfall of y below its target is this times the number of
conditions, in units of cost for each `Tails.spread`. The prices of a cut add up to at most that
penalty."""


class Cuts:
    """A growing set of cuts: cost(x) ≥ floors[p] + prices[p]·y(x) for each p.

    Each cut comes from the multipliers of the program `relaxation`, solved with a penalty on the
    largest shortfall of y below a target. The vector y has the conditions of all the `tails`, one
    after another.
    """

    def __init__(self, relaxation: Program, tails: list[Tails], meter: Meter):
        self._b0 = np.concatenate([each.b0 for each in tails])
        block = _largest_shortfall([each.a for each in tails], self._b0)
        self._program = without_integers(relaxation)._replace(blocks=(*relaxation.blocks, block))
        self._solver = ConvexSolver(self._program, meter, repeated=True)
        self.unit = self._solver.prepare.units.cost
        spread = min(each.spread for each in tails)
        self._penalty = _TARGET_PENALTY * len(self._b0) * self.unit / spread
        self.floors, self.prices = np.zeros(0), np.zeros((0, len(self._b0)))

    def __len__(self) -> int:
        return len(self.floors)

    def add(self, target: Float[np.ndarray, " M"], least_gain: float = 0.0) -> None:
        """Solves for the cut that is highest at y = `target`.

        The cut is kept only if, at the target, it is more than `least_gain` above all known cuts.
        """
        *others, block = self._program.blocks
        program = self._program.with_blocks([*others, block.with_conditions(b0=self._b0 - target)])
        goal = Goal(cost=1, violation=self._penalty)
        found = self._solver.solve(program, goal, Wanted(bound=True))
        known = (self.floors + self.prices @ target).max(initial=-math.inf)
        if not (found.ok and found.bound > known + least_gain):
            return
        prices = np.maximum(found.prices[-1], 0)
        rounding = (len(target) + 2) * ULP * prices @ (np.abs(target) + np.abs(self._b0))
        self.floors = np.append(self.floors, found.bound - prices @ target - rounding)
        self.prices = np.vstack([self.prices, prices])


def _largest_shortfall(parts: list, b0: Float[np.ndarray, " M"]) -> Block:
    """A block whose level is max(0, max_m −y_m), for y = b0 − a·x. `parts` are the rows of a.

    It is ALSO-X's block for the expected violation, on a single sample ξ = 0.
    """
    sparse = any(map(issparse, parts))
    a = scipy.sparse.csr_array(scipy.sparse.vstack(parts)) if sparse else np.vstack(parts)
    ones, one, zero = np.ones(len(b0)), np.ones(()), np.zeros(1)
    conditions = FixedDirections(a, ones[:, None], b0, np.zeros((0, a.shape[1])), np.inf, ones > 0)
    block = Block("joint", conditions, zero[:, None], ones, zero + 1, zero, one, one)
    return block._replace(threshold="zero", level=VIOLATION)
