"""How near "auto" comes to the optimum, how much of that it proves, and how long "exact" takes.

    python -m benchmarks.quality [--quick] [--wind MEASURED FORECAST] [--prices FILE]
                                 [--published FOLDER] [--against CHECKOUT] [--only PART]

Without the files, which are as in examples/, the wind and the stocks are simulated. FOLDER has a
`models.py` of published models. CHECKOUT is another version of jaxcc, whose "exact" is timed too.
"""

import argparse
import importlib
import json
import math
import pickle
import subprocess
import sys
import time
from typing import Any

import highspy
import numpy as np
import scipy.sparse

import jaxcc
from examples import learn_wind, portfolio

from . import families

FIRST_SEED = 3000
"""The searches and the bound were developed on seeds below this."""
EXACT_SECONDS = 60
_OTHER_VERSION = """
import json, pickle, sys
import jaxcc
from benchmarks.families import build
results = [jaxcc.solve(build(spec), "exact") for spec in pickle.load(sys.stdin.buffer)]
print(json.dumps([(result.value, result.seconds) for result in results]))
"""


def problems(
    seed: int, errors: np.ndarray | None, returns: np.ndarray | None
) -> dict[str, families.Spec]:
    rng = np.random.default_rng([seed, 1])
    size = int(rng.choice([80, 100, 120]))
    return {
        "wind": families.wind(
            size, seed, errors, rng.choice([0.07, 0.1]), rng.choice([5e-4, 1e-3, 2e-3])
        ),
        "transport": families.transport(size, 5, 10, seed, rng.choice([3e-4, 1e-3])),
        "portfolio, 1-norm": families.portfolio(100, seed, returns, 1),
        "portfolio, 2-norm": families.portfolio(80, seed, returns, 2),
        "knapsack": families.knapsack(60, seed),
    }


def row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row("---", *["--:"] * (len(cells) - 1))


def small(specs: dict[str, list[families.Spec]], checkout: str | None) -> None:
    known = {}
    titles = "Mean gap", "Worst gap", "The optimum itself", "Proven, median", "Proven, worst"
    header("Family", "Problems", *titles, '`"auto"`, s', '`"exact"`, s', "Speed-up")
    for family, own in specs.items():
        built = list(map(families.build, own))
        auto, exact = (
            [jaxcc.solve(each, method) for each in built] for method in ("auto", "exact")
        )
        values, optima = np.array([[result.value for result in each] for each in (auto, exact)])
        assert all(result.status == "optimal" for result in exact)
        known[family] = built, optima
        assert (np.array([result.lower_bound for result in auto]) <= optima).all()
        gaps, proven = np.maximum(values - optima, 0) / np.abs(optima), [r.gap for r in auto]
        seconds, ratio = np.array([[r.seconds for r in each] for each in (auto, exact)]), ""
        if checkout and "A" not in own[0]["chance"]:
            command = [sys.executable, "-c", _OTHER_VERSION]
            output = subprocess.check_output(command, input=pickle.dumps(own), cwd=checkout)
            others, theirs = np.transpose(json.loads(output))
            assert np.allclose(others, optima, rtol=2e-6, atol=0)
            ratio = f"{np.median(theirs / seconds[1]):.0f} ×"
        shares = f"{gaps.mean():.3%}", f"{gaps.max():.3%}", f"{np.mean(gaps <= 1e-6):.0%}"
        proofs = f"{np.median(proven):.3%}", f"{max(proven):.3%}"
        row(family, len(own), *shares, *proofs, *(f"{s:.2f}" for s in np.median(seconds, 1)), ratio)
    layers(known)


def layers(known: dict[str, tuple[list[jaxcc.Problem], np.ndarray]]) -> None:
    """The layers' gaps, and their times outside `jit`, where every call starts cold."""
    gaps = "`CVaRLayer`, mean gap", "`AlsoXLayer`", "`SlopesLayer`", "`SlopesLayer`, worst"
    header("Family", *gaps, "`CVaRLayer`, ms", "`AlsoXLayer` over that", "`SlopesLayer` over that")
    kinds, everything = (jaxcc.CVaRLayer, jaxcc.AlsoXLayer, jaxcc.SlopesLayer), []

    def call(kind: Any, problem: jaxcc.Problem, optimum: float) -> tuple[float, float]:
        start, value = time.perf_counter(), kind(throw=False)(problem).value
        return max(value - optimum, 0) / abs(optimum), time.perf_counter() - start

    def summary(name: str, figures: np.ndarray) -> None:
        gaps, seconds = figures.T
        shares = (f"{gap:.2%}" for gap in (*gaps.mean(1), gaps[2].max()))
        ratios = (f"{ratio:.0f} ×" for ratio in np.median(seconds[1:] / seconds[0], 1))
        row(name, *shares, f"{1e3 * np.median(seconds[0]):.1f}", *ratios)

    for family, (built, optima) in known.items():
        figures = [
            [call(kind, *pair) for kind in kinds] for pair in zip(built, optima, strict=True)
        ]
        everything += figures
        summary(family, np.array(figures))
    summary("All", np.array(everything))


