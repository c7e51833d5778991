"""Derivatives of the method's last point, to any order, from its optimality conditions."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxcc.backends.crossing.callback import vary_with
from jaxcc.interior.form import inner
from jaxcc.numerics import Array

from .form import Form, along, bent
from .linearised import Linearised

_LINEAR_SOLVES, _CURVED_SOLVES = 2, 5
"""The number of solves for a derivative, of which each after the first is iterative refinement.

With curvature the active rows' penalty dominates less, so the refinement converges more slowly.
"""
Flat: TypeAlias = Float[Array, " unknowns"]


def differentiable(
    form: Form,
    budget_bend: Float[Array, "n+1 n+1"] | None,
    system: Linearised,
    optimum: Float[Array, " n"],
) -> Float[Array, " n"]:
    """`optimum`, unchanged in value, with its derivatives in the arrays of `form` attached.

    They come from the implicit function theorem, at the active set of `system`. `budget_bend` is a
    quadratic form in (u, 1) that adds to the first cone's constraint; see `Translation`.
    """

    def lagrangian(unknowns: Flat) -> Float[Array, ""]:
        """The objective + y·(A u + b) + Σ (z f + μ log z), for the inequalities f ≤ 0.

        Its gradient in z vanishes where f·z = −μ. The logarithms are taken up to a constant.
        """
        (v, y, z), (A, b) = unravel(unknowns), form.equalities
        values = system.inequalities(form, v)
        if budget_bend is not None:
            whole = jnp.append(v.u, 1)
            values[form.orthants] += whole @ budget_bend @ whole
        logs = [jnp.log1p((own - at) / at) for own, at in zip(z, system.solution.z, strict=True)]
        objective = (form.cost + bent(form, v.u) / 2) @ v.u
        return objective + y @ (along(A, v.u) + b) + inner(z, values) + inner(system.mus, logs)

    def refined(jacobian: Callable[[Flat], Flat], side: Flat) -> Flat:
        def improved(_: Array, found: Flat) -> Flat:
            return found + stiffly(side - jacobian(found))

        curved = form.curvature is not None or bool(form.cones)
        solves = _CURVED_SOLVES if curved else _LINEAR_SOLVES
        return jax.lax.fori_loop(0, solves, improved, 0 * side)

    def solve(jacobian: Callable[[Flat], Flat], side: Flat) -> Flat:
        return jax.lax.custom_linear_solve(jacobian, side, refined, symmetric=True)

    solution = system.solution._replace(v=system.solution.v._replace(u=optimum))
    start, unravel = ravel_pytree(vary_with(solution, solution))
    stiffly = jax.jit(lambda side: ravel_pytree(system.solve(unravel(side)))[0])
    found = jax.lax.custom_root(jax.grad(lagrangian), start, lambda _, at: at, solve)
    return unravel(found).v.u
