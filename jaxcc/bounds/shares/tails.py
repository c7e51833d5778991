"""Each condition's worst samples, which are all that Theorem 1 looks at without `A`."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcc.engine.worst_samples import worst_samples
from jaxcc.model import ChanceConstraint, Problem, most_unsafe
from jaxcc.numerics import ULP, Array, Indices, X, norms, row_counts, scaled_rows, tail_count
from jaxcc.numerics.arithmetic import project
from jaxcc.program.approximations import bonferroni_block
from jaxcc.settings import DWARFING, MEMORY_CHUNK, PROBES, RESOLUTION, Search

_SHARED_CONDITIONS: Search[int] = 32
"""The bound has at least so many conditions. Of the others it has only those near to binding."""
BATCH_ENTRIES: Search[int] = 2**13
"""The size of a batch of nodes, and of coarse tails, in entries of `Tails.e`."""


class Tails(NamedTuple):
    """One chance constraint, of which at most k samples may be unsafe.

    y = b0 − a·x is the distance of each condition's (k + 1)-th worst sample from its unsafe side.

    Attributes:
        place: The constraint's index in the problem.
        conditions: Those that are here. Leaving the others out is a relaxation.
        e: How much further the k + 1 worst samples are, in increasing order up to zero.
        samples: Those that are among the k worst of some condition.
        slots: The place in `samples` of each of the k worst.
        weights: How many samples each of them stands for, once the tails are `coarse`.
        epsilon_N, theta_N: Where the ramp is a step, they are k and zero.
        spread: A typical size of `e`, or of t if that is larger.
        lift: The most by which `b0` was raised, to make up for rounding.
    """

    place: int
    conditions: Int[np.ndarray, " M"]
    a: Float[Array, "M L"]
    b0: Float[np.ndarray, " M"]
    e: Float[np.ndarray, "M k+1"]
    samples: Indices
    slots: Int[np.ndarray, "M k"]
    limit: int
    epsilon_N: float
    theta_N: float
    spread: float
    lift: float
    weights: Float[np.ndarray, "M k"] | None = None

    @property
    def t_range(self) -> Float[np.ndarray, " 2"]:
        """With none of the k samples unsafe, and with all of them."""
        if not self.theta_N:
            return np.zeros(2)
        return self.theta_N / np.array([self.epsilon_N, self.epsilon_N - self.limit])

    def y(self, x: X) -> Float[np.ndarray, " M"]:
        return self.b0 - self.a @ x

    def distances(self, y: Float[np.ndarray, " M"]) -> Float[np.ndarray, " n"]:
        """Of `samples`, signed, in the conditions in which they are among the worst."""
        nearest = np.full(len(self.samples), np.inf)
        np.minimum.at(nearest, self.slots.ravel(), (self.e[:, :-1] + y[:, None]).ravel())
        return nearest

    def best_t(self, y: Float[np.ndarray, " M"]) -> float:
        """The t at which y comes nearest to passing Theorem 1: the (k + 1)-th distance."""
        distances = np.append(self.distances(y), y.min())
        return float(np.clip(np.partition(distances, self.limit)[self.limit], *self.t_range))

    def given_up(self, y: Float[np.ndarray, " M"]) -> Int[np.ndarray, " unsafe"]:
        """The samples that are unsafe at y, up to k. Without a ramp, giving up k costs nothing."""
        distances = self.distances(y)
        worst = np.argsort(distances, kind="stable")[: self.limit]
        return self.samples[worst[distances[worst] < 0] if self.theta_N else worst]

    def coarse(self, y: Float[np.ndarray, " M"]) -> "Tails":
        """A relaxation whose size does not grow with k, and which is nearly exact around y.

        Each sample counts only in the condition in which it is nearest to unsafe at y, and
        there as the best of a group of neighbours. The groups grow with the rank.
        """
        count = len(self.e)
        groups = max(BATCH_ENTRIES // count, PROBES)
        ends = np.unique(np.geomspace(1, self.limit, groups).round().astype(int))
        nearest = self.e[:, :-1] + y[:, None] <= self.distances(y)[self.slots]
        owners = np.zeros(len(self.samples), int)
        owners[self.slots[nearest]] = np.nonzero(nearest)[0]
        owned = owners[self.slots] == np.arange(count)[:, None]
        weights = np.diff(owned.cumsum(1)[:, ends - 1], prepend=0).astype(float)
        slots, e = np.arange(weights.size), self.e[:, np.append(ends - 1, -1)]
        return self._replace(e=e, samples=slots, slots=slots.reshape(count, -1), weights=weights)


def tails_of(problem: Problem, x: X | None) -> list[Tails]:
    """Of the constraints that are not convex already. x is a good decision, if one is known."""
    found = (_tails(index, chance, x) for index, chance in enumerate(problem.chance))
    return [tails for tails in found if tails is not None]


def _tails(index: int, chance: ChanceConstraint, x: X | None) -> Tails | None:
    block, limit = bonferroni_block(np, chance), most_unsafe(chance)
    if block.kind != "quantile" or not limit or len(live := np.flatnonzero(block.uncertain)) < 2:
        return None
    a, b, b0 = (array[live] for array in block.conditions[:3])
    lengths = norms(np, b, block.conditions.order)
    values, places = worst_samples(b, block.samples, limit + 1)
    e, a = (values - values[:, -1:]) / lengths[:, None], scaled_rows(a, 1 / lengths)
    # Raising a margin is a relaxation, which here makes up for the rounding of b·ξ.
    sizes = _largest_terms(b, chance.samples, places) + np.abs(b0)
    lifts = (row_counts(b) + 4) * ULP * sizes / lengths
    b0 = (b0 + values[:, -1]) / lengths + lifts
    size = len(chance.samples)
    count, radius = float(tail_count(np, chance.epsilon, size)), float(chance.theta) * size
    spread = max(float(np.median(-e[e < 0])) if e.any() else 0.0, radius / count)
    if not (0 < spread < math.inf and np.isfinite(b0).all() and np.isfinite(e).all()):
        return None
    if radius / count < RESOLUTION * spread:
        count, radius = float(limit), 0.0
    e = np.maximum(e, -DWARFING * spread)
    kept = _nearest(e, None if x is None else b0 - a @ x)
    samples, slots = np.unique(places[kept, :-1], return_inverse=True)
    parts = live[kept], a[kept], b0[kept], e[kept], samples, slots.reshape(len(kept), limit)
    return Tails(index, *parts, limit, count, radius, spread, float(lifts.max()))


def _largest_terms(
    b: Float[Array, "M K"], samples: Float[np.ndarray, "N K"], places: Int[np.ndarray, "M k+1"]
) -> Float[np.ndarray, " M"]:
    """The largest |b_m|·|ξ_i| over each condition's own worst samples i.

    A sample in another condition's tail may be far on this one's safe side, and must not count.
    """
    used, slots = np.unique(places, return_inverse=True)
    step, sizes = max(MEMORY_CHUNK // len(used), 1), np.abs(samples[used])
    slots, found = slots.reshape(places.shape), []
    for part in (slice(start, start + step) for start in range(0, len(places), step)):
        found.append(np.take_along_axis(project(abs(b[part]), sizes), slots[part], 1).max(1))
    return np.concatenate(found)


def _nearest(e: Float[np.ndarray, "M k+1"], y: np.ndarray | None) -> Int[np.ndarray, " m"]:
    """Of many conditions, those whose worst sample is near to unsafe at y."""
    if y is None or len(e) <= _SHARED_CONDITIONS:
        return np.arange(len(e))
    slack = y + 2 * e[:, 0] - y.min()
    return np.flatnonzero(slack <= max(np.sort(slack)[_SHARED_CONDITIONS - 1], 0))
