"""A program with a parameter for each array, as cvxpylayers compiles it and diffcp solves it.

`cvxpylayers.jax.CvxpyLayer` takes the same steps in JAX, which must not run inside a callback.
"""

import dataclasses
import functools
import os
import threading
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from cvxpylayers.utils.parse_args import parse_args
from diffcp.cone_program import solve_and_derivative, solve_only
from jaxtyping import Float

from jaxcc.program import Layout, Program
from jaxcc.program.in_cvxpy import Numbers
from jaxcc.runtime.threads import out_of_turn

from .posing import Posing, posed

_SOLVER = {
    "solve_method": "Clarabel",
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10),
    # The other factorisation keeps a pool of threads, which a fork would lose.
    "direct_solve_method": "qdldl",
}
_ROW_ERROR, _TERM_ERROR = 1e-4, 1e-7
"""A feasible point may miss a row by these shares of the row's unit and of its terms."""
_MOST_DENSE_ROWS = 1500
"""Up to here derivatives use a dense solve. diffcp's default, LSQR, stops at about four digits."""


@dataclasses.dataclass(frozen=True)
class Structure:
    """Everything that decides the shape of a compiled program. It is the key of their cache.

    Attributes:
        masks: The bytes of the `plan`'s masks, and of each block's `uncertain`.
        program, plan: An example with this structure, to compile from. It is no part of the key.
    """

    layout: Layout
    shapes: tuple[tuple[tuple[int, str], tuple[int, ...]], ...]
    blocks: tuple[tuple[str, float, int], ...]
    masks: bytes
    program: Program = dataclasses.field(compare=False)
    plan: Posing = dataclasses.field(compare=False)


class CompiledProgram:
    """Minimise c·z with b − Az in a cone, where A, b and c are linear in the parameters.

    It holds no values, so threads can share it.
    """

    def __init__(self, structure: Structure):
        parameters = {key: cp.Parameter(shape) for key, shape in structure.shapes if all(shape)}
        problem, z = posed(structure.program, structure.plan, parameters)
        present = {id(parameter) for parameter in problem.parameters()}
        named = [pair for pair in parameters.items() if id(pair[1]) in present]
        # CVXPY warns that it writes a p-norm with second-order cones, which is what we ask for.
        with warnings.catch_warnings(action="ignore"):
            context: Any = parse_args(problem, [z], [own for _, own in named], "DIFFCP")
        in_order = [named[index] for index in np.argsort(context.user_order_to_col_order)]
        self._shapes = {name: parameter.shape for name, parameter in in_order}
        self._to_costs, self._to_entries = context.q[:-1], context.reduced_A.reduced_mat
        self._pattern, self._size = context.solver_ctx.A_structure, context.solver_ctx.A_shape
        self._cones, self._z = dims_to_solver_dict(context.cone_dims), context.var_recover[0].primal

    def solve(self, parameters: Numbers) -> Float[np.ndarray, " width"] | None:
        """The point at which the solver stops, whatever its status, if that point is feasible."""
        A, b, c = self._data(parameters)
        z, _, slacks = out_of_turn(lambda: solve_only(A, b, c, self._cones, **_SOLVER))
        # An interior-point method keeps its slacks in the cone, so this measures infeasibility.
        errors = np.abs(A @ z + slacks - b)
        allowed = _ROW_ERROR + _TERM_ERROR * (abs(A) @ np.abs(z) + np.abs(b))
        feasible = np.isfinite(z).all() and (errors <= allowed).all()
        return z[self._z] if feasible else None

    def pull_back(self, parameters: Numbers) -> Callable[[np.ndarray], Numbers]:
        """The map from a cotangent of z to those of the parameters."""
        A, b, c = self._data(parameters)
        mode = "dense" if len(b) <= _MOST_DENSE_ROWS else "lsmr"
        solve = functools.partial(solve_and_derivative, A, b, c, self._cones, mode=mode, **_SOLVER)
        *_, adjoint = out_of_turn(solve)
        rows, starts = self._pattern
        columns = np.repeat(np.arange(self._size[1]), np.diff(starts))
        edges = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes.values()])

        def pull(cotangent: Float[np.ndarray, " width"]) -> Numbers:
            dz = np.zeros(len(c))
            dz[self._z] = cotangent
            size = np.abs(dz).max() or 1.0  # diffcp takes a small cotangent for zero.
            dA, db, dc = adjoint(dz / size, np.zeros(len(b)), np.zeros(len(b)))
            joined = scipy.sparse.csr_array(scipy.sparse.hstack([-dA, db[:, None]]))
            flat = size * (self._to_entries.T @ joined[rows, columns] + self._to_costs.T @ dc)
            parts = zip(self._shapes.items(), np.split(flat, edges)[:-1], strict=True)
            return {name: part.reshape(shape, order="F") for (name, shape), part in parts}

        return pull

    def _data(self, parameters: Numbers) -> tuple[Any, np.ndarray, np.ndarray]:
        """The cone program's A, b and c at these values of the parameters."""
        flat = np.concatenate([*(np.ravel(parameters[name], "F") for name in self._shapes), [1]])
        joined = scipy.sparse.csc_matrix((self._to_entries @ flat, *self._pattern), self._size)
        return -joined[:, :-1], joined[:, -1].toarray().ravel(), self._to_costs @ flat


def compiled(program: Program, plan: Posing, numbers: Numbers) -> CompiledProgram:
    """The compiled program for this structure, from the cache if it has been compiled before."""
    shapes = tuple((name, value.shape) for name, value in numbers.items())
    blocks = tuple((b.kind, b.conditions.order, b.level) for b in program.blocks)
    uncertain = [block.uncertain for block in program.blocks]
    masks = np.concatenate([plan.rows, *plan.bounded, plan.fixed, *uncertain])
    with _compiling:
        return _cached(Structure(program.layout, shapes, blocks, masks.tobytes(), program, plan))


def _renew_lock() -> None:
    """Gives a forked child a new lock, since a thread of its parent may have held the old one."""
    global _compiling
    _compiling = threading.Lock()


_cached = functools.lru_cache(maxsize=16)(CompiledProgram)
_compiling = threading.Lock()
"""CVXPY numbers its objects with a global counter, so one thread at a time may build with it."""
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
