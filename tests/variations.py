"""Batches of unlike problems with like shapes, so that one compilation meets many cases."""

import warnings

import jax
import numpy as np

from .problems import AWKWARD, awkward_problem, random_problem, restate, with_quadratic


def each_chance(problem, change):
    with warnings.catch_warnings(action="ignore"):
        return restate(problem, chance=[restate(c, **change(c)) for c in problem.chance])


def in_other_units(problem, rng, digits):
    def factors(count):
        return 10.0 ** rng.uniform(-digits, digits, count)

    x, ub, eq, cost = factors(4), factors(2), factors(1), factors(1)[0]

    def change(c):
        rows, xi = factors(1)[0], factors(1)[0]
        A = None if c.A is None else rows * c.A * x[:, None] / xi
        parts = {"a": rows * c.a * x, "b": rows * c.b / xi, "b0": rows * c.b0, "A": A}
        return parts | {"samples": xi * c.samples, "theta": xi * c.theta}

    quadratic = problem.quadratic
    if quadratic is not None:
        quadratic = cost * quadratic * x * (x if quadratic.ndim == 1 else x[:, None])
    return restate(
        each_chance(problem, change),
        cost=cost * problem.cost * x,
        quadratic=quadratic,
        lower=problem.lower / x,
        upper=problem.upper / x,
        A_ub=ub[:, None] * problem.A_ub * x,
        b_ub=ub * problem.b_ub,
        A_eq=eq[:, None] * problem.A_eq * x,
        b_eq=eq * problem.b_eq,
    )


def certain(chance, count):
    kept = np.arange(len(chance.b0)) >= count
    return {"b": chance.b * kept[:, None]} | (
        {} if chance.A is None else {"A": chance.A * kept[:, None, None]}
    )


def variations(seed, kind, norm=2, quadratic=None):
    """Named problems in the shapes of `random_problem(seed, ...)`. The first is that one."""
    rng = np.random.default_rng([seed, 6])

    def squared(problem):
        return with_quadratic(problem, quadratic, seed) if quadratic else problem

    plain, first = squared(random_problem(seed, kind, norm)), np.eye(4)[0]
    free = restate(plain, lower=-np.inf, upper=np.inf, b_ub=np.inf)
    found = {
        "plain": plain,
        "other units": in_other_units(plain, rng, 5),
        "theta 0": each_chance(plain, lambda c: {"theta": 0.0}),
        "under one sample": each_chance(plain, lambda c: {"epsilon": 0.02, "theta": 0.001}),
        "whole tail": each_chance(plain, lambda c: {"epsilon": 0.2}),
        "a certain condition": each_chance(plain, lambda c: certain(c, 1)),
        "no uncertainty": each_chance(plain, lambda c: certain(c, 3)),
        "wide ball": each_chance(plain, lambda c: {"theta": 20.0}),
        "no cost": restate(plain, cost=np.zeros(4)),
        "a face": restate(plain, cost=-plain.A_ub[0], b_ub=0.1 * plain.b_ub),
        "a penalty": restate(plain, cost=plain.cost + 1e6 * first, lower=plain.lower * (1 - first)),
        "a prize": restate(plain, cost=plain.cost - 1e6 * first),
        "fixed": restate(plain, lower=plain.lower * (1 - first), upper=plain.upper * (1 - first)),
        "far limits": restate(plain, upper=1e9, b_ub=[plain.b_ub[0], 1e25]),
        "free": free,
        "free, downhill": restate(free, cost=-plain.cost),
        "empty rows": restate(plain, A_ub=0 * plain.A_ub, b_ub=[0, 1], A_eq=[0] * 4, b_eq=0),
        "no interior": restate(plain, A_ub=[plain.A_ub[0], -plain.A_ub[0]], b_ub=[0.1, -0.1]),
        "crossed rows": restate(plain, A_ub=[plain.A_ub[0], -plain.A_ub[0]], b_ub=[0.1, -0.2]),
        "crossed, with a ray": restate(free, A_ub=[first, -first], b_ub=[0.1, -0.2]),
        "out of reach": restate(plain, b_eq=1e3),
    }
    return found | {d: squared(awkward_problem(seed, kind, d, 30, 0.17, norm)) for d in AWKWARD}


def stacked(problems):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
