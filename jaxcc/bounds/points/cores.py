"""The bound from cores, for any `A`, any number of conditions and any θ.

A core at the distance δ and the cost c is a set of samples that cannot all be further than δ from
the unsafe set at a cost below c. So each core has a sample with d_i ≤ δ, and a fractional packing
of cores, of total weight Y(δ), shows that at least ⌈Y(δ)⌉ samples do. Theorem 1's sum of the εN
least distances is ∫ (εN − #{i: d_i ≤ δ})⁺ dδ. If the packings keep that below θN, no decision that
costs less than c is safe. At θ = 0 it takes Y(0) > k.
"""

import dataclasses
import functools
import math
from collections.abc import Generator, Iterator

import numpy as np

from jaxcc.bounds.bracket import Bracket
from jaxcc.numerics import Indices, X
from jaxcc.settings import COARSE, RESOLUTION, ROUGH, TRIES, Search

from .constraint import Constraint
from .finder import Finder
from .outer import Prepared
from .packing import Packing

_LEVELS: Search[int] = 24
"""The finest grid of δ has so many steps up to the best decision's t, and as many again beyond."""
_BATCH: Search[int] = 8
"""So many cores are sought between two solves of a packing."""
_PRICE_FLOOR: Search[float] = 0.02
"""Each price is raised by a random share of this, so that a sample without one still counts."""
_NARROW: Search[float] = 1 / 6
"""A bisection on the cost ends when its range is this share of the gap."""


@dataclasses.dataclass
class _Core:
    """A core, with its δ in steps of the grid. Until it is `checked`, its cost is only a claim."""

    samples: Indices
    level: int
    cost: float
    checked: bool = False


class Cores:
    """Raises the bound of `bracket` by the cores of one constraint. x is a good decision."""

    def __init__(self, prepared: Prepared, own: Constraint, bracket: Bracket, x: X):
        self._own, self._bracket, self._rng = own, bracket, np.random.default_rng(0)
        self._pool = list[_Core]()
        self._step = np.clip(np.sort(own.distances(x))[own.limit], *own.t_range) / _LEVELS
        self._finder = functools.cache(lambda level: Finder(prepared, own, level * self._step, x))

    def steps(self) -> Iterator[None]:
        """Bisects for the highest cost that cores prove, and does so again with more care."""
        bracket = self._bracket
        for care in range(2 * TRIES):
            # `high` is the least cost that has failed in this pass.
            high = bracket.cost
            while True:
                low = max(bracket.bound, bracket.cost - 2 * abs(bracket.cost))
                small_step, high = _NARROW * (bracket.cost - low), min(high, bracket.cost)
                if high - low <= small_step * (1 + ROUGH):
                    break
                # The first steps are bold. After the first pass only a small one may succeed.
                share = 1 / 2 if high < bracket.cost else 3 / 4
                cost = min(low + (small_step if care else share * (high - low)), bracket.enough)
                if not (yield from self._attempt(cost, care)):
                    high = cost

    def _attempt(self, cost: float, care: int) -> Generator[None, None, bool]:
        """Seeks cores at this cost until they prove it, or stall. Returns whether they proved it.

        With more `care`, the grid of δ is finer, and it takes longer for a packing to stall.
        """
        own, stride = self._own, max(4 >> care, 1)
        levels = range(0, 2 * _LEVELS, stride) if own.radius else range(1)
        # The cores are sought at a slightly higher cost, so that their checked costs are enough.
        sought, barren = cost + ROUGH * (self._bracket.cost - cost), set[int]()
        packings = self._packings(levels, cost)
        # If a core fails its check, the search goes on without it.
        for _ in range(TRIES):
            while not (used := self._proof(packings, stride * self._step)):
                full = min((j for j in levels if packings[j].count > own.limit), default=math.inf)
                open_levels = (j for j in levels if j < full and j not in barren)
                if not (active := [j for j in open_levels if not packings[j].stalled(2 << care)]):
                    return False
                for level in active:
                    found = yield from self._batch(level, sought, packings[level].prices)
                    if found is None:
                        barren.add(level)
                    self._pool += found or []
                    self._deal(found or [], packings)
                    packings[level].solve()
            for core in (core for core in used if not core.checked):
                core.cost, core.checked = self._finder(core.level).least_cost(core.samples), True
                yield
            least = min(core.cost for core in used)
            self._bracket.prove(min(least, self._bracket.cost))
            yield
            if least >= cost:
                return True
            packings = self._packings(levels, cost)
        return False

    def _packings(self, levels: range, cost: float) -> dict[int, Packing[_Core]]:
        """For each level, the packing of the known cores that hold at this cost."""
        packings = {
            level: Packing[_Core](len(self._own.samples), self._own.meter) for level in levels
        }
        self._deal([core for core in self._pool if core.cost >= cost], packings)
        for packing in packings.values():
            packing.solve()
        return packings

    def _proof(self, packings: dict[int, Packing[_Core]], width: float) -> list[_Core]:
        """The cores that show that Theorem 1 fails, if they do. Levels are `width` apart."""
        own, area, count, cores = self._own, 0.0, 0, list[_Core]()
        for packing in packings.values():
            if packing.count > count:
                count, cores = packing.count, cores + packing.used
            if count > own.limit:
                return cores if area < own.radius * (1 - RESOLUTION) or not own.radius else []
            area += width * (own.count - count)
        return []

    def _deal(self, cores: list[_Core], packings: dict[int, Packing[_Core]]) -> None:
        """Gives each core to the packings at its δ or above, since it is a core there too."""
        for core in cores:
            for level, packing in packings.items():
                if level >= core.level:
                    packing.add(core.samples, core)

    def _batch(
        self, level: int, cost: float, prices: np.ndarray
    ) -> Generator[None, None, list[_Core] | None]:
        """New cores that can raise a packing with these `prices`. None if the level has no core."""
        found, raised, miss = list[_Core](), prices.copy(), (self._bracket.cost - cost) / TRIES**2
        for _ in range(_BATCH):
            noise = _PRICE_FLOOR * self._rng.random(len(prices))
            samples = self._finder(level).core(cost, raised + noise, miss, self._rng)
            yield
            if samples is None:
                return found or None
            if prices[samples].sum() < 1 - COARSE:
                found.append(_Core(samples, level, cost))
            # The next core of the batch is steered away from this one.
            raised[samples] += 0.5 / max(len(samples), 1)
        return found
