"""The bounds with `A` and with integers, against enumeration.

A solve caps its bound at the cost of its own decision, which would hide a bound that is too high.
So each prover also runs alone here, beside a poor decision.
"""

import itertools
import math
import os

import numpy as np
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import jaxcc
from jaxcc.bounds.bracket import Bracket
from jaxcc.bounds.points.cores import Cores
from jaxcc.bounds.points.depth import deep_points
from jaxcc.bounds.points.outer import Prepared
from jaxcc.bounds.points.tree import DistanceTree
from jaxcc.bounds.sums import without_A
from jaxcc.engine import Meter
from jaxcc.methods.branching import branch_roughly
from jaxcc.methods.fixed_directions import cuts
from jaxcc.model import on_host
from jaxcc.search import Effort, accept
from tests import literal
from tests.problems import random_problem, reserves_problem, restate
from tests.support import approx

EXAMPLES = int(os.environ.get("JAXCC_EXAMPLES", 10))
"""A long run sets this higher, and passes --hypothesis-show-statistics to see the counts."""


def small_problem(seed):
    """Two free decisions in a box, and in half of the cases a third that an equality fixes."""
    rng = np.random.default_rng(seed)
    tied, whole, balanced = rng.random(3) < [0.4, 0.4, 0.5]

    def draw(*shape):
        values = rng.normal(size=shape)
        return np.round(2 * values) / 2 if tied else values

    def chance(with_A):
        count, width, size = rng.integers(1, 4), rng.integers(1, 4), rng.choice([8, 12, 20, 30])
        A = draw(count, 3, width) / 2 if with_A else None
        if with_A and balanced:
            # The first condition then has the same direction at every x that meets the equality.
            A[0] = draw(width)
        return jaxcc.ChanceConstraint(
            draw(size, width),
            a=draw(count, 3),
            b=draw(count, width) / 2,
            b0=rng.integers(2, 6, count),
            A=A,
            epsilon=rng.choice([0.13, 0.2, 0.25, 0.3]),
            theta=rng.choice([0, 0.01, 0.1]),
            norm=rng.choice([1, 2, 3, np.inf]),
            strict=bool(rng.integers(2)),
        )

    chances = [chance(True), *(chance(rng.random() < 0.5) for _ in range(rng.random() < 0.3))]
    ends = np.array([4, 4, 8 * balanced])
    return jaxcc.Problem(
        draw(3) - chances[0].a.sum(0),
        chances,
        lower=-ends,
        upper=ends,
        integer=np.full(3, whole),
        quadratic=np.diag(rng.random(3)) / 4 if rng.random() < 0.2 else None,
        **({"A_eq": [[1, 1, 1]], "b_eq": [0]} if balanced else {}),
    )


def clearly_safe(chance, points):
    """Theorem 1 at many points in floats, with a little to spare."""
    directions = chance.b - (0 if chance.A is None else np.einsum("mlk,pl->pmk", chance.A, points))
    margins = directions @ chance.samples.T + (chance.b0 - points @ chance.a.T)[..., None] - 1e-9
    lengths = np.linalg.norm(directions, literal.dual(chance.norm), axis=-1)[..., None]
    distances = np.sort((margins / np.maximum(lengths, 1e-30)).min(-2))
    size = len(chance.samples)
    count = round(float(chance.epsilon) * size, 9)
    if not chance.theta:
        return (distances <= 0).sum(-1) <= count
    return np.maximum(distances, 0) @ np.clip(count - np.arange(size), 0, 1) > chance.theta * size


def safe_points(problem):
    """Safe points of a grid, from the cheapest up. With integers, these are all the safe points."""
    whole = problem.integer is not None and problem.integer.any()
    steps = np.arange(-4, 4.01, 1 if whole else 1 / 32)
    pairs = np.array(list(itertools.product(steps, steps)))
    points = np.column_stack([pairs, -pairs.sum(1) * len(problem.b_eq)])
    if whole:
        points = points[[literal.passes(problem, x) for x in points]]
    else:
        points = points[np.all([clearly_safe(chance, points) for chance in problem.chance], 0)]
    costs = points @ problem.cost
    if problem.quadratic is not None:
        costs += np.einsum("pi,ij,pj->p", points, problem.quadratic, points) / 2
    return points[np.argsort(costs)], np.sort(costs)


def bound_of(prover, problem, x, good):
    """The highest bound that a prover claims in some steps, when x is the best decision.

    Cores are sought around the decision `good`.
    """
    effort, claims = Effort.from_now(), [-math.inf]
    bracket, prepared = (
        Bracket(accept(problem, x), -math.inf, 1e-6, effort),
        Prepared(problem, Meter()),
    )
    prove = bracket.prove
    bracket.prove = lambda bound: (claims.append(bound), prove(bound))
    provers = {
        "tree": lambda: DistanceTree(prepared, bracket).steps(),
        "cores": lambda: Cores(prepared, prepared.constraints[0], bracket, good).steps(),
        "big-M": lambda: branch_roughly(problem, prepared.implied, bracket),
    }
    with np.errstate(all="ignore"):
        # A step of the cores finds only one core.
        list(itertools.islice(provers[prover](), 600 if prover == "cores" else 150))
    assert literal.passes(problem, bracket.best.x)
    return max(claims)


