"""Runs the interior-point method once for each stage that a layer's answer needs.

The stages are the states of one `while_loop`, so that the method is compiled only once.
"""

import enum
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.backends.crossing.callback import vary_with
from jaxcc.interior import method
from jaxcc.interior.accuracy import Accuracy
from jaxcc.interior.form import Point, Unknowns
from jaxcc.numerics import Array
from jaxcc.program import LEVELS, SHORTFALL, VIOLATION, Code, Goal, Program, breaks_ties
from jaxcc.program.stages import rise, stages_of

from . import evidence
from .form import Form, about
from .frame import Frame
from .linearised import Linearised
from .polish import polished
from .structured import Structured
from .translation import Task, Translation


class Stage(enum.IntEnum):
    """What the next run of the method solves for."""

    DONE = -1
    CENTRAL = 0  # The barrier's central point. If that run fails, `PLAIN` follows.
    PLAIN = 1  # The program's own objective.
    ANY_POINT = 2  # No objective. After a ray or a failure, this tests feasibility.
    LEAST_SHORTFALL = 3  # The shortfall of an elastic program that could not be solved as it is.
    SECOND = 4  # A second objective. Stage `SECOND + k` gives it the k-th faint weight.


class Run(NamedTuple):
    """The result of one run of the method on `task`.

    Attributes:
        inexact: Whether the point or its derivatives may not be those that the layer asked for, as
            when ties stay unbroken or the barrier's central point was not found.
    """

    code: Int[Array, ""]
    task: Task
    point: Point
    inexact: Bool[Array, ""]


class _Progress(NamedTuple):
    """The loop's state.

    Attributes:
        relaxed: Whether the shortfall may be above zero.
        answer: The run to return if the loop ends now.
        level: The first objective's optimum, which a second stage must keep.
        near_kink: Whether the first objective's active set could not be confirmed.
        origin: An elastic program's point of least shortfall, or zero until that is known. The
            second objective is solved about it, since a large shortfall would drown it.
    """

    stage: Int[Array, ""]
    relaxed: Bool[Array, ""]
    answer: Run
    level: Float[Array, ""]
    near_kink: Bool[Array, ""]
    origin: Unknowns | None


