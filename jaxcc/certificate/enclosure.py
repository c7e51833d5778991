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
"""An absolute amount that is added to each error bound, to cover underflow."""
_CHUNK, _THREADS_FROM = 2**17, 2**22


class Enclosure:
    """The signed distances from the samples to the unsafe set at one decision, with error bounds.

    A sample's signed distance to a condition is its margin over the dual norm of the direction.

    Attributes:
        conditions: The indices of the conditions whose direction is not exactly zero, and that do
            not hold on the whole support.
        hopeless: Whether one of the other conditions fails, which it then does for every ξ.
        normals, offsets: The directions and offsets of `conditions`, divided by the dual norms.
        signed: For each sample, the least of its signed distances, as computed.
        errors: For each of `conditions`, a bound on the error of any sample's computed distance.
        error: The largest of `errors`, which bounds the error of `signed`.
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
        """The condition with this index in the constraint, in rational arithmetic."""
        if index not in self._exact:
            self._exact[index] = rational.Condition(self.chance, *self._by_direction, index, self.x)
        return self._exact[index]

    def by_condition(self, samples: Float[np.ndarray, "n K"]) -> Float[np.ndarray, "m n"]:
        """The computed signed distance of each of the `samples` to each of `conditions`."""
        distances = project(self.normals, samples)
        distances += self.offsets[:, None]
        return distances

    def nearest(self, indices: Indices) -> Indices:
        """For each sample in `indices`, the place in `conditions` of its least signed distance."""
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

    def unsafe_points(self, indices: Indices) -> Float[np.ndarray, "n K"]:
        """The nearest unsafe point to each of these safe samples."""
        samples, nearest = self.chance.samples[indices], self.nearest(indices)
        # Going past the boundary by the rounding error leaves the points truly unsafe.
        lengths = np.maximum(self.signed[indices], 0)
        lengths += self.errors_at(nearest, np.abs(samples) + lengths[:, None])
        steepest = _steepest(sparse.dense(self.normals[nearest]), dual_order(self.chance.norm))
        return samples - lengths[:, None] * steepest

    def hopeless_conditions(self) -> list[int]:
        """The indices of the conditions that have a zero direction and fail for every ξ."""
        flat = np.setdiff1d(np.arange(len(self.chance.b0)), self.conditions)
        exact = {m: self.exact(m) for m in flat.tolist()}
        return [m for m, own in exact.items() if not own.length and fails(self.chance, own.offset)]

    def errors_at(
        self, places: Indices, sizes: Float[np.ndarray, "n K"]
    ) -> Float[np.ndarray, " n"]:
        """Bounds on the errors of the distances of n points, which need not be samples.

        Point i has entries of at most `sizes[i]` in size, and is measured against the condition
        `conditions[places[i]]`.
        """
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
        """The signed distances of the samples in `indices`, recomputed in rational arithmetic.

        It returns integers and one unit, whose products are the distances. Their signs are exact.
        Their sizes are exact too, or slightly too small where a norm has to be rounded up.
        """
        rows: dict[int, list[np.ndarray]] = {}
        for part in self._chunks(len(indices)):
            distances = self.by_condition(self.chance.samples[indices[part]])
            spread = self.errors[:, None]
            # A condition needs exact arithmetic only if, within the errors, it may be the nearest.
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
        """Sets `conditions`, `normals`, `offsets`, `errors` and `hopeless`."""
        chance, order = self.chance, dual_order(self.chance.norm)
        b, A = self._by_direction
        moving = self.x[: A.shape[1]]
        directions, direction_errors = _difference(sparse.stored(b), A, moving)
        offsets, offset_errors = _difference(chance.b0, chance.a, self.x)
        # A condition is dropped at once if every term of its direction is zero and its offset is
        # surely positive. Any other zero direction is settled in exact arithmetic below.
        stored = sparse.with_values(A, sparse.stored(A) != 0)
        terms = (sparse.stored(b) != 0) + stored @ (moving != 0).astype(np.float32)
        kept = (sparse.row_sums(np, b, terms) > 0) | ~(offsets > offset_errors)
        lengths = row_norms(np, b, directions, order)
        # `drifts` bounds the relative error of each norm that comes from its direction's error.
        drifts = row_norms(np, b, direction_errors, order) / lengths
        spread, starts = sparse.along_rows(b, lengths), sparse.row_starts(b)
        normals, direction_errors = directions / spread, direction_errors / spread
        offsets, offset_errors = offsets / lengths, offset_errors / lengths
        # A condition is recomputed exactly if cancellation has made its norm inaccurate, or if the
        # norm is so large or so small that it risks overflow or underflow.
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
        if chance.support is not None:
            box = np.array(chance.support, float)
            for m in np.flatnonzero(kept).tolist():
                kept[m] = fails(chance, rational.least_margin(self.exact(m), box))
        # The error of a distance at ξ is at most _error_slopes·|ξ| + _error_floors. `errors` takes
        # that at the largest size in each column of the samples.
        extent = _column_extent(chance.samples)
        relative = (4 * np.diff(starts) + 64) * ROUNDING + 2 * drifts
        slopes = sparse.along_rows(b, relative) * np.abs(normals) + 2 * direction_errors
        self._error_slopes = sparse.with_values(b, slopes + _UNDERFLOW)
        self._error_floors = relative * np.abs(offsets) + 2 * offset_errors + _UNDERFLOW
        errors = self._error_slopes @ extent + self._error_floors
        # A condition near overflow gets an infinite error, so that exact arithmetic decides it.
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
    sizes = np.abs(constants) + sparse.with_values(matrix, abs(sparse.stored(matrix))) @ np.abs(x)
    terms = sparse.row_counts(matrix) + 2
    return constants - matrix @ x, terms * ROUNDING * sizes + _UNDERFLOW


def _steepest(normals: Float[np.ndarray, "M K"], order: float) -> Float[np.ndarray, "M K"]:
    """For each normal n of dual norm 1, the step d of length 1 with n·d = 1.

    `order` is the exponent of the dual norm. The step is the direction in which the margin rises
    fastest.
    """
    size = np.abs(normals)
    if order == math.inf:
        return np.sign(normals) * (np.arange(size.shape[1]) == size.argmax(1)[:, None])
    steps = np.sign(normals) * (size / size.max(1, keepdims=True)) ** (order - 1)
    return steps / (steps * normals).sum(1, keepdims=True)


def to_float(value: Fraction) -> float:
    """The nearest float, or an infinity if the value is too large for one."""
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def _column_extent(samples: Float[np.ndarray, "N K"]) -> Float[np.ndarray, " K"]:
    """The largest absolute value in each column."""
    # NumPy reduces over short rows slowly, so many samples are laid side by side first.
    size, width = samples.shape
    split = size - size % 64
    wide = samples[:split].reshape(-1, 64 * width)
    extent = np.maximum(wide.max(0, initial=0), -wide.min(0, initial=0)).reshape(64, width)
    return np.abs(np.concatenate([extent, samples[split:]])).max(0)
