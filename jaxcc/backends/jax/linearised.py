"""The optimality conditions at the method's last point, linearised on its active set.

Each inequality f(v) ≤ 0 has a multiplier z with f·z = −μ, where μ is what the method left. For a
cone, f is −det(s)/2. With μ as small as at an optimum, this is the active set's own system.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcc.backends.crossing.callback import vary_with
from jaxcc.interior.accuracy import Accuracy
from jaxcc.interior.cones import (
    Orthant,
    Scaling,
    SecondOrder,
    determinant,
    inside,
    reflected,
    tail_length,
)
from jaxcc.interior.form import Point, RowValues, Unknowns
from jaxcc.numerics import Array

from .form import Form, along, offsets, times
from .normal import Reduced
from .structured import Structured

_EIGENVALUE_ULPS = 4
"""The rounding error of an eigenvalue is taken to be this many ulps of the largest one."""
_CLEAR_OF_NOISE = 8
"""An eigenvalue this many times its rounding error gives about two digits after refinement."""
_REMOTE = 10
"""A sample counts as far if the `remoteness` of one of its rows is above this."""
_LIMIT_SOLVES = 3
_FREE = 1e-4
"""An entry of u is undetermined if its squares in the flat eigenvectors add up to more than this.
"""


class PrimalDual(NamedTuple):
    """The unknowns and their multipliers. A cone has one multiplier here."""

    v: Unknowns
    y: Float[Array, " E"]
    z: RowValues


class Limit(NamedTuple):
    """The Newton step from the method's last point to the optimum on that point's active set.

    Attributes:
        step: The change of u.
        remainder: The last refinement of that change, which estimates its error.
        kept: The least ratio of new to old value, over the multipliers of the active linear rows
            and the slacks of the others. Below zero the active set is wrong, and near zero it is in
            doubt.
    """

    step: Float[Array, " n"]
    remainder: Float[Array, " n"]
    kept: Float[Array, ""]


class Linearised:
    """The factorised KKT system at a point, for polishing and for derivatives.

    An active row should hold exactly. Here it is a quadratic penalty of the finite weight
    `stiffness`, and iterative refinement removes the error that this makes.

    Attributes:
        solution: The point at which the system is linearised.
        mus: For each inequality, its slack times its multiplier, which is near zero at an optimum.
        free: The entries of the unknowns u that can move at no cost.
        doubtful: The free entries, and those whose curvature is hardly above rounding.
        has_far_sample: Whether a block with `A` has a sample many times the usual size.
        rests_on_far_sample: Whether a far sample's row is active. That row then depends on digits
            of x that the other rows cannot resolve.
    """

    def __init__(self, form: Form, point: Point):
        self._form, self._point, self._accuracy = form, point, Accuracy(form.cost.dtype)
        eps, stiffness = jnp.finfo(form.cost.dtype).eps, self._accuracy.stiffness
        at_optimum = True if form.barrier is None else form.barrier == 0
        cones: list[Scaling] = []
        multipliers, self.mus, self._weights, self._shifts = [], [], [], []
        self._firm: list[Array] = []
        self._far = [s > 1 / eps for s in point.s[: form.orthants]]
        for s, z in zip(point.s[: form.orthants], point.z, strict=False):
            # A far limit has a huge s and a tiny z. Clipping both avoids overflow and underflow.
            s, z = jnp.minimum(s, 1 / eps), jnp.maximum(z, eps**2)
            # At an optimum, μ is taken to zero: an active row loses its slack, and any other row
            # its multiplier.
            self._firm.append(active := s < z)
            s = jnp.where(at_optimum & active, eps * z / stiffness, s)
            z = jnp.where(at_optimum & ~active, jnp.minimum(z, eps * s), z)
            cones.append(cone := Orthant(s, z, 1 / stiffness))
            multipliers.append(z)
            self.mus.append(s * z)
            self._weights.append(cone.weights)
        slacks = _slacks(form, point.v)[form.orthants :]
        for slack, s, z in zip(slacks, *(own[form.orthants :] for own in point[2:]), strict=True):
            # On the central path z = multiplier · (s[0], −s[1:]). `facing` is a slack near s for
            # which that holds exactly, so that one number can stand for the cone's multipliers.
            multiplier = jnp.minimum(z[:, :1] / s[:, :1], stiffness)
            facing = inside(reflected(z) / multiplier, z[:, :1] / stiffness)
            cones.append(SecondOrder(facing, multiplier * reflected(facing), 0.0))
            multipliers.append(multiplier)
            # A cone that is active away from its apex is `firm`, like an active row: refinement
            # makes it hold exactly.
            firm = (s[:, :1] - tail_length(s) < z[:, :1]) & (multiplier < stiffness**0.5)
            self._firm.append(firm)
            mu = multiplier * determinant(facing) / 2
            self.mus.append(jnp.where(at_optimum & firm, eps, 1) * mu)
            self._weights.append(2 * multiplier / determinant(facing))
            self._shifts.append(facing - slack)
        self.solution = PrimalDual(point.v, point.y, multipliers)
        self._reduced, A = Reduced(form, cones), form.equalities.matrix
        values, self._vectors = jnp.linalg.eigh(self._reduced.matrix + stiffness * A.T @ A)
        flat = self._accuracy.flat * at_optimum
        noise = _EIGENVALUE_ULPS * eps * values[-1]
        # The inverse leaves out the flat eigenvectors, so u does not move along them.
        held: Bool[Array, " n"] = values < jnp.maximum(flat, noise)
        self._inverses = jnp.where(held, 0, 1 / values)
        squares, noisy = self._vectors**2, held | (values < _CLEAR_OF_NOISE * noise)
        self.free, self.doubtful = (squares @ own > _FREE for own in (held, noisy))
        rows = zip(form.pieces, point.s[1:], point.z[1:], strict=False)
        remote = [(s < z * own.remoteness**2) & (own.remoteness > _REMOTE) for own, s, z in rows]
        far = [(own.remoteness > _REMOTE).any() for own in form.pieces]
        self.has_far_sample = jnp.array(far, bool).any()
        self.rests_on_far_sample = jnp.array([each.any() for each in remote], bool).any()

    def flat_part(self, gradient: Float[Array, " n"]) -> Float[Array, " n"]:
        """The components of a gradient along the directions that the active set leaves free."""
        return jnp.where(self._inverses == 0, along(self._vectors.T, gradient), 0)

    def inequalities(self, form: Form, v: Unknowns) -> RowValues:
        """Each inequality's f at v. A cone's slack is shifted to the one that was linearised."""
        slacks = _slacks(form, v)
        cones = [s + shift for s, shift in zip(slacks[form.orthants :], self._shifts, strict=True)]
        return self._values(slacks[: form.orthants], cones)

    def _values(self, slacks: RowValues, cones: RowValues) -> RowValues:
        """Each inequality's f: −s for a linear row, and −(s[0]² − ‖s[1:]‖²)/2 for a cone."""
        halves = [(s * reflected(s)).sum(1, keepdims=True) / 2 for s in cones]
        # A row with a huge slack becomes a constant. Its multiplier was clipped upwards, and would
        # otherwise give it an effect on the solution.
        plain = [jnp.where(far, 1, own) for far, own in zip(self._far, slacks, strict=True)]
        return [-each for each in plain + halves]

    def limit(self, fading: Float[Array, " n"] | float = 0.0) -> Limit:
        """The Newton step to μ = 0, with `fading` taken out of the objective's gradient."""
        form, point, count = self._form, self._point, self._form.orthants
        multipliers = self.solution.z[:count] + point.z[count:]
        residuals = Structured(form).residuals(point._replace(z=multipliers))
        slacks = _slacks(form, point.v)
        values = self._values(slacks[:count], slacks[count:])
        dual = residuals.dual._replace(u=residuals.dual.u - fading)
        side = jax.tree.map(jnp.negative, PrimalDual(dual, residuals.equalities, values))
        weights = [self._accuracy.stiffness, *self._weights]

        def refined(_step: Array, state: tuple[PrimalDual, ...]) -> tuple[PrimalDual, ...]:
            """One round of the method of multipliers.

            A solve leaves each active row violated by its multiplier's change over its weight. The
            next solve has that violation as its right-hand side.
            """
            total, _last, side = state
            last = self.solve(side)
            parts = zip([True, *self._firm], [last.y, *last.z], weights, strict=True)
            y, *z = (jnp.where(firm, -change / weight, 0) for firm, change, weight in parts)
            following = PrimalDual(jax.tree.map(jnp.zeros_like, last.v), y, z)
            return jax.tree.map(jnp.add, total, last), last, following

        none = jax.tree.map(jnp.zeros_like, side)
        first = vary_with(side, (none, none, side))
        change, last, _ = jax.lax.fori_loop(0, _LIMIT_SOLVES, refined, first)
        rows = zip(slacks[:count], point.s, point.z, change.z, times(form, change.v), strict=False)
        shares = [jnp.where(s < z, 1 + dz / z, (room - fall) / s) for room, s, z, dz, fall in rows]
        return Limit(change.v.u, last.v.u, jnp.stack([own.min() for own in shares]).min())

    def solve(self, side: PrimalDual) -> PrimalDual:
        """Solves H v + Jᵀλ = side.v and J v − λ/weights = (side.y, side.z), for λ = (y, z).

        H is the Lagrangian's Hessian, and J the Jacobian of the equalities and of each f.
        """
        A = self._form.equalities.matrix

        def constraints(v: Unknowns) -> list[Array]:
            return [along(A, v.u), *self.inequalities(self._form, v)]

        _, forward = jax.linearize(constraints, self.solution.v)
        weights, targets = [self._accuracy.stiffness, *self._weights], [side.y, *side.z]
        pulls = jax.tree.map(jnp.multiply, weights, targets)
        total = jax.tree.map(jnp.add, side.v, *jax.linear_transpose(forward, side.v)(pulls))
        u = along(self._vectors, self._inverses * along(self._vectors.T, self._reduced.side(total)))
        v = self._reduced.expanded(u, total)
        y, *z = jax.tree.map(lambda w, row, pull: w * row - pull, weights, forward(v), pulls)
        return PrimalDual(v, y, z)


def _slacks(form: Form, v: Unknowns) -> RowValues:
    return [-row - offset for row, offset in zip(times(form, v), offsets(form), strict=True)]
