"""Problems whose costs, bounds and rows are of very mixed sizes, and the claims to hold on them.

`python -m tests.mixed_sizes COUNT` runs the long version of the property test.
"""

import collections
import sys

import numpy as np

import jaxcc
from jaxcc.numerics import cost_at

from .problems import KINDS, random_problem, restate

METHODS = ("cvar", "bonferroni", "also_x", "also_x_sharp", "slopes", "exact")


def with_column(problem, cost, lower, upper, relief=0.0):
    """One more decision, of which each unit raises every margin by `relief`."""

    def widened(chance):
        a = np.column_stack([chance.a, np.full(len(chance.a), -relief)])
        A = None if chance.A is None else np.pad(chance.A, ((0, 0), (0, 1), (0, 0)))
        return restate(chance, a=a, A=A)

    return restate(
        problem,
        cost=[*problem.cost, cost],
        chance=[widened(chance) for chance in problem.chance],
        lower=[*problem.lower, lower],
        upper=[*problem.upper, upper],
        A_ub=np.pad(problem.A_ub, ((0, 0), (0, 1))),
        A_eq=np.pad(problem.A_eq, ((0, 0), (0, 1))),
    )


def with_row(problem, entries, side):
    row = np.zeros(len(problem.cost))
    row[list(entries)] = list(entries.values())
    return restate(problem, A_ub=np.vstack([problem.A_ub, row]), b_ub=[*problem.b_ub, side])


def penalties(problem, big, rng):
    for _ in range(rng.integers(1, 7)):
        problem = with_column(problem, big, 0, rng.choice([100, 1e20, np.inf]), relief=1)
    return problem


def penalty_paid(problem, big, rng):
    return with_row(with_column(problem, big, 0, np.inf), {-1: -1}, -1)


def far_bounds(problem, big, rng):
    for index in range(4):
        problem = with_row(problem, {index: 1}, problem.upper[index])
        problem = with_row(problem, {index: -1}, -problem.lower[index])
    far = np.where(np.arange(len(problem.cost)) < 4, rng.choice([big, 1e20]), np.nan)
    return restate(problem, lower=np.fmin(-far, problem.lower), upper=np.fmax(far, problem.upper))


def far_optimum(problem, big, rng):
    problem = with_column(problem, rng.choice([-1, -1 / big]), 0, big)
    return with_row(problem, {0: 1, -1: -1}, 10)


def closed_plant(problem, big, rng):
    problem = with_column(with_column(problem, 0, 0, 100, relief=1), 0, 0, 0)
    return with_row(problem, {-2: 1, -1: -big}, 0)


def plant_in_repair(problem, big, rng):
    problem = with_column(with_column(problem, 0, 0, 100, relief=1), 0, 1, 1)
    return with_row(problem, {-2: 1, -1: big}, big)


def open_plant(problem, big, rng):
    return with_row(with_column(problem, 0, 0, 1), {int(rng.integers(4)): 1, -1: -big}, 0)


def far_row(problem, big, rng):
    return with_row(problem, dict(enumerate(rng.normal(size=4))), rng.choice([100 * big, 1e20]))


DISGUISES = (
    penalties,
    penalty_paid,
    far_bounds,
    far_optimum,
    closed_plant,
    plant_in_repair,
    open_plant,
    far_row,
)
"""Each leaves the best values of the first four decisions as they are."""


def disguised(seed, size=12):
    """A plain problem, the same one among huge numbers, and the names of its disguises."""
    rng = np.random.default_rng([seed, 2])
    kind, norm = KINDS[rng.integers(len(KINDS))], rng.choice([1, 2, np.inf])
    problem = plain = random_problem(seed, kind, norm, size, theta=rng.choice([0, 0.01, 0.02]))
    chosen = [DISGUISES[k] for k in rng.permutation(len(DISGUISES))[: rng.integers(1, 4)]]
    for disguise in chosen:
        problem = disguise(problem, 10.0 ** rng.integers(5, 13), rng)
    return plain, problem, [disguise.__name__ for disguise in chosen]


