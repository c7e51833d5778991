"""Variables whose best value follows from the others, such as the y of y ≤ x₁, y ≤ x₂."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csr_array, vstack

from jaxcc.model import Problem
from jaxcc.numerics import X, scaled_rows
from jaxcc.settings import RESOLUTION


class Followers:
    """The variables that the cost pushes one way, against inequalities that hold no other follower.

    Each is stated as u = ±x, with the sign for which more is cheaper. Its rows and its bound are
    caps u ≤ side − row·x, and its best value is the least of them.

    Args:
        idle: The free variables that are in no chance constraint and no equality.

    Attributes:
        chosen: Which variables are followers.
        other_rows: Which inequalities hold no follower.
    """

    def __init__(self, problem: Problem, idle: Bool[np.ndarray, " L"]):
        rows, signs = csr_array(problem.A_ub), -np.sign(problem.cost)
        far, near = np.sort(signs * np.array([problem.lower, problem.upper]), axis=0)
        signed = csr_array(rows.multiply(signs))
        chosen = idle & (signs != 0) & ((signed < 0).sum(0) == 0)
        crowded = (signed > 0) @ chosen.astype(int) > 1
        self.chosen = chosen = chosen & (crowded.astype(int) @ (signed > 0) == 0)
        held = signed[:, chosen].tocoo()
        held.eliminate_zeros()
        self.other_rows = ~np.isin(np.arange(len(problem.b_ub)), held.row)
        self._signs, self._far = signs[chosen], far[chosen]
        self._prices = np.abs(problem.cost[chosen])
        self._whole = np.asarray(problem.integer)[chosen]

        count, leading = int(chosen.sum()), csr_array(rows.multiply(~chosen))
        caps = scaled_rows(leading[held.row], 1 / held.data), csr_array((count, len(signs)))
        owners = np.append(held.col, np.arange(count))
        order = np.argsort(owners, kind="stable")
        self._caps = vstack(caps, "csr")[order]
        self._sides = np.append(problem.b_ub[held.row] / held.data, near[chosen])[order]
        self._starts = np.searchsorted(owners[order], np.arange(count))
        # Each pair of a follower and a variable in its caps gets a run with all of those caps.
        shape = count, len(order)
        members = csr_array((np.ones(len(order)), (owners[order], np.arange(len(order)))), shape)
        self._followers, self._leaders = (members @ abs(self._caps)).nonzero()
        self._runs = members[self._followers]
        leaders = self._leaders.repeat(np.diff(self._runs.indptr))
        self._factors = self._caps[self._runs.indices, leaders] if len(leaders) else np.zeros(0)

    def placed(self, x: X) -> X:
        """x with every follower at its best value."""
        x = x.copy()
        x[self.chosen] = self._signs * self._least(self._room(x), self._starts, self._whole) + 0.0
        return x

    def costs(self, x: X, step: float) -> Float[np.ndarray, " L"]:
        """For each variable, how the followers' cost changes if it moves by `step` from a placed x.

        The change is infinite if a follower would be pushed out of its bounds.
        """
        own, room = self._followers, self._room(x)[self._runs.indices] - step * self._factors
        after = self._least(room, self._runs.indptr[:-1], self._whole[own])
        changes = self._prices[own] * ((self._signs * x[self.chosen])[own] - after)
        return np.bincount(self._leaders, np.where(after < self._far[own], np.inf, changes), len(x))

    def _room(self, x: X) -> Float[np.ndarray, " caps"]:
        return self._sides - self._caps @ x

    @staticmethod
    def _least(room: np.ndarray, starts: np.ndarray, whole: np.ndarray) -> np.ndarray:
        least = np.minimum.reduceat(room, starts)
        return np.where(whole, np.floor(least + RESOLUTION), least)
