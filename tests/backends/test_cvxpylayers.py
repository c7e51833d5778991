"""What the back end "cvxpylayers" believes, and what it does not."""

import importlib.metadata
import sys

import jax
import numpy as np
import pytest
from packaging.requirements import Requirement

import jaxcc
from jaxcc import AlsoXLayer, BonferroniLayer, CVaRLayer, LayerStatus
from jaxcc.backends.cvxpylayers import compiled, solve
from tests.problems import restate
from tests.scenarios import LOADS, plant
from tests.support import approx

PLANT = plant(LOADS.astype(float), [3, 4.25])
LAYER = CVaRLayer(backend="cvxpylayers", throw=False)
SOLVE = compiled.solve_only


def not_a_number(A, b, c, cones, **options):
    return [part * np.nan for part in SOLVE(A, b, c, cones, **options)]


def as_cheap_but_infeasible(A, b, c, cones, **options):
    z, duals, slacks = SOLVE(A, b, c, cones, **options)
    first, second = np.flatnonzero(c)
    z[[first, second]] += c[second], -c[first]
    return z, duals, slacks


def feasible_but_dear(A, b, c, cones, **options):
    c[np.flatnonzero(c)[0]] *= 100
    return SOLVE(A, b, c, cones, **options)


@pytest.mark.parametrize("solver", [not_a_number, as_cheap_but_infeasible, feasible_but_dear])
def test_a_wrong_answer_is_a_failure(solver, monkeypatch):
    assert LAYER(PLANT).ok
    monkeypatch.setattr(compiled, "solve_only", solver)
    solution = LAYER(PLANT)
    assert solution.status == LayerStatus.failed and np.isnan(solution.x).all()


def test_an_answer_beyond_a_limit_that_was_left_out_is_a_failure(monkeypatch):
    monkeypatch.setattr(solve, "_FAR", -1.0)
    capped = restate(PLANT, upper=[np.asarray(CVaRLayer()(PLANT).x)[0] - 0.1, np.inf])
    assert CVaRLayer()(capped).ok
    assert LAYER(capped).status == LayerStatus.failed


@pytest.mark.parametrize("far", [1e8, 1e12, 1e20, 1e30])
def test_far_limits_change_nothing(far):
    limited = restate(PLANT, lower=-far, upper=far, A_ub=[[1, 2]], b_ub=[far])
    assert LAYER(limited).x == approx(CVaRLayer()(PLANT).x, rel=1e-7)


def test_a_limit_of_1e20_is_none():
    falling = restate(PLANT, cost=[-1, 1])
    assert LAYER(restate(falling, upper=1e20)).status == LayerStatus.unbounded
    assert LAYER(restate(falling, A_ub=[[1, 0]], b_ub=[1e20])).status == LayerStatus.unbounded
    assert LAYER(restate(falling, upper=1e12)).status != LayerStatus.unbounded
    also_x = AlsoXLayer(backend="cvxpylayers", sharp=True, throw=False)
    assert also_x(PLANT, 1e20).status == also_x(PLANT, np.inf).status


@pytest.mark.parametrize("penalty", [1e4, 1e8, 1e12])
def test_a_penalty_never_gives_a_dear_success(penalty):
    def buy(cost):
        supply = np.ones(len(cost))
        chance = jaxcc.supply_covers_demand(LOADS[:, 0], supply=supply, epsilon=0.2, theta=0.02)
        return LAYER(jaxcc.Problem(cost, chance, lower=0, upper=50))

    found = buy([7, 3, penalty, penalty, penalty])
    assert found.ok or (penalty > 1e4 and found.status == LayerStatus.failed)
    assert not found.ok or found.value == approx(buy([3]).value, rel=1e-5)


def test_a_ridge_that_dwarfs_the_cost():
    cheap = restate(PLANT, cost=1e-9 * PLANT.cost)
    ours, theirs = (
        CVaRLayer(smoothing=1, elastic=True, backend=name)(cheap)
        for name in ("auto", "cvxpylayers")
    )
    assert theirs.x == approx(ours.x, rel=1e-4)


@pytest.mark.parametrize("place", ["solve_only", "solve_and_derivative", "parse_args"])
def test_a_bug_is_no_status(place, monkeypatch):
    def broken(*data, **options):
        raise ValueError("a bug")

    compiled._cached.cache_clear()
    monkeypatch.setattr(compiled, place, broken)
    with pytest.raises(RuntimeError, match="ValueError: a bug"):
        jax.block_until_ready(jax.grad(lambda problem: LAYER(problem).x.sum())(PLANT))


@pytest.mark.parametrize("kind", [CVaRLayer, BonferroniLayer])
def test_the_host_makes_no_jax_array(kind, x64, monkeypatch):
    answer, made = solve.parameter_values, []

    def watched(*arguments):
        with jax.enable_x64(x64), jax.transfer_guard("disallow_explicit"):
            made.append(answer(*arguments))
        return made[-1]

    monkeypatch.setattr(solve, "parameter_values", watched)
    layer = kind(backend="cvxpylayers")
    gradient = jax.grad(lambda problem: layer(problem).x.sum())(PLANT)
    assert gradient.chance[0].samples.sum(0) == approx([1, 1], rel=1e-4)
    assert made and not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(made))


def test_without_its_libraries_the_back_end_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "diffcp", None)
    with pytest.raises(ImportError, match=r"needs diffcp. Install the extra jaxcc\[cvxpylayers\]"):
        LAYER(PLANT)


@pytest.mark.parametrize(
    ("platform", "machine", "python", "required"),
    [
        ("linux", "x86_64", "3.13", True),
        ("darwin", "arm64", "3.11", True),
        ("linux", "aarch64", "3.13", False),
        ("win32", "AMD64", "3.13", False),
        ("linux", "x86_64", "3.14", False),
    ],
)
def test_its_libraries_are_required_only_where_they_have_wheels(
    platform, machine, python, required
):
    where = {"sys_platform": platform, "platform_machine": machine, "python_version": python}
    listed = map(Requirement, importlib.metadata.requires("jaxcc"))
    names = {own.name for own in listed if not own.marker or own.marker.evaluate(where)}
    assert ("diffcp" in names, "cvxpylayers" in names) == (required, required)