@settings(max_examples=EXAMPLES)
@given(st.integers(0, 10**6))
def test_no_prover_exceeds_the_cost_of_a_safe_point(seed):
    problem = on_host(small_problem(seed))
    points, costs = safe_points(problem)
    if not len(points):
        return event("no safe point")
    poor, slack = points[len(points) // 20], 1e-7 * (1 + abs(costs[0]))
    for prover in ("tree", "cores", "big-M"):
        bound = bound_of(prover, problem, poor, points[0])
        assert bound <= costs[0] + slack, prover
        event(f"{prover} is within 5%", bound >= costs[0] - 0.05 * abs(costs[0]))
    with np.errstate(all="ignore"):
        rows = cuts(problem, points[0], Effort.from_now())
    assert (rows.matrix @ points.T <= (rows.sides + 1e-7 * rows.units)[:, None]).all()
    event("cuts", len(rows.sides))


@settings(max_examples=EXAMPLES // 2)
@given(st.integers(0, 10**6), st.sampled_from([{}, {"gap": 1e-3, "time_limit": 60}]))
def test_a_solve_brackets_the_cheapest_safe_point(seed, limits):
    problem = small_problem(seed)
    points, costs = safe_points(on_host(problem))
    result = jaxcc.solve(problem, "slopes", **limits)
    event("status", str(result.status))
    if len(points):
        assert literal.passes(problem, result.x)
        assert result.lower_bound <= costs[0] + 1e-7 * (1 + abs(costs[0]))
        assert not limits or result.value <= costs[0] + 2e-3 * abs(costs[0]) + 1e-5


@pytest.mark.mostly_slow
@pytest.mark.parametrize("prover", ["tree", "cores"])
@pytest.mark.parametrize(("kind", "theta"), [("individual", 0.01), ("joint_A", 0.0)])
def test_a_prover_comes_near_to_brute_force(prover, kind, theta):
    problem = on_host(random_problem(5, kind, 1, size=9, epsilon=0.35, theta=theta))
    best, start = literal.brute_force(problem), jaxcc.solve(problem, "exact")
    bound, first = (
        bound_of(prover, problem, start.x, start.x),
        jaxcc.solve(problem, "cvar").lower_bound,
    )
    assert best - (0.01 if prover == "tree" else 0.3) * (best - first) <= bound <= best + 1e-7


def test_a_deep_point_has_enough_samples_on_every_side():
    problem = on_host(reserves_problem(0, size=200, epsilon=0.05))
    own, rng = Prepared(problem, Meter()).constraints[0], np.random.default_rng(0)
    slack = own.margins(rng.normal(size=len(problem.cost)))
    slack -= slack.mean(1, keepdims=True)
    everyone = np.arange(len(own.samples))
    found = [(m, point) for m, point in deep_points(own, slack, everyone, own.limit, True)]
    assert len(found) > 3
    for m, point in found:
        for x in 100 * rng.normal(size=(200, len(problem.cost))):
            margins = own.conditions.margins(np, x, np.vstack([point, own.samples]))[m]
            assert (margins[1:] <= margins[0] + 1e-9).sum() > own.limit


def test_the_total_reserve_is_found_as_a_condition_without_A():
    problem = on_host(reserves_problem(0, size=60, epsilon=0.1))
    result = jaxcc.solve(problem, "cvar")
    (total,) = without_A(problem, result.x).chance
    assert total.A is None and len(total.b0) == 2
    # Each sum asks that all the reserves on one side cover the total error.
    assert total.b[:, 0] == approx(total.b[:, 1]) and total.b[:, 0].prod() < 0
    assert literal.is_safe(total, result.x)
    rows = cuts(problem, result.x, Effort.from_now())
    bounds = np.column_stack([problem.lower, problem.upper])
    least = linprog(problem.cost, rows.matrix, rows.sides, problem.A_eq, problem.b_eq, bounds).fun
    assert result.lower_bound < least <= jaxcc.solve(problem, "slopes").value


def test_exact_takes_several_conditions_with_A_and_a_radius(set_settings):
    set_settings(longest_work=1000)
    problem = random_problem(2, "joint_A", 2, size=10, epsilon=0.25, theta=0.01)
    auto, exact = (jaxcc.solve(problem, method) for method in ("slopes", "exact"))
    assert literal.passes(problem, exact.x) and exact.gap < 0.01
    assert exact.value <= auto.value and exact.lower_bound >= auto.lower_bound
    plain = restate(problem, chance=restate(problem.chance[0], theta=0))
    assert literal.brute_force(plain) < exact.lower_bound
    assert float(exact.layer(problem).value) <= exact.value + 1e-4 * abs(exact.value)


def test_the_tree_proves_that_no_decision_is_safe():
    """Each sample is safe only for x of its own sign, and half of the samples have each sign."""
    samples = np.random.default_rng(0).uniform(1, 2, (10, 2)) * np.tile([[1], [-1]], (5, 1))
    A = -np.eye(2)[:, :, None] * np.eye(2)[:, None]
    chance = jaxcc.ChanceConstraint(samples, A=A, b0=[-1, -1], epsilon=0.3, theta=0.01)
    assert jaxcc.solve(jaxcc.Problem([1, 1], chance, lower=-9, upper=9)).status == "infeasible"
