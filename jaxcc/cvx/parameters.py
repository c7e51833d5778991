"""The values that CVXPY parameters had when a model read them."""

import copy
from collections.abc import Iterable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from jaxcc.numerics import dense


class Reading(NamedTuple):
    """A parameter, and a copy of the value that it had when it was read."""

    parameter: cp.Parameter
    value: Any

    @property
    def is_outdated(self) -> bool:
        return not np.array_equal(_value_of(self.parameter), self.value)


def readings(owners: Iterable[Any], uncertain: Iterable[cp.Parameter] = ()) -> list[Reading]:
    """A `Reading` of every parameter in some expressions or problems, but the `uncertain`."""
    found = {parameter.id: parameter for owner in owners for parameter in owner.parameters()}
    for xi in uncertain:
        found.pop(xi.id, None)
    return [Reading(own, copy.copy(_value_of(own))) for own in found.values()]


def _value_of(parameter: cp.Parameter) -> Any:
    return dense(parameter.value_sparse if parameter.attributes["sparsity"] else parameter.value)
