"""A chance constraint's conditions, in the form that programs compute with.

At the decision x and the sample ξ, condition m has the margin

    h_m = offset_m(x) + direction_m(x)·ξ,  offset_m = b0_m − a_m·x,  direction_m = b_m − A_mᵀx.

How the directions depend on x is known here alone. `FixedDirections` is for a constraint without
`A`, and `AffineDirections` for any `A`. Another structure takes one more subclass, and a line in
`conditions_of`.
"""

import abc
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from jaxcc.model import ChanceConstraint, uncertain_conditions
from jaxcc.numerics import (
    Array,
    Library,
    Matrix,
    X,
    is_far_on_safe_side,
    is_huge,
    issparse,
    norms,
    sparse,
)
from jaxcc.numerics.arithmetic import dual_order, products, project, row_norms
from jaxcc.settings import Speed

from .layout import Lifted, Place, Shape
from .terms import Constraint, Definition, Norms, Rows, term

_LONG_TAIL: Speed[int] = 60
"""Without `A`, a tail of at most this many samples is short enough to give each sample a row."""
_LONG_TAIL_PER_CONDITION: Speed[int] = 4
"""Without `A`, a tail also counts as short if it has at most this many samples per condition."""
_LONG_TAIL_WITH_A: Speed[int] = 20
"""With `A`, a tail is short if it has at most this many samples, or no more than a group's
directions have degrees of freedom. The limit is lower than without `A`, since each row is longer.
On a long tail, the first master gets this many further sample rows."""
_SEED_ROWS_PER_FREEDOM: Speed[float] = 1.5
"""With `A`, the first master gets this many sample rows for each degree of freedom of the
margins."""


class _Arrays(NamedTuple):
    """The fields of `Conditions`. They are apart since a `NamedTuple` cannot have other bases."""

    a: Float[Matrix, "M L"]
    b: Float[Matrix, "M K"]
    b0: Float[Array, " M"]
    A: Float[Matrix, "lifted L"]
    order: float
    uncertain: Bool[Array, " M"]


class SampleTerms(NamedTuple):
    """The products w_m direction_m·ξ as affine functions of the program's variable g.

    For each of n samples and p conditions, the product is w_m·constants + Σ factors·g[entries],
    with the sum over the last axis.
    """

    constants: Float[Array, "n p"]
    entries: Int[Array, "n p width"]
    factors: Float[Array, " n #p width"]


