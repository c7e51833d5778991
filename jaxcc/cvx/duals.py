"""Turns a result's shadow prices into the dual values of CVXPY's constraints."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from jaxcc.numerics import Indices
from jaxcc.solving.prices import OF_LIMITS, Prices


class Duals(NamedTuple):
    """Where the dual values come from.

    Attributes:
        of_rows: The matrix that maps the limits' prices, joined in the order of `OF_LIMITS`, to the
            multipliers of the rows that CVXPY has reduced the problem to.
        rows: For each of the problem's constraints, its entries' rows, or None if it has none.
    """

    of_rows: csr_array
    rows: list[Indices | None]

    def assign(self, problem: cp.Problem, prices: Prices) -> None:
        length = (self.of_rows.shape[1] - len(prices["b_ub"]) - len(prices["b_eq"])) // 2
        joined = [
            prices[name][:length] if k < 2 else prices[name] for k, name in enumerate(OF_LIMITS)
        ]
        multipliers = self.of_rows @ np.concatenate(joined)
        for constraint, rows in zip(problem.constraints, self.rows, strict=True):
            if rows is not None:
                set_dual(constraint, multipliers[rows])


def set_dual(constraint: Any, values: np.ndarray) -> None:
    constraint.dual_variables[0].save_value(values.reshape(constraint.shape) + 0.0)


def rows_of(problem: cp.Problem, reduced: list[Any]) -> list[Indices | None]:
    """`Duals.rows`, from the reduced program's constraints, which keep their ids."""
    starts = np.cumsum([0, *(own.size for own in reduced)])
    first = {own.id: start for own, start in zip(reduced, starts, strict=False)}
    return [
        first[own.id] + np.arange(own.size).reshape(own.shape, order="F")
        if own.id in first
        else None
        for own in problem.constraints
    ]
