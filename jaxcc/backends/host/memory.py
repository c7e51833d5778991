"""What the host keeps from one traced call for the next, so that it need not build it again."""

import itertools
import os
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxcc.backends.crossing.lanes import current_lane
from jaxcc.engine import Engine, Outcome
from jaxcc.numerics import Array, issparse, same_numbers
from jaxcc.program import Program
from jaxcc.runtime.store import Store, probe

_ROOM, _ENGINE, _PROGRAM = 2**22, 2**14, 2**12
"""The capacity of a store, and the overheads of an engine and a program, all in numbers held."""
NO_TICKET = np.zeros(2, np.int32)

_seen, _engines, _programs = Store[bool](2**12), Store[tuple](_ROOM), Store[Program](_ROOM)


def keep(program: Program) -> Int[np.ndarray, " 2"]:
    """Stores a program for its derivative, and returns the ticket that `kept` takes."""
    ticket = os.urandom(NO_TICKET.nbytes)
    _programs.put(ticket, program, _PROGRAM + sum(array.size for array in _arrays(program)))
    return np.frombuffer(ticket, np.int32)


def kept(ticket: Int[np.ndarray, " 2"]) -> Program | None:
    """Takes a ticket's program out of the store. None if it is gone, or is in another process."""
    return _programs.take(ticket.tobytes())


def solve(program: Program) -> Outcome:
    """Solves a program and finds its basis. Without integers, familiar data starts warm.

    A warm answer is used only if the optimum is unique, so earlier calls change only its rounding.
    """
    if program.integer is not None:
        return Engine().solve(program, with_basis=True)
    data = _data(program)
    key = _key(program, data)
    old, engine = _engines.take(key) or (data, None)
    same = engine and all(map(same_numbers, data, old))
    if not (same and _is_the_optimum(outcome := engine.solve(program, with_basis=True))):
        old, engine = data, Engine()
        outcome = engine.solve(program, with_basis=True)
    # Most data never comes again, so an engine is kept only from the second time that it does.
    if (_seen.take(key) or same) and _is_the_optimum(outcome):
        _engines.put(key, (old, engine), _ENGINE + sum(array.size for array in data))
    _seen.put(key, True)
    return outcome


def _is_the_optimum(outcome: Outcome) -> bool:
    """Whether the optimum is unique and its basis exact, so that a cold solve would agree."""
    return outcome.basis is not None and outcome.unique and not outcome.basis.inexact


def _arrays(program: Program) -> list[Array]:
    """The arrays that must be unchanged for a warm engine to be used again."""
    arrays = [program.lower, program.upper, program.A_ub, program.b_ub, program.A_eq, program.b_eq]
    if program.budget is not None:
        arrays.append(program.cost)
    if program.quadratic is not None:
        arrays.append(program.quadratic)
    for block in program.blocks:
        arrays += [block.samples, block.conditions.a, block.conditions.b, block.conditions.A]
    return arrays


def _data(program: Program) -> list[np.ndarray]:
    """The program's `_arrays`, with each sparse matrix split into its three NumPy arrays."""
    parts = ((a.data, a.indices, a.indptr) if issparse(a) else (a,) for a in _arrays(program))
    return list(itertools.chain(*parts))


def _key(program: Program, data: list[Array]) -> tuple[Any, ...]:
    """The key of a warm engine: the lane, the program's structure, and a few of its numbers."""
    forms = [(b.kind, b.conditions.order, b.threshold, b.level) for b in program.blocks]
    probes = [(array.shape, probe(array)) for array in data]
    return (
        current_lane(),
        program.budget is None,
        program.elastic,
        program.smoothing,
        *forms,
        *probes,
    )
