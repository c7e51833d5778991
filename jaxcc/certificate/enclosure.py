"""Distances to the unsafe set in floating point, with a bound on their rounding error."""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from jaxtyping import Float, Int

from jaxcc.model import ChanceConstraint, fails
from jaxcc.numerics import Indices, Matrix, X, sparse
from jaxcc.numerics.arithmetic import dual_order, project, row_norms
from jaxcc.runtime.threads import parallel_map

from . import rational

ROUNDING = 2.0**-52
"""Twice the unit roundoff. The spare factor covers the rounding of the bounds themselves."""
_UNDERFLOW = 1e-290
_CHUNK, _THREADS_FROM = 2**17, 2**22


class Enclosure:
    """The signed distances of the samples at one decision.

    The true distance of a sample to condition m is within `errors[m]` of the computed one.
    Conditions whose direction is exactly zero are left out, and set `hopeless` if they fail.
    """

    def __init__(self, chance: ChanceConstraint, x: X):
        self.chance, self.x = chance, x
        self._exact: dict[int, rational.Condition] = {}
        self._by_direction, self.hopeless = sparse.by_direction(chance.b, chance.A), False
        # Overflow is caught below, where it makes an error bound infinite.
        with np.errstate(all="ignore"):
            self._normalise()
            self.signed = np.full(len(chance.samples), -np.inf if self.hopeless else np.inf)
            if len(self.conditions) and not self.hopeless:
                many = chance.samples.size > _THREADS_FROM
                parallel_map(self._measure, self._chunks(len(chance.samples)), many)
        self.error = float(self.errors.max(initial=0))

    @np.errstate(all="ignore")
    def _measure(self, part: slice) -> None:
        self.signed[part] = self.by_condition(self.chance.samples[part]).min(0)

    def exact(self, index: int) -> rational.Condition:
        if index not in self._exact:
            self._exact[index] = rational.Condition(self.chance, *self._by_direction, index, self.x)
        return self._exact[index]

    def by_condition(self, samples: Float[np.ndarray, "n K"]) -> Float[np.ndarray, "m n"]:
        distances = project(self.normals, samples)
        distances += self.offsets[:, None]
        return distances

    def nearest(self, indices: Indices) -> Indices:
        """For some samples, the place in `conditions` of the one that each is nearest to fail."""
        chunks = (self.chance.samples[indices[part]] for part in self._chunks(len(indices)))
        parts = [self.by_condition(samples).argmin(0) for samples in chunks]
        return np.concatenate([np.zeros(0, int), *parts])

    def unsafe(self) -> Indices:
        """Exactly the samples on which some condition fails."""
        if self.hopeless:
            return np.arange(len(self.signed))
        unsafe = self.signed < -self.error
        doubtful = np.flatnonzero(np.abs(self.signed) <= self.error)
        unsafe[doubtful] = fails(self.chance, self.settle(doubtful)[0])
        return np.flatnonzero(unsafe)

    def hopeless_conditions(self) -> list[int]:
        """Those that fail whatever ξ is."""
        flat = np.setdiff1d(np.arange(len(self.chance.b0)), self.conditions)
        return [m for m in flat.tolist() if fails(self.chance, self.exact(m).offset)]

    def errors_at(
        self, places: Indices, sizes: Float[np.ndarray, "n K"]
    ) -> Float[np.ndarray, " n"]:
        """`errors[places]`, each for a point whose entries have at most these sizes."""
        kept = self.conditions[places]
        return (sparse.dense(self._error_slopes[kept]) * sizes).sum(1) + self._error_floors[kept]

    def failures(self, unsafe: Indices) -> Int[np.ndarray, " M"]:
        """How many of some unsafe samples fail each condition. A sample may fail several."""
        counts = np.zeros(len(self.chance.b0), int)
        if self.hopeless:
            counts[self.hopeless_conditions()] = len(unsafe)
        for part in self._chunks(len(unsafe) if len(self.conditions) else 0):
            samples = self.chance.samples[unsafe[part]]
            distances = self.by_condition(samples)
            failing = distances < 0
            doubtful = np.abs(distances) <= self.errors[:, None]
            for place in np.flatnonzero(doubtful.any(1)):
                exact = self.exact(int(self.conditions[place])).distances(samples[doubtful[place]])
                failing[place, doubtful[place]] = fails(self.chance, exact[0])
            counts[self.conditions] += failing.sum(1)
        return counts

    def settle(self, indices: Indices) -> tuple[np.ndarray, Fraction]:
        """Integers and a unit: some samples' distances, with exact signs and never too large."""
        rows: dict[int, list[np.ndarray]] = {}
        for part in self._chunks(len(indices)):
            distances = self.by_condition(self.chance.samples[indices[part]])
            spread = self.errors[:, None]
            may_be_nearest = distances - spread <= (distances + spread).min(0)
            for place in np.flatnonzero(may_be_nearest.any(1)):
                found = part.start + np.flatnonzero(may_be_nearest[place])
                rows.setdefault(int(self.conditions[place]), []).append(found)
        places = {index: np.concatenate(found) for index, found in rows.items()}
        exact = {
            index: self.exact(index).distances(self.chance.samples[indices[found]])
            for index, found in places.items()
        }
        common = math.lcm(*(unit.denominator for _, unit in exact.values()))
        nearest = np.full(len(indices), math.inf, dtype=object)
        for index, (values, unit) in exact.items():
            found = places[index]
            nearest[found] = np.minimum(nearest[found], values * int(unit * common))
        return nearest, Fraction(1, common)

    def _chunks(self, size: int) -> Iterator[slice]:
        step = max(_CHUNK // max(self.chance.b.shape), 64)
        return (slice(start, start + step) for start in range(0, size, step))

    def _normalise(self) -> None:
        chance, order = self.chance, dual_order(self.chance.norm)
        b, A = self._by_direction
        moving = self.x[: A.shape[1]]
        directions, direction_errors = _difference(sparse.stored(b), A, moving)
        offsets, offset_errors = _difference(chance.b0, chance.a, self.x)
        # A direction that is zero term by term needs no exact arithmetic, unless its offset does.
        terms = (sparse.stored(b) != 0) + (A != 0) @ (moving != 0).astype(int)
        kept = (sparse.row_sums(np, b, terms) > 0) | ~(offsets > offset_errors)
        lengths = row_norms(np, b, directions, order)
        drifts = row_norms(np, b, direction_errors, order) / lengths
        spread, starts = sparse.along_rows(b, lengths), sparse.row_starts(b)
        normals, direction_errors = directions / spread, direction_errors / spread
        offsets, offset_errors = offsets / lengths, offset_errors / lengths
        # Cancellation or extreme magnitudes have spoilt these, so they are redone exactly.
        sound = (drifts < 1e-11) & (lengths > 1e-150) & (lengths < 1e150)
        for index in np.flatnonzero(~sound & kept):
            exact, part = self.exact(int(index)), slice(*starts[index : index + 2])
            if exact.length == 0:
                kept[index] = False
                self.hopeless |= fails(chance, exact.offset)
                continue
            normals[part] = [float(entry / exact.length) for entry in exact.direction]
            offsets[index] = to_float(exact.offset / exact.length)
            drifts[index] = direction_errors[part] = offset_errors[index] = 0
        extent = _column_extent(chance.samples)
        relative = (4 * np.diff(starts) + 64) * ROUNDING + 2 * drifts
        slopes = sparse.along_rows(b, relative) * np.abs(normals) + 2 * direction_errors
        self._error_slopes = sparse.with_values(b, slopes + _UNDERFLOW)
        self._error_floors = relative * np.abs(offsets) + 2 * offset_errors + _UNDERFLOW
        errors = self._error_slopes @ extent + self._error_floors
        lost = ~(errors < 1e280)
        errors[lost], normals[sparse.along_rows(b, lost)], offsets[lost] = np.inf, 0, 0
        self.conditions = np.flatnonzero(kept)
        self.normals = sparse.with_values(b, normals)[self.conditions]
        self.offsets, self.errors = offsets[kept], errors[kept]


def _difference(
    constants: Float[np.ndarray, " n"], matrix: Matrix, x: X
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """constants − matrix @ x, and a bound on its error that holds for any order of summation."""
    if not len(x):
        return constants, np.zeros(len(constants))
    terms, sizes = sparse.row_counts(matrix) + 2, np.abs(constants) + abs(matrix) @ np.abs(x)
    return constants - matrix @ x, terms * ROUNDING * sizes + _UNDERFLOW


def to_float(value: Fraction) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def _column_extent(samples: Float[np.ndarray, "N K"]) -> Float[np.ndarray, " K"]:
    # NumPy reduces over short rows slowly, so many samples are laid side by side first.
    size, width = samples.shape
    split = size - size % 64
    wide = samples[:split].reshape(-1, 64 * width)
    extent = np.maximum(wide.max(0, initial=0), -wide.min(0, initial=0)).reshape(64, width)
    return np.abs(np.concatenate([extent, samples[split:]])).max(0)
