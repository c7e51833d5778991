"""The runs of the method that a layer's answer can take, in one loop so that it compiles once."""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.backends.crossing.callback import vary_with
from jaxcc.numerics import Array
from jaxcc.program import LEVELS, SHORTFALL, VIOLATION, Code, Goal, Program, breaks_ties
from jaxcc.program.stages import rise, stages_of

from . import evidence, method
from .accuracy import Accuracy
from .form import Form, Point, Unknowns, about
from .linearised import Linearised
from .polish import polished
from .translation import Frame, Task, Translation


class Stage(enum.IntEnum):
    DONE = -1
    CENTRAL = 0  # The barrier's central point. Without one, the program is solved to the end.
    PLAIN = 1
    ANY_POINT = 2  # Neither a ray nor a failure shows whether there is a feasible point.
    LEAST_SHORTFALL = 3
    SECOND = 4  # A second objective, with each of the faint weights from here on.


class Run(NamedTuple):
    """`point` solves `task`. It is `inexact` if that is not quite what the layer asked for."""

    code: Int[Array, ""]
    task: Task
    point: Point
    inexact: Bool[Array, ""]


class _Progress(NamedTuple):
    """The loop's state.

    Attributes:
        level: The first objective's optimum, once there is a second one.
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


def solve(program: Program, frame: Frame, wanted: Bool[Array, ""]) -> Run:
    """Unless `wanted`, it does no work and gives a failure."""
    accuracy = Accuracy(frame.scales.cost.dtype)
    ties, barrier = breaks_ties(program), frame.barrier
    last = Stage.SECOND + len(accuracy.faint_weights) - 1

    def advance(old: _Progress) -> _Progress:
        stage, task = old.stage, _task(program, old.stage, old.relaxed)
        translation = Translation(program, frame, task)
        code, point = _run(translation.form, old.origin)
        second, u = stage >= Stage.SECOND.value, point.v.u
        confirmed, tied = jnp.array(True), jnp.array(False)
        if ties or program.elastic:
            system = Linearised(translation.form, point)
            u, confirmed, _ = polished(translation, task, system)
            tied = translation.moves_x(system.free)
        levels = translation.z_at(u)[translation.layout.levels.part] / translation.level_units
        level = jnp.where(old.relaxed, levels[SHORTFALL], levels[VIOLATION])
        risen = rise(old.level, level, 1)
        unchanged = (risen <= accuracy.unchanged_level) & confirmed
        refuted = second & (risen > accuracy.accepted)
        # An elastic layer's value is its second objective, which only the right vertex gives.
        refuted |= second & old.relaxed & ~unchanged
        code = jnp.where((code == Code.SUCCESSFUL.value) & refuted, Code.FAILED.value, code)
        ok = code == Code.SUCCESSFUL.value
        at = {each: stage == each.value for each in Stage}
        code = jnp.where(at[Stage.ANY_POINT] & ok, old.answer.code, code)
        unbounded, failed = code == Code.UNBOUNDED.value, code == Code.FAILED.value
        blocked = failed | (code == Code.INFEASIBLE.value)
        # Even at the only x of least shortfall, ALSO-X's violation has yet to be minimised.
        open_ = tied | ~confirmed | (program.budget is not None)
        needs_second = at[Stage.PLAIN] & tied & ties | at[Stage.LEAST_SHORTFALL] & open_
        following = [
            (at[Stage.CENTRAL] & ~ok, Stage.PLAIN),
            (at[Stage.PLAIN] & (unbounded | failed), Stage.ANY_POINT),
            (blocked & program.elastic & ~old.relaxed & ~second, Stage.LEAST_SHORTFALL),
            (ok & needs_second, Stage.SECOND),
            (second & ~(ok & unchanged) & (stage < last), stage + 1),
        ]
        conditions, stages = zip(*following, strict=True)
        stage = jnp.select(conditions, [each + 0 for each in stages], Stage.DONE.value)
        settled = jnp.where(second, ok & unchanged, stage != Stage.SECOND.value)
        near_kink = jnp.where(second, old.near_kink, ~confirmed & ~tied)
        # The test of `risen` is absolute for a level near zero. Such a level can grow by a large
        # share of itself and pass, and the derivatives are then those of a neighbouring vertex.
        near_kink |= second & (risen > accuracy.accepted * jnp.abs(old.level) + accuracy.dust)
        if program.budget is not None and program.blocks[0].conditions.lifted:
            near_kink |= (accuracy.dust < level) & (level < accuracy.accepted)
        inexact = ~settled | (second & near_kink) | (bool(barrier) & ~task.central & ~old.relaxed)
        answer = Run(code, task, point, inexact)
        # Ties may stay unbroken, but a shortfall alone leaves the program's own objective open.
        spare = jnp.where(old.relaxed, unbounded, ~settled)
        keep = functools.partial(jnp.where, second & spare)
        relaxed = old.relaxed | (stage == Stage.LEAST_SHORTFALL.value)
        level = jnp.where(second, old.level, level)
        origin = old.origin
        if program.elastic:
            move = functools.partial(jnp.where, at[Stage.LEAST_SHORTFALL])
            origin = jax.tree.map(move, point.v, origin)
        answer = jax.tree.map(keep, old.answer, answer)
        return _Progress(stage, relaxed, answer, level, near_kink, origin)

    first = Stage.CENTRAL if barrier else Stage.PLAIN
    no, stage = jnp.array(False), jnp.where(wanted, first.value, Stage.DONE.value)
    task = _task(program, stage, no)
    blank = jax.eval_shape(lambda: method.start(Translation(program, frame, task).form))
    point = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), blank)
    answer = Run(jnp.array(Code.FAILED.value), task, point, no)
    origin = jax.tree.map(jnp.zeros_like, point.v) if program.elastic else None
    progress = _Progress(stage, no, answer, 0 * frame.scales.cost, no, origin)
    progress = vary_with((wanted, frame.scales), progress)
    return jax.lax.while_loop(lambda now: now.stage != Stage.DONE.value, advance, progress).answer


def _run(form: Form, origin: Unknowns | None) -> tuple[Int[Array, ""], Point]:
    """The method's last point, and the `Code` that it bears out."""
    if origin is not None:
        code, point = _run(about(form, origin), None)
        return code, point._replace(v=jax.tree.map(jnp.add, point.v, origin))
    state = method.solve(form)
    return evidence.verdict(form, state.point, state.error), state.point


def _task(program: Program, stage: Int[Array, ""], relaxed: Bool[Array, ""]) -> Task:
    """Looks the goal up in a table that has a row for each value of `relaxed`."""
    faint, in_units = Accuracy(program.cost.dtype).faint_weights, np.ones(1 + LEVELS)
    table = []
    for stages in (stages_of(program, relaxed=False), stages_of(program, relaxed=True)):
        goals = [stages.first] * Stage.SECOND + [stages.blend(own, in_units) for own in faint]
        table.append([goal.weights for goal in goals])
    table[0][Stage.ANY_POINT] = Goal().weights
    goal = jnp.asarray(np.array(table), program.cost.dtype)[relaxed.astype(int), stage]
    return Task(goal, stage == Stage.CENTRAL.value)
