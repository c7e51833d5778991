"""Finds safe decisions near the solutions of the tree's nodes.

Once the k nearest samples and their distances are fixed so as to pass Theorem 1, the rows
h_im ≥ d_i‖g_m‖ are convex, and whatever meets them is safe.
"""

import numpy as np

from jaxcc.bounds.bracket import Bracket
from jaxcc.numerics import X
from jaxcc.program import Code, with_integers_held
from jaxcc.search import accept
from jaxcc.settings import DUST, TRIES

from .constraint import Rows
from .outer import Outer, Prepared
from .splits import Split, broken_rows

Splits = tuple[Split, ...]


class Decisions:
    """Offers `bracket` the decisions of fixed splits, and varies the distances of the best ones."""

    def __init__(self, prepared: Prepared, bracket: Bracket):
        self._prepared, self._bracket, self._tried = prepared, bracket, set[bytes]()
        self._best: Splits = ()

    def seek(self, splits: Splits, rows: Rows, x: X) -> None:
        """Tries the nearest samples at a node's x, at their distances and at the best ones.

        `splits` and `rows` are the node's.
        """
        own = tuple(split.safe_near(x) for split in splits)
        pairs = zip(self._best, own, strict=False)
        borrowed = tuple(best._replace(tail=split.tail) for best, split in pairs)
        if self._improves(own, rows, x) or (borrowed and self._improves(borrowed, rows, x)):
            self._even_out(rows, x)

    def _even_out(self, rows: Rows, x: X) -> None:
        """A pattern search on the distances of the best splits, in steps that halve."""
        for halvings in range(1, TRIES + 1):
            assert self._bracket.best
            x = self._bracket.best.x
            self._improves(tuple(split.safe_near(x) for split in self._best), rows, x)
            for index in range(len(self._best)):
                before, after = self._best[:index], self._best[index + 1 :]
                for split in self._best[index].evened(0.5**halvings):
                    self._improves((*before, split, *after), rows, x)

    def _improves(self, splits: Splits, rows: Rows, x: X) -> bool:
        """Solves for fixed splits, with x's integers. Says whether the best decision changed."""
        bracket, held = self._bracket, with_integers_held(self._prepared.program, x)
        key = np.concatenate([held.lower, *(np.append(s.tail, s.low) for s in splits)]).tobytes()
        if key in self._tried or bracket.effort.out_of_time:
            return False
        self._tried.add(key)

        def separate(x: X, cost: float) -> Rows | None:
            if cost >= bracket.cost or bracket.effort.out_of_time:
                return None
            # Each row gets a small clearance, so that the solution passes the certificate.
            broken = broken_rows(splits, x, -DUST / 2, False)
            return broken._replace(sides=broken.sides - DUST * broken.units)

        near = [bracket.best.x, x] if bracket.best else [x]
        outer = Outer(self._prepared, rows, near, np.array([held.lower, held.upper]))
        answer = outer.solve(separate)
        if answer.code != Code.SUCCESSFUL or outer.solver.cost @ answer.z >= bracket.cost:
            return False
        # Adding 0.0 turns −0.0 into 0.0.
        found = accept(self._prepared.problem, held.within_bounds(answer.z[: len(x)]) + 0.0)
        bracket.effort.record_decision("distances", found)
        bracket.offer(found)
        if improved := found is not None and bracket.best is found:
            self._best = splits
        return improved
