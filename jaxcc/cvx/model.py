"""Converts a model that is written in CVXPY to a `Problem`, and writes the decision back."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from jaxcc.api import solve
from jaxcc.model import ChanceConstraint, Problem, aligned, as_floats
from jaxcc.model.arrays import namespace
from jaxcc.model.checks import check_shape
from jaxcc.model.labels import Names
from jaxcc.numerics import Array, Indices
from jaxcc.solving.result import Result, Status, prices_in_time

from .chance import Chance, variables_of
from .copies import forget_compiled_forms
from .duals import Duals, set_dual
from .parameters import Reading, readings
from .polyhedron import entry_names, quoted, reduced

_STATUSES = {
    Status.optimal: cp.OPTIMAL,
    Status.certified: cp.OPTIMAL_INACCURATE,
    Status.infeasible: cp.INFEASIBLE,
    Status.unbounded: cp.UNBOUNDED,
}


class Model:
    """A CVXPY problem that reduces to a linear or quadratic program, with or without integers,
    under one `Chance` or several.

    Other parameters count with the values that they had when the model or its `Chance` was made.
    `solve` warns if one has changed since, and `refresh` takes up the new values.

    Attributes:
        problem: The `jaxcc.Problem`. Its x has the variables' entries, then those that CVXPY adds,
            and last a fixed 1 if the objective has a constant. To maximise, it negates the cost.
        variables: The CVXPY variables, in the order of x.
    """

    # These defaults serve older pickles, which lack the attributes.
    _source: cp.Problem | None = None
    _duals: Duals | None = None
    _chances: Sequence[Chance] = ()
    _readings: Sequence[Reading] = ()

    def __init__(self, problem: cp.Problem, chance: Chance | Sequence[Chance]):
        if not isinstance(problem, cp.Problem):
            raise ValueError(f"problem is {quoted(problem)}; expected a cvxpy.Problem.")
        chances: list[Any] = list(chance) if isinstance(chance, list | tuple) else [chance]
        if not chances or not all(isinstance(each, Chance) for each in chances):
            raise ValueError(f"chance is {quoted(chance)}; expected one or more jaxcc.cvx.Chance.")
        self._read(problem, chances)

    def __getstate__(self) -> dict[str, Any]:
        # A `CallbackParam` may not pickle, so a model with one is saved without its CVXPY problem.
        # Nor does the solver that a solved problem holds, so a fresh problem is saved in its place.
        if any(isinstance(own.parameter, cp.CallbackParam) for own in self._readings):
            return vars(self) | {"_source": None, "_chances": (), "_readings": ()}
        source = self._source and cp.Problem(self._source.objective, self._source.constraints)
        return vars(self) | {"_source": source}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for node in (self._source.objective, *self._source.constraints) if self._source else ():
            forget_compiled_forms(node)

    def _read(self, problem: cp.Problem, chances: Sequence[Chance]) -> None:
        """Builds `problem` from the CVXPY problem and the chances, at the parameters' values."""
        self.variables = variables_of([problem, *(m for each in chances for m in each.margins)])
        arguments, sources, self._duals = reduced(
            problem, self.variables, [xi for each in chances for xi in each.uncertain]
        )
        edges = np.cumsum([variable.size for variable in self.variables])
        self._sources = np.split(sources, edges[:-1])
        by_id = {v.id: own for v, own in zip(self.variables, self._sources, strict=True)}
        length = len(arguments["cost"])
        constraints = [_placed(c, [by_id[v.id] for v in c.variables], length) for c in chances]
        names = entry_names(self.variables, sources, length)
        self.problem = Problem(chance=constraints, names=names, **arguments)
        self._source, self._chances = problem, chances
        self._readings = readings([problem]) + [own for each in chances for own in each.readings]

    def refresh(self) -> None:
        """Reads the values of all parameters again, those in the conditions too."""
        if self._source is None:
            raise ValueError("This model was pickled without its CVXPY problem; make it anew.")
        self._read(self._source, [chance.refreshed() for chance in self._chances])

    def solve(self, method: Any = "auto", **options: Any) -> Result:
        """As `jaxcc.solve`. It sets every variable's value, to None if there is no decision.

        It also sets the CVXPY problem's `value` and `status`. A decision that is certified but not
        proved optimal has the status "optimal_inaccurate". The constraints and the conditions get
        their `dual_value` from the shadow prices.
        """
        if changed := {own.parameter.name() for own in self._readings if own.is_outdated}:
            warnings.warn(
                f"The value of {', '.join(sorted(changed))} has changed since the model read it, "
                "and this solve uses the old one. Call refresh() on the model first.",
                stacklevel=2,
            )
        result = solve(self.problem, method, **options)
        parts = {} if result.x is None else self.split(result.x)
        for variable in self.variables:
            _assign(variable, parts.get(variable))
        if self._source is not None:
            result = dataclasses.replace(
                result, maximize=isinstance(self._source.objective, cp.Maximize)
            )
            _report(result, self._source, self._chances)
            if self._duals and (prices := prices_in_time(result, of_risks=False)):
                self._duals.assign(self._source, prices)
                _price_conditions(self._chances, prices["b0"])
        return result

    def split(self, x: Any) -> dict[cp.Variable, Array]:
        """Each variable's part of x, in its shape. x may be a tracer, and may have batch axes."""
        x = as_floats("x", aligned("x", x, self.problem.names))
        check_shape("x", x, (*x.shape[:-1], len(self.problem.cost)), "(..., L)")
        parts = (namespace(x).where(own >= 0, x[..., own], 0) for own in self._sources)
        pairs = zip(self.variables, parts, strict=True)
        return {variable: part.reshape(x.shape[:-1] + variable.shape) for variable, part in pairs}


