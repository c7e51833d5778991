"""Every retry and fallback of the engine, reached by making a solver misbehave."""

import logging
import math
import time

import clarabel
import jax
import numpy as np
import pytest

import jaxcc
from benchmarks import families
from jaxcc import AlsoXLayer, CVaRLayer, LayerStatus
from jaxcc.engine import Engine, Meter
from jaxcc.engine.generation import loop, master
from jaxcc.engine.integer import external, tree
from jaxcc.engine.sensitivity import polish, saddle
from jaxcc.engine.solvers import highs, simplex
from jaxcc.engine.solvers.base import Answer
from jaxcc.engine.solvers.clarabel import Clarabel
from jaxcc.engine.solvers.simplex import Simplex
from jaxcc.methods import branching
from jaxcc.program import Code, Goal
from jaxcc.runtime.watch import watched
from tests import literal
from tests.problems import random_problem, restate
from tests.support import approx, program_for

LINEAR, CONE = random_problem(6, "joint"), random_problem(6, "individual")
LIES = {
    "no answer": lambda claim: Answer(Code.FAILED),
    "a worse point": lambda claim: claim._replace(
        z=0.5 * claim.z, multipliers=0 * claim.multipliers
    ),
    "NaN": lambda claim: claim._replace(z=np.nan * claim.z),
    "infeasible": lambda claim: Answer(Code.INFEASIBLE, multipliers=claim.multipliers),
    "unbounded": lambda claim: Answer(Code.UNBOUNDED, claim.z),
}


def lie_until(monkeypatch, kind, honest, lie=LIES["no answer"]):
    """Falsifies a solver's optima until it is asked for the remedy `honest`."""
    solve, reformed = kind._solve, []

    def _solve(self, remedy, rough):
        reformed.extend([True] * (bool(remedy) and remedy.name == honest))
        claim = solve(self, remedy, rough)
        return claim if reformed or claim.code != Code.SUCCESSFUL else lie(claim)

    monkeypatch.setattr(kind, "_solve", _solve)


def run(problem, layer=None, **options):
    meter = Meter()
    outcome = Engine(meter).solve(program_for(layer or CVaRLayer(), problem), **options)
    return outcome, meter


