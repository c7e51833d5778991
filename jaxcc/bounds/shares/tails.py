"""The data of the shared-samples bound: the k + 1 worst samples of each condition.

At most k samples may be unsafe, so without `A` Theorem 1 depends on no other samples.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.engine.worst_samples import worst_samples
from jaxcc.model import ChanceConstraint, Problem, most_unsafe
from jaxcc.numerics import ULP, Array, Indices, X, norms, row_counts, scaled_rows, tail_count
from jaxcc.numerics.arithmetic import project, t_range
from jaxcc.program.approximations import bonferroni_block
from jaxcc.settings import DUST, DWARFING, MEMORY_CHUNK, PROBES, RESOLUTION, Search

_SHARED_CONDITIONS: Search[int] = 32
"""Of a constraint with more conditions than this, the bound keeps so many that are nearest to
failing at a good decision, and any others that are near to failing too."""
BATCH_ENTRIES: Search[int] = 2**13
"""About so many entries of `Tails.e` are worked on at a time. This sets the number of nodes in a
batch, and the size of coarse tails."""


class Tails(NamedTuple):
    """The worst samples of one chance constraint, of which at most k samples may be unsafe.

    The i-th worst sample of condition m has the signed distance e_mi + y_m from the condition's
    unsafe side, where y = b0 − a·x is the distance of the (k + 1)-th worst sample.

    Attributes:
        place: The constraint's index in the problem.
        conditions: The indices of the conditions that are kept. Dropping the rest is a relaxation.
        e: For each condition, the distances of its k + 1 worst samples minus that of the last of
            them. Each row increases and ends in zero.
        samples: The indices of the samples that are among the k worst of some condition.
        slots: For each condition's k worst samples, their positions in `samples`.
        limit: k.
        epsilon_N, theta_N: εN and θN. If θ is zero or negligible, they are k and zero, and the ramp
            of Theorem 1 is a step.
        spread: A typical size of `e`, or θ/ε if that is larger.
        lift: The most by which an entry of `b0` was raised to cover rounding errors.
        weights: In `coarse` tails, how many samples each entry of `e` stands for. Otherwise None.
        covers: With a support, the y from which each condition holds on all of it, and so has no
            ramps. It is infinite for a condition that cannot gain from that.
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
    covers: Float[np.ndarray, " M"] | None = None

    @property
    def t_range(self) -> Float[np.ndarray, " 2"]:
        return t_range(self.theta_N, self.epsilon_N, self.limit)

    def y(self, x: X) -> Float[np.ndarray, " M"]:
        return self.b0 - self.a @ x

    def covered(self, y: Float[np.ndarray, " M"]) -> Bool[np.ndarray, " M"]:
        return y >= (np.inf if self.covers is None else self.covers - DUST * self.spread)

    def cleared(self, y: Float[np.ndarray, " M"]) -> Float[np.ndarray, " M"]:
        """y, raised for each condition that covers its support until no sample is near failing."""
        return np.where(self.covered(y), np.maximum(y, self.t_range[1] - self.e[:, 0]), y)

    def distances(self, y: Float[np.ndarray, " M"]) -> Float[np.ndarray, " n"]:
        """For each of `samples`, its least signed distance over the tails that it is in."""
        nearest = np.full(len(self.samples), np.inf)
        np.minimum.at(nearest, self.slots.ravel(), (self.e[:, :-1] + y[:, None]).ravel())
        return nearest

    def best_t(self, y: Float[np.ndarray, " M"]) -> float:
        """The t at which y comes nearest to passing Theorem 1.

        That is the (k + 1)-th smallest of the samples' distances, clipped to `t_range`.
        """
        distances = np.append(self.distances(y := self.cleared(y)), y.min())
        return float(np.clip(np.partition(distances, self.limit)[self.limit], *self.t_range))

    def given_up(self, y: Float[np.ndarray, " M"]) -> Int[np.ndarray, " unsafe"]:
        """The indices of the samples that are unsafe at y, or of the k worst if more are unsafe.

        At θ = 0 giving up a safe sample costs nothing, so the k worst are always returned.
        """
        distances = self.distances(self.cleared(y))
        worst = np.argsort(distances, kind="stable")[: self.limit]
        return self.samples[worst[distances[worst] < 0] if self.theta_N else worst]

    def coarse(self, y: Float[np.ndarray, " M"]) -> "Tails":
        """Smaller tails: a relaxation whose size does not grow with k, and is tight near y.

        Each sample counts only in the condition in which its distance at y is least. Within a
        condition, samples of neighbouring ranks are merged into one weighted entry, which has the
        `e` of the safest of them. The groups grow geometrically with the rank.
        """
        count, y = len(self.e), self.cleared(y)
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
    """The tails of each chance constraint to which the shared-samples bound applies.

    x is a good decision, if one is known. It selects the conditions where there are very many.
    """
    found = (_tails(index, chance, x) for index, chance in enumerate(problem.chance))
    return [tails for tails in found if tails is not None]


