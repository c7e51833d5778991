"""Extracts the arrays a, b, b0 and A from conditions that are written in CVXPY.

CVXPY reduces a program with a parameter to a tensor that is affine in that parameter. With ξ as the
parameter, the tensor holds the four arrays.
"""

import math
from typing import Any, NamedTuple, cast

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.atoms.affine.cumsum import cumsum
from cvxpy.constraints import Inequality, NonNeg
from cvxpy.reductions import ConeMatrixStuffing, Dcp2Cone
from jaxtyping import Float
from scipy.sparse import coo_array, eye_array

from jaxcc.settings import FEASIBLE

from .polyhedron import check_values, quoted

_BACKENDS = "COO", "CPP"
"""CVXPY's canonicalisation back ends, tried in turn.

"COO" is far quicker, but in CVXPY 1.9.0 it gets some products of x and xi wrong.
"""


class Coefficients(NamedTuple):
    """The arrays of a `ChanceConstraint` whose x is the variables' entries, one after another."""

    a: coo_array
    b: coo_array
    b0: Float[np.ndarray, " M"]
    A: coo_array


def as_margins(conditions: list[Any]) -> list[cp.Expression]:
    """For each inequality, the expression that it keeps positive."""
    if not conditions:
        raise ValueError("conditions is empty; expected at least one CVXPY inequality.")
    for condition in conditions:
        if not isinstance(condition, Inequality | NonNeg):
            raise ValueError(
                f"The condition {quoted(condition)} is no CVXPY inequality; expected one with <= "
                "or >=. An equality cannot hold strictly, and belongs with the other constraints."
            )
    return [each.expr if isinstance(each, NonNeg) else -each.expr for each in conditions]


def coefficients(
    conditions: list[Any],
    margins: list[cp.Expression],
    variables: list[cp.Variable],
    xi: cp.Parameter,
) -> Coefficients:
    """The arrays for which margin m equals (b_m − A_mᵀx)·ξ + b0_m − a_m·x.

    CVXPY's reduction is checked against the margins' values at one random x and ξ.
    """
    # x gets one spare entry, since there may be no variables, and CVXPY allows no empty variable.
    length = sum(variable.size for variable in variables)
    x, flat, start = cp.Variable(length + 1), cp.Parameter(xi.size), 0
    stand_ins: dict[int, Any] = {xi.id: cp.reshape(flat, xi.shape, order="C")}
    for variable in variables:
        part, start = x[start : start + variable.size], start + variable.size
        stand_ins[variable.id] = cp.reshape(part, variable.shape, order="C")
    rows = []
    for condition, margin in zip(conditions, margins, strict=True):
        check_values(condition, [xi])
        rows.append(cp.vec(_restated(margin, stand_ins), order="C"))
        if margin.is_complex() or not (rows[-1] == 0).is_dpp():
            raise ValueError(
                f"The condition {quoted(condition)} is not affine in the variables and in "
                f"{xi.name()}. It may multiply a variable by {xi.name()}, but neither by itself."
            )
    program = cp.Problem(cp.Minimize(x[-1] + flat[0]), [NonNeg(row) for row in rows])
    count, rng = sum(row.size for row in rows), np.random.default_rng(0)
    x.value, flat.value = rng.normal(size=x.size), rng.normal(size=flat.size)
    for backend in _BACKENDS:
        stuffed, _ = ConeMatrixStuffing(canon_backend=backend).apply(Dcp2Cone().apply(program)[0])
        if stuffed.A.shape != (count * (length + 2), xi.size + 1):
            break
        if _agrees(tensor := coo_array(stuffed.A), rows, x.value, flat.value):
            return _split(tensor, count, length, xi.size)
    raise ValueError(f"CVXPY cannot reduce the conditions {quoted(conditions)} to their arrays.")


def _agrees(tensor: coo_array, rows: list[cp.Expression], x: Any, xi: Any) -> bool:
    """Whether the tensor gives the margins that CVXPY itself computes at x and xi."""
    expected = np.concatenate([row.value for row in rows])
    entries, conditions = np.divmod(tensor.coords[0], len(expected))
    terms = tensor.data * np.append(x, 1)[entries] * np.append(xi, 1)[tensor.coords[1]]
    found, sizes = (np.bincount(conditions, t, len(expected)) for t in (terms, np.abs(terms)))
    # A difference of NaN passes here, so that `ChanceConstraint` can report the non-finite entry.
    return not (np.abs(found - expected) > FEASIBLE * (sizes + sizes.max())).any()


def _restated(node: Any, stand_ins: dict[int, Any]) -> cp.Expression:
    """The expression with `stand_ins` for its variables and xi, and constants for the rest."""
    if isinstance(node, cp.Constant):
        return node
    if isinstance(node, cp.Variable | cp.Parameter) and node.id in stand_ins:
        return stand_ins[node.id]
    if not any(leaf.id in stand_ins for leaf in (*node.variables(), *node.parameters())):
        return cp.Constant(node.value)
    arguments = [_restated(argument, stand_ins) for argument in node.args]
    if not isinstance(node, cumsum):
        return node.copy(arguments)
    # CVXPY would define running sums by equalities, which cannot depend on xi. So `cumsum` is
    # written as a product with a triangular matrix of ones.
    shape, axis = node.shape, cast(int, node.axis or 0) % max(node.ndim, 1)
    before, after = (eye_array(math.prod(own)) for own in (shape[:axis], shape[axis + 1 :]))
    sums = scipy.sparse.kron(scipy.sparse.kron(before, np.tri(shape[axis] if shape else 1)), after)
    return cp.reshape(cp.Constant(sums.tocsc()) @ cp.vec(arguments[0], order="C"), shape, order="C")


def _split(tensor: coo_array, count: int, length: int, width: int) -> Coefficients:
    """Splits CVXPY's tensor into a, b, b0 and A.

    The tensor has a row for each pair of an entry of (x, 1) and a margin, and a column for each
    entry of (ξ, 1). There are `count` margins, `length` entries of x and `width` entries of ξ.
    """
    tensor.eliminate_zeros()
    (entries, conditions), columns = np.divmod(tensor.coords[0], count), tensor.coords[1]
    varying, uncertain = entries < length, columns < width

    def part(chosen: np.ndarray, sign: int, *axes: tuple[np.ndarray, int]) -> coo_array:
        coords = conditions[chosen], *(places[chosen] for places, _ in axes)
        shape = count, *(max(size, 1) for _, size in axes)
        return coo_array((sign * tensor.data[chosen], coords), shape=shape)

    return Coefficients(
        a=part(varying & ~uncertain, -1, (entries, length)),
        b=part(~varying & uncertain, 1, (columns, width)),
        b0=part(~varying & ~uncertain, 1).toarray(),
        A=part(varying & uncertain, -1, (entries, length), (columns, width)),
    )
