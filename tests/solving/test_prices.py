"""Shadow prices, against finite differences of whole solves."""

import dataclasses
import json
import pickle

import numpy as np
import openpyxl
import pytest

import jaxcc
from tests.problems import boxed_problem, capped_reserves, random_problem, restate, with_quadratic
from tests.support import approx

STEP = 1e-5


def check(problem, method, tolerance=2e-3):
    """Compares the prices along a random move of the limits, and in each ε and θ."""
    result, rng = jaxcc.solve(problem, method), np.random.default_rng(0)
    prices = result.shadow_prices

    def slope(changed):
        return (jaxcc.solve(changed, method).value - result.value) / STEP

    outwards = {"lower": -1, "upper": 1, "b_ub": 1, "b_eq": 1}
    for name, sign in outwards.items():
        move = sign * rng.uniform(0.5, 1, len(prices[name]))
        found = slope(restate(problem, **{name: getattr(problem, name) + STEP * move}))
        assert prices[name] @ move == approx(found, rel=tolerance, abs=tolerance), name
    for index, chance in enumerate(problem.chance):
        for name in ("b0", "epsilon", "theta"):
            move, constraints = (
                rng.uniform(0.5, 1, np.shape(getattr(chance, name))),
                list(problem.chance),
            )
            constraints[index] = restate(chance, **{name: getattr(chance, name) + STEP * move})
            found = slope(restate(problem, chance=constraints))
            assert np.dot(prices[name][index], move) == approx(
                found, rel=tolerance, abs=tolerance
            ), name


@pytest.mark.parametrize("method", ["cvar", "bonferroni"])
@pytest.mark.parametrize(("kind", "norm"), [("joint", 2), ("joint_A", 1), ("several", 2)])
def test_an_approximations_prices(method, kind, norm):
    check(random_problem(1, kind, norm), method)


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (random_problem(2, "joint", size=20, epsilon=0.2), "exact"),
        (random_problem(2, "joint", theta=0), "cvar"),
        (random_problem(3, "individual", theta=0), "cvar"),
        (with_quadratic(random_problem(2, "joint"), "dense"), "cvar"),
        (restate(random_problem(2, "joint"), integer=[1, 0, 0, 0]), "cvar"),
        (capped_reserves(4, capped=False, theta=0.01), "auto"),
        (boxed_problem(2, "joint", 1), "cvar"),
        (boxed_problem(2, "joint", 1), "bonferroni"),
    ],
)
def test_prices_with_samples_given_up_integers_and_supports(problem, method):
    check(problem, method)


@pytest.mark.slow
def test_a_layer_that_is_not_one_program_is_differentiated():
    check(random_problem(2, "joint"), jaxcc.CVaRLayer(smoothing=0.3))


@pytest.mark.slow
def test_the_prices_of_also_x():
    check(random_problem(2, "joint", size=20, epsilon=0.2), "also_x_sharp", 0.02)


def test_rounding_is_no_price():
    # At θ = 0 and with the samples given up held fixed, the cost does not depend on ε.
    for seed in range(12):
        demands = np.random.default_rng(seed).gamma(2, 5, (65, 4)).round(1)
        chance = jaxcc.supply_covers_demand(demands, epsilon=0.1, theta=0)
        result = jaxcc.solve(jaxcc.Problem([4, 1, 12, 2], chance))
        assert result.shadow_prices["epsilon"] == [0]


@pytest.mark.parametrize(("size", "expected"), [(20, np.inf), (25, 50)])
def test_the_prices_of_the_risk_at_zero_theta(size, expected):
    # With two samples given up, the third largest needs the room θN / (εN − 2).
    chance = jaxcc.supply_covers_demand(np.arange(size), epsilon=0.1, theta=0)
    prices = jaxcc.solve(jaxcc.Problem([1], chance)).shadow_prices
    assert prices["epsilon"] == [0] and prices["theta"] == [approx(expected, rel=1e-3)]


@pytest.mark.parametrize("method", ["cvar", "auto"])
def test_output_keeps_the_time_limit_and_a_request_does_not(method, tmp_path):
    problem = random_problem(2, "joint")
    limited = jaxcc.solve(problem, method, time_limit=600)
    assert 60 <= limited._seconds_for_prices < 600 and "a point more of epsilon" in str(limited)
    late = dataclasses.replace(limited, _seconds_for_prices=0)
    assert "prices were not found" in str(late) and "a point more" not in str(late)
    jaxcc.save_result(late, tmp_path / "r.json")
    assert json.loads((tmp_path / "r.json").read_text())["shadow_prices"]["epsilon"] == [None]
    assert late.shadow_prices["epsilon"] == approx(limited.shadow_prices["epsilon"])
    assert "a point more of epsilon" in str(late)


def test_there_are_none_without_a_decision():
    chance = jaxcc.supply_covers_demand([5.0, 6], epsilon=0.1, theta=0)
    assert jaxcc.solve(jaxcc.Problem([1], chance, upper=1)).shadow_prices is None


def test_prices_are_printed_saved_and_tabled(run, tmp_path):
    (path := tmp_path / "p.toml").write_text(
        'cost = [1, 9]\nnames = ["=south", "north"]\nlower = 0\nupper = [4, 99]\n[[chance]]\n'
        "samples = [5, 6, 7, 8]\na = [-1, -1]\nb = [-1]\nepsilon = 0.25\ntheta = 0.1\n"
    )
    saved, table = tmp_path / "r.json", tmp_path / "r.xlsx"
    _, out, _ = run("solve", path, "--method", "cvar", "--out", saved, "--table", table)
    assert "one more unit of the upper limit on =south saves 8" in out
    assert "a point more of epsilon saves 0.504" in out
    assert json.loads(saved.read_text())["shadow_prices"]["upper"] == approx([-8, 0])
    lines = dict(openpyxl.load_workbook(table)["shadow prices"].values)
    assert lines["the upper limit on =south"] == approx(-8) and lines["theta"] == approx(36)
    assert run("certify", path, "--decision", table)[0] == 0
    result = pickle.loads(pickle.dumps(jaxcc.solve(jaxcc.load(path))))
    assert result.shadow_prices["b0"][0] == approx([-9])
