"""The two kinds of cone at a pair (s, z), with Nesterov and Todd's scaling W z = W⁻¹s = λ."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcc.numerics import Array, Scalar

from .accuracy import Accuracy
from .form import Form, Rows

_ULPS_INSIDE = 4
PIECE_WEIGHT = 20
"""In the barrier, a piece counts as this many rows over all samples, whatever their number."""


class Orthant:
    """`give` is added to W², so that no row is stiff enough to drown the others in rounding."""

    def __init__(self, s: Array, z: Array, give: float):
        self.s, self.z, self.weights = s, z, z / (s + give * z)

    def weigh(self, v: Array) -> Array:
        """(W² + give)⁻¹ v."""
        return self.weights * v

    def product(self, ds: Array, dz: Array) -> Array:
        """W⁻¹ds ∘ W dz."""
        return ds * dz

    def quotient(self, c: Array) -> Array:
        """The ds for which `product(ds, z)` is c."""
        return c / self.z

    def trace(self, c: Array) -> Float[Array, ""]:
        return c.sum()

    def overshoot(self, ds: Array, dz: Array) -> Float[Array, ""]:
        """One over the longest step that stays inside."""
        return jnp.maximum(-ds / self.s, -dz / self.z).max()


class SecondOrder:
    """Cones ‖s[1:]‖ ≤ s[0] along the last axis, with the methods of `Orthant`."""

    def __init__(self, s: Float[Array, "C d"], z: Float[Array, "C d"], give: float):
        self.s, self.z, self._give = s, z, give
        s_length, z_length = jnp.sqrt(determinant(s)), jnp.sqrt(determinant(z))
        s, z = s / s_length, z / z_length
        point = (s + reflected(z)) / jnp.sqrt(2 + 2 * _dot(s, z))
        # W stretches along one edge of the cone, and shrinks as much along the opposite one.
        length, factor = tail_length(point), jnp.sqrt(s_length / z_length)
        stretch = point[..., :1] + length
        self._towards = jnp.where(head(s) | (length == 0), 0, point / length)
        self._eigenvalues = jnp.stack([factor * stretch, factor / stretch, factor])
        self._scaled, self._determinant = self._scale(self.z), s_length * z_length

    def weigh(self, v: Array) -> Array:
        return self._apply(1 / (self._eigenvalues**2 + self._give), v)

    def half_weigh(self, v: Float[Array, "... C d"]) -> Float[Array, "... C d"]:
        """The square root of `weigh`."""
        return self._apply((self._eigenvalues**2 + self._give) ** -0.5, v)

    def product(self, ds: Array, dz: Array) -> Array:
        a, b = self._unscale(ds), self._scale(dz)
        return jnp.where(head(a), _dot(a, b), a[..., :1] * b + b[..., :1] * a)

    def quotient(self, c: Array) -> Array:
        scaled = self._scaled
        first = _dot(reflected(scaled), c) / self._determinant
        return self._scale(jnp.where(head(c), first, (c - first * scaled) / scaled[..., :1]))

    def trace(self, c: Array) -> Float[Array, ""]:
        return c[..., 0].sum()

    def overshoot(self, ds: Array, dz: Array) -> Float[Array, ""]:
        points, steps = jnp.stack([self.s, self.z]), jnp.stack([ds, dz])
        # Each step as it is seen from where its point is the cone's axis.
        length = jnp.sqrt(determinant(points))
        points, steps = points / length, steps / length
        first = _dot(reflected(points), steps)
        rest = steps - (first + steps[..., :1]) / (1 + points[..., :1]) * points
        return (tail_length(rest) - first).max()

    def _scale(self, v: Array) -> Array:
        return self._apply(self._eigenvalues, v)

    def _unscale(self, v: Array) -> Array:
        return self._apply(1 / self._eigenvalues, v)

    def _apply(self, eigenvalues: Float[Array, "3 C 1"], v: Array) -> Array:
        """The matrix with W's eigenvectors and these eigenvalues, times v."""
        (high, low, others), first, along = eigenvalues, v[..., :1], _dot(self._towards, v)
        up, down = high * (first + along) / 2, low * (first - along) / 2
        rest = others * (v - along * self._towards) + (up - down) * self._towards
        return jnp.where(head(v), up + down, rest)


Cone = Orthant | SecondOrder


def cones_at(form: Form, s: Rows, z: Rows) -> list[Cone]:
    give, pairs = Accuracy(form.cost.dtype).give, list(zip(s, z, strict=True))
    orthants: list[Cone] = [Orthant(*pair, give) for pair in pairs[: form.orthants]]
    return orthants + [SecondOrder(*pair, give) for pair in pairs[form.orthants :]]


def centre(form: Form) -> list[Any]:
    """s∘z/μ on the central path."""
    pieces = [PIECE_WEIGHT / each.features.shape[1] for each in form.pieces]
    return [1.0, *pieces, *(head(cone.offset).astype(cone.offset.dtype) for cone in form.cones)]


def degree(form: Form) -> float:
    """s·z/μ on the central path."""
    pieces = PIECE_WEIGHT * sum(each.sizes.size for each in form.pieces)
    cones = sum(len(cone.offset) for cone in form.cones)
    return form.bounds.offset.size + form.rows.offset.size + pieces + cones


def head(v: Array) -> np.ndarray:
    return np.arange(v.shape[-1]) == 0


def reflected(v: Array) -> Array:
    return jnp.where(head(v), v, -v)


def tail_length(v: Float[Array, "... d"]) -> Float[Array, "... 1"]:
    return jnp.sqrt(_dot(v[..., 1:], v[..., 1:]))


def inside(v: Float[Array, "... d"], room: Scalar = 0.0) -> Float[Array, "... d"]:
    """v, with its first entry raised until it is inside by `room`, and by more than rounding."""
    least = (1 + _ULPS_INSIDE * jnp.finfo(v.dtype).eps) * tail_length(v) + room
    return jnp.where(head(v), jnp.maximum(v[..., :1], least), v)


def determinant(v: Float[Array, "... d"]) -> Float[Array, "... 1"]:
    length = tail_length(v)
    return (v[..., :1] - length) * (v[..., :1] + length)


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(-1, keepdims=True)
