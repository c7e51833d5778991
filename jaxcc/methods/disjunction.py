"""Branch and bound on which samples to give up, for when there are no usable big-M constants.

A node gives up some samples and keeps some others. Its convex program leaves out all the rest,
which is a relaxation. This needs no constants, so x may be unbounded, but it is slower than a
mixed-integer solver.
"""

import heapq
import itertools
import math

import numpy as np

from jaxcc.bounds.exact_form import exact_program
from jaxcc.certificate.enclosure import Enclosure
from jaxcc.model import Problem, most_unsafe
from jaxcc.numerics import X, scaled_rows
from jaxcc.program import Block, Code
from jaxcc.program.approximations import Approximation
from jaxcc.search import Decision, Effort, Found, decide
from jaxcc.search.decision import cheapest, cost_of
from jaxcc.settings import GAP, TRIES

Node = tuple[dict[int, float], ...]
"""For each block, a map from each sample that has been branched on to its slope: 1 if the sample is
kept, and 0 if it is given up."""


def branch_on_samples(problem: Problem, best: Decision | None, effort: Effort) -> Found:
    """The best decision and bound that branching reaches, given the `best` decision so far."""
    program, limits = exact_program(problem), list(map(most_unsafe, problem.chance))
    # `floor` is the least bound of any leaf. The heap has a bound, a serial number and a node in
    # each entry. The serial numbers fall, so that the newest node wins a tie.
    order, floor, failures = itertools.count(-1, -1), math.inf, 0
    queue: list[tuple[float, int, Node]] = [(-math.inf, 0, tuple({} for _ in limits))]

    def beaten(bound: float) -> bool:
        gap = effort.gap_or(GAP)
        return best is not None and bound >= best.value - gap * abs(best.value)

    while queue and not beaten(queue[0][0]) and not effort.spent and failures < 2 * TRIES:
        bound, _, node = heapq.heappop(queue)
        blocks = tuple(map(_part, program.blocks, node))
        outcome = effort.engine().solve(program._replace(blocks=blocks), with_bound=True)
        effort.report(cost_of(best), min(floor, bound))
        failures += outcome.code == Code.FAILED
        if outcome.code == Code.INFEASIBLE:
            continue
        x = outcome.x if outcome.ok else None
        bound = max(bound, outcome.bound)
        if choice := _next_sample(problem, node, limits, x):
            index, sample = choice
            may_give_up = sum(not slope for slope in node[index].values()) < limits[index]
            for slope in (1.0, 0.0)[: 1 + may_give_up]:
                child = (*node[:index], node[index] | {sample: slope}, *node[index + 1 :])
                heapq.heappush(queue, (bound, next(order), child))
            continue
        # The node is a leaf, since no sample that it leaves out is in the tail at x.
        floor = min(floor, bound)
        if not beaten(bound):
            pairs = zip(node, problem.chance, strict=True)
            slopes = [own.get(i, 1.0) for own, c in pairs for i in range(len(c.samples))]
            chosen = Approximation(slopes=np.array(slopes))
            best = cheapest(best, decide(problem, chosen, effort.engine()))
    return Found(best, min([floor, *(bound for bound, _, _ in queue[:1])]))


def _part(block: Block, slopes: dict[int, float]) -> Block:
    """The block with only the samples in `slopes`, at those slopes.

    A risk row needs more than εN samples. With fewer, only the conditions without uncertainty stay.
    """
    if len(slopes) > block.counts[0]:
        kappa = np.array(list(slopes.values()))
        return block._replace(samples=block.samples[list(slopes)], slopes=kappa)
    certain, own = ~block.uncertain, block.conditions
    a, b0 = scaled_rows(own.a, certain), np.where(certain, own.b0, 1.0)
    plain = block.with_conditions(a=a, b0=b0, uncertain=np.zeros_like(certain))
    # The block still needs one sample. It is zero, since centring would move any other into b0.
    zero = np.zeros_like(block.samples[:1])
    return plain._replace(samples=zero, slopes=None)


def _next_sample(
    problem: Problem, node: Node, limits: list[int], x: X | None
) -> tuple[int, int] | None:
    """The block and the sample to branch on, or None if the node is a leaf.

    The sample is the worst at x of those that the node leaves out. A block needs no branching if
    that sample is outside the tail, that is, no worse than the node's own k + 1 worst samples.
    """
    for index, (chance, own) in enumerate(zip(problem.chance, node, strict=True)):
        distances = np.zeros(len(chance.samples)) if x is None else Enclosure(chance, x).signed
        left = np.setdiff1d(np.arange(len(distances)), list(own))
        if len(left):
            sample = int(left[distances[left].argmin()])
            kept = np.sort([distances[i] for i, slope in own.items() if slope])
            tail = limits[index] + 1 - (len(own) - len(kept))
            # The comparison with the tail cannot be trusted at a distance of zero or less, without
            # an x, or with fewer than k + 2 samples in the node. The sample is then always branched
            # on.
            worst = distances[sample] <= 0 or x is None or len(own) < limits[index] + 2
            if worst or distances[sample] < kept[tail - 1]:
                return index, sample
    return None
