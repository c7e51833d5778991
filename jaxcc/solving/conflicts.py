"""Finds small sets of conditions and limits that leave a problem without a decision.

This is a deletion filter. It drops parts of the problem, in ever smaller groups, as long as the
rest still has no decision. So even if time runs out, the parts that remain are a conflict.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from jaxcc.bounds.relaxation import relax
from jaxcc.model import LIMITS, Problem, condition_name, on_host, replaced, thinned, without_zero_A
from jaxcc.model.chance import with_conditions
from jaxcc.model.limits import limit_in_words, limits_in_force, with_limits
from jaxcc.search import Effort
from jaxcc.settings import Search

from .result import Conflict, Result

_CONFLICT_SECONDS: Search[int] = 3
"""The time for finding conflicts. If the solve itself took longer, they get as long as it took."""
_MOST_CONFLICTS: Search[int] = 8
"""The search stops at this many conflicts, since a user would not read more."""


Parts = Bool[np.ndarray, " parts"]
"""A mask of the parts that are kept: the entries of each field in `LIMITS`, then the conditions."""
Finder = Callable[[Problem, float], bool]
"""A function that says whether a method finds a decision for a problem within so many seconds."""


def with_conflicts(
    result: Result, problem: Problem, seconds: float, finds: Finder | None = None
) -> Result:
    """The result with its `conflicts` filled in.

    It first looks for sets of parts that the relaxation proves infeasible. If there are none and
    `finds` is given, it looks for sets on which that method finds no decision.
    """
    effort = Effort.from_now(min(seconds, max(_CONFLICT_SECONDS, result.seconds)))
    problem = thinned(on_host(problem))
    # Without a cost no part of the problem is unbounded, and a search ends at its first decision.
    free = replaced(problem, cost=np.zeros_like(problem.cost), quadratic=None)
    found = _conflicts(free, lambda part: relax(part, effort).value == math.inf, effort, True)
    if finds and not found:

        def stops(part: Problem) -> bool:
            return not finds(part, effort.seconds_left)

        found = _conflicts(free, stops, effort, False) or _conflicts(problem, stops, effort, False)
    return dataclasses.replace(result, conflicts=tuple(found))


def _conflicts(
    problem: Problem, is_blocked: Callable[[Problem], bool], effort: Effort, proved: bool
) -> list[Conflict]:
    """Finds conflicts one after another. `is_blocked` says whether a problem has no decision."""

    def blocked(parts: Parts) -> bool:
        # A method that runs out of time also finds nothing, which must not count as a conflict.
        in_time = not effort.out_of_time
        return in_time and is_blocked(_restricted(problem, parts)) and not effort.out_of_time

    left, found = np.concatenate(_masks(problem)), list[Conflict]()
    first_condition = len(left) - sum(len(chance.b0) for chance in problem.chance)
    while len(found) < _MOST_CONFLICTS and blocked(left):
        parts = _shrunk(left, blocked, effort)
        if not parts.any() or (found and effort.out_of_time):
            break
        found.append(_named(problem, parts, proved))
        # Only the conflict's conditions are removed, if it has any. A limit, such as a shared
        # capacity, may belong to the next conflict too.
        if parts[first_condition:].any():
            parts[:first_condition] = False
        left &= ~parts
    return found


def _shrunk(parts: Parts, blocked: Callable[[Parts], bool], effort: Effort) -> Parts:
    """Drops groups of parts, halving the groups' size, wherever the rest stays `blocked`."""
    parts, size = parts.copy(), int(parts.sum())
    while size > 1 and not effort.out_of_time:
        size, places = math.ceil(size / 2), np.flatnonzero(parts)
        for start in range(0, len(places), size):
            parts[run := places[start : start + size]] = False
            parts[run] = not blocked(parts)
    return parts


def _masks(problem: Problem) -> list[Parts]:
    """All the parts: a mask for each field in `LIMITS`, and then one for each chance constraint."""
    return [*limits_in_force(problem), *(np.ones(len(c.b0), bool) for c in problem.chance)]


def _split(problem: Problem, parts: Parts) -> list[Parts]:
    """Splits one long mask into masks of the same lengths as `_masks`."""
    return np.split(parts, np.cumsum(list(map(len, _masks(problem))))[:-1])


def _restricted(problem: Problem, parts: Parts) -> Problem:
    """The problem with only these parts in force. The others always hold, so shapes are kept."""
    masks = _split(problem, parts)
    limited, kept = with_limits(problem, masks[: len(LIMITS)]), masks[len(LIMITS) :]
    constraints = tuple(map(with_conditions, problem.chance, kept, kept))
    return without_zero_A(on_host(replaced(limited, chance=constraints)))


def _named(problem: Problem, parts: Parts, proved: bool) -> Conflict:
    places = [np.flatnonzero(own).tolist() for own in _split(problem, parts)]
    limits = zip(LIMITS, places, strict=False)
    constraints = enumerate(zip(problem.chance, places[len(LIMITS) :], strict=True), 1)
    conditions = tuple(
        condition_name(chance, m) + f" in constraint {place}" * (len(problem.chance) > 1)
        for place, (chance, own) in constraints
        for m in own
    )
    words = tuple(limit_in_words(problem, field, k) for field, own in limits for k in own)
    return Conflict(conditions, words, proved)