def solve(program: Program, frame: Frame, wanted: Bool[Array, ""]) -> tuple[Run, Translation]:
    """Runs the stages that the program needs. If not `wanted`, it runs none and reports failure.

    It returns the run that stands, and the program's translation for that run's task.
    """
    accuracy = Accuracy(frame.cost.dtype)
    ties, barrier = breaks_ties(program), frame.barrier
    # Wherever `twice` or `elastic` is plainly false, XLA drops the code for the later stages.
    twice = ties or program.elastic
    last = Stage.SECOND + len(accuracy.faint_weights) - 1

    def advance(old: _Progress) -> _Progress:
        """Runs the current stage, judges its result, and chooses the next stage."""
        stage, task = old.stage, _task(program, old.stage, old.relaxed)
        translation = opening.for_task(task)
        code, point = _run(translation.form, old.origin)
        second, u = twice & (stage >= Stage.SECOND.value), point.v.u
        confirmed, tied = jnp.array(True), jnp.array(False)
        if twice:
            system = Linearised(translation.form, point)
            u, confirmed, _ = polished(translation, task, system)
            tied = translation.moves_x(system.free)
        levels = translation.levels_at(u) / frame.levels
        level = jnp.where(old.relaxed, levels[SHORTFALL], levels[VIOLATION])
        risen = rise(old.level, level, 1)
        unchanged = (risen <= accuracy.unchanged_level) & confirmed
        refuted = second & (risen > accuracy.accepted)
        # In a relaxed program the second objective is the value that the layer reports. That value
        # is right only if the shortfall has stayed at its minimum.
        refuted |= second & old.relaxed & ~unchanged
        code = jnp.where((code == Code.SUCCESSFUL.value) & refuted, Code.FAILED.value, code)
        ok = code == Code.SUCCESSFUL.value
        at = {each: stage == each.value for each in Stage}
        # If a feasible point exists, the earlier code stands: unbounded or failed.
        code = jnp.where(at[Stage.ANY_POINT] & ok, old.answer.code, code)
        unbounded, failed = code == Code.UNBOUNDED.value, code == Code.FAILED.value
        blocked = failed | (code == Code.INFEASIBLE.value)
        # Even at the only x of least shortfall, ALSO-X's violation has yet to be minimised.
        open_ = tied | ~confirmed | (program.budget is not None)
        needs_second = at[Stage.PLAIN] & tied & ties | at[Stage.LEAST_SHORTFALL] & open_
        # The first condition that holds gives the next stage. If none does, the loop ends.
        following = [
            (at[Stage.CENTRAL] & ~ok, Stage.PLAIN),
            (at[Stage.PLAIN] & (unbounded | failed), Stage.ANY_POINT),
            (blocked & program.elastic & ~old.relaxed & ~second, Stage.LEAST_SHORTFALL),
            (ok & needs_second, Stage.SECOND),
            (second & ~(ok & unchanged) & (stage < last), stage + 1),
        ]
        stage = first_of(following, Stage.DONE.value)
        settled = jnp.where(second, ok & unchanged, (stage != Stage.SECOND.value) | (not twice))
        near_kink = jnp.where(second, old.near_kink, ~confirmed & ~tied)
        # The test of `risen` is absolute for a level near zero. Such a level can grow by a large
        # share of itself and pass, and the derivatives are then those of a neighbouring vertex.
        near_kink |= second & (risen > accuracy.accepted * jnp.abs(old.level) + accuracy.dust)
        if program.budget is not None and program.blocks[0].conditions.A.shape[-2]:
            # A violation this small cannot be told from zero, where the solution has a kink.
            near_kink |= (accuracy.dust < level) & (level < accuracy.accepted)
        inexact = ~settled | (second & near_kink) | (bool(barrier) & ~task.central & ~old.relaxed)
        answer = Run(code, task, point, inexact)
        # If a second stage fails to break ties, the first stage's answer stands. In a relaxed
        # program that answer ignores the program's own objective, so it stands only if the second
        # stage is unbounded.
        spare = jnp.where(old.relaxed, unbounded, ~settled)
        keep = functools.partial(jnp.where, second & spare)
        relaxed = old.relaxed | program.elastic & (stage == Stage.LEAST_SHORTFALL.value)
        level = jnp.where(second, old.level, level)
        origin = old.origin
        if program.elastic:
            move = functools.partial(jnp.where, at[Stage.LEAST_SHORTFALL])
            origin = jax.tree.map(move, point.v, origin)
        answer = jax.tree.map(keep, old.answer, answer)
        return _Progress(stage, relaxed, answer, level, near_kink, origin)

    first = Stage.CENTRAL if barrier else Stage.PLAIN
    no, stage = jnp.array(False), jnp.where(wanted, first.value, Stage.DONE.value)
    task = _task(program, first.value, no)
    opening = Translation(program, frame, task)
    blank = jax.eval_shape(lambda: Structured(opening.form).start())
    point = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), blank)
    answer = Run(jnp.array(Code.FAILED.value), task, point, no)
    origin = jax.tree.map(jnp.zeros_like, point.v) if program.elastic else None
    progress = _Progress(stage, no, answer, 0 * frame.cost, no, origin)
    progress = vary_with((wanted, frame.scales), progress)
    run = jax.lax.while_loop(lambda now: now.stage != Stage.DONE.value, advance, progress).answer
    if not (twice or barrier):
        # Only the first task can succeed, so its translation serves again.
        return run._replace(task=task), opening
    return run, opening.for_task(run.task)


def first_of(cases: Sequence[tuple[Any, Any]], default: Any) -> Int[Array, ""]:
    """The number of the first case whose condition holds. `jnp.select` compiles to more."""
    for condition, number in reversed(cases):
        default = jnp.where(condition, number + 0, default)
    return default


def _run(form: Form, origin: Unknowns | None) -> tuple[Int[Array, ""], Point]:
    """Runs the method, about `origin` if given. Returns the `Code` proved and the last point."""
    if origin is not None:
        code, point = _run(about(form, origin), None)
        return code, point._replace(v=jax.tree.map(jnp.add, point.v, origin))
    structured = Structured(form)
    state = method.solve(structured, structured.start())
    return evidence.verdict(form, state.point, state.error), state.point


def _task(program: Program, stage: Int[Array, ""] | int, relaxed: Bool[Array, ""]) -> Task:
    """The task of a stage. `stage` and `relaxed` are traced, so they index a table of goals."""
    faint, in_units = Accuracy(program.cost.dtype).faint_weights, np.ones(1 + LEVELS)
    table = []
    for stages in (stages_of(program, relaxed=False), stages_of(program, relaxed=True)):
        goals = [stages.first] * Stage.SECOND + [stages.blend(own, in_units) for own in faint]
        table.append([goal.weights for goal in goals])
    table[0][Stage.ANY_POINT] = Goal().weights
    goal = jnp.asarray(np.array(table), program.cost.dtype)[relaxed.astype(int), stage]
    return Task(goal, jnp.equal(stage, Stage.CENTRAL.value))
