"""Low rank and rounding noise change how a program is solved, and never what it means."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcc
from benchmarks import families, heuristics
from jaxcc import BonferroniLayer, CVaRLayer, cvx
from jaxcc.engine import Engine
from jaxcc.engine.generation.low_rank import reduced
from jaxcc.engine.noise import quiet_block
from tests import literal
from tests.problems import NORMS, as_sparse, restate
from tests.support import approx, program_for


def recourse(seed, rank, norm=1, theta=0.01, count=4, length=5, width=12):
    """A problem in which each A_m is a sum of `rank` outer products."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(count, length, rank)) @ rng.normal(size=(count, rank, width)) / 10
    b = rng.normal(size=(count, width)) * (np.arange(count) % 2)[:, None] / 3
    conditions = {"a": rng.normal(size=(count, length)), "A": A, "b": b, "b0": np.full(count, 6.0)}
    risk = {"epsilon": 0.15, "theta": theta, "norm": norm}
    chance = jaxcc.ChanceConstraint(rng.normal(size=(30, width)), **conditions, **risk)
    return jaxcc.Problem(rng.normal(size=length), chance, lower=-9.0, upper=9.0)


def eagerly():
    """A context in which even the small problems here are searched for low rank."""
    return heuristics.using(many_conditions=16)


def block_of(problem):
    return program_for(CVaRLayer(), problem).blocks[0]


@settings(max_examples=25)
@given(st.integers(0, 9999), st.integers(1, 3), st.sampled_from(NORMS), st.sampled_from([0, 0.01]))
def test_values_are_the_literal_programs(seed, rank, norm, theta):
    problem = recourse(seed, rank, norm, theta)
    with eagerly():
        assert CVaRLayer()(problem).value == approx(literal.cvar(problem), rel=1e-6)
        assert BonferroniLayer()(problem).value == approx(literal.bonferroni(problem), rel=1e-5)


@pytest.mark.parametrize(("theta", "norm"), [(0.0, np.inf), (0.01, 1), (0.01, 2)])
@pytest.mark.parametrize("form", [lambda problem: problem, as_sparse])
def test_a_reduction_keeps_margins_and_norms(theta, norm, form):
    block = block_of(form(recourse(0, 1, norm, theta, width=40)))
    found, x = reduced(block), np.random.default_rng(0).normal(size=5)
    assert found.conditions.lifted <= (6 if norm != 1 else 20)
    margins = found.conditions.margins(np, x, found.samples)
    assert margins == pytest.approx(block.conditions.margins(np, x, block.samples), abs=1e-12)
    if theta:
        assert found.conditions.norms(np, x) == approx(block.conditions.norms(np, x), rel=1e-12)


def test_a_small_term_is_not_taken_for_rounding():
    (chance,) = (problem := recourse(0, 1, theta=0.0)).chance
    A = chance.A + 1e-9 * np.random.default_rng(0).normal(size=chance.A.shape)
    exact, spoilt = block_of(problem), block_of(restate(problem, chance=restate(chance, A=A)))
    assert reduced(exact).conditions.lifted == 6
    assert reduced(spoilt).conditions.lifted == 4 * 5 + 2


@pytest.mark.parametrize(("theta", "norm"), [(0.0, 1), (0.01, 1), (0.01, 2)])
def test_derivatives_along_changes_of_full_rank(theta, norm, x64_on):
    problem, rng = recourse(3, 1, norm, theta), np.random.default_rng(0)
    # Without a `b`, a direction of rank one can be zero at the optimum, which is then a kink.
    chance, target = restate(*problem.chance, b=rng.normal(size=(4, 12)) / 3), rng.normal(size=5)
    changes = {name: rng.normal(size=getattr(chance, name).shape) for name in ("A", "b", "samples")}

    def loss(step):
        moved = {name: getattr(chance, name) + step * own for name, own in changes.items()}
        solution = CVaRLayer()(restate(problem, chance=restate(chance, **moved)))
        return solution.value + solution.x @ target

    with eagerly():
        found = jax.grad(loss)(0.0)
    assert found == approx((loss(1e-6) - loss(-1e-6)) / 2e-6, rel=1e-5)


