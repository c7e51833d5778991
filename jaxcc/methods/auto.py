"""The default method, "auto", and "slopes", which is the same without tuning.

`closing.py` has its stages: a local search for a cheap decision, and then the bounds.
"""

import dataclasses

import numpy as np

from jaxcc.bounds.relaxation import Bound
from jaxcc.model import Problem
from jaxcc.search import Effort, Found, displayed
from jaxcc.settings import GAP, PROVED_GAP

from .closing import Closing
from .interface import Method


@dataclasses.dataclass
class Auto(Method):
    """Searches for the cheapest safe decision, and proves a lower bound on the cost.

    Attributes:
        tune: Whether the search also starts from decisions with tuned weights. With None, it does
            so only where that is likely to help.
        short: Whether to spend only a little work on exploring and on the bound, as in each fold of
            a cross-validation.
    """

    name: str
    tune: bool | None
    short: bool = False

    @np.errstate(all="ignore")
    def search(self, problem: Problem, bound: Bound, effort: Effort) -> Found:
        with displayed(effort, self.name, hidden=self.short) as effort:
            gap = effort.gap_or(PROVED_GAP if effort.gap is None else GAP)
            closing = Closing(problem, bound, effort, gap)
            closing.search(self.tune, self.short)
            if effort.persistent and not self.short:
                closing.persist()
            elif not self.short:
                closing.close_briefly()
            return closing.found()
