"""The shared-samples bound and the exact method on top of it, against enumeration."""

import dataclasses
import io
import itertools
import math
import re

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from tqdm import tqdm

import jaxcc
from benchmarks import families, heuristics
from jaxcc.bounds.relaxation import relax
from jaxcc.engine.integer.big_m import depths_in_box
from jaxcc.methods.sharing import Sharing
from jaxcc.methods.slopes import SlopeSearch
from jaxcc.model import on_host
from jaxcc.search import Effort
from tests import literal
from tests.problems import as_sparse, random_problem, restate, with_quadratic
from tests.support import approx


def awkward(seed):
    """Without `A`: ties, repeated samples, a fractional εN, θ = 0, and one constraint or two."""
    rng = np.random.default_rng([seed, 7])
    length, two = int(rng.integers(1, 5)), rng.random() < 0.25

    def chance():
        size, count, width = rng.integers([5, 2, 1], [7 if two else 11, 5, 4])
        samples = rng.standard_t(2, (size, width))
        samples = np.round(samples) if rng.random() < 0.4 else samples
        samples = samples[rng.integers(size, size=size)] if rng.random() < 0.3 else samples
        b = (
            rng.normal(size=(count, width))
            if rng.random() < 0.5
            else np.eye(width)[rng.integers(width, size=count)]
        )
        tail = rng.choice([1, 2, 1.3, 1.99] if two else [2, 3, 1.5, 2.01, 3.7])
        return jaxcc.ChanceConstraint(
            samples,
            a=-rng.random((count, length)) * (rng.random((count, length)) < 0.6)
            - np.eye(count, length)
            - 0.01,
            b=b,
            b0=rng.normal(size=count) * (rng.random() < 0.5),
            epsilon=min(tail / size, 0.5),
            theta=rng.choice([0, 1e-12, 1e-4, 0.01, 0.1, 1]),
            norm=rng.choice([1, 2, np.inf]),
        )

    rows = rng.normal(size=(rng.integers(3), length))
    return jaxcc.Problem(
        rng.uniform(0.2, 3, length),
        [chance() for _ in range(1 + two)],
        lower=rng.choice([-5.0, 0.0], length),
        upper=rng.choice([2.1, 4.1, 500], length),
        A_ub=rows,
        b_ub=rng.uniform(1, 9, len(rows)),
    )


def enumerated(problem):
    """The least cost over every choice of unsafe samples, each a linear program for SciPy."""
    choices = []
    for chance in problem.chance:
        size = len(chance.samples)
        tail = round(float(chance.epsilon) * size, 9)
        most = math.ceil(tail) - 1 if chance.theta > 0 else math.floor(tail)
        counts = range(most + 1) if chance.theta > 0 else [most]
        choices.append([c for n in counts for c in itertools.combinations(range(size), n)])
    return min(_given_up(problem, choice) for choice in itertools.product(*choices))


def _given_up(problem, choice):
    """Columns are x and, for each constraint, t and every sample's shortfall from it."""
    length = len(problem.cost)
    starts = np.cumsum([length, *(1 + len(chance.samples) for chance in problem.chance)])
    eye = np.eye(starts[-1])
    rows, sides = list(problem.A_ub @ eye[:length]), list(problem.b_ub)
    for chance, unsafe, start in zip(problem.chance, choice, starts, strict=False):
        size, t = len(chance.samples), eye[start]
        lengths = np.linalg.norm(chance.b, literal.dual(chance.norm), axis=1)
        kept = [i for i in range(size) if i not in unsafe]
        for i in kept:
            shortfall = (t - eye[start + 1 + i]) * (chance.theta > 1e-9)
            rows += list(chance.a / lengths[:, None] @ eye[:length] + shortfall)
            sides += list((chance.b @ chance.samples[i] + chance.b0) / lengths)
        tail = round(float(chance.epsilon) * size, 9) - len(unsafe)
        rows.append(eye[start + 1 + np.array(kept)].sum(0) - tail * t)
        sides.append(-float(chance.theta) * size)
    bounds = [*zip(problem.lower, problem.upper, strict=True), *[(0, None)] * (starts[-1] - length)]
    found = scipy.optimize.linprog(problem.cost @ eye[:length], rows, sides, bounds=bounds)
    return found.fun if found.status == 0 else math.inf


