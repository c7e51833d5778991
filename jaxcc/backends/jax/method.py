"""Mehrotra's predictor and corrector, on the homogeneous self-dual embedding.

The embedding's τ is scaled back to 1 after every step. So the iterate tends to an optimum if there
is one, and otherwise grows into a ray or a Farkas certificate.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxcc.backends.crossing.callback import vary_with
from jaxcc.numerics import Array, Scalar

from .accuracy import Accuracy
from .cones import centre, cones_at, degree, head, inside, tail_length
from .evidence import Residuals, error_of, residuals_of
from .form import (
    Form,
    Point,
    Rows,
    Unknowns,
    across,
    bent,
    inner,
    largest,
    offsets,
    sizes,
    times,
    transposed_times,
)
from .normal import factorised

_FIRST_SLACK, _FIRST_MU = 4, 30
"""In units. A start that is well inside, with large multipliers, takes the fewest steps."""
_MOST_STEPS = 80
_CENTRING_STEPS = 2
"""Off the central path, a point on a cone has only half of the gap's digits."""
_TO_THE_BOUNDARY = 0.99
_LEAST_PROGRESS = 0.5
"""Once a point is acceptable, a step has to cut the error to this share, or it is the last."""


class State(NamedTuple):
    """`since_end` counts the steps since the error was as small as it gets, from 1."""

    point: Point
    kappa: Float[Array, ""]
    residuals: Residuals
    error: Float[Array, ""]
    steps: Int[Array, ""]
    since_end: Int[Array, ""]


def solve(form: Form) -> State:
    accuracy, centring_steps = Accuracy(form.cost.dtype), _CENTRING_STEPS * bool(form.cones)

    def unfinished(state: State) -> Bool[Array, ""]:
        (v, y, _, z), far = state.point, accuracy.far
        prices = largest((y, z[0], z[form.orthants :])) / (1 + largest(form.cost))
        near = (prices < far) & (largest(v.u) < far**1.25)
        return near & (state.steps < _MOST_STEPS) & (state.since_end <= centring_steps)

    def advance(old: State) -> State:
        new, centring = _state(form, *_step(form, old), old.steps + 1), old.since_end > 0
        acceptable = old.error <= accuracy.accepted
        worst = jnp.where(centring, accuracy.accepted, old.error)
        better = new.error < jnp.where(acceptable, worst, jnp.inf)
        slow = acceptable & (new.error > _LEAST_PROGRESS * old.error)
        ended = centring | slow | ~better | (new.error <= accuracy.aim)
        kept = jax.tree.map(functools.partial(jnp.where, better), new, old)
        return kept._replace(since_end=old.since_end + ended)

    first = _state(form, start(form), _FIRST_MU * jnp.ones_like(form.least_cost), jnp.array(0))
    return jax.lax.while_loop(unfinished, advance, vary_with(form, first))


def start(form: Form) -> Point:
    """u is zero, every slack is at least its row's size, and the point is central."""
    excesses = [(each.offsets + _FIRST_SLACK * each.sizes).max(1) for each in form.pieces]
    v = Unknowns(jnp.zeros_like(form.cost), excesses)
    s, z = [], []
    rows = zip(times(form, v), offsets(form), sizes(form), centre(form), strict=True)
    for index, (product, offset, size, weight) in enumerate(rows):
        slack = -product - offset
        if index < form.orthants:
            s.append(jnp.maximum(slack, _FIRST_SLACK * size))
            z.append(_FIRST_MU * weight / s[-1])
        else:
            length = jnp.maximum(slack[:, :1] + tail_length(slack), _FIRST_SLACK)
            s.append(head(slack) * length)
            z.append(_FIRST_MU * weight / length)
    return Point(v, jnp.zeros_like(form.equalities.offset), s, z)


def _state(form: Form, point: Point, kappa: Array, steps: Array) -> State:
    residuals = residuals_of(form, point)
    return State(point, kappa, residuals, error_of(form, point, residuals), steps, 0 * steps)


class _Direction(NamedTuple):
    point: Point
    tau: Float[Array, ""]
    kappa: Float[Array, ""]


class _Move(NamedTuple):
    """A solution of the normal equations, with how far the slacks fall, and the rows' forces."""

    v: Unknowns
    y: Float[Array, " E"]
    falls: Rows
    forces: Rows


def _step(form: Form, state: State) -> tuple[Point, Array]:
    newton, kappa = _Newton(form, state), state.kappa
    cones = newton.cones

    def longest(direction: _Direction) -> Float[Array, ""]:
        _, _, ds, dz = direction.point
        limits = [cone.overshoot(*pair) for cone, *pair in zip(cones, ds, dz, strict=True)]
        overshoot = jnp.stack([*limits, -direction.tau, -direction.kappa / kappa]).max()
        return _TO_THE_BOUNDARY / jnp.maximum(overshoot, _TO_THE_BOUNDARY)

    predictor = newton.direction(1.0)
    centring, mu = (1 - longest(predictor)) ** 3, newton.gap / (degree(form) + 1)
    # At the end, the steps are plain Newton steps to a central point.
    target, arrived = centring * mu, jnp.array(False)
    if form.cones:
        arrived = state.since_end > 0
        target = jnp.where(arrived, mu, target)
    if form.barrier is not None:
        arrived |= target < form.barrier
        target = jnp.where(arrived & (form.barrier > 0), form.barrier, target)
    bend = jnp.where(arrived, 0, 1)
    _, _, ds, dz = predictor.point
    rows = zip(cones, centre(form), ds, dz, strict=True)
    wanted = [target * weight - bend * cone.product(*pair) for cone, weight, *pair in rows]
    wanted_kappa = target - bend * predictor.tau * predictor.kappa
    corrector = newton.direction(1 - bend * centring, wanted, wanted_kappa, arrived)
    length = longest(corrector)
    tau = 1 + length * corrector.tau
    olds, changes = (state.point, kappa), (corrector.point, corrector.kappa)
    (v, y, s, z), kappa = jax.tree.map(lambda a, b: (a + length * b) / tau, olds, changes)
    s, z = (own[: form.orthants] + list(map(inside, own[form.orthants :])) for own in (s, z))
    return Point(v, y, s, z), kappa


