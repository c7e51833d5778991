"""A `Form` as the interior-point method takes it, and the point at which the method starts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcc.backends.crossing.callback import vary_with
from jaxcc.interior import method
from jaxcc.interior.accuracy import Accuracy
from jaxcc.interior.cones import Scaling
from jaxcc.interior.form import ConeForm, NormalSolve, Point, Residuals, RowValues, Unknowns
from jaxcc.numerics import Array

from .evidence import error_of
from .form import Form, bent, centre, degree, offsets, sizes, times, transposed_times
from .normal import factorised


class Structured(ConeForm):
    """Gives the method the products and the normal equations that use the samples' structure."""

    xp = jnp

    def __init__(self, form: Form):
        self._form, self.accuracy, self.barrier = form, Accuracy(form.cost.dtype), form.barrier
        self.cost, self.equalities, self.offsets = form.cost, form.equalities, offsets(form)
        self.orthants, self.centre, self.degree = form.orthants, centre(form), degree(form)

    def start(self) -> Point:
        """The first point: u = 0, and each excess well above all of its pieces."""
        pieces = self._form.pieces
        excesses = [(each.offsets + method.FIRST_SLACK * each.sizes).max(1) for each in pieces]
        return method.start(self, Unknowns(jnp.zeros_like(self.cost), excesses), sizes(self._form))

    def times(self, v: Unknowns) -> RowValues:
        return times(self._form, v)

    def transposed_times(self, z: RowValues) -> Unknowns:
        return transposed_times(self._form, z)

    def bent(self, u: Float[Array, " n"]) -> Float[Array, " n"]:
        return bent(self._form, u)

    def factorised(self, cones: list[Scaling]) -> NormalSolve:
        return factorised(self._form, cones)

    def error(self, point: Point, residuals: Residuals) -> Float[Array, ""]:
        return error_of(self._form, point, residuals, self.cones_at)

    def repeat(self, unfinished: Callable, advance: Callable, state: Any) -> Any:
        return jax.lax.while_loop(unfinished, advance, vary_with(self._form, state))
