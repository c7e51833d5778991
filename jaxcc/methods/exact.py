"""The method "exact", which finds the cheapest safe decision and proves that it is the cheapest.

It runs the stages of "auto", and then persists until the gap is closed or the time is up.
"""

import dataclasses
import math

import numpy as np

from jaxcc.bounds.exact_form import exact_program, lacks_exact_form
from jaxcc.bounds.relaxation import Bound, is_closed
from jaxcc.engine.integer.exact import row_count
from jaxcc.engine.integer.rows import check_row_count
from jaxcc.model import Problem, most_unsafe
from jaxcc.search import Effort, Found, displayed
from jaxcc.settings import OPTIMAL

from .closing import Closing
from .interface import Method

_UNPROVED = (
    "Branching ended without a proof, most often because the data's magnitudes differ too much, "
    "or because only a margin of exactly zero would be cheaper."
)
_NO_EXACT_FORM = (
    "Several conditions with A and theta > 0 have no exact mixed-integer form, so branching "
    "stopped short of a proof. With a time limit it goes on for that long."
)


@dataclasses.dataclass
class Exact(Method):
    """The search of "auto", and then branching within the ranges that its bound leaves."""

    tune: bool = False
    name = "exact"

    def check(self, problem: Problem, effort: Effort) -> None:
        # With a gap the search alone may be enough, and without an exact form it is all there is.
        if effort.gap or any(map(lacks_exact_form, problem.chance)):
            return
        for block, chance in zip(exact_program(problem).blocks, problem.chance, strict=True):
            # With one condition, or with no unsafe sample allowed, the relaxation may be enough.
            if block.uncertain.sum() > 1 and (limit := most_unsafe(chance)):
                check_row_count(row_count(block, limit))

    @np.errstate(all="ignore")
    def search(self, problem: Problem, bound: Bound, effort: Effort) -> Found:
        inexact = any(map(lacks_exact_form, problem.chance))
        with displayed(effort, self.name) as effort:
            closing = Closing(problem, bound, effort, effort.gap_or(OPTIMAL))
            if inexact or effort.gap is not None or effort.deadline < math.inf:
                # The search may stop early, and must then have done all that "auto" does.
                closing.search(self.tune or None)
                if not effort.persistent:
                    closing.close_briefly()
            else:
                closing.search_before_branching(self.tune)
            closing.persist()
        best, lower = found = closing.found()
        if best and not (is_closed(best, lower, effort.gap_or(OPTIMAL)) or effort.out_of_time):
            effort.notes.append(_NO_EXACT_FORM if inexact else _UNPROVED)
        return found
