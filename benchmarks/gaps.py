"""What "auto" proves with `A` and with integers, given a gap and a time limit, beside the textbook.

    python -m benchmarks.gaps FOLDER [--prices FILE] [--match TEXT]

FOLDER has a `models.py` of published models. FILE has daily prices of stocks, for the value-at-risk
portfolios, whose returns are otherwise simulated. The textbook program gets the same gap and time.
"""

import argparse
import dataclasses
import importlib
import statistics
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxcc
from examples import portfolio

from . import families, textbook

FIRST_SEED = 3000
PORTFOLIOS = [(100, 0.01, 10, 6), (250, 0.1, 30, 4), (500, 0.1, 60, 2)]
"""N, the gap, the seconds and the number of seeds. The seeds alternate between two norms."""


class Task(NamedTuple):
    """A call of `models.py`, and what is asked of it. Its conditions may allow ties."""

    call: str
    gap: float
    seconds: float
    strict: bool = True


TASKS = [
    Task("portfolio(100)", 0.03, 30),
    Task('knapsack("1-7-5-500-5")', 0.003, 10),
    Task('knapsack("1-4-multi-500-1")', 0.003, 10),
    Task("dispatch(12, 38)", 0.0005, 10),
    Task(f"dispatch(12, 38, seed={FIRST_SEED})", 0.0005, 10),
    Task("dispatch(24, 38)", 0.0005, 30),
    Task("opf(24)", 0.01, 30),
    Task(f"opf(24, seed={FIRST_SEED})", 0.01, 30),
    Task("reserves(200)", 0.05, 20),
    Task(f"reserves(200, seed={FIRST_SEED})", 0.05, 20),
    Task("reserves(1000)", 0.05, 20),
    Task("resource(100)", 0.11, 20),
    Task(f"resource(100, seed={FIRST_SEED})", 0.11, 20),
    Task("commitment(epsilon=0.2)", 0.001, 10),
    Task("commitment(epsilon=0.4)", 0.001, 10),
    Task("commitment(24, 100, 100, 0.05, 0.1, 0, 1.0)", 0.003, 20),
    Task("packing(20, 1000)", 0.0, 20),
    Task(f"packing(20, 1000, seed={FIRST_SEED})", 0.0, 20),
    Task("packing(40, 1000)", 0.0, 20),
    Task("vaccine()", 0.01, 20),
    *(Task(f"marine({epsilon})", 0.1, 60, False) for epsilon in (0.25, 0.15, 0.1, 0.05)),
    Task("transport(2000, 0.1)", 0.0, 10),
    Task("balance()", 0.0, 10),
    Task('network("r04-7-512")', 0.0, 10),
]


def published(models: Any, task: Task) -> None:
    model = eval(task.call, vars(models))
    problem, offset = models.to_problem(model), model.get("offset", 0)
    chances = [dataclasses.replace(chance, strict=task.strict) for chance in problem.chance]
    problem = dataclasses.replace(problem, chance=chances)
    result = jaxcc.solve(problem, gap=task.gap, time_limit=task.seconds)
    value = np.inf if result.value is None else result.value + offset
    bound = result.lower_bound + offset
    cells = [f"`{task.call}`", f"{100 * task.gap:g}%, {task.seconds} s", f"{value:,.7g}"]
    cells += [f"{bound:,.7g}", f"{(value - bound) / abs(value):.3%}", f"{result.seconds:.1f}"]
    peer = textbook.solve(problem, task.seconds, task.gap)
    cells += [f"{each + offset:,.7g}" for each in peer] if peer else ["", ""]
    print("|", " | ".join(cells), "|", flush=True)


def portfolios(returns: np.ndarray | None) -> None:
    print("| N | Asked for | Problems | Proven gap, median | Worst | s, median |")
    print("|--:|---|--:|--:|--:|--:|")
    for size, gap, seconds, count in PORTFOLIOS:
        specs = [families.portfolio(size, FIRST_SEED + n, returns, 1 + n % 2) for n in range(count)]
        results = [jaxcc.solve(families.build(s), gap=gap, time_limit=seconds) for s in specs]
        gaps, times = [each.gap for each in results], [each.seconds for each in results]
        found = f"{statistics.median(gaps):.2%} | {max(gaps):.2%} | {statistics.median(times):.1f}"
        print(f"| {size} | {gap:.0%}, {seconds} s | {count} | {found} |", flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--prices", metavar="FILE")
    parser.add_argument("--match", default="", help='only the calls that contain this, or "risk"')
    options = parser.parse_args(argv)
    sys.path.insert(0, str(options.folder))
    models = importlib.import_module("models")
    print("| Model | Asked for | Decision | Bound | Gap | s | Textbook's decision | Its bound |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for task in TASKS:
        if options.match in task.call:
            published(models, task)
    if options.match in "value-at-risk":
        portfolios(portfolio.daily_returns(options.prices) if options.prices else None)


if __name__ == "__main__":
    main()