class Conditions(_Arrays, abc.ABC):
    """The M conditions of one chance constraint. It is a named tuple, and so a PyTree.

    Directions are flat vectors on the pattern of `b`, which is every place if `b` is dense and its
    stored places if it is sparse. See `numerics.sparse`.

    Attributes:
        A: A matrix with a row for each entry of the program's variable g. That variable holds the
            weighted directions w (b − A @ x), on b's pattern.
        order: The exponent q of the dual norm, in which directions are measured.
        uncertain: Which conditions depend on ξ. The others are plain rows of the program.
    """

    __slots__ = ()
    alone: ClassVar[Literal["quantile", "separate"]]
    """The kind of block that gives each of these conditions a chance constraint of its own."""

    def offsets(self, xp: Library, x: Array) -> Float[Array, " M"]:
        return self.b0 - sparse.times(xp, self.a, x)

    @abc.abstractmethod
    def directions(self, xp: Library, x: Array) -> Float[Array, " entries"]:
        """b_m − A_mᵀx for every condition, on b's pattern."""

    def norms(self, xp: Library, x: Array) -> Float[Array, " M"]:
        """‖direction_m‖_q. A margin over this is the sample's distance from the unsafe side."""
        return row_norms(xp, self.b, self.directions(xp, x), self.order)

    def margins(self, xp: Library, x: Array, samples: Array) -> Float[Array, "M N"]:
        return products(xp, self.b, self.directions(xp, x), samples) + self.offsets(xp, x)[:, None]

    @abc.abstractmethod
    def coefficients_at(self, sample: Float[Array, " K"]) -> Float[Matrix, "M L"]:
        """a + A ξ, the coefficients of x at one sample. A sparse `A` needs a sample in NumPy."""

    def centred(self, centre: Float[Array, " K"]) -> Self:
        """The same margins as functions of ξ − centre, a form that has less cancellation."""
        return self._replace(a=self.coefficients_at(centre), b0=self.b0 + self.b @ centre)

    def homogeneous(self) -> Self:
        """The conditions with b = 0 and b0 = 0.

        Their margins at a ray x are the rates at which the true margins change along that ray.
        """
        return self._replace(b=sparse.with_values(self.b, np.zeros(self.b.size)), b0=0 * self.b0)

    def magnitudes(self) -> Self:
        """Conditions in which every term of a margin is replaced by its absolute value.

        At |x| and |ξ|, their margins are |b0_m| + |a_m|·|x| + (|b_m| + |A_m|ᵀ|x|)·|ξ|.
        """
        A = sparse.with_values(self.A, -abs(sparse.stored(self.A)))
        return self._replace(a=-abs(self.a), b=abs(self.b), b0=abs(self.b0), A=A)

    @abc.abstractmethod
    def entry_counts(self) -> Int[np.ndarray, " entries"]:
        """For each entry of the directions, the number of entries of x that it depends on."""

    def live_entries(self) -> Bool[np.ndarray, " entries"]:
        """Which entries of the directions can differ from zero."""
        return (sparse.stored(self.b) != 0) | (self.entry_counts() > 0)

    def take(self, chosen: np.ndarray, b: Matrix, entries: np.ndarray) -> Self:
        """Only the `chosen` conditions.

        Args:
            b: The new `b`, with a row for each chosen condition.
            entries: For each entry of the new `b`'s pattern, its index in the present pattern.
        """
        by_condition = {name: getattr(self, name)[chosen] for name in ("a", "b0", "uncertain")}
        return self._replace(b=b, **by_condition)

    @abc.abstractmethod
    def far_entries(self, samples: Array, rank: int, premium: float) -> Bool[np.ndarray, "N K"]:
        """Which entries of the samples are far from the tail, such as padding or the code −9999.

        Args:
            rank: The place of the sample at which the tail ends, counted from the worst sample.
            premium: θ/ε. A sample within a few times this distance of the tail is near.
        """

    @abc.abstractmethod
    def direction_units(self, xp: Library, x_units: Array) -> Float[Array, " entries"]:
        """The size of the largest term in each entry of the directions, at a typical x."""

    # The methods below are about the program, whose variable g holds the weighted directions if
    # they depend on x.

    @property
    @abc.abstractmethod
    def pattern_of_g(self) -> Float[Matrix, "M k"]:
        """A matrix whose row m has an entry for each entry of g_m: `b`, or empty without `A`."""

    @property
    def lifted(self) -> int:
        """How many entries g has."""
        return self.A.shape[0]

    @property
    def needs_cone(self) -> bool:
        """Whether the norm of g takes a cone. The 1-norm and the ∞-norm take linear rows."""
        return self.lifted > 0 and 1 < self.order < np.inf

    @abc.abstractmethod
    def long_tail(self, groups: int) -> float:
        """How many samples a group's tail may have before it is slow to give each one a row."""

    @abc.abstractmethod
    def seed_rows(self, long: bool) -> float:
        """How many sample rows the first master needs so that x cannot turn the directions far.

        `long` says whether the tail has more samples than `long_tail`.
        """

    @abc.abstractmethod
    def constant_products(self, samples: Array) -> Float[Array, "M N"] | None:
        """direction_m·ξ_i for every condition and sample, or None if that depends on x."""

    @property
    def freedom(self) -> int:
        """An upper bound on the number of independent ways in which x can change the directions."""
        return min(self.a.shape[1], self.lifted)

    @abc.abstractmethod
    def shape(self, groups: int, betas: int) -> Shape:
        """The sizes of a block with `groups` risk rows, and `betas` columns β that bound norms."""

    @abc.abstractmethod
    def constant_norm(self, xp: Library, w: Array) -> Float[Array, ""] | None:
        """max_m w_m ‖direction_m‖_q, or None if that depends on x."""

    def lift(self, w: np.ndarray, x: X, t: np.ndarray) -> Lifted:
        """The values that the columns y and g have at x for the weights w, along with t."""
        pattern = self.pattern_of_g
        g = sparse.along_rows(pattern, w) * (sparse.stored(pattern) - self.A @ x)
        return Lifted(w * self.offsets(np, x), g, t)

    @abc.abstractmethod
    def fixed_products(self, xp: Library, samples: Array) -> Float[Array, " M #N"]:
        """The part of direction_m·ξ_i that is not in g: b_m·ξ_i without `A`, and zero with `A`."""

    @abc.abstractmethod
    def weighted_directions(self, w: Array, g: Array) -> Float[Array, " entries"]:
        """w_m direction_m on b's pattern, given the value of the program's variable g."""

    @abc.abstractmethod
    def sample_terms(self, xp: Library, window: sparse.Window) -> SampleTerms:
        """The products w_m direction_m·ξ for the conditions and samples that `window` pairs."""

    @abc.abstractmethod
    def moment_terms(self, xp: Library, moment: Array) -> tuple[Array, Array]:
        """The products w_m direction_m·moment_m, for a `moment` on b's pattern, in terms of g.

        It returns a constant for each condition and a factor for each entry of g. Product m is
        w_m·constants[m] + factors_m·g_m.
        """

    @abc.abstractmethod
    def direction_constraints(
        self, xp: Library, place: Place, w: Array, betas: np.ndarray, priced: Array
    ) -> list[Constraint]:
        """The definition of g, and the constraints w_m ‖direction_m‖_q ≤ z[betas[m]].

        z is the vector of all columns. Only the conditions that are `priced` get the bound.
        """