class _Newton:
    """The linearised conditions at one point. Their solutions are sums of a few, found once.

    A step is worked out as seen after τ is scaled back, where it is small, and loses few digits.
    """

    def __init__(self, form: Form, state: State):
        self._form, self._state, (_, y, s, z), residuals = form, state, state.point, state.residuals
        self.cones, self._give = cones_at(form, s, z), Accuracy(form.cost.dtype).give
        self._solve = factorised(form, self.cones)
        self._primal = [r + self._give * own for r, own in zip(residuals.primal, z, strict=True)]
        self.gap = inner(s, z) + state.kappa
        self._slack = self.gap + self._give * inner(z, z)
        weighed = [cone.weigh(own) for cone, own in zip(self.cones, self._primal, strict=True)]
        pulled = transposed_times(form, weighed)
        side = jax.tree.map(lambda a, b: -a - b, residuals.dual, pulled)
        # One step removes the residuals, and the other takes s∘z to zero.
        self._feasible = self._solve(side, -residuals.equalities)
        self._complementary = self._solve(residuals.forces, 0 * y)
        # τ's equation pairs a step with the residuals, which needs only its v and y.
        self._pairing = jax.tree.map(jnp.subtract, residuals.dual, pulled), -residuals.equalities
        self._by_feasible = inner(self._pairing, self._feasible) - inner(self._primal, weighed)
        self._by_complementary = inner(self._pairing, self._complementary) + inner(self._primal, z)

    def direction(
        self,
        share: Scalar,
        wanted: Rows | None = None,
        wanted_kappa: Scalar = 0.0,
        plain: Any = False,
    ) -> _Direction:
        """Removes `share` of the residuals, and takes s∘z to `wanted`. If `plain`, τ stays."""
        (v, y, *_), kappa = self._state.point, self._state.kappa
        rise = (share - 1) * self._slack + wanted_kappa
        rise += share * self._by_feasible + self._by_complementary
        pulls: list = [0.0] * len(self.cones)
        extra = jax.tree.map(lambda _: 0.0, (v, y))
        if wanted is not None:
            pairs = list(zip(self.cones, wanted, strict=True))
            pulls = [cone.weigh(cone.quotient(own)) for cone, own in pairs]
            side = jax.tree.map(jnp.negative, transposed_times(self._form, pulls))
            extra = self._solve(side, 0 * y)
            rise += inner(self._pairing, extra) - inner(self._primal, pulls)
            rise += sum(cone.trace(own) for cone, own in pairs)
        resistance = self._slack - self._by_feasible - 2 * self._by_complementary
        tau = jnp.where(plain, 0, rise / jnp.maximum(resistance, kappa))
        solutions = self._feasible, self._complementary, extra
        dv, dy = jax.tree.map(lambda a, b, c: (share + tau) * a + (1 + 2 * tau) * b + c, *solutions)
        products = zip(times(self._form, dv), self._primal, strict=True)
        falls = [product + (share + tau) * residual for product, residual in products]
        rows = zip(self.cones, falls, pulls, strict=True)
        move = _Move(dv, dy, falls, [cone.weigh(fall) + pull for cone, fall, pull in rows])
        if wanted is not None and self._form.cones:
            move = self._refined(move, share + tau, 1 + 2 * tau)
        dv, dy = jax.tree.map(lambda change, old: change + tau * old, (move.v, move.y), (v, y))
        ds, dz = [], []
        for cone, fall, force in zip(self.cones, move.falls, move.forces, strict=True):
            ds.append(tau * cone.s - fall + self._give * force)
            dz.append(force - (1 + tau) * cone.z)
        return _Direction(Point(dv, dy, ds, dz), tau, wanted_kappa - (1 + tau) * kappa)

    def _refined(self, move: _Move, feasible: Array, complementary: Array) -> _Move:
        """One round of iterative refinement, for a move with these shares of the two solutions.

        A cone's weights magnify rounding, which would spoil the dual residual near the end.
        """
        form, residuals = self._form, self._state.residuals
        reached = transposed_times(form, move.forces)
        others = across(move.y, form.equalities.matrix) + bent(form, move.v.u)
        terms = residuals.forces, residuals.dual, reached._replace(u=reached.u + others)
        missing = jax.tree.map(lambda a, b, c: complementary * a - feasible * b - c, *terms)
        dv, dy = self._solve(missing, 0 * move.y)
        falls = times(form, dv)
        forces = [cone.weigh(fall) for cone, fall in zip(self.cones, falls, strict=True)]
        return jax.tree.map(jnp.add, move, _Move(dv, dy, falls, forces))
