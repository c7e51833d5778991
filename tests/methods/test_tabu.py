"""The search that moves one integer at a time, against enumeration."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, milp

import jaxcc
from jaxcc.bounds.bracket import Bracket
from jaxcc.methods.followers import Followers
from jaxcc.methods.tabu import tabu_search
from jaxcc.model import on_host
from jaxcc.search import Effort, accept
from tests import literal
from tests.support import approx


def knapsack(seed, theta, items=8, **more):
    """Two capacities, and items that may weigh nothing."""
    rng = np.random.default_rng(seed)
    weights = rng.uniform(1, 4, (30, 2, items)) * (rng.random((30, 1, items)) < 0.8)
    A = np.einsum("mn,lk->mlnk", np.eye(2), np.eye(items)).reshape(2, items, -1)
    risk = {"epsilon": 0.2, "theta": theta, "norm": 1}
    chance = jaxcc.ChanceConstraint(weights.reshape(30, -1), A=A, b0=[11, 12], **risk)
    values = rng.uniform(1, 3, items)
    return on_host(jaxcc.Problem(-values, chance, lower=0, upper=1, integer=True, **more))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("theta", [0, 0.05])
@pytest.mark.parametrize("pick", [False, True], ids=["free", "one of three"])
def test_it_finds_the_best_choice_from_a_poor_one(seed, theta, pick):
    rows = {"A_eq": [np.arange(8) < 3], "b_eq": [1]} if pick else {}
    problem = knapsack(seed, theta, **rows)
    choices = sorted(map(np.array, itertools.product([0.0, 1], repeat=8)), key=problem.cost.dot)
    best = next(x for x in choices if (not pick or x[:3].sum() == 1) and literal.passes(problem, x))
    bracket = Bracket(accept(problem, np.eye(8)[0]), -math.inf, 0, Effort.from_now())
    list(tabu_search(problem, bracket))
    assert bracket.best.x.tolist() == best.tolist()


@given(st.integers(0, 10**6), st.booleans())
def test_followers_take_the_values_of_a_solver(seed, whole):
    """The last three variables follow the first three: two from below, and one from above."""
    rng, owners = np.random.default_rng(seed), np.array([0, 0, 1, 2, 2])
    cost = np.append(rng.normal(size=3), [-1, -2, 0.5])
    own = np.eye(3)[owners] * rng.integers(1, 4, (5, 1)) * [1, 1, -1]
    rows, sides = np.hstack([rng.integers(-2, 3, (5, 3)), own]), rng.integers(0, 6, 5)
    lower, upper = np.array([-9, -9, -9, -1, -9, -2]), np.array([9, 9, 9, 2, 9, 9])
    chance = jaxcc.ChanceConstraint([0.0, 1], a=np.eye(6)[0], b=[1], epsilon=0.5, theta=0)
    integer = (np.arange(6) < 3) | whole
    problem = jaxcc.Problem(
        cost, chance, A_ub=rows, b_ub=sides, lower=lower, upper=upper, integer=integer
    )
    followers = Followers(on_host(problem), np.arange(6) >= 3)

    def least(leaders):
        bounds = np.append(leaders, lower[3:]), np.append(leaders, upper[3:])
        found = milp(
            cost, constraints=LinearConstraint(rows, ub=sides), bounds=bounds, integrality=integer
        )
        return cost[3:] @ found.x[3:] if found.success else math.inf

    x = followers.placed(np.zeros(6))
    assert cost @ x == approx(least(x[:3]), abs=1e-6)
    for step in (-1, 1):
        changes = [least(step * unit) - cost @ x for unit in np.eye(3)]
        assert followers.costs(x, step)[:3] == approx(changes, abs=1e-5)