class FixedDirections(Conditions):
    """The directions are the constant b. So `A` has no rows, and the program no variable g."""

    __slots__ = ()
    alone = "quantile"

    def directions(self, xp: Library, x: Array) -> Float[Array, " entries"]:
        return xp.asarray(sparse.stored(self.b))

    def coefficients_at(self, sample: Float[Array, " K"]) -> Float[Matrix, "M L"]:
        return self.a

    def entry_counts(self) -> Int[np.ndarray, " entries"]:
        return np.zeros(self.b.size, int)

    def far_entries(self, samples: Array, rank: int, premium: float) -> Bool[np.ndarray, "N K"]:
        return is_far_on_safe_side(samples, self.b, rank, premium)

    def direction_units(self, xp: Library, x_units: Array) -> Float[Array, " entries"]:
        return xp.abs(sparse.stored(self.b))

    def shape(self, groups: int, betas: int) -> Shape:
        count = len(self.b0)
        return Shape(count, groups, betas, 0, 0, 0, count if betas else 0)

    def long_tail(self, groups: int) -> float:
        return max(_LONG_TAIL_PER_CONDITION * len(self.b0), _LONG_TAIL)

    def seed_rows(self, long: bool) -> float:
        return 0

    def constant_products(self, samples: Array) -> Float[Array, "M N"]:
        return project(self.b, samples)

    def constant_norm(self, xp: Library, w: Array) -> Float[Array, ""]:
        lengths = w * norms(xp, self.b, self.order)
        # Unlike `max`, indexing gives the whole derivative to one of several equal entries.
        return lengths[lengths.argmax()]

    @property
    def pattern_of_g(self) -> Float[Matrix, "M 0"]:
        return np.zeros((len(self.b0), 0))

    def fixed_products(self, xp: Library, samples: Array) -> Float[Array, "M N"]:
        return products(xp, self.b, sparse.stored(self.b), samples)

    def weighted_directions(self, w: Array, g: Array) -> Float[Array, " entries"]:
        return sparse.along_rows(self.b, w) * sparse.stored(self.b)

    def sample_terms(self, xp: Library, window: sparse.Window) -> SampleTerms:
        entries, factors = window
        constants = (xp.asarray(sparse.stored(self.b))[entries] * factors).sum(2)
        return SampleTerms(constants, entries[..., :0], factors[..., :0])

    def moment_terms(self, xp: Library, moment: Array) -> tuple[Array, Array]:
        return sparse.row_sums(xp, self.b, sparse.stored(self.b) * moment), moment[:0]

    def direction_constraints(
        self, xp: Library, place: Place, w: Array, betas: np.ndarray, priced: Array
    ) -> list[Constraint]:
        sides = xp.where(priced, -w * norms(xp, self.b, self.order), np.inf)
        return [Rows(place.norm_rows, {"beta": term(betas, -1.0)}, sides)]


