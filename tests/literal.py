"""The paper's statements written out literally, sharing no code with the package."""

import decimal
import itertools
import math
import warnings
from fractions import Fraction

import cvxpy as cp
import numpy as np
import scipy.sparse


def dual(p):
    return np.inf if p == 1 else 1 if p == np.inf else p / (p - 1)


def norm(expression, order):
    if order in (1, 2, np.inf):
        return cp.norm(expression, order)
    return cp.pnorm(expression, Fraction(order).limit_denominator(100))


def cost(problem, x):
    if problem.quadratic is None:
        return problem.cost @ x
    matrix = problem.quadratic
    matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix, float)
    values, vectors = np.linalg.eigh(np.diag(matrix) if matrix.ndim == 1 else matrix)
    return problem.cost @ x + cp.sum_squares((vectors * np.sqrt(np.maximum(values, 0))).T @ x) / 2


def polyhedron(problem, x):
    lower, upper, b_ub = (np.asarray(v) for v in (problem.lower, problem.upper, problem.b_ub))
    rows = [x[i] >= lower[i] for i in np.flatnonzero(np.isfinite(lower))]
    rows += [x[i] <= upper[i] for i in np.flatnonzero(np.isfinite(upper))]
    A_ub, A_eq = (scipy.sparse.csr_array(m).toarray() for m in (problem.A_ub, problem.A_eq))
    rows += [A_ub[i] @ x <= b_ub[i] for i in np.flatnonzero(np.isfinite(b_ub))]
    return rows + [A_eq[i] @ x == problem.b_eq[i] for i in range(len(A_eq))]


def direction(chance, m, x):
    return chance.b[m] if chance.A is None else chance.b[m] - chance.A[m].T @ x


def margin(chance, m, x):
    return chance.samples @ direction(chance, m, x) + chance.b0[m] - chance.a[m] @ x


def w_star(chance):
    if chance.A is not None:
        return np.ones(len(chance.b0))
    return 1 / np.linalg.norm(chance.b, dual(chance.norm), axis=1)


def worst_case_cvar(chance, x, w, slopes=None, conditions=None, epsilon=None):
    """The proof of Proposition 11: an upper bound on the CVaR, its τ, and its rows."""
    size, epsilon = len(chance.samples), float(chance.epsilon if epsilon is None else epsilon)
    alpha, beta, tau = cp.Variable(size, nonneg=True), cp.Variable(), cp.Variable()
    slopes, rows = np.ones(size) if slopes is None else np.asarray(slopes), []
    for m in range(len(chance.b0)) if conditions is None else conditions:
        rows.append(alpha >= -w[m] * cp.multiply(slopes, margin(chance, m, x)) - tau)
        rows.append(beta >= w[m] * norm(direction(chance, m, x), dual(chance.norm)))
    return tau + (float(chance.theta) * beta + cp.sum(alpha) / size) / epsilon, tau, rows


