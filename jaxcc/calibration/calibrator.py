"""Finds the smallest of a list of radii θ at which a method's decisions pass cross-validation."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxcc.model import Problem
from jaxcc.runtime.jobs import job_count, map_jobs
from jaxcc.search import Effort, progress
from jaxcc.solving.recipe import Recipe
from jaxcc.solving.result import Result

from .folds import Folds, Score, Validation
from .radii import rounded, thetas_of, with_theta

REFINEMENTS = 2
"""So many radii are tried between the last that fails and the first that passes."""


class Calibrator:
    """Cross-validates one method on one problem, at each of some radii in increasing order.

    Args:
        refinements: How many radii `choose` may insert before the first that passes.

    Attributes:
        problems: The problem at each radius. A constraint whose θ is fixed keeps it.
        scores: The scores so far. `scores[k]` belongs to `problems[k]`.
        undecided: The problems that passed cross-validation, but for which the method then found no
            decision on the full set of samples.
    """

    def __init__(
        self,
        problem: Problem,
        radii: Float[np.ndarray, "T J"],
        recipe: Recipe,
        validation: Validation,
        refinements: int = REFINEMENTS,
    ):
        self._refinements, self._hasty = refinements, True
        self.radii, self.recipe = np.where(validation.fixed, thetas_of(problem), radii), recipe
        self.problems = [with_theta(problem, own) for own in self.radii]
        self.folds = Folds(problem, validation)
        self.scores: list[Score] = []
        self.undecided: list[Problem] = []

    def score_all(self) -> None:
        self._hasty = False
        scores = map_jobs(functools.partial(self.folds.score, self.recipe), self.problems)
        self.scores = list(progress("cross-validation", len(self.problems), iterable=scores))

    def choose(
        self, effort: Effort, solve: Callable[[Problem], Result]
    ) -> tuple[Problem, Result] | None:
        """The first problem that passes cross-validation and that `solve` decides, with the result.

        A radius that has no score yet is scored here, and its remaining folds are skipped once it
        cannot pass. Workers that would otherwise be idle score the next radii meanwhile. The answer
        is None if no radius passes, or if the time runs out first.
        """
        place, steps = 0, progress("calibrating theta", iterable=itertools.count(), delay=1)
        for _ in steps:
            if place == len(self.scores):
                self._score_next(effort.seconds_left)
            if place == len(self.scores):
                break
            if self.folds.passes(unsafe := self.scores[place].unsafe):
                if self._insert_before(place, effort.seconds_left):
                    continue
                if (result := solve(problem := self.problems[place])).x is not None:
                    held_out = self.folds.held_out(problem, unsafe)
                    return problem, dataclasses.replace(result, held_out=held_out)
                self.undecided.append(problem)
            place += 1
        return None

    def _insert_before(self, place: int, seconds: float) -> bool:
        """Scores a radius halfway to the one before `place`, if any are left. Says if it did."""
        if not (place and self._refinements):
            return False
        self._refinements -= 1
        low, high = self.radii[place - 1 : place + 1]
        middle = np.where(low < high, rounded((low + high) / 2), high)
        problem = with_theta(self.problems[place], middle)
        scored = functools.partial(
            self.folds.score, self.recipe, seconds=seconds, hasty=self._hasty
        )
        (score,) = map_jobs(scored, [problem])
        if score is None:
            return False
        self.radii = np.insert(self.radii, place, middle, 0)
        self.problems.insert(place, problem)
        self.scores.insert(place, score)
        return True

    def _score_next(self, seconds: float) -> None:
        """Adds a score for each job that can run at once, up to the first that runs out of time."""
        problems = self.problems[len(self.scores) :][: job_count()]
        score = functools.partial(self.folds.score, self.recipe, seconds=seconds, hasty=True)
        for found in list(map_jobs(score, problems)):
            if found is None:
                break
            self.scores.append(found)

    def too_large(self) -> list[Problem]:
        """The problems at which the method has found no decision for some fold."""
        scored = zip(self.problems, self.scores, strict=False)
        return [problem for problem, score in scored if math.isnan(score.cost)]
