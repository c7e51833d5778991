"""What the method needs of a cone program.

    minimise  cost·u + ½ uᵀ curvature u   subject to   A u + b = 0,   G v + offsets + s = 0,

where the slacks s lie in their cones. The unknowns v are a vector u and some excesses. An excess
has no cost and is in no equality, so that the normal equations can eliminate it.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
from jaxtyping import Float

from jaxcc.numerics import Array, Library
from jaxcc.numerics.arithmetic import library_of

from .accuracy import Accuracy
from .cones import Orthant, Scaling, SecondOrder

RowValues: TypeAlias = list[Array]
"""A value for each inequality: first the arrays of linear rows, and then those of cones."""


class Affine(NamedTuple):
    """The function u ↦ matrix @ u + offset."""

    matrix: Float[Array, "*rows n"]
    offset: Float[Array, " *rows"]


class Unknowns(NamedTuple):
    """The vector v: the short part u, and for each block the excesses of its items."""

    u: Float[Array, " n"]
    excesses: list[Float[Array, "*items"]]


class Point(NamedTuple):
    """The unknowns, the multipliers y of the equalities, and the slacks s and multipliers z."""

    v: Unknowns
    y: Float[Array, " E"]
    s: RowValues
    z: RowValues


class Residuals(NamedTuple):
    """The residuals of the optimality conditions, with the equalities written A u + b = 0.

    Attributes:
        primal: G v + offsets + s.
        equalities: A u + b.
        dual: The Lagrangian's gradient, cost + curvature u + Aᵀy + Gᵀz.
        forces: Gᵀz alone.
    """

    primal: RowValues
    equalities: Float[Array, " E"]
    dual: Unknowns
    forces: Unknowns


NormalSolve: TypeAlias = Callable[[Unknowns, Array], tuple[Unknowns, Array]]
"""From (side, targets) to (v, y) with (curvature + GᵀW⁻²G) v + Aᵀy = side and A u = targets."""


class ConeForm(abc.ABC):
    """A cone program, in units in which its numbers are about 1.

    Attributes:
        orthants: How many arrays of `RowValues` belong to linear rows.
        centre: s∘z/μ on the central path, for each array of `RowValues`.
        degree: s·z/μ on the central path.
        barrier: The μ of the central point to stop at. With 0 or None, the optimum is wanted.
    """

    xp: Library
    accuracy: Accuracy
    cost: Float[Array, " n"]
    equalities: Affine
    offsets: RowValues
    orthants: int
    centre: list[Any]
    degree: float
    barrier: Float[Array, ""] | None = None

    @property
    def has_cones(self) -> bool:
        return len(self.offsets) > self.orthants

    def cones_at(self, s: RowValues, z: RowValues) -> list[Scaling]:
        """A cone object for each array of the slacks s and the multipliers z."""
        give, pairs = self.accuracy.give, list(zip(s, z, strict=True))
        orthants: list[Scaling] = [Orthant(*pair, give) for pair in pairs[: self.orthants]]
        return orthants + [SecondOrder(*pair, give) for pair in pairs[self.orthants :]]

    def residuals(self, point: Point) -> Residuals:
        (v, y, s, z), (A, b) = point, self.equalities
        primal = [a + b + c for a, b, c in zip(self.times(v), self.offsets, s, strict=True)]
        forces = self.transposed_times(z)
        dual = forces._replace(u=forces.u + y @ A + self.cost + self.bent(v.u))
        return Residuals(primal, A @ v.u + b, dual, forces)

    @abc.abstractmethod
    def times(self, v: Unknowns) -> RowValues:
        """G v."""

    @abc.abstractmethod
    def transposed_times(self, z: RowValues) -> Unknowns:
        """Gᵀz."""

    @abc.abstractmethod
    def bent(self, u: Float[Array, " n"]) -> Float[Array, " n"]:
        """curvature @ u."""

    @abc.abstractmethod
    def factorised(self, cones: list[Scaling]) -> NormalSolve:
        """A solver for the normal equations, with the scaling W of these cones."""

    @abc.abstractmethod
    def error(self, point: Point, residuals: Residuals) -> Float[Array, ""]:
        """The largest relative error in the optimality conditions."""

    @abc.abstractmethod
    def repeat(self, unfinished: Callable, advance: Callable, state: Any) -> Any:
        """Applies `advance` to the state for as long as it is `unfinished`."""


def inner(first: Any, second: Any) -> Any:
    """The inner product of two PyTrees of arrays."""
    return sum(jax.tree.leaves(jax.tree.map(lambda a, b: (a * b).sum(), first, second)))


def largest(tree: Any) -> Float[Array, ""]:
    """The largest absolute value in a PyTree of arrays."""
    sizes = [abs(leaf).max(initial=0) for leaf in jax.tree.leaves(tree)]
    return library_of(*sizes).stack(sizes).max()
