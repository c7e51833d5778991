"""Random perturbations of the set of samples that a block gives up."""

import math

import numpy as np
from jaxtyping import Bool, Float
from numpy.random import Generator

from jaxcc.numerics import is_far_above, smallest, tail_edges
from jaxcc.program import Block
from jaxcc.settings import Search

_USUALLY: Search[float] = 0.7
"""The probability of the common variant of a move, such as taking all its samples from one
condition."""
_RARELY: Search[float] = 0.2
"""The probability of the rare variant of a move, such as moving many samples and not a few."""


class Neighbourhood:
    """The samples near the boundary at one decision, and random changes to which are given up.

    To take a sample back is to require it to be safe again.

    Args:
        distances: Each sample's signed distance to each condition's unsafe side.
        sample_prices: The multiplier of each sample.
        limit: The most samples that may be given up.

    Attributes:
        freedom: In how many independent ways x can turn the directions. It is zero without `A`.
        samples: The indices of the samples that a move may change. The masks are over these.
        order: For each condition, the positions in `samples` of its worst samples, worst first.
    """

    def __init__(
        self,
        block: Block,
        distances: Float[np.ndarray, "M N"],
        sample_prices: Float[np.ndarray, " N"],
        limit: int,
    ):
        self.block, self.limit = block, limit
        distances = distances[block.uncertain]
        self.freedom = min(block.conditions.freedom, block.samples.shape[1])
        depth = limit + 2 + 2 * self.freedom + limit * bool(self.freedom)
        # Samples far on the safe side, such as padding, are no candidates. So fewer than `depth`
        # samples may be taken for each condition.
        far = is_far_above(distances, *tail_edges(np, distances, limit + 1))
        worst = smallest(distances, min(depth, (~far).sum(1).max()))
        given_up = np.flatnonzero(block.slopes == 0)
        self.samples = np.union1d(worst, given_up)
        self.order = np.searchsorted(self.samples, worst)
        self.distances = distances[:, self.samples]
        self.given_up = np.isin(self.samples, given_up)
        self._prices = sample_prices[self.samples]

    def perturbed(self, rng: Generator, far: bool) -> Block:
        """The block with some samples taken back and others given up: few, or many if `far`."""
        count, span = int(self.given_up.sum()), max(self.limit, 2)
        many = far or rng.random() < _RARELY
        power = rng.uniform(0.5, 1) if many else rng.uniform(0, 0.5)
        moves, target = math.ceil(span**power - 0.5), count
        # At θ > 0 it can pay to give up fewer samples than the limit, so their number varies too.
        if self.block.premium[0] > 0 and (rng.random() < 0.5 or not count):
            change = rng.choice([-1, 1]) * (1 if rng.random() < 0.5 else rng.integers(1, moves + 1))
            target = min(max(count + change, 0), self.limit)
        if self.freedom and not far and rng.random() > _RARELY:
            given_up = self._exchange(rng, target)
        else:
            given_up = self.given_up.copy()
            swapping = target == count or rng.random() < _USUALLY
            taken = max(count - target, min(moves, count) if swapping else 0)
            self._take_back(rng, given_up, taken)
            self._give_up(rng, given_up, target - count + taken)
        return self.block.giving_up(self.samples[given_up])

    def _exchange(self, rng: Generator, target: int) -> Bool[np.ndarray, " n"]:
        """A new mask with `target` samples given up, for a block with `A`.

        It takes back a few of the least unsafe samples, and gives up the kept samples with the
        largest multipliers. Both rankings are blurred by random factors.
        """
        noise = np.exp2(rng.normal(size=len(self.samples)))
        unsafe, kept = np.flatnonzero(self.given_up), np.flatnonzero(~self.given_up)
        back = max(len(unsafe) - target, min(int(rng.integers(1, 4)), len(unsafe)))
        least_unsafe = unsafe[np.argsort((-self.distances.min(0) * noise)[unsafe])[:back]]
        dearest = kept[np.argsort(-(self._prices * noise)[kept])[: target - len(unsafe) + back]]
        given_up = self.given_up.copy()
        given_up[least_unsafe], given_up[dearest] = False, True
        return given_up

    def _take_back(self, rng: Generator, given_up: Bool[np.ndarray, " n"], count: int) -> None:
        """Takes back `count` samples, by clearing them in `given_up`.

        It takes them from one random condition at a time, so that one change of x can make them all
        safe. It picks that condition's least unsafe samples or, more often with `A`, random ones.
        """
        while count:
            places = np.flatnonzero(given_up)
            own = self.distances[:, places]
            owners = own.argmin(0)
            condition = owners[rng.integers(len(owners))]
            mine = owners == condition
            if rng.random() < 0.5:
                mine |= own[condition] < 0
            depths = -own[condition, mine]
            if rng.random() < (_USUALLY if self.freedom else _RARELY):
                depths = rng.permutation(depths)
            chosen = places[mine][np.argsort(depths)[: _portion(rng, count)]]
            given_up[chosen], count = False, count - len(chosen)

    def _give_up(self, rng: Generator, given_up: Bool[np.ndarray, " n"], count: int) -> None:
        """Gives up at most `count` more samples, by setting them in `given_up`.

        It takes the worst kept samples of one random condition at a time.
        """
        barred = self.given_up & ~given_up
        while count:
            kept = ~given_up[self.order]
            condition, number = rng.integers(len(kept)), _portion(rng, count)
            candidates = self.order[condition][kept[condition]]
            if self.freedom:
                # With `A`, several samples tie at the boundary, and any of them may be the best to
                # give up. So one is drawn from the worst few, except those just taken back.
                candidates = candidates[~barred[candidates]]
                depth = self.limit - given_up.sum() + self.freedom
                candidates, number = candidates[rng.integers(depth, size=2).min() :], 1
            if not len(candidates):
                return
            given_up[candidates[:number]], count = True, count - min(number, len(candidates))


def _portion(rng: Generator, count: int) -> int:
    """How many of `count` samples to take from one condition: usually all, or else at random."""
    return count if rng.random() < _USUALLY else int(rng.integers(1, count + 1))
