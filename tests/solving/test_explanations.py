"""Names, conflicts and pictures: what a result says to someone who has not read the paper."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jaxcc
from jaxcc.certificate.words import describe_certificate
from tests.problems import as_sparse, example, random_problem

TOWNS = ["town", "port", "$hill$"]
DEMAND = pd.DataFrame(np.random.default_rng(0).normal(10, 1, (40, 3)), columns=TOWNS)
RISK = {"epsilon": 0.1, "theta": 0.01}
COVERED = jaxcc.supply_covers_demand(DEMAND, **RISK)


def test_columns_name_what_a_file_leaves_without_a_name(tmp_path):
    def load(conditions, top=""):
        text = (
            f'cost = [1, 1, 1, 1]\n{top}\n[chance]\nsamples = "d.csv"\nepsilon = 0.1\ntheta = 0\n'
        )
        (tmp_path / "p.toml").write_text(text + conditions)
        return jaxcc.load(tmp_path / "p.toml")

    DEMAND.to_csv(tmp_path / "d.csv")
    a = [[0, -1, 0, 0], [-1, 0, 0, 0], [1, 0, 0, 0], [0, 0, -1, -1], [0, 0, -1, 0]]
    b = [[-1, 0, 0], [0, -1, 0], [0, 1, 0], [0, 0, -1], [1, 1, 0]]
    scipy.sparse.save_npz(tmp_path / "b.npz", scipy.sparse.csr_array(b))
    for given_b in (b, '"b.npz"'):
        problem = load(f"a = {a}\nb = {given_b}")
        assert problem.chance[0].names == ("town", "port (1)", "port (2)", "$hill$", "condition 4")
        assert problem.names == ("port", "town", "x[2]", "$hill$")
    assert load(f"A = {(-np.eye(4, 3)).tolist()}\na = [0, 0, 0, 1]").names == (*TOWNS, "x[3]")
    problem = load(f"a = {a}\nb = {b}", 'names = ["town", "port", "p", "q"]')
    assert problem.chance[0].a.tolist() == a and problem.names[0] == "town"


@given(st.integers(0, 10**6), st.sampled_from(["joint", "joint_A", "individual"]))
def test_the_unsafe_samples_are_those_with_a_margin_of_zero_or_less(seed, kind):
    problem, rng = random_problem(seed, kind), np.random.default_rng(seed)
    x, (chance,) = 3 * rng.normal(size=len(problem.cost)), problem.chance
    directions = chance.b - (0 if chance.A is None else x @ chance.A)
    unsafe = (chance.samples @ directions.T + chance.b0 - chance.a @ x <= 0).any(1)
    assert jaxcc.certify(problem, x).unsafe_samples().tolist() == np.flatnonzero(unsafe).tolist()


def test_a_tie_is_a_failure_and_a_broken_limit_is_named():
    problem = jaxcc.Problem([1, 1, 1], COVERED, A_ub=[[1, 0, -2]], b_ub=[0], integer=[0, 1, 0])
    certificate = jaxcc.certify(problem, [DEMAND["town"].max(), 20, 20])
    assert "rows that fail: 1 (2.5%); town 1" in describe_certificate(certificate)
    for x, limit in (([99, 20, 20], "(town - 2 $hill$ <= 0)"), ([20, 20.5, 20], "port is whole")):
        assert limit in describe_certificate(jaxcc.certify(problem, x))


@pytest.mark.parametrize("sparse", [False, True])
def test_conflicts_name_their_parts_and_no_others(sparse):
    limits = {"upper": [99, 5, 99], "A_ub": [[1, 0, 1], [1, 1, 1]], "b_ub": [15, 999]}
    problem = jaxcc.Problem([1, 1, 1], COVERED, lower=0, **limits)
    result = jaxcc.solve(as_sparse(problem) if sparse else problem, "cvar")
    assert sorted(result.conflicts) == [
        (("port",), ("the upper bound port <= 5",), True),
        (("town", "$hill$"), ("row 1 of A_ub (town + $hill$ <= 15)",), True),
    ]
    assert "In conflict: the condition on port; and the upper bound port <= 5." in str(result)


@given(st.integers(0, 10**6))
def test_a_conflict_has_no_solution_and_every_part_of_it_is_needed(seed):
    """With ε below 1/N and θ = 0, every sample must hold, so this is a linear program."""
    rng = np.random.default_rng(seed)
    demand, supply, rows = rng.normal(3, 1, (5, 4)), *rng.normal(size=(2, 4, 3))
    chance = jaxcc.supply_covers_demand(
        demand, supply=supply, epsilon=0.1, theta=0, names=list("abcd")
    )
    result = jaxcc.solve(jaxcc.Problem(np.zeros(3), chance, A_ub=rows, b_ub=np.ones(4)), "cvar")
    matrix, sides = np.vstack([-supply, rows]), np.append(-demand.max(0), np.ones(4))

    def feasible(kept):
        kept = list(kept)
        return scipy.optimize.linprog(
            [0] * 3, matrix[kept], sides[kept], bounds=(None, None)
        ).success

    assert bool(result.conflicts) != feasible(range(8))
    for conditions, limits, _ in result.conflicts:
        kept = [*map("abcd".index, conditions), *(3 + int(words.split()[1]) for words in limits)]
        assert not feasible(kept) and all(
            map(feasible, itertools.combinations(kept, len(kept) - 1))
        )


def test_limits_can_conflict_without_any_condition():
    problem = jaxcc.Problem([1, 1, 1], COVERED, integer=True, A_eq=[2, 0, 0], b_eq=41, upper=50)
    (conflict,) = jaxcc.solve(problem, "cvar").conflicts
    assert conflict == ((), ("row 1 of A_eq (2 town = 41)", "town is whole"), True)


def test_what_only_stops_a_method_is_not_called_proved():
    (conflict,) = jaxcc.compare(example(3), ["cvar"])[0].conflicts
    assert conflict == (("condition 0", "condition 1"), (), False)
    returns = jaxcc.return_meets_target(DEMAND, target=11, **RISK)
    problem = jaxcc.Problem([0, 0, 0], returns, lower=0, upper=5, A_eq=[1, 1, 1], b_eq=1)
    text = str(jaxcc.compare(problem, ["cvar"]))
    assert "for method 'cvar': the condition on return above target; and row 1 of A_eq" in text


@pytest.mark.parametrize(
    ("x", "words"),
    [
        ([12, 13, 14], "Certified at"),
        ([11, 11, 14], "NOT CERTIFIED: the decision fails at"),
        ([12, 13, 60], "NOT CERTIFIED: the decision fails its bounds"),
    ],
)
def test_the_picture_marks_the_failures_and_gives_the_verdict(x, words):
    problem = jaxcc.Problem([1, 1, 1], COVERED, upper=50)
    ax = jaxcc.plots.decision(problem, x)
    marked = next(dots for dots in ax.collections if dots.get_label() == "fails here")
    assert sorted(marked.get_offsets()[:, 0]) == sorted(DEMAND.values[DEMAND.values >= x])
    assert words in ax.get_title() and words in jaxcc.plots.distances(problem, x).get_title()
    assert not ax.get_yticklabels()[2].get_parse_math()


def test_the_picture_of_a_large_sparse_problem():
    demand = np.random.default_rng(0).normal(size=(3000, 50))
    chance = jaxcc.supply_covers_demand(demand, supply=scipy.sparse.eye_array(50), **RISK)
    x = np.where(np.arange(50) == 44, 1, 9)
    ax = jaxcc.plots.decision(jaxcc.Problem(np.ones(50), chance), x)
    ax.figure.savefig(io.BytesIO())
    assert ax.get_yticklabels()[-1].get_text() == f"condition 44 ({(demand[:, 44] >= 1).sum()})"
