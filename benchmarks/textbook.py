"""The big-M program of the textbooks, at θ = 0, in HiGHS at its default options."""

import math
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

import jaxcc


class Outcome(NamedTuple):
    """The cost of the best solution, which is not certified, and the lower bound."""

    value: float
    bound: float


def solve(problem: jaxcc.Problem, seconds: float, gap: float) -> Outcome | None:
    """What HiGHS reaches in that time. None if it cannot take the problem.

    That is so at θ > 0, with a quadratic cost, or if the bounds on x give no big-M.
    """
    if problem.quadratic is not None or len(problem.chance) > 1 or problem.chance[0].theta:
        return None
    (chance,), length = problem.chance, len(problem.cost)
    size, count = len(chance.samples), len(chance.b0)
    matrix, sides = _sample_rows(chance, length)
    entries = matrix.tocoo()
    ends = np.where(entries.data > 0, problem.upper[entries.col], problem.lower[entries.col])
    big = np.bincount(entries.row, entries.data * ends, len(sides)) - sides
    if not np.isfinite(big).all():
        return None
    switches = sparse.diags_array(-np.maximum(big, 0)) @ sparse.vstack([sparse.eye(size)] * count)
    limit = math.floor(float(chance.epsilon) * size + 1e-9)

    matrix = sparse.block_array(
        [
            [matrix, switches],
            [None, np.ones((1, size))],
            [sparse.csr_array(problem.A_ub), None],
            [sparse.csr_array(problem.A_eq), None],
        ],
        format="csr",
    )
    high = np.concatenate([sides, [limit], problem.b_ub, problem.b_eq])
    low = np.append(np.full(len(high) - len(problem.b_eq), -np.inf), problem.b_eq)
    whole = np.zeros(length, bool) if problem.integer is None else problem.integer
    integers = np.flatnonzero(np.append(whole, np.ones(size)))
    highs = highspy.Highs()
    for option in {"output_flag": False, "time_limit": seconds, "mip_rel_gap": gap}.items():
        highs.setOptionValue(*option)
    bounds = np.append(problem.lower, np.zeros(size)), np.append(problem.upper, np.ones(size))
    highs.addCols(length + size, np.append(problem.cost, np.zeros(size)), *bounds, 0, [], [], [])
    highs.addRows(len(high), low, high, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8))
    highs.run()
    found = highs.getInfo()
    return Outcome(found.objective_function_value, found.mip_dual_bound)


def _sample_rows(
    chance: jaxcc.ChanceConstraint, length: int
) -> tuple[sparse.csr_array, np.ndarray]:
    """The rows (a_m + A_m ξ_i)·x ≤ b0_m + b_m·ξ_i, by condition and then by sample."""
    size, width = chance.samples.shape
    a, parts = sparse.csr_array(chance.a), []
    for m in range(len(chance.b0)):
        rows = a[[m] * size]
        if chance.A is not None:
            A = sparse.csr_array(sparse.coo_array(chance.A).reshape((-1, width)))
            rows = rows + sparse.csr_array(chance.samples) @ A[m * length : (m + 1) * length].T
        parts.append(rows)
    sides = chance.b0[:, None] + chance.b @ chance.samples.T
    return sparse.vstack(parts, "csr"), np.ravel(sides)
