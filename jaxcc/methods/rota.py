"""Shares the work of a search among several provers, in favour of the one that is succeeding."""

import time
from collections.abc import Iterator

from jaxcc.bounds.bracket import Bracket
from jaxcc.search import Effort
from jaxcc.settings import Search

Prover = Iterator[None]
"""A generator whose every step does a little work, and may improve a `Bracket`."""

_LEAD: Search[int] = 16
"""The prover in the lead gets so many times the work of each other one."""
_TAKEOVER: Search[float] = 0.75
"""A prover takes the lead each time that its own steps have shrunk the gap by this factor."""


class Rota:
    """The provers that work on `bracket`, and whose turn it is."""

    def __init__(self, bracket: Bracket):
        self._bracket = bracket
        self._leader: Prover | None = None
        self._work, self._shrinkage = dict[Prover, float](), dict[Prover, float]()

    def __bool__(self) -> bool:
        """Whether any prover has not ended."""
        return bool(self._work)

    def add(self, prover: Prover, leads: bool = False) -> None:
        self._leader = prover if leads else self._leader
        self._work[prover], self._shrinkage[prover] = min(self._work.values(), default=0), 1.0

    def run(self, effort: Effort) -> None:
        """Gives out turns until the gap is closed, the effort is spent or no prover is left."""
        bracket = self._bracket
        while self._work and not (bracket.closed or effort.spent):
            prover = min(self._work, key=self._work.__getitem__)
            before, width = self._clock(), bracket.width
            try:
                next(prover)
            except StopIteration:
                del self._work[prover]
                continue
            if bracket.width < width:
                self._shrinkage[prover] *= bracket.width / width
            if self._shrinkage[prover] <= _TAKEOVER:
                self._leader, self._shrinkage[prover] = prover, 1.0
            spent = self._clock() - before
            self._work[prover] += spent / _LEAD if prover is self._leader else spent

    def _clock(self) -> float:
        """The time in a search that runs until its deadline, and otherwise the counted work.

        Time is the fairer measure, but only counted work gives the same result in every run.
        """
        effort = self._bracket.effort
        return time.monotonic() if effort.persistent else effort.meter.work