class AffineDirections(Conditions):
    """The directions are b − A @ x, and the program has each of their entries as a variable g."""

    __slots__ = ()
    alone = "separate"

    def directions(self, xp: Library, x: Array) -> Float[Array, " entries"]:
        return sparse.stored(self.b) - sparse.times(xp, self.A, x)

    def coefficients_at(self, sample: Float[Array, " K"]) -> Float[Matrix, "M L"]:
        return sparse.added(self.a, sparse.contracted(self.b, self.A, sample))

    def entry_counts(self) -> Int[np.ndarray, " entries"]:
        return sparse.row_counts(self.A)

    def take(self, chosen: np.ndarray, b: Matrix, entries: np.ndarray) -> Self:
        A = csr_array(self.A[entries]) if issparse(b) else self.A[entries]
        return super().take(chosen, b, entries)._replace(A=A)

    def far_entries(self, samples: Array, rank: int, premium: float) -> Bool[np.ndarray, "N K"]:
        return is_huge(np, samples, rank)

    def direction_units(self, xp: Library, x_units: Array) -> Float[Array, " entries"]:
        terms = xp.abs(sparse.stored(self.A)) * sparse.along_columns(self.A, x_units)
        return xp.maximum(xp.abs(sparse.stored(self.b)), sparse.row_maxima(xp, self.A, terms))

    def shape(self, groups: int, betas: int) -> Shape:
        count, g = len(self.b0), self.lifted
        sizes, sign_rows = g if self.order == 1 else 0, 0 if self.needs_cone else 2 * g
        return Shape(count, groups, betas, g, sizes, sign_rows, count if self.order < np.inf else 0)

    def long_tail(self, groups: int) -> float:
        return max(min(self.lifted / groups, self.a.shape[1]), _LONG_TAIL_WITH_A)

    def seed_rows(self, long: bool) -> float:
        freedom = min(self.a.shape[1], len(self.b0) + self.lifted)
        return _SEED_ROWS_PER_FREEDOM * freedom + _LONG_TAIL_WITH_A * long

    def constant_products(self, samples: Array) -> None:
        return None

    def constant_norm(self, xp: Library, w: Array) -> None:
        return None

    @property
    def pattern_of_g(self) -> Float[Matrix, "M K"]:
        return self.b

    def fixed_products(self, xp: Library, samples: Array) -> Float[Array, "M 1"]:
        return np.zeros((len(self.b0), 1))

    def weighted_directions(self, w: Array, g: Array) -> Float[Array, " entries"]:
        return g

    def sample_terms(self, xp: Library, window: sparse.Window) -> SampleTerms:
        return SampleTerms(np.zeros(window.entries.shape[:2]), *window)

    def moment_terms(self, xp: Library, moment: Array) -> tuple[Array, Array]:
        return np.zeros(len(self.b0)), moment

    def direction_constraints(
        self, xp: Library, place: Place, w: Array, betas: np.ndarray, priced: Array
    ) -> list[Constraint]:
        b, g = self.b, place.g.indices
        weights = sparse.along_rows(b, w)
        defined = Definition(place.g, place.g_rows, weights, sparse.stored(b), self.A)
        if self.needs_cone:
            return [defined, Norms(place.norm_rows, place.g, b, betas, self.order, priced)]
        # The rows ±g ≤ bound say |g| ≤ bound. For the ∞-norm the bound is β itself. For the 1-norm
        # it is the columns `sizes`, whose sum for each condition is at most β.
        bounds = place.sizes.indices if self.order == 1 else sparse.along_rows(b, betas)
        signed = term(np.tile(g, 2), np.repeat([1.0, -1.0], len(g)))
        terms = {"g": signed, "bound": term(np.tile(bounds, 2), -1.0)}
        sides = xp.where(priced, 0.0, np.inf)
        signs = Rows(place.sign_rows, terms, xp.tile(sparse.along_rows(b, sides), 2))
        if self.order == np.inf:
            return [defined, signs]
        total = {"sizes": term(bounds, 1.0, sparse.owners(b)), "beta": term(betas, -1.0)}
        return [defined, signs, Rows(place.norm_rows, total, sides)]


def conditions_of(chance: ChanceConstraint) -> Conditions:
    """The `Conditions` of a constraint. Its `a` must not be None, as it never is in a `Problem`."""
    # With one uncertain quantity every norm is the absolute value, which needs no cone.
    order = dual_order(chance.norm) if chance.b.shape[1] > 1 else np.inf
    assert chance.a is not None
    a, uncertain = chance.a, uncertain_conditions(chance)
    b, A = sparse.by_direction(chance.b, chance.A)
    if chance.A is None:
        return FixedDirections(a, b, chance.b0, np.zeros((0, a.shape[1])), order, uncertain)
    return AffineDirections(a, b, chance.b0, A, order, uncertain)