@pytest.mark.parametrize(
    ("kind", "problem", "remedy"),
    [(Simplex, LINEAR, remedy.name) for remedy in Simplex.remedies]
    + [(Clarabel, CONE, remedy.name) for remedy in Clarabel.remedies],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_remedy_solves_the_program(kind, problem, remedy, monkeypatch):
    lie_until(
        monkeypatch, kind, remedy, lambda claim: claim._replace(multipliers=0 * claim.multipliers)
    )
    outcome, meter = run(problem, with_basis=True)
    assert problem.cost @ outcome.x == approx(literal.cvar(problem), rel=1e-7)
    assert any(name.endswith(remedy) for name in meter.retries) and not meter.failures


@pytest.mark.parametrize("lie", LIES.values(), ids=LIES)
def test_a_false_claim_never_becomes_ours(lie, monkeypatch):
    for kind in (Simplex, Clarabel):
        lie_until(monkeypatch, kind, "never", lie)
    for problem in (LINEAR, CONE):
        assert CVaRLayer(throw=False)(problem).status == LayerStatus.failed
    for method in ("cvar", "also_x", "exact"):
        result = jaxcc.solve(random_problem(6, "joint", size=5), method)
        assert (result.status, result.lower_bound) == ("not_found", -math.inf)
        assert result.stats["failures"] and "solver failed" in result.message


@pytest.mark.parametrize("remedy", [remedy.name for remedy in Simplex.remedies])
def test_retry_options_do_not_outlive_their_retry(remedy, monkeypatch):
    lie_until(
        monkeypatch,
        Simplex,
        remedy,
        lambda claim: claim._replace(multipliers=0 * claim.multipliers),
    )
    engine = Engine()
    assert engine.solve(program_for(CVaRLayer(), LINEAR)).ok
    solver = engine._solvers[1].start.master.solver
    assert {name: solver.highs.getOptionValue(name)[1] for name in solver.options} == solver.options


def test_a_warm_solve_that_crawls_is_cut_short(monkeypatch):
    meter, problem = Meter(), families.build(families.transport(300, centres=20))
    engine = Engine(meter)
    engine.solve(program_for(CVaRLayer(), problem))
    # HiGHS's own time limit ends the first try, since no time at all is allowed for it.
    monkeypatch.setattr(Simplex, "_first_try", lambda self: highs.run(self.highs, self.meter, 0))
    w = np.linspace(0.5, 1, 20)
    outcome = engine.solve(program_for(CVaRLayer(w), problem))
    assert problem.cost @ outcome.x == approx(literal.cvar(problem, w), rel=1e-7)
    assert meter.retries["from scratch"]


def test_every_run_of_highs_has_a_time_limit(monkeypatch):
    limits, real = [], highs.run
    monkeypatch.setattr(highs, "run", lambda h, m, s=math.inf: limits.append(s) or real(h, m, s))
    jaxcc.solve(LINEAR, "also_x")
    assert 0 < max(limits) < 10
    lie_until(monkeypatch, Simplex, "never")
    assert run(LINEAR)[1].failures and max(limits) < 10


def test_an_infeasible_program_that_crawls_is_settled_by_its_least_violation(monkeypatch):
    for name in ("_first_try", "_retry"):
        monkeypatch.setattr(Simplex, name, lambda *_: highs.Status.kTimeLimit)
    outcome, meter = run(restate(LINEAR, chance=restate(LINEAR.chance[0], theta=9)))
    assert outcome.code == Code.INFEASIBLE and meter.retries == {"from scratch": 1}


def test_a_useless_dual_ray_gives_way_to_the_least_violation(monkeypatch):
    def ray(model):
        return None, True, np.zeros(model.getNumRow())

    monkeypatch.setattr(simplex.highspy.Highs, "getDualRay", ray)
    outcome, meter = run(restate(LINEAR, chance=restate(LINEAR.chance[0], theta=9)))
    assert outcome.code == Code.INFEASIBLE and not meter.retries


def test_numbers_that_highs_refuses_are_rescaled(monkeypatch):
    check, calls = Simplex._check, iter(range(10**6))
    error = simplex.highspy.HighsStatus.kError
    monkeypatch.setattr(
        Simplex, "_check", lambda s, status: check(s, status if next(calls) else error)
    )
    outcome, meter = run(LINEAR)
    assert LINEAR.cost @ outcome.x == approx(literal.cvar(LINEAR), rel=1e-7) and meter.retries


def test_cones_go_to_tangents_when_clarabel_fails(monkeypatch):
    lie_until(monkeypatch, Clarabel, "never")
    outcome, meter = run(CONE, with_basis=True)
    assert CONE.cost @ outcome.x == approx(literal.cvar(CONE), rel=1e-7)
    assert meter.retries["by the other solver"] == 1


def test_cones_go_to_clarabel_when_tangents_take_too_long(set_settings):
    set_settings(cutting_rounds=1)
    problem = families.build(families.dispatch(40, units=4, farms=3, lines=6))
    outcome, meter = run(problem)
    assert problem.cost @ outcome.x == approx(literal.cvar(problem), rel=1e-7)
    assert meter.retries["by the other solver"] == 1


def test_proxy_rows_are_not_trusted_with_infeasibility(monkeypatch):
    problem = families.build(families.wind(3000, 0))
    expected, solve, lied = CVaRLayer()(problem).value, Simplex._solve, []

    def _solve(self, remedy, rough):
        if rough or lied:
            return solve(self, remedy, rough)
        return lied.append(self) or Answer(Code.INFEASIBLE)

    monkeypatch.setattr(Simplex, "_solve", _solve)
    monkeypatch.setattr(
        loop, "_at_least_shortfall", lambda *_: pytest.fail("It overshoots only once.")
    )
    outcome, meter = run(problem)
    assert problem.cost @ outcome.x == approx(expected, rel=1e-9) and lied and not meter.retries


def test_an_infeasible_subsample_still_gives_a_guess(monkeypatch):
    problem, goals = families.build(families.wind(3000, 0, theta=1.0)), []
    solve = loop.solve
    monkeypatch.setattr(loop, "solve", lambda *a, **k: goals.append(a[2]) or solve(*a, **k))
    assert run(problem)[0].code == Code.INFEASIBLE and Goal(shortfall=1.0) in goals


def test_row_generation_ends(monkeypatch):
    monkeypatch.setattr(master.Master, "extend", lambda *_: True)
    outcome, meter = run(LINEAR)
    assert outcome.code == Code.FAILED and meter.failures == 1


@pytest.mark.parametrize("step", ["_independent", "_newton", "_feasible"])
@pytest.mark.parametrize("smoothing", [0.0, 1e-9])
def test_an_unpolished_solution_says_so(step, smoothing, monkeypatch):
    layer = CVaRLayer(smoothing=smoothing)
    polished = layer(CONE)
    monkeypatch.setattr(polish, step, lambda *_: None)
    rough = layer(CONE)
    assert (
        rough.value == approx(polished.value, rel=1e-7) and rough.inexact and not polished.inexact
    )


def test_flat_directions_that_cannot_be_found_are_held(monkeypatch):
    monkeypatch.setattr(polish, "factorise", lambda _: None)
    problem = families.build(families.individual(30, assets=4))
    solution = CVaRLayer()(problem)
    assert solution.value == approx(literal.cvar(problem), rel=1e-6) and solution.inexact


def test_a_singular_system_is_damped_and_says_so(monkeypatch, caplog):
    def gradient():
        def total(b0):
            solution = CVaRLayer()(restate(CONE, chance=restate(CONE.chance[0], b0=b0)))
            return solution.x.sum(), solution.inexact

        return jax.block_until_ready(jax.grad(total, has_aux=True)(5.0))

    exactly, factorise, calls = gradient(), saddle.factorise, iter(range(10**6))
    monkeypatch.setattr(saddle, "dgetrf", lambda _: (None, None, True))
    monkeypatch.setattr(saddle, "factorise", lambda m: factorise(m) if next(calls) % 2 else None)
    with caplog.at_level(logging.WARNING, "jaxcc"):
        damped = gradient()
    assert damped[0] == approx(exactly[0], rel=1e-2) and damped[1] and not exactly[1]
    assert "damped" in caplog.text


def test_ties_that_stay_unbroken_say_so(set_settings):
    set_settings(faint_weights=())
    solution = AlsoXLayer()(LINEAR, 0.0)
    assert solution.value == approx(literal.also_x(LINEAR, 0.0)[0], abs=1e-8) and solution.inexact


def test_backing_off_ends_at_no_clearance_where_there_is_no_room(set_settings):
    set_settings(cheap_to_settle=0)
    chance = jaxcc.ChanceConstraint([1.0, 2.0], a=[-1], b=[-1], epsilon=0.5, theta=0.5)
    assert jaxcc.solve(jaxcc.Problem([1], chance, upper=3), "cvar").value == 3


@pytest.mark.parametrize("bound", [math.inf, 1e3, -math.inf])
def test_a_mixed_integer_solvers_claim_is_not_taken_on_trust(bound, monkeypatch, set_settings):
    problem = random_problem(3, "joint", size=6, epsilon=0.35)
    set_settings(few_nodes=0)
    monkeypatch.setattr(tree, "branch", lambda *_: external.Branched(np.zeros(99), bound))
    effort = branching.Effort.from_now()
    best, lower = branching.solve_exactly(problem, None, effort)
    assert [best.value, lower] == approx([literal.brute_force(problem)] * 2)
    assert effort.meter.retries == {"by checked branching": 1}


def test_mixed_integer_infeasibility_needs_a_proof(monkeypatch, set_settings):
    # Each condition alone could give up its own two worst samples, but together they have only two.
    samples = np.vstack([np.repeat(np.eye(2), 2, axis=0), np.zeros((6, 2))])
    chance = jaxcc.supply_covers_demand(samples, epsilon=0.3, theta=0.001)
    problem = jaxcc.Problem([1, 1], chance, upper=0.9)
    assert jaxcc.solve(problem, "exact").status == "infeasible"
    set_settings(few_nodes=0)
    assert jaxcc.solve(problem, "exact").status == "infeasible"
    set_settings(most_nodes=0)
    monkeypatch.setattr(branching, "branch_on_samples", lambda *_: (None, -math.inf))
    assert jaxcc.solve(problem, "exact").status == "not_found"


@pytest.mark.parametrize("error", [MemoryError, ZeroDivisionError, ValueError, RuntimeError])
def test_no_error_is_swallowed(error, monkeypatch):
    def fail(*_):
        raise error("the cause")

    monkeypatch.setattr(Simplex, "_solve", fail)
    for call in (
        lambda: CVaRLayer(throw=False)(LINEAR),
        lambda: jaxcc.solve(LINEAR),
        lambda: jaxcc.solve_batch(CVaRLayer(), LINEAR),
        lambda: watched(fail, print),
    ):
        with pytest.raises(error, match="the cause"):
            call()
    with pytest.raises(Exception, match=f"{error.__name__}: the cause"):
        jax.block_until_ready(
            jax.vmap(lambda w: CVaRLayer(w, throw=False)(LINEAR).x)(np.ones((2, 3)))
        )


def test_highs_out_of_memory(monkeypatch):
    monkeypatch.setattr(highs.highspy.Highs, "getModelStatus", lambda _: highs.Status.kMemoryLimit)
    with pytest.raises(MemoryError, match="HiGHS"):
        jaxcc.solve(LINEAR, "cvar")


def test_the_deadline_reaches_each_solver(monkeypatch, set_settings):
    limits, make, real = [], clarabel.DefaultSolver, highs.highspy.Highs.run
    monkeypatch.setattr(
        clarabel, "DefaultSolver", lambda *a: limits.append(a[-1].time_limit) or make(*a)
    )
    monkeypatch.setattr(
        highs.highspy.Highs,
        "run",
        lambda h: limits.append(h.getOptionValue("time_limit")[1] - h.getRunTime()) or real(h),
    )
    set_settings(few_nodes=1)
    for problem in (LINEAR, CONE):
        jaxcc.solve(problem, "exact", time_limit=500)
    assert len(limits) > 50 and max(limits) < 501


def test_no_solver_starts_after_the_deadline():
    meter = Meter(time.monotonic())
    outcome = Engine(meter).solve(program_for(CVaRLayer(), LINEAR))
    assert outcome.code == Code.FAILED and meter.cut_short and not meter.solver_calls


def test_a_solver_that_ignores_its_limit_is_left_behind(monkeypatch, set_settings):
    set_settings(few_nodes=1)
    set_settings(overtime=-math.inf)
    set_settings(most_nodes=0)
    monkeypatch.setattr(
        branching, "branch_on_samples", lambda *arguments: (arguments[1], -math.inf)
    )
    for spec in (families.wind(500, 0), families.portfolio(200, 0, norm=2)):
        result = branching.solve_exactly(families.build(spec), None, branching.Effort.from_now())
        assert result[1] < math.inf and (result[0] is None or result[1] < result[0].value)


def test_stats_and_the_log_say_what_a_solve_did(monkeypatch, caplog):
    clean = jaxcc.solve(LINEAR, "cvar").stats
    assert clean["solver_calls"] >= clean["rounds"] >= 2 and clean["retries"] == 0
    assert (
        0 <= max(clean[key] for key in ("primal_residual", "dual_residual", "duality_gap")) < 1e-9
    )
    lie_until(monkeypatch, Simplex, "from scratch")
    with caplog.at_level(logging.INFO, "jaxcc"):
        retried = jaxcc.solve(LINEAR, "cvar").stats
    assert retried["retries_by_remedy"] == {"from scratch": 1}
    assert "Retry (from scratch)" in caplog.text and "'retries': 1" in caplog.text