def sharing_of(problem, ceiling=None):
    problem, effort = on_host(problem), Effort.from_now()
    slopes = SlopeSearch(problem, effort.meter)
    slopes.start_from(None, effort.share(0))
    return Sharing(slopes, relax(problem, effort), ceiling), effort


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans())
def test_no_bound_is_above_the_optimum(seed, coarse):
    problem = awkward(seed)
    best = enumerated(problem)
    # Far above the optimum, the ceiling cannot hide a bound that is too high.
    with heuristics.using(coarse_from_entries=0 if coarse else 10**6, medium_work=30):
        sharing, effort = sharing_of(problem, ceiling=best + 1 + abs(best))
        sharing.run(0, effort.share(60))
    assert sharing.bound <= best + 1e-7 * max(abs(best), 1)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([1, 10**4]))
def test_exact_equals_enumeration(seed, work):
    problem = awkward(seed)
    with heuristics.using(longest_work=10 * work, medium_work=3 * work):
        best, result = enumerated(problem), jaxcc.solve(problem, "exact")
    if best == math.inf:
        assert result.x is None
    else:
        assert [result.value, result.lower_bound] == approx([best] * 2, rel=2e-6, abs=2e-6)
        assert literal.passes(problem, result.x)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("theta", [0.0, 0.01])
@pytest.mark.parametrize("feature", ["quadratic", "sparse", "mixed"])
def test_every_kind_of_problem_gets_a_valid_and_tighter_bound(feature, theta):
    problem = random_problem(4, "joint", size=8, epsilon=0.3, theta=theta)
    problem = with_quadratic(problem, "dense") if feature == "quadratic" else problem
    if feature == "mixed":
        problem = random_problem(4, "several", 1, size=5, epsilon=0.3, theta=theta)
    best = literal.brute_force(problem)
    problem = as_sparse(problem, "ab") if feature == "sparse" else problem
    sharing, effort = sharing_of(problem, ceiling=best + 1)
    sharing.run(0, effort.share(100))
    assert sharing.relaxed.value - 1e-9 <= sharing.bound <= best + 1e-7
    assert feature == "mixed" or sharing.bound == approx(best, rel=2e-3)


def test_integers_get_the_bound_of_their_relaxation():
    spec = families.transport(40, 2, 4, theta=0.001)
    relaxed = jaxcc.solve(families.build(spec), "exact").value
    problem = families.build(spec | {"integer": np.arange(8) == 0})
    cvar, auto, exact = (jaxcc.solve(problem, method) for method in ("cvar", "auto", "exact"))
    assert cvar.lower_bound < 0.999 * relaxed < auto.lower_bound <= exact.value
    assert exact.status == "optimal" and exact.value <= auto.value * (1 + 1e-9)


@pytest.mark.parametrize("change", ["offset", "outlier", "units"])
def test_the_bound_survives_awkward_numbers(change):
    spec = families.wind(100, 0) | {"lower": -np.inf, "upper": np.inf}
    chance, best = spec["chance"], jaxcc.solve(families.build(spec), "exact").value
    if change == "offset":
        chance |= {"samples": chance["samples"] + 2.0**20, "b0": -(2.0**20)}
    elif change == "outlier":
        chance["samples"][chance["samples"][:, 0].argmin(), 0] = -1e3
        best = jaxcc.solve(families.build(spec), "exact").value
        chance["samples"][chance["samples"][:, 0].argmin(), 0] = -1e13
    else:
        scales = 10.0 ** np.arange(-6, 8, 2)[:, None]
        chance |= {"a": scales * chance["a"], "b": scales * chance["b"]}
    result = jaxcc.solve(families.build(spec))
    assert 0.99 * best <= result.lower_bound <= best * (1 + 1e-8)


def test_an_A_of_zeros_and_a_small_gap_are_honoured():
    problem = families.build(families.wind(100, 2))
    padded = restate(problem, chance=restate(problem.chance[0], A=np.zeros((7, 7, 7))))
    assert jaxcc.solve(padded, gap=0).gap < jaxcc.solve(padded).gap < 1e-4


