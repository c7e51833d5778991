"""The matrices of CVXPY's linear and bilinear atoms, on arguments flattened in row-major order."""

import itertools
import math
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from scipy.sparse import coo_array, csr_array, eye_array, hstack, kron

from jaxcc.numerics import Indices, dense

from .forms import NotAffine, selection

_SELECTING = {
    *("index", "special_index", "reshape", "transpose", "Promote", "broadcast_to"),
    *("Hstack", "Vstack", "Concatenate", "diag_vec", "diag_mat", "upper_tri"),
}
"""The names of the atoms each of whose entries is an entry of an argument, or zero."""
_BILINEAR = {"MulExpression", "multiply", "kron", "conv", "convolve", "einsum"}


def is_product(node: Any) -> bool:
    """Whether the atom is linear in each argument alone, and not in all of them together."""
    return type(node).__name__ in _BILINEAR or isinstance(node, DivExpression)


def numbered(node: Any, shape: tuple[int, ...] | None = None) -> Indices:
    """The flat index of each entry of an expression, broadcast to `shape` if that is given."""
    places = np.arange(node.size).reshape(node.shape)
    return places if shape is None else np.broadcast_to(places, shape)


def reduced_to(node: Any) -> Indices:
    """For each entry of a reducing atom's argument, the entry of the result that it goes to."""
    shape = node.args[0].shape
    axes = range(len(shape)) if node.axis is None else np.atleast_1d(node.axis) % max(len(shape), 1)
    kept = [1 if axis in axes else length for axis, length in enumerate(shape)]
    return np.broadcast_to(np.arange(node.size).reshape(kept), shape).ravel()


def linear_map(node: Any) -> csr_array:
    """The matrix of an atom that is linear in all its arguments, one after another."""
    if isinstance(node, AddExpression):
        return hstack([selection(numbered(own, node.shape), own.size) for own in node.args], "csr")
    if isinstance(node, NegExpression):
        return -eye_array(node.size, format="csr")
    if isinstance(node, Sum):
        return csr_array(selection(reduced_to(node), node.size).T)
    starts = np.cumsum([0, *(own.size for own in node.args)])
    if type(node).__name__ in _SELECTING:
        marks = [1.0 + start + numbered(own) for start, own in zip(starts, node.args, strict=False)]
        return csr_array(selection(evaluated(node, marks).astype(int), 1 + starts[-1])[:, 1:])
    zeros = [np.zeros(own.shape) for own in node.args]
    return hstack([_probed(node, zeros, place) for place in range(len(zeros))], "csr")


def partial_map(node: Any, values: list[Any], place: int) -> csr_array:
    """The matrix of a product in the argument at `place`, given the `values` of the others."""
    own, other = node.args[place], values[1 if place == 0 else 0]
    if isinstance(node, cp.multiply | DivExpression):
        factors = np.broadcast_to(dense(other), node.shape).ravel()
        if isinstance(node, DivExpression):
            if place:
                raise NotAffine
            factors = 1 / factors
        return scipy.sparse.diags_array(1.0 * factors) @ selection(
            numbered(own, node.shape), own.size
        )
    if isinstance(node, MulExpression) and all(arg.ndim in (1, 2) for arg in node.args):
        inner = node.args[0].shape[-1]
        identity = eye_array(own.size // inner)
        if place:
            return csr_array(kron(coo_array(other.reshape(-1, inner)), identity, "csr"))
        return csr_array(kron(identity, coo_array(other.reshape(inner, -1)).T, "csr"))
    return _probed(node, values, place)


def product_terms(node: Any) -> tuple[Indices, Indices, csr_array]:
    """For a product of two arguments, the pairs of entries that it multiplies, and their sums."""
    if len(node.args) != 2 or isinstance(node, DivExpression):
        raise NotAffine
    first, second = node.args
    if isinstance(node, cp.multiply):
        left, right = (numbered(own, node.shape).ravel() for own in node.args)
        return left, right, eye_array(node.size, format="csr")
    if isinstance(node, MulExpression) and first.ndim and second.ndim:
        rows = np.atleast_2d(numbered(first))
        columns = numbered(second)[:, None] if second.ndim == 1 else numbered(second)
        grids = np.broadcast_arrays(
            rows[..., None, :], np.swapaxes(columns, -1, -2)[..., None, :, :]
        )
        sums = kron(eye_array(node.size), np.ones((1, first.shape[-1])), "csr")
        return grids[0].ravel(), grids[1].ravel(), csr_array(sums)
    units = np.eye(first.size).reshape(-1, *first.shape)
    sums = hstack([_probed(node, [unit, None], 1) for unit in units], "csr")
    return *np.divmod(np.arange(first.size * second.size), second.size), sums


def evaluated(node: Any, values: list[Any]) -> np.ndarray:
    """The atom's value at these values of its arguments."""
    return np.reshape(np.asarray(dense(node.numeric(values))), node.shape)


def _probed(node: Any, values: list[Any], place: int) -> csr_array:
    """The matrix of any atom that is linear in one argument, from its values at unit vectors."""
    shape, columns = node.args[place].shape, []
    for index in itertools.product(*map(range, shape)):
        (unit := np.zeros(shape))[index] = 1
        found = evaluated(node, [*values[:place], unit, *values[place + 1 :]])
        columns.append(coo_array(found.reshape(math.prod(node.shape), 1)))
    return csr_array(hstack(columns, "csr"))
