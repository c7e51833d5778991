"""Counts samples by packing sets, each of which is known to hold at least one of them."""

import math
from typing import Generic, TypeVar

import numpy as np

from jaxcc.engine import Meter
from jaxcc.engine.solvers import highs
from jaxcc.engine.solvers.simplex import PRIMAL_PIVOTS
from jaxcc.numerics import Indices
from jaxcc.settings import OPTIMAL

Label = TypeVar("Label")


class Packing(Generic[Label]):
    """The heaviest weights on some sets of samples, such that no sample carries more than 1.

    If each set holds a marked sample, the number of marked samples is at least the total weight.

    Attributes:
        prices: Each sample's multiplier. A new set can raise the total if its prices sum to less
            than 1.
    """

    def __init__(self, size: int, meter: Meter):
        self._highs, self._meter = highs.new_highs({"presolve": "off"} | PRIMAL_PIVOTS), meter
        self._highs.addRows(size, np.full(size, -np.inf), np.ones(size), 0, [], [], [])
        self._sets, self._labels = list[Indices](), list[Label]()
        self._weights, self.prices, self._totals = np.zeros(0), np.zeros(size), list[float]()

    def add(self, samples: Indices, label: Label) -> None:
        self._sets.append(samples)
        self._labels.append(label)

    def solve(self) -> None:
        """Finds the weights. The total is computed from them, and so needs no trust in HiGHS."""
        size = len(self.prices)
        if new := self._sets[self._highs.getNumCol() :]:
            lengths, rows = np.array(list(map(len, new))), np.concatenate(new)
            ones = np.ones(len(new))
            entries = len(rows), lengths.cumsum() - lengths, rows, np.ones(len(rows))
            # An empty set would allow any weight, so a weight is capped at the number of samples.
            self._highs.addCols(len(new), -ones, 0 * ones, size * ones, *entries)
            highs.run(self._highs, self._meter, 2 * highs.CRAWL_SECONDS)
            solution = self._highs.getSolution()
            self._weights = np.nan_to_num(np.maximum(solution.col_value, 0))
            self.prices = np.nan_to_num(np.clip(np.negative(solution.row_dual), 0, 1))
        load = np.zeros(size)
        for place in np.flatnonzero(self._weights):
            load[self._sets[place]] += self._weights[place]
        self._totals.append(self._weights.sum() / load.max(initial=1))

    @property
    def count(self) -> int:
        """How many marked samples the last solve has shown there to be."""
        return math.ceil(self._totals[-1] - OPTIMAL)

    @property
    def used(self) -> list[Label]:
        return [self._labels[place] for place in np.flatnonzero(self._weights)]

    def stalled(self, solves: int) -> bool:
        """Whether twice the gain of the last so many `solves` would not raise the count."""
        totals = self._totals
        if len(totals) <= solves:
            return False
        return totals[-1] + 2 * (totals[-1] - totals[-1 - solves]) <= self.count + OPTIMAL
