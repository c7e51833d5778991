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
"""With fixed directions, a tail of no more samples is short enough to give each a row."""
_LONG_TAIL_PER_CONDITION: Speed[int] = 4
"""So is a tail with no more than so many samples for each condition."""
_LONG_TAIL_WITH_A: Speed[int] = 20
"""With `A` rows are longer, so a tail is short only up to this, or to the degrees of freedom."""
_SEED_ROWS_PER_FREEDOM: Speed[float] = 1.5
"""With `A`, a first master gets so many rows for each degree of freedom of the margins."""
_SEED_ROWS_ON_LONG_TAILS: Speed[int] = 16
"""On a long tail it gets so many more."""


class _Arrays(NamedTuple):
    a: Float[Matrix, "M L"]
    b: Float[Matrix, "M K"]
    b0: Float[Array, " M"]
    A: Float[Matrix, "lifted L"]
    order: float
    uncertain: Bool[Array, " M"]


class SampleTerms(NamedTuple):
    """w_m direction_m·ξ as w_m·constants + Σ factors·g[entries], for n samples and p conditions."""

    constants: Float[Array, "n p"]
    entries: Int[Array, "n p width"]
    factors: Float[Array, "n #p width"]


class Conditions(_Arrays, abc.ABC):
    """M conditions. It is a named tuple, and so a PyTree.

    Directions are flat vectors on the pattern of `b`, which is every place if `b` is dense and its
    stored places if it is sparse. See `numerics.sparse`.

    Attributes:
        A: A row for each entry of the variable g, which is w (b − A @ x) on b's pattern.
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
        """The same margins as functions of ξ − centre, in which they suffer less cancellation."""
        return self._replace(a=self.coefficients_at(centre), b0=self.b0 + self.b @ centre)

    def homogeneous(self) -> Self:
        """Without the constants, which leaves the rates at which margins change along a ray."""
        return self._replace(b=sparse.with_values(self.b, np.zeros(self.b.size)), b0=0 * self.b0)

    def magnitudes(self) -> Self:
        """The conditions whose margins at |x| and |ξ| add up the sizes of these ones' terms."""
        return self._replace(a=-abs(self.a), b=abs(self.b), b0=abs(self.b0), A=-abs(self.A))

    @abc.abstractmethod
    def entry_counts(self) -> Int[np.ndarray, " entries"]:
        """For each entry of the directions, on how many entries of x it depends."""

    def live_entries(self) -> Bool[np.ndarray, " entries"]:
        """Which entries of the directions can differ from zero."""
        return (sparse.stored(self.b) != 0) | (self.entry_counts() > 0)

    def take(self, chosen: np.ndarray, b: Matrix, entries: np.ndarray) -> Self:
        """The `chosen` conditions on the pattern `b`, which keeps these `entries` of ours."""
        by_condition = {name: getattr(self, name)[chosen] for name in ("a", "b0", "uncertain")}
        return self._replace(b=b, **by_condition)

    @abc.abstractmethod
    def far_entries(self, samples: Array, rank: int, premium: float) -> Bool[np.ndarray, "N K"]:
        """Which entries of the samples are far from the tail, such as padding or the code −9999.

        Args:
            rank: That of the sample at which the tail ends.
            premium: θ/ε. A sample within a few times this distance of the tail is near.
        """

    @abc.abstractmethod
    def direction_units(self, xp: Library, x_units: Array) -> Float[Array, " entries"]:
        """The size of the largest term in each entry of the directions, at a typical x."""

    # The rest is about the program, in which g stands for the directions that depend on x.

    @property
    @abc.abstractmethod
    def pattern_of_g(self) -> Float[Matrix, "M k"]:
        """The part of b that g stands for. Its row m has an entry for each entry of g_m."""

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
        """How many rows a first master needs to keep x from turning the directions too far."""

    @abc.abstractmethod
    def constant_products(self, samples: Array) -> Float[Array, "M N"] | None:
        """direction_m·ξ_i for every condition and sample, or None if that depends on x."""

    @property
    def freedom(self) -> int:
        """In how many independent ways x can turn the directions."""
        return min(self.a.shape[1], self.lifted)

    @abc.abstractmethod
    def shape(self, groups: int, betas: int) -> Shape:
        """The sizes of a block that has so many risk rows, and so many columns for their norms."""

    @abc.abstractmethod
    def constant_norm(self, xp: Library, w: Array) -> Float[Array, ""] | None:
        """max_m w_m ‖direction_m‖_q, or None if that depends on x."""

    def lift(self, w: np.ndarray, x: X, t: np.ndarray) -> Lifted:
        """The values of y and g at x."""
        pattern = self.pattern_of_g
        g = sparse.along_rows(pattern, w) * (sparse.stored(pattern) - self.A @ x)
        return Lifted(w * self.offsets(np, x), g, t)

    @abc.abstractmethod
    def fixed_products(self, xp: Library, samples: Array) -> Float[Array, "M #N"]:
        """The part of direction_m·ξ_i that g does not stand for."""

    @abc.abstractmethod
    def weighted_directions(self, w: Array, g: Array) -> Float[Array, " entries"]:
        """w_m direction_m on b's pattern, at a point of the program."""

    @abc.abstractmethod
    def sample_terms(self, xp: Library, window: sparse.Window) -> SampleTerms:
        """The samples' part of some margins, given the `sparse.window` of those on b's pattern."""

    @abc.abstractmethod
    def moment_terms(self, xp: Library, moment: Array) -> tuple[Array, Array]:
        """`sample_terms` for one vector on b's pattern: M constants, and a factor for each g."""

    @abc.abstractmethod
    def direction_constraints(
        self, xp: Library, place: Place, w: Array, betas: np.ndarray, priced: Array
    ) -> list[Constraint]:
        """What defines g, and what makes w_m ‖direction_m‖_q ≤ z[betas[m]] wherever `priced`."""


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
        return _SEED_ROWS_PER_FREEDOM * freedom + _SEED_ROWS_ON_LONG_TAILS * long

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
        # Both g and −g stay under a bound: under β for the ∞-norm, and otherwise under `sizes`.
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
    """The conditions of a constraint that has its `a`, as every constraint in a problem does."""
    # With one uncertain quantity every norm is the absolute value, which needs no cone.
    order = dual_order(chance.norm) if chance.b.shape[1] > 1 else np.inf
    assert chance.a is not None
    a, uncertain = chance.a, uncertain_conditions(chance)
    b, A = sparse.by_direction(chance.b, chance.A)
    if chance.A is None:
        return FixedDirections(a, b, chance.b0, np.zeros((0, a.shape[1])), order, uncertain)
    return AffineDirections(a, b, chance.b0, A, order, uncertain)
