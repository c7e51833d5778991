"""Tunes a source by gradient descent: an approximation's log-weights, or a user's float arrays.

The loss is the cost, unless the user gave a loss. For a source with a budget, the default loss is θ
minus the largest radius at which x is safe. It is taken at a budget just under the best accepted
one, so that lowering it can get that budget accepted too.
"""

import functools
import math

from jaxcc.bounds.relaxation import is_closed
from jaxcc.model import Problem, uncertain_conditions
from jaxcc.program.approximations import Approximation
from jaxcc.runtime.fork import require_jax
from jaxcc.search import Decision, Effort, OwnLayer, Source, decide
from jaxcc.search.decision import cheapest, cost_of

from .bisection import Bisection
from .gradient_descent import Trial, Tunable, Tuning, Vector, descend


def has_weights(problem: Problem) -> bool:
    """Whether weights make a difference, which takes two uncertain conditions in a constraint."""
    return any(uncertain_conditions(chance).sum() > 1 for chance in problem.chance)


def tune_source(
    problem: Problem, source: Source, lower_bound: float, effort: Effort, tuning: Tuning
) -> Decision | None:
    """The certified decision of the best parameters found, starting from those of `source`."""
    own = isinstance(source, OwnLayer)
    if wanted := own or (tuning.steps > 0 and has_weights(problem)):
        require_jax("Tuning")
    # The untuned decision comes first, since loading and compiling may use up the time.
    bisection = Bisection(problem, source, lower_bound, effort) if source.takes_budget else None
    untuned = bisection.run() if bisection else decide(problem, source, effort.engine())
    if bisection:
        wanted &= own or bisection.just_under_best() < math.inf
    elif effort.gap is not None and not tuning.loss:
        wanted &= not is_closed(untuned, lower_bound, effort.gap)
    tunable = effort.in_time(lambda: _tunable(problem, source, effort, tuning)) if wanted else None
    if not tunable:
        return untuned
    attempt = functools.partial(_attempt, tunable, bisection, effort)
    # A further start is tried only if the descent from the last one found no feasible point.
    for start in tunable.starts:
        trials = descend(tunable, attempt, start, tuning.steps, effort)
        if bisection or not trials[-1].blocker:
            break
    if bisection:
        bisection.source = (bisection.best and bisection.best.source) or source
        bisection.revisit_integers()
        return bisection.decision
    for trial in reversed(trials):
        tuned = tunable.source_at(trial.point)
        if not trial.blocker and (found := decide(problem, tuned, effort.engine())):
            # Backing off can cost more than tuning gained, so the untuned decision is kept if it is
            # cheaper. That does not apply if tuning minimised something other than the cost.
            other_aim = tuning.loss or (isinstance(source, Approximation) and source.smoothing)
            return found if other_aim else cheapest(untuned, found)
    return untuned


def _tunable(problem: Problem, source: Source, effort: Effort, tuning: Tuning) -> Tunable:
    # These modules are imported late because they import Optax, which most solves do not need.
    from . import tunable_arrays, tunable_weights

    if isinstance(source, OwnLayer):
        return tunable_arrays.Arrays(problem, source, effort, tuning)
    return tunable_weights.Weights(problem, source, effort, tuning)


def _attempt(tunable: Tunable, bisection: Bisection | None, effort: Effort, point: Vector) -> Trial:
    """Evaluates the source at `point`, and records the step in the history.

    With a bisection, an x that is certified leads to a bisection below its cost. The trial's
    `blocker` is then the best cost so far, so that trials are ranked by that cost first.
    """
    if not bisection:
        trial = tunable.evaluate(point, None)
        effort.record("tuning", math.inf if trial.blocker else trial.loss, not trial.blocker)
        return trial
    bisection.source = tunable.source_at(point)
    trial = tunable.evaluate(point, bisection)
    if trial.x is not None and bisection.offer(trial.x):
        bisection.narrow()
        trial = tunable.evaluate(point, bisection)
    effort.record_decision("tuning", bisection.best)
    return trial._replace(blocker=cost_of(bisection.best))
