"""A traced call on its way to the host. A problem that stays the same is checked only once."""

from typing import NamedTuple

import jax

from jaxcc.model.checks import check_not_nan
from jaxcc.model.problem import Problem, checked_values, widened
from jaxcc.model.thinning import thinned
from jaxcc.support import Array
from jaxcc.support.arithmetic import same_numbers
from jaxcc.support.store import Store

from . import precision
from .call import Call
from .formulation import check_layer
from .lanes import current_lane
from .packing import Parcel

_ROOM, _PROBLEM = 2**22, 2**12
"""In numbers of data: for the store, and what a problem counts beside its data."""

_problems = Store[tuple[Parcel, Problem]](_ROOM)


class Crossing(NamedTuple):
    """The parts of a call, each with the `precision.remainders` of its leaves."""

    layer_and_budget: tuple[tuple, list[Array | None]]
    problem: Parcel


def to_cross(call: Call, remainders: list[Array | None]) -> Crossing:
    start = len(jax.tree.leaves(call.layer))
    stop = start + len(jax.tree.leaves(call.problem))
    others = (call.layer, call.budget), remainders[:start] + remainders[stop:]
    return Crossing(others, Parcel.of((call.problem, remainders[start:stop])))


def crossed(crossing: Crossing) -> Call:
    """`call_on_host`, for a traced call that has come to the host, and so has the right types."""
    layer, budget = widened(precision.restored(*crossing.layer_and_budget))
    check_layer(layer)
    check_not_nan("budget", budget)
    return Call(layer, _problem_in(crossing.problem), budget)


def _problem_in(parcel: Parcel) -> Problem:
    # Each traced call has a packing of its own.
    key = current_lane(), parcel.packing
    last = _problems.take(key)
    if not (last and all(map(same_numbers, parcel.buffers, last[0].buffers))):
        problem = checked_values(widened(precision.restored(*parcel.opened())))
        last = parcel, thinned(problem, keep_layout=True)
    _problems.put(key, last, _PROBLEM + sum(parcel.packing.sizes))
    return last[1]
