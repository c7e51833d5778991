"""The runs of the method that a layer's answer can take, in one loop so that it compiles once."""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.engine.formulation.program import LEVELS, SHORTFALL, TIE_BREAK, VIOLATION, Code, Program
from jaxcc.layers.host import vary_with
from jaxcc.support import Array

from . import evidence, method
from .accuracy import accuracy_of
from .building import Builder, Task
from .form import Form, Point, Unknowns, about
from .linearised import Linearised
from .polish import polished
from .units import Units


class Stage(enum.IntEnum):
    DONE = -1
    CENTRAL = 0  # The barrier's central point. Without one, the program is solved to the end.
    PLAIN = 1
    ANY_POINT = 2  # Neither a ray nor a failure shows whether there is a feasible point.
    LEAST_SHORTFALL = 3
    SECOND = 4  # A second objective, with each of the faint weights from here on.


class Answer(NamedTuple):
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
    answer: Answer
    level: Float[Array, ""]
    near_kink: Bool[Array, ""]
    origin: Unknowns | None


def solve(program: Program, units: Units, barrier: float, wanted: Bool[Array, ""]) -> Answer:
    """Unless `wanted`, it does no work and gives a failure."""
    accuracy = accuracy_of(units.cost.dtype)
    ties = program.blocks[-1].level_kind == TIE_BREAK
    last = Stage.SECOND + len(accuracy.faint_weights) - 1

    def advance(old: _Progress) -> _Progress:
        stage, task = old.stage, _task(program, old.stage, old.relaxed)
        builder = Builder(program, units, task, barrier)
        code, point = _run(builder.form, old.origin)
        second, u = stage >= Stage.SECOND.value, point.v.u
        confirmed, tied = jnp.array(True), jnp.array(False)
        if ties or program.elastic:
            system = Linearised(builder.form, point)
            (u, confirmed, _), tied = polished(builder, task, system), builder.moves_x(system.free)
        levels = builder.levels_at(u) / builder.level_units
        level = jnp.where(old.relaxed, levels[SHORTFALL], levels[VIOLATION])
        rise = (level - old.level) / (1 + jnp.abs(old.level))
        unchanged = (rise <= accuracy.unchanged_level) & confirmed
        refuted = second & (rise > accuracy.accepted)
        # An elastic layer's value is its second objective, which only the right vertex gives.
        refuted |= second & old.relaxed & ~unchanged
        code = jnp.where((code == Code.SUCCESSFUL.value) & refuted, Code.FAILED.value, code)
        ok = code == Code.SUCCESSFUL.value
        at = {each: stage == each.value for each in Stage}
        code = jnp.where(at[Stage.ANY_POINT] & ok, old.answer.code, code)
        infeasible, unbounded, failed = (
            code == each.value for each in (Code.INFEASIBLE, Code.UNBOUNDED, Code.FAILED)
        )
        # Even at the only x of least shortfall, ALSO-X's violation has yet to be minimised.
        open_ = tied | ~confirmed | (program.budget is not None)
        following = [
            (at[Stage.CENTRAL] & ~ok, Stage.PLAIN),
            (at[Stage.PLAIN] & (unbounded | failed), Stage.ANY_POINT),
            (
                (infeasible | failed) & program.elastic & ~old.relaxed & ~second,
                Stage.LEAST_SHORTFALL,
            ),
            (
                ok & (at[Stage.PLAIN] & tied & ties | at[Stage.LEAST_SHORTFALL] & open_),
                Stage.SECOND,
            ),
            (second & ~(ok & unchanged) & (stage < last), stage + 1),
        ]
        conditions, stages = zip(*following, strict=True)
        stage = jnp.select(conditions, [each + 0 for each in stages], Stage.DONE.value)
        settled = jnp.where(second, ok & unchanged, stage != Stage.SECOND.value)
        near_kink = jnp.where(second, old.near_kink, ~confirmed & ~tied)
        # The test of `rise` is absolute for a level near zero. Such a level can grow by a large
        # share of itself and pass, and the derivatives are then those of a neighbouring vertex.
        near_kink |= second & (rise > accuracy.accepted * jnp.abs(old.level) + accuracy.dust)
        if program.budget is not None and program.blocks[0].A is not None:
            near_kink |= (accuracy.dust < level) & (level < accuracy.accepted)
        inexact = ~settled | (second & near_kink) | (bool(barrier) & ~task.central & ~old.relaxed)
        answer = Answer(code, task, point, inexact)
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
    blank = jax.eval_shape(lambda: method.start(Builder(program, units, task, barrier).form))
    point = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), blank)
    answer = Answer(jnp.array(Code.FAILED.value), task, point, no)
    origin = jax.tree.map(jnp.zeros_like, point.v) if program.elastic else None
    progress = vary_with((wanted, units), _Progress(stage, no, answer, 0 * units.cost, no, origin))
    return jax.lax.while_loop(lambda now: now.stage != Stage.DONE.value, advance, progress).answer


def _run(form: Form, origin: Unknowns | None) -> tuple[Int[Array, ""], Point]:
    """The method's last point, and the `Code` that it bears out."""
    if origin is not None:
        code, point = _run(about(form, origin), None)
        return code, point._replace(v=jax.tree.map(jnp.add, point.v, origin))
    state = method.solve(form)
    return evidence.verdict(form, state.point, state.error), state.point


def _task(program: Program, stage: Int[Array, ""], relaxed: Bool[Array, ""]) -> Task:
    cost, *levels = np.eye(1 + LEVELS)
    own = cost if program.budget is None else levels[VIOLATION]
    faint = accuracy_of(program.cost.dtype).faint_weights
    plain = [own, own, 0 * own, own, *(own + weight * levels[TIE_BREAK] for weight in faint)]
    elastic = [*[levels[SHORTFALL]] * Stage.SECOND, *(levels[SHORTFALL] + w * own for w in faint)]
    goals = jnp.asarray(np.array([plain, elastic]), program.cost.dtype)
    return Task(goals[relaxed.astype(int), stage], relaxed, stage == Stage.CENTRAL.value)
