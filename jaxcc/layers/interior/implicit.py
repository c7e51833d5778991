"""Derivatives of the method's last point, from its optimality conditions. They hold to any order.

Each inequality f(v) ≤ 0 has a multiplier z with f·z = −μ, where μ is what the method left. For a
cone, f is −det(s)/2. With μ as small as at an optimum, this is the active set's own system.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from jaxcc.layers.host import vary_with
from jaxcc.support import Array

from .accuracy import accuracy_of
from .cones import Cone, Orthant, SecondOrder, determinant, inside, reflected
from .form import Form, Point, Rows, Unknowns, along, bent, inner, offsets, times
from .normal import Reduced

_EIGENVALUE_ULPS = 4
_FREE = 1e-4
"""An entry with more of its square in flat directions is not determined."""
Flat: TypeAlias = Float[Array, " unknowns"]


class _Solution(NamedTuple):
    """A cone has one multiplier here."""

    v: Unknowns
    y: Float[Array, " E"]
    z: Rows


def differentiable(
    form: Form, budget_bend: Float[Array, "n+1 n+1"] | None, point: Point
) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
    """The point's u as a function of the form, and its `free_entries`.

    `budget_bend` is a quadratic form in (u, 1) that adds to the first cone's f.
    """
    fixed = jax.lax.stop_gradient(form)
    system = _System(fixed, point)

    def lagrangian(unknowns: Flat) -> Float[Array, ""]:
        (v, y, z), (A, b) = unravel(unknowns), form.equalities
        values = system.inequalities(form, v)
        if budget_bend is not None:
            whole = jnp.append(v.u, 1)
            values[form.orthants] += whole @ budget_bend @ whole
        logs = [jnp.log1p((own - at) / at) for own, at in zip(z, system.solution.z, strict=True)]
        objective = (form.cost + bent(form, v.u) / 2) @ v.u
        return objective + y @ (along(A, v.u) + b) + inner(z, values) + inner(system.mus, logs)

    def refined(jacobian: Callable[[Flat], Flat], side: Flat) -> Flat:
        first = stiffly(side)
        return first + stiffly(side - jacobian(first))

    def solve(jacobian: Callable[[Flat], Flat], side: Flat) -> Flat:
        return jax.lax.custom_linear_solve(jacobian, side, refined, symmetric=True)

    start, unravel = ravel_pytree(vary_with(point, system.solution))
    stiffly = jax.jit(lambda side: ravel_pytree(system.solve(unravel(side)))[0])
    found = jax.lax.custom_root(jax.grad(lagrangian), start, lambda _, at: at, solve)
    return unravel(found).v.u, system.free


def free_entries(form: Form, point: Point) -> Bool[Array, " n"]:
    """The entries of u that can move at no cost."""
    return _System(form, point).free


class _System:
    """The linearised conditions. Active rows get a finite stiffness, which refinement undoes."""

    def __init__(self, form: Form, point: Point):
        self._form, self._accuracy = form, accuracy_of(form.cost.dtype)
        eps, stiffness = jnp.finfo(form.cost.dtype).eps, self._accuracy.stiffness
        at_optimum = True if form.barrier is None else form.barrier == 0
        cones: list[Cone] = []
        multipliers, self.mus, self._weights, self._shifts = [], [], [], []
        for s, z in zip(point.s[: form.orthants], point.z, strict=False):
            # Far limits stay within the range of floats.
            s, z = jnp.minimum(s, 1 / eps), jnp.maximum(z, eps**2)
            # At an optimum, the slack that the method left in an active row would make it give.
            s = jnp.where(at_optimum & (s < z), s * s / z, s)
            cones.append(cone := Orthant(s, z, 1 / stiffness))
            multipliers.append(z)
            self.mus.append(s * z)
            self._weights.append(cone.weights)
        slacks = _slacks(form, point.v)[form.orthants :]
        for slack, s, z in zip(slacks, *(own[form.orthants :] for own in point[2:]), strict=True):
            # s is made to face z exactly, as it does on the central path.
            multiplier = jnp.minimum(z[:, :1] / s[:, :1], stiffness)
            facing = inside(reflected(z) / multiplier, z[:, :1] / stiffness)
            cones.append(SecondOrder(facing, multiplier * reflected(facing), 0.0))
            multipliers.append(multiplier)
            self.mus.append(multiplier * determinant(facing) / 2)
            self._weights.append(2 * multiplier / determinant(facing))
            self._shifts.append(facing - slack)
        self.solution = _Solution(point.v, point.y, multipliers)
        self._reduced, A = Reduced(form, cones), form.equalities.matrix
        values, self._vectors = jnp.linalg.eigh(self._reduced.matrix + stiffness * A.T @ A)
        flat = self._accuracy.flat * at_optimum
        held: Bool[Array, " n"] = values < jnp.maximum(flat, _EIGENVALUE_ULPS * eps * values[-1])
        self._inverses = jnp.where(held, 0, 1 / values)
        self.free = along(self._vectors**2, held.astype(values.dtype)) > _FREE

    def inequalities(self, form: Form, v: Unknowns) -> Rows:
        slacks = _slacks(form, v)
        cones = (s + shift for s, shift in zip(slacks[form.orthants :], self._shifts, strict=True))
        halves = [(s * reflected(s)).sum(1, keepdims=True) / 2 for s in cones]
        return [-each for each in slacks[: form.orthants] + halves]

    def solve(self, side: _Solution) -> _Solution:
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
        return _Solution(v, y, z)


def _slacks(form: Form, v: Unknowns) -> Rows:
    return [-row - offset for row, offset in zip(times(form, v), offsets(form), strict=True)]