def _tails(index: int, chance: ChanceConstraint, x: X | None) -> Tails | None:
    """The tails of one constraint, or None if the bound does not apply to it.

    The bound needs directions that do not depend on x, and data that is finite. It also needs k ≥ 1
    and two uncertain conditions, since the constraint is convex otherwise.
    """
    block, limit = bonferroni_block(np, chance), most_unsafe(chance)
    if block.kind != "quantile" or not limit or len(live := np.flatnonzero(block.uncertain)) < 2:
        return None
    a, b, b0 = (array[live] for array in block.conditions[:3])
    lengths = norms(np, b, block.conditions.order)
    values, places = worst_samples(b, block.samples, limit + 1)
    e, a = (values - values[:, -1:]) / lengths[:, None], scaled_rows(a, 1 / lengths)
    # b0 is raised by a bound on the rounding error of b·ξ + b0. Larger margins only relax the
    # constraint, so the lower bound stays valid.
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
    # Moving extreme outliers towards the safe side is a relaxation, and keeps the sums accurate.
    e = np.maximum(e, -DWARFING * spread)
    kept = _nearest(e, None if x is None else b0 - a @ x)
    samples, slots = np.unique(places[kept, :-1], return_inverse=True)
    parts = live[kept], a[kept], b0[kept], e[kept], samples, slots.reshape(len(kept), limit)
    return Tails(index, *parts, limit, count, radius, spread, float(lifts.max()))


def _largest_terms(
    b: Float[Array, "M K"], samples: Float[np.ndarray, "N K"], places: Int[np.ndarray, "M k+1"]
) -> Float[np.ndarray, " M"]:
    """For each condition m, the largest |b_m|·|ξ_i| over its worst samples i, `places[m]`.

    This scales the rounding error of b_m·ξ_i. The worst samples of other conditions are left out,
    since one of them may be huge and yet far on this condition's safe side.
    """
    used, slots = np.unique(places, return_inverse=True)
    step, sizes = max(MEMORY_CHUNK // len(used), 1), np.abs(samples[used])
    slots, found = slots.reshape(places.shape), []
    for part in (slice(start, start + step) for start in range(0, len(places), step)):
        found.append(np.take_along_axis(project(abs(b[part]), sizes), slots[part], 1).max(1))
    return np.concatenate(found)


def _nearest(e: Float[np.ndarray, "M k+1"], y: np.ndarray | None) -> Int[np.ndarray, " m"]:
    """The indices of the conditions that the bound keeps: if there are many, those near to failing.

    A condition's slack is its worst sample's distance y + e_0, less the depth −e_0 of its tail as
    an allowance for y to move, less the smallest y. The `_SHARED_CONDITIONS` conditions of least
    slack are kept, and so is any whose slack is not positive. Without a y, all are kept.
    """
    if y is None or len(e) <= _SHARED_CONDITIONS:
        return np.arange(len(e))
    slack = y + 2 * e[:, 0] - y.min()
    return np.flatnonzero(slack <= max(np.sort(slack)[_SHARED_CONDITIONS - 1], 0))
