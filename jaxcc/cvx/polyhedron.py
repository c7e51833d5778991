"""Extracts the cost and the polyhedron of a CVXPY problem, by means of CVXPY's reductions."""

import warnings
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from jaxtyping import Int
from scipy.sparse import csr_array

from jaxcc.numerics.quadratic import is_semidefinite, symmetric

from .duals import Duals, rows_of
from .forms import selection

_LONGEST_QUOTE = 300
_MOST_INDEFINITE = 1e-3
"""A negative eigenvalue beyond this share of the largest one is no rounding noise."""


class _Reader(CLARABEL):
    """A solver that is never run, but makes CVXPY produce Clarabel's data, with integers."""

    MIP_CAPABLE = True
    MI_SUPPORTED_CONSTRAINTS: ClassVar[list] = CLARABEL.SUPPORTED_CONSTRAINTS

    def name(self) -> str:
        return "JAXCC"


def quoted(expression: Any) -> str:
    """An expression as one line in backticks, for a message. A long one loses its middle."""
    parts = expression if isinstance(expression, list | tuple) else [expression]
    text, half = " ".join(", ".join(map(str, parts)).split()), _LONGEST_QUOTE // 2
    return f"`{text if len(text) <= _LONGEST_QUOTE else f'{text[:half]} … {text[-half:]}'}`"


def check_values(owner: Any, uncertain: list[cp.Parameter]) -> None:
    for parameter in owner.parameters():
        if parameter.value is None and not any(parameter is xi for xi in uncertain):
            raise ValueError(
                f"The parameter {parameter.name()} in {quoted(owner)} has no value; expected one "
                "for every parameter but a Chance's own xi."
            )


def reduced(
    problem: cp.Problem, variables: list[cp.Variable], uncertain: list[cp.Parameter]
) -> tuple[dict[str, Any], Int[np.ndarray, " entries"], Duals]:
    """The arguments of a `Problem`, the index in its x of each variable's entries, and the `Duals`.

    The index is −1 for an entry that is always zero, as off the diagonal of a diagonal variable.
    """
    for part in (problem.objective, *problem.constraints):
        _check(part, uncertain)
    if not variables:
        raise ValueError("The problem and its conditions have no variable; expected at least one.")
    for variable in variables:
        if variable.is_complex() or variable.is_psd() or variable.attributes["NSD"]:
            raise ValueError(f"The variable {quoted(variable)} is complex or in a cone.")
    # CVXPY's reductions replace some variables by others. The rows `variables == marker` show which
    # of the reduced program's columns each entry has become.
    marker = cp.Variable(sum(variable.size for variable in variables))
    tie = cp.hstack([cp.vec(variable, order="C") for variable in variables]) == marker
    data, offset = _data(cp.Problem(problem.objective, [*problem.constraints, tie]))
    if _has_cones(data):
        _blame_cone(problem)
    program, matrix, sides = data["param_prob"], csr_array(data["A"]), data["b"]
    marked = program.var_id_to_col[marker.id] + np.arange(marker.size)
    ties = matrix[:, marked].tocsc().indices
    sources, order = _order(matrix[ties], marked)
    rest = np.setdiff1d(np.arange(len(sides)), ties)
    whole, binary = (_marked(program.x, kind)[order] for kind in ("integer_idx", "boolean_idx"))
    arguments = {
        "cost": data["c"][order],
        "quadratic": _convex(csr_array(data["P"])[order][:, order]) if "P" in data else None,
        "integer": whole | binary if (whole | binary).any() else None,
    }
    limits, of_rows = _rows(matrix[rest][:, order], sides[rest], rest < data["dims"].zero, binary)
    of_rows = csr_array(selection(rest, len(sides)).T @ of_rows)
    duals = Duals(of_rows, rows_of(problem, program.constraints))
    return _with_constant(arguments | limits, offset), sources, duals


def entry_names(variables: list[cp.Variable], sources: np.ndarray, length: int) -> list[str]:
    """A name for each entry of x, such as "output[2, 0]", or "x[7]" if CVXPY added it."""
    names = [f"x[{place}]" for place in range(length)]
    own = (v.name() + (str(list(i)) if i else "") for v in variables for i in np.ndindex(v.shape))
    for place, name in reversed(list(zip(sources.tolist(), own, strict=True))):
        if place >= 0:
            names[place] = name
    return names


def _check(part: Any, uncertain: list[cp.Parameter]) -> None:
    for xi in uncertain:
        if any(parameter is xi for parameter in part.parameters()):
            raise ValueError(
                f"The uncertain {xi.name()} is in {quoted(part)}; expected it only in the "
                "conditions of a Chance."
            )
    check_values(part, [])
    if not part.is_dcp():
        raise ValueError(f"{quoted(part)} is not convex by CVXPY's rules (DCP).")


def _data(problem: cp.Problem) -> tuple[dict[str, Any], float]:
    """The solver's data, and the objective's constant."""
    # CVXPY's warnings here are about speed and about how it writes cones, so they are hidden.
    with warnings.catch_warnings(action="ignore"):
        data, _, inverse = problem.get_problem_data(_Reader(), ignore_dpp=True)
    return data, float(inverse[-1]["offset"])


