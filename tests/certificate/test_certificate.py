"""The certificate and the closed forms, against rational arithmetic and each other."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

import jaxcc
from jaxcc import ChanceConstraint, Problem, certify, risk
from tests import literal
from tests.problems import AWKWARD, KINDS, NORMS, awkward_problem, example, random_problem, restate
from tests.support import approx


def unconstrained(chance):
    return Problem(np.zeros(chance.a.shape[1]), chance)


@given(
    st.integers(0, 999),
    st.sampled_from(KINDS[:3]),
    st.sampled_from(NORMS),
    st.sampled_from(AWKWARD),
    st.sampled_from([None, 0.0]),
)
def test_the_verdict_flips_at_the_same_ulp_as_in_rationals(seed, kind, norm, data, theta):
    chance = awkward_problem(seed, kind, data, 23, 0.2, norm, theta).chance[0]
    problem, direction = (
        unconstrained(chance),
        chance.a[0] + np.random.default_rng(seed).normal(size=4) / 9,
    )
    safe, unsafe = 0.0, 1e3
    while np.nextafter(safe, np.inf) < unsafe and unsafe > 1e-9:
        middle = (safe + unsafe) / 2
        safe, unsafe = (middle, unsafe) if certify(problem, middle * direction) else (safe, middle)
    for step in (safe, unsafe):
        certificate = certify(problem, step * direction)
        assert certificate.certified == literal.is_safe(chance, step * direction)
        assert certificate.certified == (certificate.violation_probability[0] <= chance.epsilon)


@pytest.mark.parametrize("norm", NORMS)
def test_the_boundary_passes_and_one_ulp_short_does_not(norm):
    chance = ChanceConstraint(
        np.zeros((8, 2)), a=[-1], b=[-2, 0], epsilon=0.25, theta=0.125, norm=norm
    )
    assert certify(unconstrained(chance), [1.0]).certified
    assert not certify(unconstrained(chance), [np.nextafter(1, 0)]).certified


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_nearly_whole_epsilon_n_is_whole(dtype):
    chance = ChanceConstraint(np.arange(100), a=[-1], b=[-1], epsilon=dtype(0.29), theta=0)
    assert certify(unconstrained(chance), [70.5]).certified
    assert not certify(unconstrained(chance), [70.0]).certified
    assert risk.worst_case_var(chance, chance.epsilon[None]) == approx([70])


def test_a_direction_of_zero():
    chance = ChanceConstraint(np.ones((4, 2)), a=[0, 0, -1], A=np.eye(3, 2), epsilon=0.3, theta=1)
    on_the_boundary, inside = (certify(unconstrained(chance), [0, 0, y]) for y in (0, 1e-300))
    assert not on_the_boundary and on_the_boundary.violation_probability[0] == 1
    assert inside and inside.max_radius[0] == np.inf
    assert risk.max_radius(chance, [0, 0, 1]) == np.inf


def test_cancellation_in_the_direction():
    # In floating point 1e17 + 1 − 1e17 is zero, which would make the condition look certain.
    chance = ChanceConstraint([0.0, 5.0], b0=1, A=np.ones((3, 1)), epsilon=0.1, theta=0.01)
    assert not certify(unconstrained(chance), [1e17, 1, -1e17])
    assert certify(unconstrained(chance), [1e17, 0.125, -1e17])


@pytest.mark.parametrize("scale", [1e-300, 1e-160, 1e160, 1e300])
def test_extreme_magnitudes(scale):
    chance = example(4).chance[0]
    scaled = unconstrained(restate(chance, a=scale * chance.a, b=scale * chance.b))
    assert [certify(scaled, [x]).certified for x in (0.985, 0.986)] == [True, False]


def test_the_polyhedron_has_a_small_tolerance():
    problem = example(2)
    assert certify(problem, [0.9, 0.9, 0.9 - 1e-12])
    outside = certify(problem, [0.9, 0.9, 0.9 - 1e-6])
    assert not outside and outside.domain_violation == approx(1e-6)


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize("norm", NORMS)
def test_the_worst_case_distribution_is_in_the_ball_and_attains_the_bound(kind, norm):
    problem = random_problem(1, kind, norm)
    chance, x = problem.chance[0], jaxcc.solve(problem, "cvar").x
    certificate = certify(problem, x)
    points, masses = certificate.worst_case_distribution()
    moves = np.linalg.norm(points[:30] - chance.samples, norm, axis=1)
    moved = restate(chance, samples=points)
    unsafe = np.min([literal.margin(moved, m, x) for m in range(len(chance.b0))], axis=0) <= 0
    assert masses.sum() == approx(1)
    assert masses[:30] @ moves == approx(chance.theta)
    assert masses @ unsafe == approx(certificate.violation_probability[0])
    assert certificate.violation_by_condition().sum() == approx(masses @ unsafe)


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize("norm", NORMS)
def test_closed_forms(kind, norm, x64_on):
    problem = random_problem(2, kind, norm)
    chance, x = problem.chance[0], 1.1 * jaxcc.solve(problem, "cvar").x
    certificate, w = certify(problem, x), np.arange(1, len(chance.b0) + 1) / 5
    bound, _, rows = literal.worst_case_cvar(chance, x, w)
    for run in (lambda f: f, jax.jit):
        assert run(risk.max_radius)(chance, x) == approx(certificate.max_radius[0])
        assert run(risk.violation_probability)(chance, x) == approx(
            certificate.violation_probability[0]
        )
        assert run(risk.worst_case_cvar)(chance, x, w) == approx(
            literal.minimise(bound, rows), abs=1e-6
        )


@pytest.mark.parametrize("theta", [0.0, 1e-4, 0.3])
def test_worst_case_var(theta, x64_on):
    chance, levels = (
        random_problem(3, "joint", 3, theta=theta).chance[0],
        np.array([0.01, 0.1, 0.25]),
    )
    expected = [literal.eta(chance, m, level) for m, level in enumerate(levels)]
    np.testing.assert_allclose(risk.worst_case_var(chance, levels), expected, rtol=1e-9)
    np.testing.assert_allclose(jax.jit(risk.worst_case_var)(chance, levels), expected, rtol=1e-9)


def test_closed_forms_are_differentiable(x64_on):
    problem, plain = random_problem(2, "joint_A", 3), random_problem(3, "joint").chance[0]
    chance, x = problem.chance[0], jaxcc.solve(problem, "cvar").x
    for function in (
        risk.distances,
        risk.max_radius,
        risk.violation_probability,
        risk.worst_case_cvar,
    ):
        check_grads(jax.jit(function), (chance, x), 1, ["rev"], eps=1e-7)
    check_grads(
        jax.jit(risk.worst_case_var), (plain, np.array([0.01, 0.11, 0.25])), 1, ["rev"], eps=1e-7
    )


def plant(row, side, switch, supply=(-1, 0)):
    """x is a plant's output and its switch, within `switch`. It takes 6 to cover the demand."""
    chance = ChanceConstraint([4.0, 5.0], a=supply, b=[-1], epsilon=0.3, theta=0.1)
    bounds = {"lower": [0, switch[0]], "upper": [100, switch[1]]}
    return jaxcc.Problem([1, 0], chance, A_ub=[row], b_ub=[side], **bounds)