def minimise(objective, rows, x=None):
    """The optimal value, infinite if there is none, and `x` there."""
    program = cp.Problem(cp.Minimize(objective), rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if program.is_lp():
            program.solve(solver=cp.HIGHS, mip_rel_gap=1e-9, mip_feasibility_tolerance=1e-9)
        elif program.is_mixed_integer():
            program.solve(solver=cp.SCIP, scip_params={"numerics/feastol": 1e-8})
        else:
            program.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    return program.value if x is None else (program.value, x.value)


def blocks(problem, values, default, size=lambda chance: len(chance.b0)):
    if values is None:
        return [default(chance) for chance in problem.chance]
    return np.split(np.asarray(values, float), np.cumsum([size(c) for c in problem.chance])[:-1])


def cvar_rows(problem, x, w=None, slopes=None):
    rows = polyhedron(problem, x)
    all_slopes = blocks(problem, slopes, lambda _: None, lambda chance: len(chance.samples))
    for chance, scale, kappa in zip(
        problem.chance, blocks(problem, w, w_star), all_slopes, strict=True
    ):
        bound, _, more = worst_case_cvar(chance, x, scale, kappa)
        rows += [*more, bound <= 0]
    return rows


def cvar(problem, w=None, slopes=None):
    x = cp.Variable(len(problem.cost))
    return minimise(cost(problem, x), cvar_rows(problem, x, w, slopes))


def smallest_sum(values, count):
    ordered, whole = sorted(values), math.floor(count)
    return sum(ordered[:whole]) + ((count - whole) * ordered[whole] if count > whole else 0)


def eta(chance, m, epsilon):
    """The line search of Section 3, with Theorem 1 as its test."""
    values, size = chance.samples @ chance.b[m], len(chance.samples)
    count = round(epsilon * size, 13)
    budget = chance.theta * size * np.linalg.norm(chance.b[m], dual(chance.norm))
    low, high = -values.max() - 1, -values.min() + budget / count + 1
    for _ in range(80):
        middle = (low + high) / 2
        total = smallest_sum(np.maximum(values + middle, 0), count)
        safe = total >= budget if budget else (values + middle <= 0).sum() <= count
        low, high = (low, middle) if safe else (middle, high)
    return high


def bonferroni(problem, weights=None):
    x = cp.Variable(len(problem.cost))
    rows, equal = polyhedron(problem, x), lambda chance: np.ones(len(chance.b0))
    for chance, shares in zip(problem.chance, blocks(problem, weights, equal), strict=True):
        for m, epsilon in enumerate(chance.epsilon * shares / shares.sum()):
            if chance.A is None:
                rows.append(chance.a[m] @ x <= chance.b0[m] - eta(chance, m, epsilon))
            else:
                bound, _, more = worst_case_cvar(chance, x, equal(chance), None, [m], epsilon)
                rows += [*more, bound <= 0]
    return minimise(cost(problem, x), rows)


def also_x(problem, budget, w=None, sharp=False):
    """The subproblem's value, and the least worst-case CVaR among its minimisers."""
    x, level, tie = cp.Variable(len(problem.cost)), cp.Variable(), cp.Variable()
    rows, tie_rows = [*polyhedron(problem, x), cost(problem, x) <= budget], []
    default = w_star if sharp else lambda chance: np.ones(len(chance.b0))
    for chance, scale in zip(problem.chance, blocks(problem, w, default), strict=True):
        scale = scale / scale.max()
        bound, tau, more = worst_case_cvar(chance, x, scale, epsilon=None if sharp else 1)
        rows += [*more, bound <= level, tau <= 0 if sharp else tau == 0]
        bound, _, more = worst_case_cvar(chance, x, scale)
        tie_rows += [*more, bound <= tie]
    value = minimise(level, rows)
    return value, lambda: minimise(tie, [*rows, *tie_rows, level <= value + 1e-10])


def mixed_integer(problem, big=200.0):
    """Propositions 1 and 2."""
    x = cp.Variable(len(problem.cost))
    rows = polyhedron(problem, x)
    for chance in problem.chance:
        size, order = len(chance.samples), dual(chance.norm)
        q, s, t = cp.Variable(size, boolean=True), cp.Variable(size, nonneg=True), cp.Variable()
        if chance.A is None:
            reach, scale = 1, w_star(chance)
        else:
            reach, scale = norm(direction(chance, 0, x), order), [1]
        rows.append(chance.epsilon * size * t - cp.sum(s) >= chance.theta * size * reach)
        rows += [w * margin(chance, m, x) + big * q >= t - s for m, w in enumerate(scale)]
        rows.append(big * (1 - q) >= t - s)
    return minimise(cost(problem, x), rows)


def brute_force(problem):
    """The exact optimum, from every choice of the samples that may be unsafe."""
    choices = []
    for chance in problem.chance:
        size = len(chance.samples)
        count = round(float(chance.epsilon) * size, 9)
        most = math.floor(count) if chance.theta == 0 else math.ceil(count) - 1
        subsets = (s for n in range(most + 1) for s in itertools.combinations(range(size), n))
        choices.append([~np.isin(np.arange(size), subset) for subset in subsets])
    return min(cvar(problem, slopes=np.concatenate(each)) for each in itertools.product(*choices))


def is_safe(chance, x):
    """Theorem 1 in rational arithmetic, with an irrational norm rounded up at 60 digits."""
    exact = np.vectorize(lambda value: Fraction(float(value)), otypes=[object])
    x, samples, size = exact(x), exact(chance.samples), len(chance.samples)
    distances, unsafe = [math.inf] * size, set()
    for m in range(len(chance.b0)):
        g = exact(chance.b[m]) - (0 if chance.A is None else exact(chance.A[m]).T @ x)
        length = _norm_above([abs(entry) for entry in g if entry], chance.norm)
        for i, h in enumerate(samples @ g + exact(chance.b0)[m] - exact(chance.a[m]) @ x):
            if h < 0 or (h == 0 and chance.strict):
                distances[i] = 0
                unsafe.add(i)
            elif length:
                distances[i] = min(distances[i], h / length)
    count = Fraction(float(chance.epsilon)) * size
    if abs(count - round(count)) <= 2 * float(np.finfo(chance.epsilon.dtype).eps) * count:
        count = round(count)
    if chance.theta == 0:
        return len(unsafe) <= count
    return smallest_sum(distances, count) >= Fraction(float(chance.theta)) * size


def _norm_above(sizes, p):
    if len(sizes) < 2 or p == np.inf:
        return sum(sizes)
    if p == 1:
        return max(sizes)
    with decimal.localcontext(decimal.Context(prec=80)):
        order = decimal.Decimal(p) / (decimal.Decimal(p) - 1)
        total = sum((decimal.Decimal(s.numerator) / s.denominator) ** order for s in sizes)
        return Fraction(total ** (1 / order)) * (1 + Fraction(1, 10**60))


def passes(problem, x):
    return all(is_safe(chance, x) for chance in problem.chance)


def distance_in_support(chance, x, sample):
    """The least move within the support that makes some condition's margin zero or less."""
    point, (lower, upper) = cp.Variable(len(sample)), np.asarray(chance.support)
    box = [point[k] >= lower[k] for k in np.flatnonzero(np.isfinite(lower))]
    box += [point[k] <= upper[k] for k in np.flatnonzero(np.isfinite(upper))]
    return min(
        minimise(
            norm(point - sample, chance.norm),
            [*box, point @ direction(chance, m, x) + chance.b0[m] - chance.a[m] @ x <= 0],
        )
        for m in range(len(chance.b0))
    )


def cvar_in_support(problem, w=None):
    """Mohajerin Esfahani and Kuhn's program, with multipliers for every sample and condition."""
    x = cp.Variable(len(problem.cost))
    rows = polyhedron(problem, x)
    for chance, scale in zip(problem.chance, blocks(problem, w, w_star), strict=True):
        (size, width), box = chance.samples.shape, np.asarray(chance.support)
        alpha, beta, tau = cp.Variable(size, nonneg=True), cp.Variable(), cp.Variable()
        finite = np.isfinite(box)
        below, above = (np.abs(chance.samples - side) for side in np.where(finite, box, 0))
        for m, weight in enumerate(scale):
            p, n = (cp.Variable((size, width), nonneg=True) for _ in range(2))
            rows += [
                own[:, k] == 0
                for own, ends in zip((p, n), finite, strict=True)
                for k in np.flatnonzero(~ends)
            ]
            reach = cp.sum(cp.multiply(p, below) + cp.multiply(n, above), axis=1)
            rows.append(alpha >= reach - weight * margin(chance, m, x) - tau)
            g = weight * direction(chance, m, x)
            rows += [beta >= norm(g - p[i] + n[i], dual(chance.norm)) for i in range(size)]
        rows.append(tau + (float(chance.theta) * beta + cp.sum(alpha) / size) / chance.epsilon <= 0)
    return minimise(cost(problem, x), rows)
