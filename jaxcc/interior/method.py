"""Mehrotra's predictor and corrector, on the homogeneous self-dual embedding.

The embedding's τ is scaled back to 1 after every step. So the iterate tends to an optimum if there
is one, and otherwise grows into a ray or a Farkas certificate.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
from jaxtyping import Bool, Float, Int

from jaxcc.numerics import Array, Scalar

from .cones import head, inside, tail_length
from .form import ConeForm, Point, Residuals, RowValues, Unknowns, inner, largest

FIRST_SLACK, _FIRST_MU = 4, 30
"""The least slack at the start, and the first μ, both in units.

A start that is well inside the cones, with large multipliers, takes the fewest steps.
"""
_MOST_STEPS = 80
_CENTRING_STEPS = 2
"""A program with second-order cones ends with this many steps towards the central path.

Off that path, the error of a point on a cone is about the square root of the duality gap.
"""
_TO_THE_BOUNDARY = 0.99
"""A step goes at most this share of the way to the boundary of the cones."""
_LEAST_PROGRESS = 0.5
"""Once a point is acceptable, a step has to cut the error to this share, or it is the last."""


class State(NamedTuple):
    """One iterate of the method.

    Attributes:
        kappa: The embedding's κ, the slack that is complementary to τ. It is not a sample's slope.
        since_end: 0 while the error is still falling, 1 once it has stopped, and one more after
            each centring step.
    """

    point: Point
    kappa: Float[Array, ""]
    residuals: Residuals
    error: Float[Array, ""]
    steps: Int[Array, ""]
    since_end: Int[Array, ""]


def solve(form: ConeForm, first: Point) -> State:
    """Iterates until the point is optimal, stalls, diverges or runs out of steps.

    What the last point proves is for the caller to check.
    """
    xp, accuracy, centring_steps = form.xp, form.accuracy, _CENTRING_STEPS * form.has_cones

    def unfinished(state: State) -> Bool[Array, ""]:
        (v, y, _, z), far = state.point, accuracy.far
        prices = largest((y, z[0], z[form.orthants :])) / (1 + largest(form.cost))
        # Huge multipliers suggest a Farkas certificate, and a huge u suggests a ray.
        near = (prices < far) & (largest(v.u) < far**1.25)
        return near & (state.steps < _MOST_STEPS) & (state.since_end <= centring_steps)

    def advance(old: State) -> State:
        (point, kappa), centring = _step(form, old), old.since_end > 0
        residuals = form.residuals(point)
        error = form.error(point, residuals)
        new = State(point, kappa, residuals, error, old.steps + 1, old.since_end)
        acceptable = old.error <= accuracy.accepted
        # Once the error is acceptable, an ordinary step is kept only if it lowers the error, and a
        # centring step only if the error stays acceptable.
        worst = xp.where(centring, accuracy.accepted, old.error)
        better = new.error < xp.where(acceptable, worst, xp.inf)
        slow = acceptable & (new.error > _LEAST_PROGRESS * old.error)
        ended = centring | slow | ~better | (new.error <= accuracy.aim)
        kept = jax.tree.map(functools.partial(xp.where, better), new, old)
        return kept._replace(since_end=old.since_end + ended)

    # The first κ is the first μ, which makes τκ as central as the other products.
    kappa = inner(first.s, first.z) / form.degree
    # The first point is far from optimal by design, so its error is not worth computing.
    unknown, none = xp.full_like(kappa, xp.inf), xp.array(0)
    opening = State(first, kappa, form.residuals(first), unknown, none, none)
    return form.repeat(unfinished, advance, opening)


def start(form: ConeForm, v: Unknowns, sizes: list[Any]) -> Point:
    """A first point at v, with slacks well inside their cones, and z such that s∘z is central.

    `sizes` has the typical size of each array of inequalities.
    """
    xp, s, z = form.xp, [], []
    rows = zip(form.times(v), form.offsets, sizes, form.centre, strict=True)
    for index, (product, offset, size, weight) in enumerate(rows):
        slack = -product - offset
        if index < form.orthants:
            s.append(xp.maximum(slack, FIRST_SLACK * size))
            z.append(_FIRST_MU * weight / s[-1])
        else:
            length = xp.maximum(slack[:, :1] + tail_length(slack), FIRST_SLACK)
            s.append(head(slack) * length)
            z.append(_FIRST_MU * weight / length)
    return Point(v, xp.zeros_like(form.equalities.offset), s, z)


class _Direction(NamedTuple):
    """A search direction: the changes of the point, of τ and of κ."""

    point: Point
    tau: Float[Array, ""]
    kappa: Float[Array, ""]


class _Move(NamedTuple):
    """A solution (v, y) of the normal equations, with its effect on the inequalities.

    Attributes:
        falls: How far each slack falls: G v, plus the part of the primal residual that is removed.
        forces: The multipliers that go with those falls: W⁻² falls, plus the corrector's term.
    """

    v: Unknowns
    y: Float[Array, " E"]
    falls: RowValues
    forces: RowValues


def _step(form: ConeForm, state: State) -> tuple[Point, Array]:
    """One predictor and corrector step. It gives the new point and κ, rescaled so that τ = 1."""
    newton, kappa = _Newton(form, state), state.kappa
    cones, xp = newton.cones, form.xp

    def longest(direction: _Direction) -> Float[Array, ""]:
        _, _, ds, dz = direction.point
        limits = [cone.overshoot(*pair) for cone, *pair in zip(cones, ds, dz, strict=True)]
        overshoot = xp.stack([*limits, -direction.tau, -direction.kappa / kappa]).max()
        return _TO_THE_BOUNDARY / xp.maximum(overshoot, _TO_THE_BOUNDARY)

    predictor = newton.direction(1.0)
    centring, mu = (1 - longest(predictor)) ** 3, newton.gap / (form.degree + 1)
    # The corrector aims at s∘z = target. Once the method has `arrived`, at the optimum or at the
    # barrier's μ, it takes plain Newton steps to a central point, with no second-order term.
    target, arrived = centring * mu, xp.array(False)
    if form.has_cones:
        arrived = state.since_end > 0
        target = xp.where(arrived, mu, target)
    if form.barrier is not None:
        arrived |= target < form.barrier
        target = xp.where(arrived & (form.barrier > 0), form.barrier, target)
    bend = xp.where(arrived, 0, 1)
    _, _, ds, dz = predictor.point
    rows = zip(cones, form.centre, ds, dz, strict=True)
    wanted = [target * weight - bend * cone.product(*pair) for cone, weight, *pair in rows]
    wanted_kappa = target - bend * predictor.tau * predictor.kappa
    corrector = newton.direction(1 - bend * centring, wanted, wanted_kappa, arrived)
    length = longest(corrector)
    tau = 1 + length * corrector.tau
    olds, changes = (state.point, kappa), (corrector.point, corrector.kappa)
    (v, y, s, z), kappa = jax.tree.map(lambda a, b: (a + length * b) / tau, olds, changes)
    # Rounding may have put a point on the boundary of a second-order cone, or just outside it.
    s, z = (own[: form.orthants] + list(map(inside, own[form.orthants :])) for own in (s, z))
    return Point(v, y, s, z), kappa


class _Newton:
    """The Newton system of the embedding at one point, factorised once for both directions.

    Every direction combines two solutions that are found here, and the corrector adds a third. They
    are found for the point as it will be after τ is scaled back to 1. In those terms a step is
    small, and so loses few digits to cancellation.
    """

    def __init__(self, form: ConeForm, state: State):
        self._form, self._state, (_, y, s, z), residuals = form, state, state.point, state.residuals
        self.cones, self._give = form.cones_at(s, z), form.accuracy.give
        self._solve = form.factorised(self.cones)
        self._primal = [r + self._give * own for r, own in zip(residuals.primal, z, strict=True)]
        self.gap = inner(s, z) + state.kappa
        self._slack = self.gap + self._give * inner(z, z)
        weighed = [cone.weigh(own) for cone, own in zip(self.cones, self._primal, strict=True)]
        pulled = form.transposed_times(weighed)
        side = jax.tree.map(lambda a, b: -a - b, residuals.dual, pulled)
        # The first solution removes the residuals, and the second takes s∘z to zero.
        self._feasible = self._solve(side, -residuals.equalities)
        self._complementary = self._solve(residuals.forces, 0 * y)
        # The equation for τ's change needs each solution's inner product with the residuals. With
        # ds and dz eliminated, that is the product of `_pairing` with (v, y), plus a constant.
        self._pairing = jax.tree.map(operator.sub, residuals.dual, pulled), -residuals.equalities
        self._by_feasible = inner(self._pairing, self._feasible) - inner(self._primal, weighed)
        self._by_complementary = inner(self._pairing, self._complementary) + inner(self._primal, z)

    def direction(
        self,
        share: Scalar,
        wanted: RowValues | None = None,
        wanted_kappa: Scalar = 0.0,
        plain: Any = False,
    ) -> _Direction:
        """The Newton direction that removes the fraction `share` of the residuals.

        Args:
            wanted: The target for s∘z. None means zero.
            wanted_kappa: The target for τκ.
            plain: Whether to hold τ at 1, which gives an ordinary primal-dual step.
        """
        (v, y, *_), kappa, xp = self._state.point, self._state.kappa, self._form.xp
        # The change of τ solves one scalar equation: resistance · tau = rise.
        rise = (share - 1) * self._slack + wanted_kappa
        rise += share * self._by_feasible + self._by_complementary
        pulls: list = [0.0] * len(self.cones)
        extra = jax.tree.map(lambda _: 0.0, (v, y))
        if wanted is not None:
            pairs = list(zip(self.cones, wanted, strict=True))
            pulls = [cone.weigh(cone.quotient(own)) for cone, own in pairs]
            side = jax.tree.map(operator.neg, self._form.transposed_times(pulls))
            extra = self._solve(side, 0 * y)
            rise += inner(self._pairing, extra) - inner(self._primal, pulls)
            rise += sum(cone.trace(own) for cone, own in pairs)
        resistance = self._slack - self._by_feasible - 2 * self._by_complementary
        tau = xp.where(plain, 0, rise / xp.maximum(resistance, kappa))
        solutions = self._feasible, self._complementary, extra
        dv, dy = jax.tree.map(lambda a, b, c: (share + tau) * a + (1 + 2 * tau) * b + c, *solutions)
        products = zip(self._form.times(dv), self._primal, strict=True)
        falls = [product + (share + tau) * residual for product, residual in products]
        rows = zip(self.cones, falls, pulls, strict=True)
        move = _Move(dv, dy, falls, [cone.weigh(fall) + pull for cone, fall, pull in rows])
        if wanted is not None and self._form.has_cones:
            move = self._refined(move, share + tau, 1 + 2 * tau)
        dv, dy = jax.tree.map(lambda change, old: change + tau * old, (move.v, move.y), (v, y))
        ds, dz = [], []
        for cone, fall, force in zip(self.cones, move.falls, move.forces, strict=True):
            ds.append(tau * cone.s - fall + self._give * force)
            dz.append(force - (1 + tau) * cone.z)
        return _Direction(Point(dv, dy, ds, dz), tau, wanted_kappa - (1 + tau) * kappa)

    def _refined(self, move: _Move, feasible: Array, complementary: Array) -> _Move:
        """`move` after one round of iterative refinement on the dual equations.

        `feasible` and `complementary` are the factors of the two stored solutions in `move`. A
        second-order cone's weights magnify rounding, which would otherwise spoil the dual residual
        near the optimum.
        """
        form, residuals = self._form, self._state.residuals
        reached = form.transposed_times(move.forces)
        others = move.y @ form.equalities.matrix + form.bent(move.v.u)
        terms = residuals.forces, residuals.dual, reached._replace(u=reached.u + others)
        missing = jax.tree.map(lambda a, b, c: complementary * a - feasible * b - c, *terms)
        dv, dy = self._solve(missing, 0 * move.y)
        falls = form.times(dv)
        forces = [cone.weigh(fall) for cone, fall in zip(self.cones, falls, strict=True)]
        return jax.tree.map(operator.add, move, _Move(dv, dy, falls, forces))
