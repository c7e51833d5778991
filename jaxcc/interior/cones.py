"""The cone arithmetic of the interior-point method, for the orthant and second-order cones.

Each cone object belongs to one pair of slacks s and multipliers z. W is Nesterov and Todd's scaling
at that pair, defined by W z = W⁻¹s = λ, and ∘ is the cone's Jordan product.
"""

import numpy as np
from jaxtyping import Float

from jaxcc.numerics import Array, Scalar
from jaxcc.numerics.arithmetic import library_of

_ULPS_INSIDE = 4


class Orthant:
    """The cone s ≥ 0, for which W² = s/z.

    `give` is added to W². That caps each row's weight at 1/give, so that no row drowns the others
    in rounding.
    """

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
        """The inner product of c with the cone's identity. For c = s∘z, that is s·z."""
        return c.sum()

    def overshoot(self, ds: Array, dz: Array) -> Float[Array, ""]:
        """1/α, for the longest step α that keeps s + α ds and z + α dz in the cone."""
        return library_of(ds, dz).maximum(-ds / self.s, -dz / self.z).max()


class SecondOrder:
    """Cones ‖s[1:]‖ ≤ s[0] along the last axis, with the methods of `Orthant`."""

    def __init__(self, s: Float[Array, "C d"], z: Float[Array, "C d"], give: float):
        self._xp = xp = library_of(s, z)
        self.s, self.z, self._give = s, z, give
        s_length, z_length = xp.sqrt(determinant(s)), xp.sqrt(determinant(z))
        s, z = s / s_length, z / z_length
        point = (s + reflected(z)) / xp.sqrt(2 + 2 * _dot(s, z))
        # W stretches along one edge of the cone, and shrinks as much along the opposite one.
        length, factor = tail_length(point), xp.sqrt(s_length / z_length)
        stretch = point[..., :1] + length
        self._towards = xp.where(head(s) | (length == 0), 0, point / length)
        self._eigenvalues = xp.stack([factor * stretch, factor / stretch, factor])
        self._scaled, self._determinant = self._scale(self.z), s_length * z_length

    def weigh(self, v: Array) -> Array:
        return self._apply(1 / (self._eigenvalues**2 + self._give), v)

    def half_weigh(self, v: Float[Array, "... C d"]) -> Float[Array, "... C d"]:
        """(W² + give)^(−½) v. Applying this twice is `weigh`."""
        return self._apply((self._eigenvalues**2 + self._give) ** -0.5, v)

    def product(self, ds: Array, dz: Array) -> Array:
        a, b = self._unscale(ds), self._scale(dz)
        return self._xp.where(head(a), _dot(a, b), a[..., :1] * b + b[..., :1] * a)

    def quotient(self, c: Array) -> Array:
        scaled = self._scaled
        first = _dot(reflected(scaled), c) / self._determinant
        return self._scale(self._xp.where(head(c), first, (c - first * scaled) / scaled[..., :1]))

    def trace(self, c: Array) -> Float[Array, ""]:
        return c[..., 0].sum()

    def overshoot(self, ds: Array, dz: Array) -> Float[Array, ""]:
        points, steps = self._xp.stack([self.s, self.z]), self._xp.stack([ds, dz])
        # A Lorentz transformation, which preserves the cone, takes each point to (1, 0, …, 0).
        # There the step is (first, rest), and leaves the cone at 1/α = ‖rest‖ − first.
        length = self._xp.sqrt(determinant(points))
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
        return self._xp.where(head(v), up + down, rest)


Scaling = Orthant | SecondOrder


def head(v: Array) -> np.ndarray:
    """A mask of the first entry along v's last axis."""
    return np.arange(v.shape[-1]) == 0


def reflected(v: Array) -> Array:
    """(v[0], −v[1:]) along the last axis."""
    return library_of(v).where(head(v), v, -v)


def tail_length(v: Float[Array, "... d"]) -> Float[Array, "... 1"]:
    return library_of(v).sqrt(_dot(v[..., 1:], v[..., 1:]))


def inside(v: Float[Array, "... d"], room: Scalar = 0.0) -> Float[Array, "... d"]:
    """v, with v[0] raised if need be until it exceeds ‖v[1:]‖ by `room` plus a few ulps."""
    least = (1 + _ULPS_INSIDE * np.finfo(v.dtype).eps) * tail_length(v) + room
    return library_of(v).where(head(v), library_of(v).maximum(v[..., :1], least), v)


def determinant(v: Float[Array, "... d"]) -> Float[Array, "... 1"]:
    """v[0]² − ‖v[1:]‖², which is positive inside the second-order cone."""
    length = tail_length(v)
    return (v[..., :1] - length) * (v[..., :1] + length)


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(-1, keepdims=True)