def wild(seed):
    """A problem in which any cost, bound, side or entry may be up to 1e12 times the rest."""
    rng = np.random.default_rng([seed, 3])
    length, count, width, size = rng.integers([2, 1, 1, 5], [6, 4, 4, 14])

    def mixed(values, share):
        powers = rng.integers(2, 13, np.shape(values)) * (rng.random(np.shape(values)) < share)
        return values * 10.0**powers

    def sparse(*shape):
        return rng.normal(size=shape) * (rng.random(shape) < 0.7)

    with_A = rng.random() < 0.4
    count = 1 if with_A and rng.random() < 0.6 else count
    chance = jaxcc.ChanceConstraint(
        rng.normal(size=(size, width)) + mixed(np.ones(width), 0.05),
        a=mixed(sparse(count, length), 0.05),
        b=rng.normal(size=(count, width)),
        b0=mixed(rng.uniform(-2, 5, count), 0.1),
        A=0.3 * sparse(count, length, width) if with_A else None,
        epsilon=rng.uniform(0.05, 0.35),
        theta=rng.choice([0, 0.01, 0.05]),
        norm=rng.choice([1, 2, np.inf]),
    )
    lower, upper = (
        sign * np.where(rng.random(length) < 0.15, rng.choice([1e20, np.inf]), finite)
        for sign, finite in zip((-1, 1), mixed(rng.uniform(1, 9, (2, length)), 0.4), strict=True)
    )
    rows, equalities = rng.integers(3), int(rng.random() < 0.3)
    return jaxcc.Problem(
        mixed(rng.normal(size=length), 0.3),
        chance,
        lower=np.where(rng.random(length) < 0.4, 0, lower),
        upper=upper,
        A_ub=mixed(sparse(rows, length), 0.15),
        b_ub=mixed(rng.uniform(-1, 5, rows), 0.2) * (rng.random(rows) < 0.8),
        A_eq=rng.normal(size=(equalities, length)),
        b_eq=mixed(rng.normal(size=equalities), 0.1),
    )


def with_features(problem, seed):
    """A quadratic cost, integers or both, in the same mixed sizes."""
    rng, length = np.random.default_rng([seed, 6]), len(problem.cost)
    root = rng.normal(size=(rng.integers(1, 4), length)) * (rng.random(length) < 0.7)
    root *= 10.0 ** (rng.integers(-3, 5, length) * (rng.random(length) < 0.3))
    quadratic = [None, root.T @ root, (root**2).sum(0)][seed % 3]
    whole = quadratic is None or rng.random() < 0.4
    return restate(problem, quadratic=quadratic, integer=(rng.random(length) < 0.4) & whole)


def solve_all(problem):
    has_exact_form = all(c.A is None or len(c.b0) == 1 or c.theta == 0 for c in problem.chance)
    return [jaxcc.solve(problem, method) for method in METHODS[: None if has_exact_form else -1]]


def contradictions(problem, results, witnesses=()):
    """The claims among `results` that a certified decision or the problem's bounds refute."""
    decisions = [r.x for r in results if r.x is not None]
    decisions += [x for x in witnesses if jaxcc.certify(problem, x)]
    found = []
    for result in results:
        for x in decisions:
            cost, sizes = cost_at(problem, x), np.abs(problem.cost) @ np.abs(x)
            rounding = 1e-12 * (sizes + abs(cost - problem.cost @ x))
            if (
                result.status == "infeasible"
                or cost < result.lower_bound - 1e-8 * abs(cost) - rounding
            ):
                found.append((result.method, result.status, result.lower_bound, cost))
        boxed = np.abs(np.where(problem.cost > 0, problem.lower, problem.upper)) < 1e20
        bounded = boxed[problem.cost != 0].all() or any(r.lower_bound > -np.inf for r in results)
        if result.status == "unbounded" and bounded:
            found.append((result.method, result.status))
    return found


def main(count, first=0):
    counts = collections.Counter()
    for seed in range(first, first + count):
        for problem in (wild(seed), disguised(seed)[1], with_features(wild(seed), seed)):
            results = solve_all(problem)
            counts.update(["problems", *(str(result.status) for result in results)])
            counts["solves"] += len(results)
            counts["solves with a failed program"] += sum(r.stats["failures"] > 0 for r in results)
            for contradiction in contradictions(problem, results):
                counts["contradictions"] += 1
                print(seed, contradiction, flush=True)
    print({"contradictions": 0} | counts)
    return counts["contradictions"] > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
