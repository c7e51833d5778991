"""Seeded problems of every kind, small enough for the literal programs."""

import dataclasses
import warnings

import numpy as np
import scipy.sparse

import jaxcc

KINDS = ("individual", "joint", "joint_A", "several")
NORMS = (1, 2, np.inf, 3, 1.5)


def random_chance(rng, length, conditions, with_A, size, norm, epsilon=None, theta=None):
    width = int(rng.integers(2, 5))
    return jaxcc.ChanceConstraint(
        rng.normal(size=(size, width)),
        a=rng.normal(size=(conditions, length)),
        b=0.5 * rng.normal(size=(conditions, width)),
        b0=rng.uniform(4, 6, conditions),
        A=0.3 * rng.normal(size=(conditions, length, width)) if with_A else None,
        epsilon=rng.uniform(0.08, 0.3) if epsilon is None else epsilon,
        theta=rng.uniform(0.005, 0.03) if theta is None else theta,
        norm=norm,
    )


def random_problem(seed, kind, norm=2, size=30, epsilon=None, theta=None):
    """A bounded problem in which the chance constraints bind, and x = 0 is usually safe."""
    rng, length = np.random.default_rng(seed), 4
    shapes = {
        "individual": [(1, True)],
        "joint": [(3, False)],
        "joint_A": [(3, True)],
        "several": [(2, False), (1, True)],
    }[kind]
    chance = [random_chance(rng, length, *shape, size, norm, epsilon, theta) for shape in shapes]
    pull = sum(each.a.sum(0) for each in chance)
    return jaxcc.Problem(
        0.3 * rng.normal(size=length) - pull,
        chance,
        lower=-rng.uniform(4, 8, length),
        upper=rng.uniform(4, 8, length),
        A_ub=rng.normal(size=(2, length)),
        b_ub=rng.uniform(3, 6, 2),
        A_eq=rng.normal(size=(1, length)),
        b_eq=rng.uniform(-0.1, 0.1, 1),
    )


def example(number, size=200):
    """The paper's Examples 1 to 4, at ε = 0.1 and θ = 0.001."""
    rare, common, share = {
        1: ([1, 0], [0, 0], 0.07),
        2: ([1], [0], 0.06),
        3: ([1, -1], [-1, 1], 0.07),
        4: ([1, 1], [-1, 1], 0.03),
    }[number]
    count = round(share * size)
    samples = [rare] * count + [common] * (size - count)

    def chance(a, b):
        return jaxcc.ChanceConstraint(samples, a=a, b=b, epsilon=0.1, theta=0.001)

    if number == 1:
        return jaxcc.Problem(
            [1, 0], chance(-np.eye(2), -np.eye(2)), lower=[0.2, 0], upper=[0.5, np.inf]
        )
    if number == 2:
        rows = {"A_ub": [[1, 0, -1], [0, 1, -1]], "b_ub": [0, 0]}
        return jaxcc.Problem(
            [0, 0, 1], chance(-np.eye(2, 3), [[-1], [-1]]), lower=0.8, upper=1, **rows
        )
    between = chance([[-1], [1]], [[-1, 0], [0, 1]])
    return jaxcc.Problem([1 if number == 3 else -1], between, lower=0, upper=1)


def restate(original, **changes):
    """A constraint or a problem, built again with some arguments changed."""
    fields = {field.name: getattr(original, field.name) for field in dataclasses.fields(original)}
    return type(original)(**fields | changes)


SQUARES = ("diagonal", "dense", "singular", "sparse")


def with_quadratic(problem, form, seed=0):
    rng, length = np.random.default_rng([seed, 4]), len(problem.cost)
    if form == "diagonal":
        return restate(problem, quadratic=rng.uniform(0.1, 1, length) * (np.arange(length) > 0))
    root = 0.5 * rng.normal(size=(2 if form == "singular" else length, length))
    if form == "sparse":
        root = scipy.sparse.csr_array(np.triu(np.tril(root, 1)))
    return restate(problem, quadratic=root.T @ root)


def wide_problem(seed, with_A, count=12, norm=2, size=20, theta=0.01):
    """Conditions that each see a few decisions and a few columns. Some see none of the latter."""
    rng, length, width = np.random.default_rng([seed, 5]), 5, 6
    columns = rng.random((count, width)) < 0.35
    columns[0, 0], columns[1] = True, False
    A = rng.normal(size=(count, length, width)) * (rng.random((count, length, width)) < 0.4)
    chance = jaxcc.ChanceConstraint(
        rng.normal(size=(size, width)),
        a=rng.normal(size=(count, length)) * (rng.random((count, length)) < 0.6),
        b=0.5 * rng.normal(size=(count, width)) * columns,
        b0=rng.uniform(4, 12, count),
        A=0.3 * A * columns[:, None] if with_A else None,
        epsilon=0.17,
        theta=theta,
        norm=norm,
    )
    return jaxcc.Problem(rng.normal(size=length), chance, lower=-8, upper=8)


