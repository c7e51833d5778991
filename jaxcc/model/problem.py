"""A problem, as the user states it: a cost, a polyhedron and chance constraints."""

import operator
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxcc.numerics import Array, ConstantMask, issparse
from jaxcc.numerics.quadratic import is_semidefinite, noise_of

from . import checks
from .arrays import as_filled_vector, as_floats, as_mask, as_matrix, fresh_view, is_traced
from .chance import ChanceConstraint, check_chance, fit_length, in_order, normalized_chance
from .checks import as_names, check_entries, check_finite, concrete
from .labels import Names, aligned, first_labels, labels_of
from .modules import field_of, filled, replaced, with_float_arrays

MAX_DECISIONS = 10**7

RANKS = {"epsilon": 0, "theta": 0, "samples": 2, "a": 2, "b": 2, "A_ub": 2, "A_eq": 2, "A": 3}
"""How many axes each array of a problem has without batch axes. Those not listed have one."""


class Problem(eqx.Module):
    """Minimise `cost·x + ½ xᵀ quadratic x` within bounds, linear rows and chance constraints.

    Matrices may be SciPy sparse, and are then constants. A problem is a PyTree, and can be built
    from tracers. Bad input raises a `ValueError` that names the argument.

    Args:
        cost: Of shape (L,). To maximise, negate it.
        chance: One `ChanceConstraint` or a sequence of them. It is stored as a tuple.
        quadratic: A positive semidefinite matrix (L, L), or its diagonal (L,).
        integer: A Boolean mask (L,) of the entries of x that must be whole.
        lower: A number or a vector. By default there is no bound.
        upper: A number or a vector. By default there is no bound.
        A_ub: With `b_ub`, the rows `A_ub @ x <= b_ub`.
        b_ub: Their right-hand sides.
        A_eq: With `b_eq`, the rows `A_eq @ x == b_eq`.
        b_eq: Their right-hand sides.
        names: One for each entry of x. Labelled input is matched to them. By default, the first
            labelled input supplies them.
    """

    cost: Float[Array, " L"]
    chance: tuple[ChanceConstraint, ...]
    lower: Float[Array, " L"]
    upper: Float[Array, " L"]
    A_ub: Float[Array, "U L"]
    b_ub: Float[Array, " U"]
    A_eq: Float[Array, "E L"]
    b_eq: Float[Array, " E"]
    names: tuple[str, ...] | None = eqx.field(static=True)
    quadratic: Float[Array, "L L"] | Float[Array, " L"] | None
    integer: Bool[np.ndarray, " L"] | None

    def __init__(
        self,
        cost: Any,
        chance: ChanceConstraint | Sequence[ChanceConstraint],
        *,
        quadratic: Any = None,
        integer: Any = None,
        lower: Any = None,
        upper: Any = None,
        A_ub: Any = None,
        b_ub: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
        names: Iterable[str] | None = None,
    ):
        constraints, names = _as_constraints(chance), as_names(names, "entries of cost")
        in_chance = (tuple(map(str, c.decision_names)) for c in constraints if c.decision_names)
        others = first_labels(*((v, -1) for v in (lower, upper, A_ub, A_eq, quadratic, integer)))
        self.names = decisions = names or labels_of(cost, -1) or next(in_chance, others)
        self.cost = as_floats("cost", aligned("cost", cost, decisions))
        if self.cost.ndim != 1 or not 0 < self.cost.size <= MAX_DECISIONS:
            raise ValueError(
                f"cost has shape {self.cost.shape}; expected (L,), with L from 1 to the size "
                f"limit of {MAX_DECISIONS:,}."
            )
        length = self.cost.size
        checks.check_name_count(names, length, "entries of cost")
        self.chance = tuple(in_order(fit_length(each, length), decisions) for each in constraints)
        lower, upper = aligned("lower", lower, decisions), aligned("upper", upper, decisions)
        self.lower = as_filled_vector("lower", -np.inf if lower is None else lower, length, "(L,)")
        self.upper = as_filled_vector("upper", np.inf if upper is None else upper, length, "(L,)")
        self.A_ub, self.b_ub = _as_rows("A_ub", A_ub, "b_ub", b_ub, length, decisions)
        self.A_eq, self.b_eq = _as_rows("A_eq", A_eq, "b_eq", b_eq, length, decisions)
        self.quadratic = _as_quadratic(quadratic, length, decisions)
        self.integer = _as_integer(integer, length, decisions)
        _check_values(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of format version 1 lack `quadratic` and `integer`, and their constraints lack
        # `decision_names`.
        vars(self).update({"quadratic": None, "integer": None} | state)
        if self.names and not any(chance.decision_names for chance in self.chance):
            vars(self)["chance"] = tuple(in_order(chance, self.names) for chance in self.chance)


def check_is_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem is a {type(problem).__name__}; expected a jaxcc.Problem.")


def normalized(problem: Problem) -> Problem:
    """The problem in the types and the order that its constructor gives, with the same numbers.

    PyTree operations and `eqx.tree_at` skip the constructor, and can leave anything in a field.
    """
    by_decision = dict.fromkeys(("cost", "lower", "upper", "A_ub", "A_eq"), (problem.names,))
    others = {"quadratic": (problem.names,) * 2, "b_ub": (), "b_eq": ()}
    problem = with_float_arrays(problem, by_decision | others)
    if not isinstance(problem.integer, ConstantMask | None):
        integer = _as_integer(problem.integer, problem.cost.shape[-1], problem.names)
        problem = replaced(problem, integer=integer)
    if problem.quadratic is not None and problem.quadratic.ndim == 0:
        problem = filled(problem, "quadratic", "cost", -1)
    for name in ("A_ub", "A_eq"):
        # As a list, a matrix without rows has lost its width.
        if getattr(problem, name).shape == (0,):
            problem = replaced(problem, **{name: np.zeros((0, problem.cost.shape[-1]))})
    problem = filled(filled(problem, "lower", "cost", -1), "upper", "cost", -1)
    problem = filled(filled(problem, "b_ub", "A_ub", -2), "b_eq", "A_eq", -2)
    constraints = tuple(in_order(normalized_chance(c), problem.names) for c in problem.chance)
    same = all(map(operator.is_, constraints, problem.chance))
    return problem if same else replaced(problem, chance=constraints)


def with_ties_allowed(problem: Problem) -> Problem:
    """The problem with `strict=False` in every chance constraint."""
    return replaced(problem, chance=tuple(replaced(each, strict=False) for each in problem.chance))


def widened(tree: Any) -> Any:
    """The tree with each float32 array, except `epsilon`, in the widest type of its library.

    An `epsilon` keeps its type, which decides how near to a whole number εN must be to count as
    one. A problem in the tree must be `normalized`.
    """

    def widen(path: tuple, leaf: Array) -> Array:
        narrow = leaf.dtype == np.float32 and field_of(path) != "epsilon"
        return leaf.astype(float, copy=False) if narrow else leaf

    if np.dtype(np.float32) not in {leaf.dtype for leaf in jax.tree.leaves(tree)}:
        return tree
    return jax.tree.map_with_path(widen, tree)


def on_host(problem: Problem) -> Problem:
    """The problem in NumPy float64, checked again because tracers and `tree_at` skip the checks."""
    check_is_problem(problem)
    if is_traced(problem):
        raise ValueError(
            "problem holds tracers; decisions are certified outside jit, vmap and grad. "
            "Inside them, use a layer."
        )
    return checked_values(widened(jax.tree.map(fresh_view, normalized(problem))))


def checked_values(problem: Problem) -> Problem:
    """Returns the problem, after checking that it has no batch axes and no invalid values."""
    if problem.cost.ndim != 1 or any(chance.samples.ndim != 2 for chance in problem.chance):
        raise ValueError(
            "problem has batch axes; expected one problem. Use jax.vmap with a layer, or "
            "certify_batch and solve_batch."
        )
    _check_values(problem)
    for chance in problem.chance:
        check_chance(chance)
    return problem


def _check_values(problem: Problem) -> None:
    for name in ("cost", "quadratic", "A_ub", "A_eq", "b_eq"):
        check_finite(name, getattr(problem, name))
    _check_convex(problem.quadratic, len(problem.cost))
    checks.check_not_nan("b_ub", problem.b_ub)
    lower, upper = concrete(problem.lower), concrete(problem.upper)
    if lower is not None:
        check_entries("lower", lower, lower < np.inf, "a number or -inf")
    if upper is not None:
        check_entries("upper", upper, upper > -np.inf, "a number or inf")
    if lower is not None and upper is not None and (lower > upper).any():
        index = int(np.argmax(lower > upper))
        whose = f", for {problem.names[index]!r}" if problem.names else ""
        raise checks.InvalidValue(
            f"lower[{index}] is {lower[index]}, above upper[{index}] = {upper[index]}{whose}; "
            "expected lower ≤ upper."
        )


def _check_convex(matrix: Array | None, length: int) -> None:
    if matrix is None:
        return
    if matrix.shape not in ((length,), (length, length)):
        raise ValueError(
            f"quadratic has shape {matrix.shape}; expected (L, L), or (L,) for its diagonal, with "
            f"L = {length}."
        )
    if is_traced(matrix):
        return
    matrix = np.asarray(matrix) if isinstance(matrix, jax.Array) else matrix
    if matrix.ndim == 1:
        expected = "a number ≥ 0, since quadratic must be positive semidefinite"
        check_entries("quadratic", matrix, matrix >= -noise_of(matrix), expected)
    elif not is_semidefinite(matrix):
        raise checks.InvalidValue(
            "quadratic is not positive semidefinite, so the cost is not convex. If rounding is the "
            "cause, add a little to its diagonal."
        )


def _as_quadratic(given: Any, length: int, decisions: Names) -> Array | None:
    if given is None:
        return None
    matrix = as_matrix("quadratic", aligned("quadratic", given, decisions, decisions))
    if getattr(given, "ndim", None) == 1 and issparse(matrix):
        return matrix.toarray()[0]
    return matrix if matrix.ndim else as_filled_vector("quadratic", matrix, length, "(L,)")


def _as_integer(given: Any, length: int, decisions: Names) -> ConstantMask | None:
    if given is None:
        return None
    return as_mask("integer", aligned("integer", given, decisions), length)


def _as_constraints(given: Any) -> tuple[ChanceConstraint, ...]:
    constraints = tuple(given) if isinstance(given, Iterable) else (given,)
    if not constraints or not all(isinstance(each, ChanceConstraint) for each in constraints):
        found = ", ".join(sorted({type(each).__name__ for each in constraints})) or "nothing"
        raise ValueError(f"chance holds {found}; expected one or more ChanceConstraint.")
    return constraints


def _as_rows(
    name: str, matrix: Any, side: str, values: Any, length: int, decisions: Names
) -> tuple[Array, Array]:
    if matrix is None and values is None:
        return np.zeros((0, length)), np.zeros(0)
    if matrix is None or values is None:
        missing, present = (name, side) if matrix is None else (side, name)
        raise ValueError(f"{missing} is missing; expected it beside {present}.")
    values = aligned(side, values, labels_of(matrix, -2))
    matrix = as_matrix(name, aligned(name, matrix, decisions))
    if matrix.ndim == 1:
        matrix = matrix[None] if matrix.size else matrix.reshape(0, length)
    if matrix.ndim != 2 or matrix.shape[1] != length:
        raise ValueError(f"{name} has shape {matrix.shape}; expected (rows, L) with L = {length}.")
    return matrix, as_filled_vector(side, values, matrix.shape[0], f"(rows of {name},)")