def _convex(matrix: csr_array) -> csr_array:
    """The cost's matrix or, if that is slightly indefinite, the nearest semidefinite one.

    CVXPY tests a quadratic form with an absolute tolerance, so a matrix with small entries can pass
    although it is indefinite for its size. One beyond `_MOST_INDEFINITE` is left as it is.
    """
    if is_semidefinite(matrix):
        return matrix
    used = np.unique(symmetric(matrix).indices)
    values, vectors = np.linalg.eigh(symmetric(matrix)[used][:, used].toarray())
    if values[0] < -_MOST_INDEFINITE * values[-1]:
        return matrix
    block = (vectors * np.maximum(values, 0)) @ vectors.T
    places = used.repeat(len(used)), np.tile(used, len(used))
    return csr_array((block.ravel(), places), matrix.shape)


def _has_cones(data: dict[str, Any]) -> bool:
    return data["dims"].zero + data["dims"].nonneg < len(data["b"])


def _blame_cone(problem: cp.Problem) -> None:
    """Raises an error that quotes the first part of the problem that needs a nonlinear cone."""

    def is_cone(part: Any) -> bool:
        alone = (part, []) if part is problem.objective else (cp.Minimize(0), [part])
        return bool(part.variables()) and _has_cones(_data(cp.Problem(*alone))[0])

    culprit = next(filter(is_cone, (problem.objective, *problem.constraints)), problem)
    raise ValueError(
        f"{quoted(culprit)} needs a cone; expected a linear or quadratic objective, and "
        "constraints that reduce to linear ones. For others, use jaxcc.cvx.cvar in CVXPY itself."
    )


def _order(ties: csr_array, marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index in x of each entry of the variables, and CVXPY's column for each entry of x.

    `ties` has the rows `variables == marker`, and `marked` has the marker's columns. x starts with
    the variables' columns, and goes on with those that CVXPY has added.
    """
    entries = ties.tocoo()
    own = ~np.isin(entries.coords[1], marked) & (entries.data != 0)
    columns = np.full(len(marked), -1)
    columns[entries.coords[0][own]] = entries.coords[1][own]
    used = np.array(list(dict.fromkeys(columns[columns >= 0].tolist())), int)
    order = np.append(used, np.setdiff1d(np.arange(ties.shape[1]), np.append(used, marked)))
    places = np.full(ties.shape[1] + 1, -1)
    places[order] = np.arange(len(order))
    return places[columns], order


def _marked(x: cp.Variable, attribute: str) -> np.ndarray:
    """The mask of the entries of x that are in its `integer_idx` or its `boolean_idx`."""
    mask = np.zeros(x.size, bool)
    mask[[int(index[0]) for index in getattr(x, attribute)]] = True
    return mask


def _rows(
    matrix: csr_array, sides: np.ndarray, equal: np.ndarray, binary: np.ndarray
) -> tuple[dict[str, Any], csr_array]:
    """Sorts the rows into bounds, inequalities and equalities, as arguments of a `Problem`.

    It also returns the matrix that maps the prices of those limits to the rows' multipliers.

    The `binary` entries start between 0 and 1, and a row with one entry tightens the bounds. If a
    lower bound would then exceed the upper, the rows stay rows, so that a solve reports the problem
    as infeasible.
    """
    matrix.eliminate_zeros()
    single = np.flatnonzero((np.diff(matrix.indptr) == 1) & (sides > -np.inf))
    columns, entries = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
    widest = np.where(binary, [[0], [1]], [[-np.inf], [np.inf]])
    lower, upper = widest.copy()
    limits = sides[single] / entries + 0.0
    blocks = []
    for bound, tighter, sign in ((lower, np.maximum, -1), (upper, np.minimum, 1)):
        chosen = equal[single] | (sign * entries > 0)
        tighter.at(bound, columns[chosen], limits[chosen])
        # A bound's price goes to the first of the rows that set it.
        setting = np.flatnonzero(chosen & (limits == bound[columns]))
        own = setting[np.unique(columns[setting], return_index=True)[1]]
        shape = len(sides), len(bound)
        blocks.append(csr_array((-1 / entries[own], (single[own], columns[own])), shape))
    crossed, kept = lower > upper, np.ones(len(sides), bool)
    lower[crossed], upper[crossed] = widest[:, crossed]
    kept[single] = crossed[columns]
    found = {"lower": lower, "upper": upper}
    for name, rows in (("ub", kept & ~equal), ("eq", kept & equal)):
        found |= {f"A_{name}": matrix[np.flatnonzero(rows)], f"b_{name}": sides[rows]}
        blocks.append(-selection(np.flatnonzero(rows), len(sides)).T)
    return found, scipy.sparse.hstack(blocks, "csr")


def _with_constant(arguments: dict[str, Any], constant: float) -> dict[str, Any]:
    """Adds the objective's constant to the cost, by a last entry of x that is fixed at 1.

    The values and gaps that jaxcc reports are then those of the whole objective.
    """
    if not constant:
        return arguments
    length, grown = len(arguments["cost"]) + 1, dict(arguments)
    for name, last in (("cost", constant), ("lower", 1), ("upper", 1), ("integer", False)):
        grown[name] = None if grown[name] is None else np.append(grown[name], last)
    for name in ("A_ub", "A_eq", "quadratic"):
        if grown[name] is not None:
            grown[name] = matrix = scipy.sparse.coo_array(grown[name])
            matrix.resize((length if name == "quadratic" else matrix.shape[0], length))
    return grown
