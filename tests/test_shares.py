"""The shared-samples bound and the exact method on top of it, against enumeration."""

import itertools
import math

import numpy as np
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcc
from benchmarks import heuristics
from jaxcc.model.problem import on_host
from jaxcc.search.bounds import relax
from jaxcc.search.effort import Effort
from jaxcc.search.methods.sharing import Sharing
from jaxcc.search.methods.slopes import SlopeSearch

from . import literal
from .support import approx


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
    with heuristics.using(coarse_from_entries=0 if coarse else 10**6, coarse_work=30):
        sharing, effort = sharing_of(problem, ceiling=best + 1 + abs(best))
        sharing.run(0, effort.share(60))
    assert sharing.bound <= best + 1e-7 * max(abs(best), 1)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([1, 10**4]))
def test_exact_equals_enumeration(seed, work):
    problem = awkward(seed)
    with heuristics.using(handover_work=10 * work, handover_steps_work=10 * work):
        best, result = enumerated(problem), jaxcc.solve(problem, "exact")
    if best == math.inf:
        assert result.x is None
    else:
        assert [result.value, result.lower_bound] == approx([best] * 2, rel=2e-6, abs=2e-6)
        assert literal.passes(problem, result.x)
