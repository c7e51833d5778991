"""What the user states: chance constraints, a polyhedron and a cost."""

import inspect
import operator
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxcc.support import Array

from . import checks
from .arrays import (
    as_floats,
    as_matrix,
    check_size,
    is_float_array,
    is_narrow,
    is_traced,
    namespace,
)
from .checks import as_names, as_number, check_entries, check_finite, check_shape, concrete
from .labels import Names, aligned, column_labels, first_labels, labels_of, matching_order
from .modules import Module, replaced, with_float_arrays

MAX_DECISIONS = 10**7


class ChanceConstraint(eqx.Module):
    """P[(A_m ξ + a_m)·x < b_m·ξ + b0_m for every condition m] ≥ 1 − epsilon, for every P within
    type-1 Wasserstein distance `theta` of the samples, with transport cost in the p-norm `norm`.

    With one condition the leading axis of `a`, `b`, `b0` and `A` may be left out, and with one
    uncertain quantity `samples` may be a vector. What is left out is zero. `names` labels the
    conditions. Labelled input is matched to them, and to the columns of `samples`, by label.
    """

    samples: Float[Array, "N K"]
    a: Float[Array, "M L"] | None
    b: Float[Array, "M K"]
    b0: Float[Array, " M"]
    A: Float[Array, "M L K"] | None
    epsilon: Float[Array, ""]
    theta: Float[Array, ""]
    norm: float = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    # The labels of the axis L, kept until a Problem or a labelled x has to be matched to them.
    decision_names: Names = eqx.field(static=True)

    def __init__(
        self,
        samples: Any,
        *,
        a: Any = None,
        b: Any = None,
        b0: Any = None,
        A: Any = None,
        epsilon: Any,
        theta: Any,
        norm: float = 2,
        names: Iterable[str] | None = None,
        decision_names: Names = None,
    ):
        self.samples = as_samples(samples)
        size, width = self.samples.shape
        columns = column_labels(samples) or first_labels((b, -1), (A, -1))
        names = as_names(names, "conditions")
        conditions = names or first_labels((a, -2), (b, -2), (b0, -1), (A, -3))
        self.decision_names = decisions = decision_names or first_labels((a, -1), (A, -2))
        self.a, self.b, self.b0, self.A = _as_conditions(
            size,
            width,
            a=aligned("a", a, conditions, decisions),
            b=aligned("b", b, conditions, columns),
            b0=aligned("b0", b0, conditions),
            A=aligned("A", A, conditions, decisions, columns),
        )
        self.epsilon = as_scalar("epsilon", _without_allowance(epsilon))
        self.theta = as_scalar("theta", theta)
        self.norm = as_number("norm", norm, "a number p from 1 to inf", least=1)
        checks.check_name_count(names, len(self.b0), "conditions")
        self.names = conditions
        check_chance(self)
        if (level := concrete(self.epsilon)) is not None and level > 0.5:
            warnings.warn(
                f"epsilon is {level:g}. It is the probability of violation, not of safety: "
                f"to be safe with probability {level:g}, pass epsilon={1 - level:g}.",
                stacklevel=_callers_depth(),
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of version 0.1.0 have no labels.
        vars(self).update({"decision_names": None} | state)


class Problem(eqx.Module):
    """Minimise cost·x over lower ≤ x ≤ upper, A_ub x ≤ b_ub and A_eq x = b_eq, subject to
    `chance`: one `ChanceConstraint` or a sequence of them, stored as a tuple.

    Bounds are scalars or vectors and default to free. `A_ub` and `A_eq` may be SciPy sparse, and
    are then constants. `names` labels the entries of x, and labelled input is matched to them.
    Without `names`, the first labelled input supplies them.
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

    def __init__(
        self,
        cost: Any,
        chance: ChanceConstraint | Sequence[ChanceConstraint],
        *,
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
        in_polyhedron = first_labels((lower, -1), (upper, -1), (A_ub, -1), (A_eq, -1))
        self.names = decisions = names or labels_of(cost, -1) or next(in_chance, in_polyhedron)
        self.cost = as_floats("cost", aligned("cost", cost, decisions))
        if self.cost.ndim != 1 or not 0 < self.cost.size <= MAX_DECISIONS:
            raise ValueError(
                f"cost has shape {self.cost.shape}; expected (L,), with L from 1 to the size "
                f"limit of {MAX_DECISIONS:,}."
            )
        length = self.cost.size
        checks.check_name_count(names, length, "entries of cost")
        self.chance = tuple(_in_order(_fit_length(each, length), decisions) for each in constraints)
        lower, upper = aligned("lower", lower, decisions), aligned("upper", upper, decisions)
        self.lower = _as_vector("lower", -np.inf if lower is None else lower, length, "(L,)")
        self.upper = _as_vector("upper", np.inf if upper is None else upper, length, "(L,)")
        self.A_ub, self.b_ub = _as_rows("A_ub", A_ub, "b_ub", b_ub, length, decisions)
        self.A_eq, self.b_eq = _as_rows("A_eq", A_eq, "b_eq", b_eq, length, decisions)
        _check_polyhedron(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # In pickles of version 0.1.0, the constraints do not know the problem's names.
        if self.names and not any(chance.decision_names for chance in self.chance):
            vars(self)["chance"] = tuple(_in_order(chance, self.names) for chance in self.chance)


def check_chance(chance: ChanceConstraint) -> None:
    """Checks every value that is not traced."""
    for name in ("samples", "a", "b", "b0", "A"):
        check_finite(name, getattr(chance, name))
    if (epsilon := concrete(chance.epsilon)) is not None:
        expected = "a probability of violation strictly between 0 and 1"
        check_entries("epsilon", epsilon, (epsilon > 0) & (epsilon < 1), expected)
    if (theta := concrete(chance.theta)) is not None:
        check_entries("theta", theta, (theta >= 0) & (theta < np.inf), "a finite radius ≥ 0")


def check_is_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem is a {type(problem).__name__}; expected a jaxcc.Problem.")


def normalized(problem: Problem) -> Problem:
    """The problem in the types and the order that its constructor gives, with the same numbers.

    PyTree operations and `eqx.tree_at` skip the constructor, and can leave anything in a field.
    """
    by_decision = dict.fromkeys(("cost", "lower", "upper", "A_ub", "A_eq"), (problem.names,))
    problem = with_float_arrays(problem, {**by_decision, "b_ub": (), "b_eq": ()})
    for name in ("A_ub", "A_eq"):
        # As a list, a matrix without rows has lost its width.
        if getattr(problem, name).shape == (0,):
            problem = replaced(problem, **{name: np.zeros((0, problem.cost.shape[-1]))})
    problem = _filled(_filled(problem, "lower", "cost", -1), "upper", "cost", -1)
    problem = _filled(_filled(problem, "b_ub", "A_ub", -2), "b_eq", "A_eq", -2)
    constraints = tuple(_in_order(normalized_chance(c), problem.names) for c in problem.chance)
    same = all(map(operator.is_, constraints, problem.chance))
    return problem if same else replaced(problem, chance=constraints)


def normalized_chance(chance: ChanceConstraint) -> ChanceConstraint:
    """`normalized`, for one constraint."""
    if not is_float_array(chance.epsilon):
        chance = replaced(chance, epsilon=_without_allowance(chance.epsilon))
    conditions, decisions = chance.names, chance.decision_names
    axes: dict[str, tuple[Names, ...]] = {
        "samples": (),
        "a": (conditions, decisions),
        "b": (conditions, None),
        "b0": (conditions,),
        "A": (conditions, decisions, None),
        "epsilon": (),
        "theta": (),
    }
    return _filled(with_float_arrays(chance, axes), "b0", "b", -2)


def widened(tree: Any) -> Any:
    """Every float array in the widest type that its library offers, but for each epsilon.

    That keeps its own type, which says how near to a whole number εN must be. A problem in the
    tree must be `normalized`.
    """

    def widen(path: tuple, leaf: Array) -> Array:
        narrow = leaf.dtype == np.float32 and getattr(path[-1], "name", "") != "epsilon"
        return leaf.astype(float, copy=False) if narrow else leaf

    if all(leaf.dtype != np.float32 for leaf in jax.tree.leaves(tree)):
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
    problem = normalized(problem)
    if not all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(problem)):
        problem = jax.tree.map(np.asarray, problem)
    problem = widened(problem)
    if problem.cost.ndim != 1 or any(chance.samples.ndim != 2 for chance in problem.chance):
        raise ValueError(
            "problem has batch axes; expected one problem. Use jax.vmap with a layer, or "
            "certify_batch and solve_batch."
        )
    _check_polyhedron(problem)
    for chance in problem.chance:
        check_chance(chance)
    return problem


def _callers_depth() -> int:
    """The `stacklevel` of the first frame outside jaxcc and Equinox."""
    frame, depth = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxcc.", "equinox.")):
        frame, depth = frame.f_back, depth + 1
    return depth


def _check_polyhedron(problem: Problem) -> None:
    for name in ("cost", "A_ub", "A_eq", "b_eq"):
        check_finite(name, getattr(problem, name))
    checks.check_not_nan("b_ub", problem.b_ub)
    lower, upper = concrete(problem.lower), concrete(problem.upper)
    if lower is not None:
        check_entries("lower", lower, lower < np.inf, "a number or -inf")
    if upper is not None:
        check_entries("upper", upper, upper > -np.inf, "a number or inf")
    if lower is not None and upper is not None and (lower > upper).any():
        index = int(np.argmax(lower > upper))
        raise checks.InvalidValue(
            f"lower[{index}] is {lower[index]}, above upper[{index}] = {upper[index]}; "
            "expected lower ≤ upper."
        )


def as_samples(value: Any, name: str = "samples") -> Float[Array, "N K"]:
    samples = as_floats(name, aligned(name, value, column_labels(value)))
    if samples.ndim not in (1, 2) or samples.size == 0:
        raise ValueError(
            f"{name} has shape {samples.shape}; expected (N, K), with at least one sample "
            "and one column."
        )
    return samples[:, None] if samples.ndim == 1 else samples


def as_scalar(name: str, value: Any) -> Float[Array, ""]:
    scalar = as_floats(name, value)
    if scalar.ndim:
        raise ValueError(f"{name} has shape {scalar.shape}; expected a single number.")
    return scalar


def _without_allowance(epsilon: Any) -> Any:
    """A half-precision ε in float64, so that εN counts as whole only where it is."""
    if is_narrow(epsilon) and not is_traced(epsilon):
        return np.asarray(epsilon, np.float64)
    return epsilon


def _filled(module: Module, name: str, like: str, axis: int) -> Module:
    """A single number in the field `name`, repeated along an axis of the field `like`."""
    value = getattr(module, name)
    if value.ndim:
        return module
    length = getattr(module, like).shape[axis]
    return replaced(module, **{name: namespace(value).full(length, value)})


def _as_vector(name: str, value: Any, length: int, symbols: str) -> Array:
    vector = as_floats(name, value)
    if vector.ndim == 0:
        return namespace(vector).full(length, vector)
    check_shape(name, vector, (length,), symbols)
    return vector


def _as_conditions(size: int, width: int, **given: Any) -> tuple[Array, Array, Array, Array]:
    """`a`, `b`, `b0` and `A`, each with its leading axis of conditions."""
    symbols = {"A": "(M, L, K)", "a": "(M, L)", "b": "(M, K)"}
    arrays = {name: as_floats(name, value) for name, value in given.items() if value is not None}
    if not arrays:
        raise ValueError("a, b, b0 and A are all missing; expected at least one condition.")
    for name in symbols.keys() & arrays.keys():
        array, rank = arrays[name], 3 if name == "A" else 2
        if array.ndim not in (rank - 1, rank) or array.size == 0:
            raise ValueError(f"{name} has shape {array.shape}; expected {symbols[name]}.")
        arrays[name] = array if array.ndim == rank else array[None]
    first = next(arrays[name] for name in (*symbols, "b0") if name in arrays)
    count = max(len(first), 1) if first.ndim else 1
    check_size("the margins of the samples", (size, count))
    check_size("b", (count, width))
    a, A = arrays.get("a"), arrays.get("A")
    if A is not None:
        check_shape("A", A, (count, A.shape[1], width), symbols["A"])
        a = np.zeros(A.shape[:2]) if a is None else a
    if a is not None:
        check_shape("a", a, (count, (a if A is None else A).shape[1]), symbols["a"])
    b = arrays["b"] if "b" in arrays else np.zeros((count, width))
    check_shape("b", b, (count, width), "(M, K), with M as in a or A and K as in samples,")
    return a, b, _as_vector("b0", arrays.get("b0", 0.0), count, "(M,)"), A


def _as_constraints(given: Any) -> tuple[ChanceConstraint, ...]:
    constraints = tuple(given) if isinstance(given, Iterable) else (given,)
    if not constraints or not all(isinstance(each, ChanceConstraint) for each in constraints):
        found = ", ".join(sorted({type(each).__name__ for each in constraints})) or "nothing"
        raise ValueError(f"chance holds {found}; expected one or more ChanceConstraint.")
    return constraints


def _in_order(chance: ChanceConstraint, decisions: Names) -> ChanceConstraint:
    """The constraint with its axis L in the order of `decisions`, and labelled with them."""
    if decisions is None or chance.decision_names == decisions:
        return chance
    if places := matching_order("chance", chance.decision_names, decisions):
        assert chance.a is not None
        A = None if chance.A is None else chance.A.take(np.array(places), -2)
        chance = replaced(chance, a=chance.a.take(np.array(places), -1), A=A)
    return replaced(chance, decision_names=decisions)


def _fit_length(chance: ChanceConstraint, length: int) -> ChanceConstraint:
    shape = (len(chance.b0), length)
    if chance.a is None:
        check_size("a", shape)
        return replaced(chance, a=np.zeros(shape))
    name, array = ("a", chance.a) if chance.A is None else ("A", chance.A)
    if array.shape[1] != length:
        raise ValueError(
            f"{name} has shape {array.shape}, so L = {array.shape[1]}; expected L = {length}, "
            "the length of cost."
        )
    return chance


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
    return matrix, _as_vector(side, values, matrix.shape[0], f"(rows of {name},)")