@pytest.mark.parametrize("big", [1e6, 1e9, 1e12])
def test_a_big_m_row_gets_no_slack(big):
    assert certify(plant([1, -big], 0, (0, 1)), [6, 6 / big])
    for problem, x in (
        (plant([1, -big], 0, (0, 1)), [6, 0]),
        (plant([1, -big], 0, (0, 1)), [6, 5.99 / big]),
        (plant([1, -big], 0, (0, 0)), [6, 6 / big]),
        (plant([1, big], big + 5.9, (0, 1)), [6, 1]),
        (plant([1, big], big, (1, 1)), [6, 1 - 6 / big]),
    ):
        certificate = certify(problem, x)
        assert not certificate and not certificate.in_domain


def test_dust_passes_unless_the_decision_lives_on_it():
    assert certify(plant([0, 1], 0, (0, 1)), [6, 1e-12])
    assert certify(plant([0, 1], 0, (0, 1)), [6, -1e-12])
    assert not certify(plant([0, 1], 0, (0, 1)), [6, 1e-6])
    assert not certify(plant([0, 1], 0, (0, 1), supply=(-1, -1e12)), [1, 1e-11])


def test_decimals_at_their_bounds_may_round():
    assert certify(plant([0.001, 0.2], 0.3, (1, 1)), [100, 1])