def measured(name: str, group: list[jaxcc.Problem], exactly: bool) -> list[jaxcc.Result]:
    """A row with the worst of each figure."""
    auto, cells = [jaxcc.solve(problem) for problem in group], ["", ""]
    exact = [jaxcc.solve(each, "exact", time_limit=EXACT_SECONDS) for each in group if exactly]
    if exact:
        assert all(ours.lower_bound <= best.value for ours, best in zip(auto, exact, strict=True))
        worst = max(exact, key=lambda result: result.gap)
        cells[0] = "optimal" if worst.status == "optimal" else f"{worst.gap:.3%}"
        cells[1] = f"{max(result.seconds for result in exact):.1f}"
    gap, seconds = max(result.gap for result in auto), max(result.seconds for result in auto)
    row(name, len(group), f"{gap:.3%}", f"{seconds:.1f}", *cells)
    return exact


def large(seeds: range, errors: np.ndarray | None, quick: bool) -> None:
    for size in [500] if quick else [500, 1000, 2000, 7488]:
        group = [families.build(families.wind(size, seed, errors)) for seed in seeds]
        measured(f"Wind, N = {size:,}", group, exactly=size <= 1000)
    for kind in () if quick else ("normal", "heavy tails", "rare regimes"):
        group = [families.build(families.many_reserves(1000, seed, kind)) for seed in seeds]
        measured(f"M = 20, N = 1,000, {kind}", group, exactly=True)
    for size in () if quick else (10**5, 10**6):
        group = [families.build(families.wind(size, seed)) for seed in seeds]
        measured(f"Simulated wind, N = {size:,}", group, exactly=False)


def extended_formulation(problem: jaxcc.Problem) -> tuple[float, float]:
    """The optimum at θ = 0 and its seconds, after Luedtke, Ahmed and Nemhauser, in HiGHS.

    u[m, j] = 1 gives up condition m's j + 1 worst samples, and z marks each that is given up.
    """
    (chance,), sparse = problem.chance, scipy.sparse
    (size, _), count = chance.samples.shape, len(chance.b0)
    limit = math.floor(float(chance.epsilon) * size + 1e-9)
    values = chance.b @ chance.samples.T + chance.b0[:, None]
    order = np.argsort(values, axis=1)[:, : limit + 1]
    values, each = np.take_along_axis(values, order, 1), sparse.eye_array(count)
    steps = sparse.block_diag(list(map(sparse.coo_array, np.diff(values)[:, None])))
    chain = sparse.kron(each, np.diff(np.eye(limit), axis=0))
    marks = sparse.eye_array(size, format="csr")[order[:, :-1].ravel()]
    rows = [
        ([sparse.csr_array(problem.A_ub), None, None], problem.b_ub),
        ([sparse.csr_array(chance.a), -steps, None], values[:, 0]),
        ([None, chain, None], np.zeros(chain.shape[0])),
        ([None, sparse.eye_array(count * limit), -marks], np.zeros(count * limit)),
        ([None, None, sparse.csr_array(np.ones((1, size)))], [limit]),
    ]
    matrix = sparse.block_array([blocks for blocks, _ in rows], format="csr")
    sides, length = np.concatenate([side for _, side in rows]), len(problem.cost)
    zeros, highs, none = np.zeros(matrix.shape[1] - length), highspy.Highs(), np.zeros(0, int)
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_rel_gap", 1e-6)
    columns = (
        np.r_[problem.cost, zeros],
        np.r_[problem.lower, zeros],
        np.r_[problem.upper, zeros + 1],
    )
    highs.addCols(matrix.shape[1], *columns, 0, none, none, none)
    parts = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    highs.addRows(len(sides), np.full(len(sides), -np.inf), sides, *parts)
    highs.changeColsIntegrality(len(zeros), length + np.arange(len(zeros)), np.uint8(zeros + 1))
    start = time.monotonic()
    highs.run()
    return highs.getObjectiveValue(), time.monotonic() - start


def published(folder: str) -> None:
    sys.path.insert(0, folder)
    models = importlib.import_module("models")
    for epsilon in (0.05, 0.1):
        problem = models.to_problem(models.transport(2000, epsilon))
        (ours,) = measured(f"`transport(2000, {epsilon})`", [problem], exactly=True)
        value, seconds = extended_formulation(problem)
        assert math.isclose(value, ours.value, rel_tol=2e-6)
        row("Its extended formulation in HiGHS", 1, "", "", "optimal", f"{seconds:.1f}")
    for name in ("1-7-5-500-5", "1-4-multi-500-1"):
        measured(f'`knapsack("{name}")`', [models.to_problem(models.knapsack(name))], exactly=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--wind", nargs=2, metavar=("MEASURED", "FORECAST"))
    parser.add_argument("--prices", metavar="FILE")
    parser.add_argument("--published", metavar="FOLDER")
    parser.add_argument("--against", metavar="CHECKOUT")
    parser.add_argument("--only", choices=("small", "large", "published"))
    options, errors = parser.parse_args(argv), None
    if options.wind:
        forecast, actual = learn_wind.read(*options.wind)
        errors = actual - forecast
    returns = portfolio.daily_returns(options.prices) if options.prices else None
    if options.only in (None, "small"):
        specs: dict[str, list[families.Spec]] = {}
        for number in range(1 if options.quick else 20):
            for family, spec in problems(FIRST_SEED + number, errors, returns).items():
                # With `A`, "exact" takes seconds.
                if "A" not in spec["chance"] or (number < 6 and not options.quick):
                    specs.setdefault(family, []).append(spec)
        small(specs, options.against)
    if options.only != "small":
        header("Problem", "Count", '`"auto"`, proven gap', "s", '`"exact"`', "s")
    if options.only in (None, "large"):
        large(range(FIRST_SEED, FIRST_SEED + (1 if options.quick else 3)), errors, options.quick)
    if options.published and options.only in (None, "published"):
        published(options.published)


if __name__ == "__main__":
    main()
