"""Vectors whose entries are affine in x and affine in ξ, as sparse sums of monomials."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import coo_array, csr_array

from jaxcc.numerics import Indices


class NotAffine(Exception):
    """Raised for an expression that is no set of affine conditions."""


class Form(NamedTuple):
    """Entry `rows[i]` of a vector of this `size` has the term `values[i]` times a monomial.

    The monomial x_l·ξ_k has the key (l + 1)·`stride` + (k + 1), where the index −1 stands for the
    constant 1. So the key of a product is the sum of the keys.
    """

    rows: Indices
    keys: Indices
    values: Float[np.ndarray, " terms"]
    size: int

    @classmethod
    def of(cls, keys: Indices, values: np.ndarray) -> "Form":
        """The vector with one term in each entry."""
        used = np.flatnonzero(values)
        return cls(used, keys[used], values[used], len(keys))

    def mapped(self, matrix: csr_array | coo_array) -> "Form":
        """matrix @ self, with like terms added up."""
        keys, columns = np.unique(self.keys, return_inverse=True)
        own = csr_array((self.values, (self.rows, columns)), (self.size, max(len(keys), 1)))
        found = (csr_array(matrix) @ own).tocoo()
        rows, columns = (each.astype(np.int64) for each in found.coords)
        return Form(rows, keys[columns], found.data, matrix.shape[0])

    def times(self, other: "Form", stride: int) -> "Form":
        """The product, entry by entry. It raises if x meets x, or ξ meets ξ."""
        left, right = pairs(self.rows, other.rows, self.size)
        degrees = np.array(np.divmod([self.keys[left], other.keys[right]], stride))
        if (degrees > 0).all(1).any():
            raise NotAffine
        values = self.values[left] * other.values[right]
        return Form(self.rows[left], self.keys[left] + other.keys[right], values, self.size)

    def terms_at(self, x: np.ndarray, xi: np.ndarray) -> Float[np.ndarray, " terms"]:
        entries, columns = np.divmod(self.keys, len(xi) + 1)
        return self.values * np.append(1, x)[entries] * np.append(1, xi)[columns]


def stacked(forms: list[Form]) -> Form:
    starts = np.cumsum([0, *(form.size for form in forms)])
    rows = np.concatenate([form.rows + start for form, start in zip(forms, starts, strict=False)])
    keys, values = (np.concatenate([form[field] for form in forms]) for field in (1, 2))
    return Form(rows, keys, values, int(starts[-1]))


def selection(places: np.ndarray, width: int) -> csr_array:
    """The matrix that picks these `places` from a vector of this `width`."""
    count = places.size
    return csr_array((np.ones(count), places.ravel(), np.arange(count + 1)), (count, width))


def pairs(left: Indices, right: Indices, count: int) -> tuple[Indices, Indices]:
    """All the pairs (i, j) with left[i] = right[j], in order. Labels run up to `count`."""
    found = selection(left, count) @ selection(right, count).T
    found.sort_indices()
    return found.nonzero()