def test_the_bound_with_A_keeps_long_tails_out(monkeypatch):
    monkeypatch.setattr("jaxcc.engine.integer.rows.MAX_ROWS", 1)
    monkeypatch.setattr("jaxcc.methods.closing._FEW_BINARIES", 0)
    problem = random_problem(0, "several", 1, size=12, epsilon=0.3)
    with heuristics.using(rough_links=0, patience=20):
        result = jaxcc.solve(problem)
    assert -math.inf < result.lower_bound <= result.value


def test_coarse_tails_keep_the_work_bounded():
    works = []
    for size in (5000, 50_000):
        with heuristics.using(coarse_from_entries=1000, batch_entries=1000, program_share=0):
            sharing, effort = sharing_of(families.build(families.wind(size, 0)))
            sharing.run(0.01, effort)
        assert sharing.coarse and sharing.gap < 0.02
        works.append(sum(each.e.size for each in sharing.tree.tails))
    assert max(works) <= 1000


def test_auto_stops_at_the_gap_and_is_no_worse_than_slopes():
    problem = families.build(families.many_reserves(200, 0, "rare regimes", 8))
    full, rough = (jaxcc.solve(problem, gap=gap) for gap in (None, 0.05))
    assert full.gap < rough.gap <= 0.05 and full.gap < 1e-3
    assert rough.stats["solver_calls"] < full.stats["solver_calls"]
    assert full.value <= jaxcc.solve(problem, "slopes").value


@pytest.mark.parametrize(("kind", "theta"), [("individual", 0.01), ("joint_A", 0)])
def test_the_bound_with_A(kind, theta):
    problem = random_problem(5, kind, 1, size=8, epsilon=0.3, theta=theta)
    with heuristics.using(patience=20):
        result = jaxcc.solve(problem, "slopes")
    best = literal.brute_force(problem)
    assert jaxcc.solve(problem, "cvar").lower_bound < result.lower_bound <= best + 1e-7


def test_the_bound_for_several_conditions_with_A_uses_the_radius():
    """No brute force is exact here. `test_with_A.py` checks such bounds against safe points."""
    problem = random_problem(5, "joint_A", 1, size=8, epsilon=0.3, theta=0.01)
    relaxed = restate(problem, chance=restate(problem.chance[0], theta=0))
    with heuristics.using(patience=20):
        result = jaxcc.solve(problem, "slopes")
    assert literal.brute_force(relaxed) < result.lower_bound < result.value


@given(st.integers(0, 10**6))
def test_each_big_m_equals_its_linear_program(seed):
    rng = np.random.default_rng(seed)
    rows, others = np.round(2 * rng.normal(size=(2, 3, 4))) / 2
    box = np.sort(rng.normal(size=(2, 4)), axis=0)
    for (i, j), depth in np.ndenumerate(depths_in_box(rows, others, box)):
        found = scipy.optimize.linprog(rows[i], [-others[j]], [0], bounds=box.T)
        assert found.status == 2 or depth == approx(-found.fun, abs=1e-9)


def test_the_gap_in_plain_words():
    problem = families.build(families.wind(100, 0))
    result = jaxcc.solve(problem, "cvar")
    assert "The bound may be the cause" in str(result) and "'auto'" in str(result)
    for value, bound, words in [
        (100, 99.8845, "at most 0.12% above the best possible"),
        (-100, -102, "at most 2% above"),
        (1, -1, "at most 2 above"),
        (100, -math.inf, "no lower bound is known"),
    ]:
        text = str(dataclasses.replace(result, value=value, lower_bound=bound))
        assert words in text and ("may be the cause" in text) == (
            abs(value) * 0.01 < value - bound < 9
        )
    assert "the best possible (" in str(jaxcc.solve(problem, "exact"))


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_a_long_search_shows_its_cost_and_bound(method, monkeypatch):
    def eager(description, **options):
        return tqdm(desc=description, file=terminal, mininterval=0, **options | {"delay": 0})

    terminal = io.StringIO()
    monkeypatch.setattr("jaxcc.search.effort.progress", eager)
    result = jaxcc.solve(families.build(families.wind(100, 1)), method)
    costs, bounds = np.array(
        re.findall(r"cost ([\d.]+), bound ([\d.]+)", terminal.getvalue()), float
    ).T
    assert (np.diff(costs) <= 0).all() and (np.diff(bounds) >= 0).all() and bounds[0] < bounds[-1]
    assert [costs[-1], bounds[-1]] == approx([result.value] * 2, rel=1e-3)