def without_certain(problem):
    """The literal programs have no place for a condition without uncertainty, but as a row."""
    chance = problem.chance[0]
    live = chance.b.any(1) | (False if chance.A is None else chance.A.any((1, 2)))
    parts = {n: v[live] for n in ("a", "b", "b0", "A") if (v := getattr(chance, n)) is not None}
    rows = {"A_ub": chance.a[~live], "b_ub": chance.b0[~live]}
    return restate(problem, chance=restate(chance, **parts), **rows)


def as_sparse(problem, names=("a", "b", "A")):
    def converted(chance):
        present = [name for name in names if getattr(chance, name) is not None]
        return restate(chance, **{n: scipy.sparse.coo_array(getattr(chance, n)) for n in present})

    return restate(problem, chance=[converted(chance) for chance in problem.chance])


AWKWARD = ("heavy", "sorted", "repeated", "equal", "integer", "collinear", "offset")


def awkward_problem(seed, kind, data, size, epsilon, norm=2, theta=None):
    """A random problem on samples that are hard for row generation."""
    problem, rng = random_problem(seed, kind, norm, size, theta=theta), np.random.default_rng(seed)
    constraints = []
    for chance in problem.chance:
        samples, changes = chance.samples, {}
        if data == "heavy":
            samples = 0.2 * rng.standard_t(1.5, samples.shape)
        elif data == "sorted":
            samples = np.sort(samples, axis=0)
        elif data == "repeated":
            samples = samples[rng.integers(5, size=size) % size]
        elif data == "equal":
            samples = samples[np.zeros(size, int)]
        elif data == "integer":
            samples = np.round(samples)
        elif data == "collinear":
            samples = samples[:, :1] * np.arange(samples.shape[1])
        elif chance.A is None:
            samples, changes = samples + 1e4, {"b0": chance.b0 - 1e4 * chance.b.sum(1)}
        with warnings.catch_warnings(action="ignore"):
            radius = chance.theta * min(5 * epsilon, 1)
            constraints.append(
                restate(chance, samples=samples, epsilon=epsilon, theta=radius, **changes)
            )
    return restate(problem, chance=constraints)


def reserves_problem(seed, size, epsilon, theta=0.01, units=3, farms=2):
    """Reserves up and down for each unit, which takes on a share of each farm's error."""
    rng, eye = np.random.default_rng(seed), np.eye(units * (2 + farms))
    shares = eye[2 * units :].reshape(units, farms, -1)
    chance = jaxcc.ChanceConstraint(
        rng.normal(size=(size, farms)),
        a=-eye[: 2 * units],
        A=np.concatenate([shares, -shares]).transpose(0, 2, 1),
        epsilon=epsilon,
        theta=theta,
        norm=1,
    )
    is_reserve = eye[: 2 * units].sum(0) > 0
    return jaxcc.Problem(
        rng.uniform(1, 2, len(eye)) * is_reserve,
        chance,
        lower=np.where(is_reserve, 0, -np.inf),
        upper=np.where(is_reserve, 2, np.inf),
        A_eq=shares.sum(0),
        b_eq=np.ones(farms),
    )


def capped_reserves(seed, size=30, count=3, epsilon=0.2, theta=0.03, strict=False, capped=True):
    """Reserves against shortfalls that cannot exceed their forecasts, and sometimes reach them."""
    rng = np.random.default_rng([seed, 11])
    forecasts = rng.uniform(0.8, 2.5, count)
    shortfalls = np.minimum(rng.normal(size=(size, count)), forecasts)
    risk = {"epsilon": epsilon, "theta": theta, "strict": strict}
    chance = jaxcc.supply_covers_demand(shortfalls, support=(-np.inf, forecasts), **risk)
    prices = rng.uniform(1, 4, count)
    return jaxcc.Problem(prices, chance, lower=0, upper=forecasts if capped else None)


def boxed_problem(seed, kind, norm=2, size=12, epsilon=0.25, theta=0.05):
    """A random problem whose samples are clipped to a support, of which one edge is infinite."""
    problem = random_problem(seed, kind, norm, size, epsilon, theta)

    def boxed(chance):
        lower, upper = np.quantile(chance.samples, [0.2, 0.8], axis=0)
        lower[0] = -np.inf
        chance = restate(chance, b0=chance.b0 / 4)
        return restate(
            chance, samples=np.clip(chance.samples, lower, upper), support=(lower, upper)
        )

    return restate(problem, chance=list(map(boxed, problem.chance)))
