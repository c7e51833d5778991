"""Lower bounds for constraints with `A`. Both rest on this: one of any k + 1 samples is safe."""

import math

import numpy as np

from jaxcc.certificate.enclosure import Enclosure
from jaxcc.engine.formulation.blocks import bonferroni_block, most_unsafe
from jaxcc.engine.formulation.program import Program
from jaxcc.engine.integer.big_m import NoConstants
from jaxcc.engine.integer.exact import Known, MixedInteger, OutOfTime
from jaxcc.engine.integer.tree import Tree
from jaxcc.layers.cvar import CVaRLayer
from jaxcc.layers.formulation import formulate
from jaxcc.model.problem import Problem
from jaxcc.model.thinning import without_zero_A
from jaxcc.support import HEURISTICS

from .backoff import Decision
from .bounds import Bound, is_closed, least_cost
from .effort import Effort


def exact_layer(problem: Problem) -> tuple[CVaRLayer, Problem]:
    """The layer and problem whose program the exact one extends."""
    plain = without_zero_A(problem)
    return CVaRLayer(slopes=np.ones(sum(len(c.samples) for c in plain.chance))).init(plain), plain


def bound_with_A(problem: Problem, bound: Bound, best: Decision, effort: Effort) -> float:
    """`bound`, or a better one."""
    if all(chance.A is None for chance in problem.chance):
        return bound.value
    value = _by_samples(problem, bound, best.x, effort.share(HEURISTICS.descent_work))
    if is_closed(best, value, effort.gap_or(HEURISTICS.gain)) or effort.spent:
        return value
    return max(value, _by_constants(problem, best, effort))


@np.errstate(all="ignore")
def _by_constants(problem: Problem, best: Decision, effort: Effort) -> float:
    """The first nodes of the exact program, on the rows that are nearest to failing."""
    program = formulate(np, *exact_layer(problem))
    limits = [most_unsafe(chance) for chance in problem.chance]
    with_A = [b for b, k in zip(program.blocks, limits, strict=True) if k and b.A is not None]
    # Each column of the box takes two programs, and each big-M a sort for each of k samples.
    columns = sum(min(b.b.size, len(program.cost) * len(b.b0)) for b in with_A)
    work, sorts = HEURISTICS.constants_work, sum(k * k for k in limits)
    if not with_A or min(columns, len(program.cost)) > work or sorts > HEURISTICS.memory_chunk:
        return -math.inf
    program, until = _with_exact_forms(program), effort.meter.work + work
    try:
        known = Known(best.value, best.x)
        mip = MixedInteger(program, limits, known, effort.meter, effort.patience(True), work)
    except (NoConstants, OutOfTime):
        return -math.inf
    tree = Tree(mip, lambda bound: effort.report(best.value, bound))
    tree.grow(1)
    tree.grow(HEURISTICS.hasty_nodes, min(until, effort.meter.work + HEURISTICS.descent_work))
    return min(tree.result().bound, best.value)


def _with_exact_forms(program: Program) -> Program:
    """Several conditions with `A` have one only at θ = 0, which is a relaxation of every θ."""
    blocks = tuple(
        b._replace(premium=0 * b.premium) if b.A is not None and b.uncertain.sum() > 1 else b
        for b in program.blocks
    )
    return program._replace(blocks=blocks)


def _by_samples(problem: Problem, bound: Bound, x: np.ndarray, effort: Effort) -> float:
    """For a small k: each of the k + 1 worst samples at x in turn is θ/ε from being unsafe."""
    value = bound.value
    for index, chance in enumerate(problem.chance):
        count = most_unsafe(chance) + 1
        if chance.A is None or not 1 < count * len(chance.b0) <= HEURISTICS.bound_probes:
            continue
        blocks, least = list(bound.program.blocks), math.inf
        whole = bonferroni_block(np, chance, None)._replace(counts=np.ones(len(chance.b0)))
        for sample in np.argsort(Enclosure(chance, x).signed)[:count][::-1]:
            blocks[index] = whole._replace(samples=chance.samples[[sample]])
            program = bound.program._replace(blocks=tuple(blocks))
            least = -math.inf if effort.spent else min(least, least_cost(program, effort))
            if least <= value:
                break
        value = max(value, least)
    return value