def test_an_engine_that_began_at_a_radius_of_zero_gets_the_norms_right():
    flat, priced = (recourse(1, 1, 2, theta) for theta in (0.0, 0.05))
    with eagerly():
        engine = Engine()
        engine.solve(program_for(CVaRLayer(), flat))
        x = engine.solve(program_for(CVaRLayer(), priced)).x
    assert priced.cost @ x == approx(literal.cvar(priced), rel=1e-6)


def without_noise(spec):
    arrays = {name: spec["chance"][name] for name in ("a", "A", "b")}
    assert any(((abs(own) > 0) & (abs(own) < 1e-13)).any() for own in arrays.values())
    clean = {name: own * (abs(own) > 1e-12) for name, own in arrays.items()}
    return spec | {"chance": spec["chance"] | clean}


@pytest.mark.parametrize(("theta", "norm"), [(0.0, 1), (0.01, 1), (0.01, 2)])
@pytest.mark.parametrize("bounded", [True, False])
def test_a_grid_with_noise_in_its_ptdf(theta, norm, bounded):
    spec = families.grid(24, 30, 1, theta, norm) | ({} if bounded else {"upper": None})
    result = jaxcc.solve(problem := families.build(spec), "cvar")
    assert literal.passes(problem, result.x) and not result.stats["failures"]
    assert result.value == approx(literal.cvar(families.build(without_noise(spec))), rel=1e-6)


def test_a_grid_from_cvxpy_has_low_rank_too():
    spec = families.grid(24, 30)
    chance, units = spec["chance"], len(spec["cost"]) // 2
    output, share, xi = cp.Variable(units), cp.Variable(units), cp.Parameter(24)
    rows = chance["a"][:, :units]
    limits = rows @ (output + share * cp.sum(xi)) <= chance["b"] @ xi + chance["b0"]
    safe = cvx.Chance([limits], xi, chance["samples"], epsilon=0.1, theta=0.0, norm=1)
    balance = [cp.sum(output) == spec["b_eq"][0], cp.sum(share) == 1, output >= 0, share >= 0]
    cost = cp.Minimize(spec["cost"][:units] @ (output + share))
    model = cvx.Model(cp.Problem(cost, balance), safe)
    assert reduced(block_of(model.problem)).conditions.lifted <= 2 * len(rows)
    assert model.solve("cvar").value == approx(jaxcc.solve(families.build(spec), "cvar").value)


@given(st.integers(0, 9999))
def test_leaving_out_noise_only_relaxes(seed):
    rng, problem = np.random.default_rng(seed), recourse(seed, 1, theta=0.0)

    def noisy(array):
        return np.where(rng.random(array.shape) < 0.3, 1e-12 * rng.normal(size=array.shape), array)

    (chance,) = problem.chance
    chance = restate(chance, **{name: noisy(getattr(chance, name)) for name in ("a", "A", "b")})
    program = program_for(CVaRLayer(), restate(problem, chance=chance))
    (block,), x = program.blocks, rng.choice([-9.0, 9.0], 5)
    quiet = quiet_block(program, block)
    assert np.count_nonzero(quiet.conditions.A) < np.count_nonzero(block.conditions.A)
    before, after = (own.conditions.margins(np, x, block.samples) for own in (block, quiet))
    assert (after >= before - 1e-13).all() and (after <= before + 1e-7).all()


def test_a_tiny_entry_counts_where_its_variable_can_be_huge():
    # x₀ + 10⁻¹⁴ x₁ has to cover a demand of about 1, and x₁ is all but free.
    samples = np.linspace(0.9, 1.1, 20)[:, None]
    chance = jaxcc.ChanceConstraint(
        samples, a=[[-1, -1e-14]], b=[[-1]], b0=-1, epsilon=0.1, theta=0
    )
    for upper in ([9, np.inf], [0, np.inf], [9, 1e15]):
        result = jaxcc.solve(jaxcc.Problem([1, 1e-16], chance, lower=0, upper=upper), "exact")
        assert result.value == approx(1e-2 * (1 + samples[-3, 0]), rel=1e-5)
        assert result.lower_bound <= result.value
