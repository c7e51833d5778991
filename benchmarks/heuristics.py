"""What each heuristic earns: the same problems with it turned off, one heuristic at a time.

    python -m benchmarks.heuristics [--published FOLDER] [--only convex|search]

FOLDER has a `models.py` of published models. Times are the process's CPU time, the best of a few.
"""

import argparse
import contextlib
import functools
import importlib
import math
import pkgutil
import sys
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import jaxcc
from jaxcc.engine.generation.separation import NO_PAIRS
from jaxcc.engine.solvers.simplex import PLAIN_PIVOTS, Simplex

from . import families, quality

NEVER = 10**12
CONVEX = {
    "A guess from a subsample": {"subsample": 1},
    "Proxy rows": {"long_tail": NEVER, "long_tail_with_A": NEVER},
    "Distant proxy rows": {"_distant": lambda *_: NO_PAIRS},
    "Rows for the samples next in line": {"_entering": lambda *_: NO_PAIRS},
    "All rows at once, where they are few": {"whole_seed": 0},
    "Further rows for a violated condition": {"deepest_further": 0},
    "Restarts": {"restarts": 0},
    "Aggregates": {"aggregate_from": NEVER, "coarse_from": NEVER},
    "Tangents for many small cones": {"many_cones": NEVER},
    "The primal method": {"primal_pivots": PLAIN_PIVOTS},
    "The crash basis": {"start_from": lambda *_: None},
    "Thinning dense arrays": {"sparse_from": NEVER},
    "Generating conditions": {"many_conditions": NEVER},
    "Tangents for a large quadratic cost": {"large_core": NEVER},
    "The dense solver": {"long_rows": NEVER},
    "Finding low rank": {"reduced": lambda _: None},
    "Leaving out noise": {"quiet_block": lambda _, block: block},
    "Screening": {"very_many_samples": NEVER},
}
SEARCH = {
    "The shared-samples bound": {"ascent_per_entry": 0},
    "Starts that are searches": {"start_work": 0},
    "Large perturbations": {"stale_moves": NEVER},
}
TIME_LIMIT, ENOUGH_SECONDS, SEEDS = 5, 0.3, 8
Problems = dict[str, jaxcc.Problem]


def using(**changes: Any) -> contextlib.ExitStack:
    """A context in which some settings, which are named in lower case, have other values.

    A name that is no setting's may be that of a function or a method, which is then replaced.
    """
    stack = contextlib.ExitStack()
    for name, value in changes.items():
        spellings = name.upper(), f"_{name.upper()}"
        found = [(own, key) for own in _owners() for key in spellings if key in vars(own)]
        found = found or [(own, name) for own in _owners() if name in vars(own)]
        assert found, name
        for owner, key in found:
            stack.enter_context(mock.patch.object(owner, key, value))
    return stack


@functools.cache
def _owners() -> list[Any]:
    """Every module that can hold a copy of a setting, and the classes that are patched here."""
    names = (module.name for module in pkgutil.walk_packages(jaxcc.__path__, "jaxcc."))
    modules = [
        importlib.import_module(name)
        for name in names
        if "__main__" not in name and "cvx" not in name
    ]
    return [*modules, Simplex]


def published(folder: str | None) -> Problems:
    if folder is None:
        return {}
    sys.path.insert(0, folder)
    models = importlib.import_module("models")
    calls = {"transport": [], "knapsack": ["1-4-multi-500-1"], "reserves": [200]}
    calls["dispatch"] = [4, 38]
    return {
        f"published {name}": models.to_problem(getattr(models, name)(*arguments))
        for name, arguments in calls.items()
    }


def convex_problems() -> Problems:
    names = [
        "transport-1000",
        "transport-100000",
        "sparse-1000",
        "individual-10000",
        "dispatch-1000",
    ]
    specs = {name: families.case_named(name) for name in names}
    specs["whole-number demand"] = whole = families.transport(50_000, centres=10)
    whole["chance"]["samples"] = np.round(3 * whole["chance"]["samples"]) / 3
    specs["heavy tails"] = heavy = families.dispatch(20_000, units=2, farms=2, lines=1)
    noise = np.random.default_rng(0).standard_t(1.5, heavy["chance"]["samples"].shape)
    heavy["chance"] |= {"samples": 0.002 * noise, "norm": 1}
    rng = np.random.default_rng(1)
    a, A = rng.normal(size=(3, 4)), 0.3 * rng.normal(size=(3, 4, 3))
    conditions = {"a": a, "A": A, "b": rng.normal(size=(3, 3)), "b0": 5, "norm": 1}
    risk = {"samples": 0.2 * rng.standard_t(1.5, (30_000, 3)), "epsilon": 0.1, "theta": 0.005}
    box = {"lower": -6, "upper": 6}
    specs["heavy tails, dense A"] = {"cost": -a.sum(0), "chance": conditions | risk, **box}
    specs["200 assets"] = families.markowitz(200, 4000, 0.4)
    specs["a grid"] = families.grid(100, 500)
    specs["a million samples"] = families.wind(10**6, 0)
    return {name: families.build(spec) for name, spec in specs.items()}


def timed(problem: jaxcc.Problem) -> tuple[float, float | None]:
    times: list[float] = []
    while sum(times) < ENOUGH_SECONDS:
        start = time.process_time()
        result = jaxcc.solve(problem, "cvar", time_limit=TIME_LIMIT)
        times.append(time.process_time() - start)
    return min(times), result.value


def convex(problems: Problems) -> None:
    print("| Without | Time, geometric mean | Most slowed | By |\n|---|--:|---|--:|")
    for heuristic, changes in {"Nothing (noise)": {}, **CONVEX}.items():
        ratios = {}
        for name, problem in problems.items():
            usual, value = timed(problem)
            with using(**changes):
                seconds, other = timed(problem)
            assert other is None or math.isclose(other, value, rel_tol=1e-6), (heuristic, name)
            ratios[name] = seconds / usual
        worst, mean = max(ratios, key=ratios.__getitem__), np.exp(np.log([*ratios.values()]).mean())
        print(f"| {heuristic} | {mean:.2f} × | {worst} | {ratios[worst]:.1f} × |", flush=True)


def search(problems: Problems) -> None:
    problems.pop("published dispatch", None)
    for seed in range(quality.FIRST_SEED, quality.FIRST_SEED + SEEDS):
        specs = quality.problems(seed, None, None)
        problems |= {f"{name} {seed}": families.build(spec) for name, spec in specs.items()}
    solve: Callable[..., jaxcc.Result] = functools.partial(jaxcc.solve, method="slopes")
    results = {}
    for heuristic, changes in {"Nothing": {}, **SEARCH}.items():
        with using(**changes):
            results[heuristic] = [solve(problem) for problem in problems.values()]
    best = np.min([[result.value for result in each] for each in results.values()], axis=0)
    print("\n| Without | Mean gap to the best found | Worst gap | Seconds |\n|---|--:|--:|--:|")
    for heuristic, each in results.items():
        gaps = ([result.value for result in each] - best) / np.abs(best)
        seconds = sum(result.seconds for result in each)
        print(f"| {heuristic} | {gaps.mean():.3%} | {gaps.max():.2%} | {seconds:.0f} |")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--published", metavar="FOLDER")
    parser.add_argument("--only", choices=("convex", "search"))
    options = parser.parse_args(argv)
    if options.only != "search":
        convex(convex_problems() | published(options.published))
    if options.only != "convex":
        search(published(options.published))


if __name__ == "__main__":
    main()