def _placed(chance: Chance, sources: list[Indices], length: int) -> ChanceConstraint:
    """The `ChanceConstraint` of a `Chance`, in terms of the model's x, which has `length` entries.

    For each variable of the chance, `sources` has its entries' indices in x, or −1 for an entry
    that is always zero.
    """
    places = np.concatenate([np.zeros(0, int), *sources])

    def moved(array: scipy.sparse.coo_array) -> scipy.sparse.coo_array:
        conditions, entries, *columns = array.coords
        used = places[entries] >= 0
        coords = conditions[used], places[entries][used], *(own[used] for own in columns)
        shape = array.shape[0], length, *array.shape[2:]
        return scipy.sparse.coo_array((array.data[used], coords), shape=shape)

    a, b, b0, A, owners = chance.coefficients
    options: dict[str, Any] = chance.options | {"names": _names(chance.options["names"], owners)}
    A = moved(A) if A.nnz else None
    return ChanceConstraint(chance.samples, a=moved(a), b=b, b0=b0, A=A, **options)


def _names(given: Names, owners: Indices | None) -> Names:
    """A name for each condition, if one is `given` for each entry. Its pieces are numbered."""
    if not given or owners is None or len(given) != owners[-1] + 1:
        return given
    ranks, counts = np.arange(len(owners)) - np.searchsorted(owners, owners), np.bincount(owners)
    pairs = zip(owners, ranks, strict=True)
    return tuple(given[own] + f" ({rank + 1})" * bool(counts[own] > 1) for own, rank in pairs)


def _report(result: Result, problem: cp.Problem, chances: Sequence[Chance]) -> None:
    """Sets the CVXPY problem's value and status, and clears what an earlier solve left there."""
    for constraint in (*problem.constraints, *(c for each in chances for c in each.conditions)):
        for dual in constraint.dual_variables:
            dual.save_value(None)
    endless = {Status.infeasible: math.inf, Status.unbounded: -math.inf}
    value = endless.get(result.status, result.value)
    if value is not None and result.maximize:
        value = -value
    # CVXPY has no public way to set a problem's value and status.
    status = _STATUSES.get(result.status)
    vars(problem).update(_value=value, _status=status, _solution=None, _solver_stats=None)


def _price_conditions(chances: Sequence[Chance], prices: list[np.ndarray]) -> None:
    """Sets each condition's dual value: what a unit more on its larger side would save."""
    for chance, own in zip(chances, prices, strict=True):
        owners = chance.coefficients.owners
        by_entry = -own if owners is None else np.bincount(owners, -own)
        ends = np.cumsum([margin.size for margin in chance.margins])
        for condition, values in zip(chance.conditions, np.split(by_entry, ends), strict=False):
            set_dual(condition, values)


def _assign(variable: cp.Variable, value: np.ndarray | None) -> None:
    if value is not None and variable.attributes["sparsity"]:
        places = variable.sparse_idx
        variable.value_sparse = scipy.sparse.coo_array((value[places], places), variable.shape)
    else:
        # Assigning to `value` would refuse an x that the certificate accepts, such as one that
        # misses a bound by rounding.
        variable.save_value(value)
