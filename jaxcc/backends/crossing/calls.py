"""Runs a function of a traced call on the host. A problem that stays the same is checked once."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax

from jaxcc.backends import precision
from jaxcc.backends.call import Call, with_checked_numbers
from jaxcc.backends.stacks import Stacks
from jaxcc.model import InvalidValue, Problem, checked_values, thinned, widened
from jaxcc.numerics import Array, same_numbers
from jaxcc.runtime.store import Store

from . import callback
from .lanes import current_lane
from .packing import Parcel

_ROOM, _PROBLEM = 2**22, 2**12
"""The capacity of the store of problems, and the overhead of one problem, both in numbers held."""

_problems = Store[tuple[Parcel, Problem]](_ROOM)


Returned = TypeVar("Returned")


class _Subject(NamedTuple):
    """A call as it is sent to the host. Each part has the `precision.remainders` of its leaves."""

    without_problem: tuple[Call, list[Array | None]]
    problem: Parcel


def on_the_host(
    function: Callable[[Call], Returned],
    invalid: Returned,
    call: Call,
    remainders: list[Array | None],
) -> Returned:
    """`function(call_on_host(call))`, for a traced call. `function` gets it without stacks.

    Args:
        invalid: What stands for the answer if the call has a bad value. It also gives the shapes.
    """
    start = len(jax.tree.leaves(call.approximation))
    stop = start + len(jax.tree.leaves(call.problem))
    others = call.without_problem(), remainders[:start] + remainders[stop:]
    subject = _Subject(others, Parcel.of((call.problem, remainders[start:stop])))
    run = functools.partial(_run, function, invalid)
    return callback.call(run, callback.like(invalid), subject)


def _run(function: Callable[[Call], Any], invalid: Any, subject: _Subject, _: list) -> list[Any]:
    try:
        call = with_checked_numbers(widened(precision.restored(*subject.without_problem)))
        call = call._replace(problem=_problem_in(subject.problem, call.stacks), stacks=Stacks())
    except InvalidValue:
        return [invalid]
    return [function(call)]


def _problem_in(parcel: Parcel, stacks: Stacks) -> Problem:
    """The checked problem in a parcel. The lane's last one is reused if the numbers are equal."""
    # Each traced call has a `Packing` object of its own, so the packing identifies the call.
    key = current_lane(), parcel.packing
    last = _problems.take(key)
    if not (last and all(map(same_numbers, parcel.buffers, last[0].buffers))):
        problem = checked_values(stacks.unstacked(widened(precision.restored(*parcel.opened()))))
        last = parcel, thinned(problem, keep_layout=True)
    _problems.put(key, last, _PROBLEM + sum(parcel.packing.sizes))
    return last[1]
