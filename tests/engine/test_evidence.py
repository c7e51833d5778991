"""The check of a solver's claim, on programs small enough to solve by hand."""

import numpy as np
import pytest

from jaxcc.engine.solvers import evidence
from jaxcc.engine.solvers.cones import Cone, Cones
from jaxcc.program import NO_ENTRIES, Scales, entries_of
from tests.support import approx

INF = np.inf


@pytest.fixture(autouse=True)
def as_in_the_engine():
    with np.errstate(all="ignore"):
        yield


def program(cost, matrix, sides, lower=0.0, upper=INF, cones=()):
    cost, matrix, sides = (np.array(each, float) for each in (cost, matrix, sides))
    bounds = np.stack([lower + 0 * cost, upper + 0 * cost])
    equal, scales = np.zeros(len(sides), bool), Scales(1 + 0 * cost, 1 + 0 * sides, 1.0)
    found = evidence.ConeProgram(
        entries_of(matrix), sides, equal, bounds, cost, NO_ENTRIES, Cones(list(cones))
    )
    return found, scales


def judge(made, z, y):
    return evidence.optimum(made[0], np.array(z, float), np.array(y, float), made[1])


def bound(made, z, y):
    return evidence.dual(made[0], np.array(z, float), np.array(y, float), made[1]).value


def test_an_optimum_and_its_rivals():
    made = program([1, 2, 1e12], [[-1, -1, -1]], [-10], upper=100)
    assert judge(made, [10, 0, 0], [1]).proved and bound(made, [10, 0, 0], [1]) == approx(10)
    for z, y in (([0, 10, 0], [2]), ([0, 10, 0], [1]), ([11, 0, 0], [1]), ([0, 0, 0], [0])):
        assert not judge(made, z, y).proved
        assert bound(made, z, y) <= 10


@pytest.mark.parametrize("noise", [1e-12, 1e-8, 1e-6])
def test_a_bound_from_noisy_multipliers_is_tight_and_valid(noise):
    made = program([1, 1], [[-2, -1], [-1, -2]], [-3, -3], lower=-INF)
    assert 2 - 1e-10 < bound(made, [1, 1], [1 / 3 + noise, 1 / 3]) <= 2


def test_a_cost_too_small_for_the_gap_is_still_noticed():
    made = program([-1, 1], [[0, -1]], [-1], upper=[1e12, 5])
    assert judge(made, [1e12, 1], [1]).complementary
    assert not judge(made, [1e12, 5], [0]).complementary


def test_noise_on_a_multiplier_is_swept_but_a_tiny_cost_is_not():
    """x₁ is only in the second row, whose multiplier is noise."""
    rows, sides = [[-1, 0], [-1, -1]], [-1, -1]
    assert judge(program([1, 0], rows, sides, upper=2), [1, 0], [1, 1e-14]).complementary
    assert not judge(program([1, -1e-14], rows, sides, upper=2), [1, 0], [1, 1e-14]).complementary


@pytest.mark.parametrize("order", [1.5, 2, 3])
def test_the_dual_value_of_a_cone(order):
    """The least of 3g₁ + 4g₂ in the unit ball is minus the dual norm."""
    cone, dual = Cone(0, 2, np.arange(2), order), order / (order - 1)
    # The cost is on copies of g, as in the engine, where a direction has no cost of its own.
    rows = [[0, 0, 1, 0, 0], [1, 0, 0, -1, 0], [0, 1, 0, 0, -1]]
    made = program([0, 0, 0, 3, 4], rows, [1, 0, 0], [-INF, -INF, 0, -INF, -INF], cones=[cone])
    length = np.linalg.norm([3, 4], dual)
    g = -((np.array([3, 4]) / length) ** (dual - 1))
    assert judge(made, [*g, 1, *g], [length, 3, 4]).proved
    assert bound(made, [*g, 1, *g], [length, 3, 4]) == approx(-length, rel=1e-12)
    assert not judge(made, [0, -1, 1, 0, -1], [4, 3, 4]).proved
    assert bound(made, [0, -1, 1, 0, -1], [length, 3, 4]) == approx(-length, rel=1e-12)


@pytest.mark.parametrize(
    ("leak", "upper", "empty"), [(0, INF, True), (1e-10, 1e9, True), (1e-10, 1e11, False)]
)
def test_farkas(leak, upper, empty):
    """x₀ ≥ 2 and x₀ ≤ 1 + leak·x₁."""
    found, scales = program([0, 0], [[-1, 0], [1, -leak]], [-2, 1], upper=[INF, upper])
    assert evidence.is_infeasible(found, np.ones(2), scales) == empty
    assert not evidence.is_infeasible(found, -np.ones(2), scales)


@pytest.mark.parametrize(
    ("slope", "upper", "endless"), [(1, INF, True), (1, 1e15, False), (1 - 1e-10, INF, False)]
)
def test_a_ray(slope, upper, endless):
    """x₁ ≤ x₀ + 1 and x₀ ≤ slope·x₁ + 1."""
    found, scales = program([-1, 0], [[-1, 1], [1, -slope]], [1, 1], upper=upper)
    assert (evidence.ray(found, np.ones(2), scales) is not None) == endless
    assert evidence.ray(found._replace(cost=-found.cost), np.ones(2), scales) is None
