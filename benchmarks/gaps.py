"""What "auto" proves with `A` and with integers, given a gap and a time limit, beside the textbook.

    python -m benchmarks.gaps FOLDER [--prices FILE] [--match TEXT] [--only PART]

FOLDER has a `models.py` of published models. FILE has daily prices of stocks, for the value-at-risk
portfolios, whose returns are otherwise simulated. The textbook program is compared at a gap of 0.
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


def built(models: Any, task: Task) -> tuple[jaxcc.Problem, float]:
    """The task's problem, and the constant term of its cost."""
    model = eval(task.call, vars(models))
    problem = models.to_problem(model)
    chances = [dataclasses.replace(chance, strict=task.strict) for chance in problem.chance]
    return dataclasses.replace(problem, chance=chances), model.get("offset", 0)


def as_asked(models: Any, tasks: list[Task]) -> None:
    print("| Model | Asked for | Decision | Bound | Gap | s |\n|---|---|--:|--:|--:|--:|")
    for task in filter(lambda task: task.gap, tasks):
        problem, offset = built(models, task)
        result = jaxcc.solve(problem, gap=task.gap, time_limit=task.seconds)
        value, bound = (each + offset for each in _ends(result))
        cells = [f"`{task.call}`", f"{100 * task.gap:g}%, {task.seconds} s", f"{value:,.7g}"]
        cells += [f"{bound:,.7g}", f"{(value - bound) / abs(value):.3%}", f"{result.seconds:.1f}"]
        print("|", " | ".join(cells), "|", flush=True)


def beside_the_textbook(models: Any, tasks: list[Task]) -> None:
    print("| Model | s | Decision | The textbook's | Bound | The textbook's |")
    print("|---|--:|--:|--:|--:|--:|")
    for task in tasks:
        (problem, offset), seconds = built(models, task), task.seconds
        if peer := textbook.solve(problem, seconds, 0.0):
            ours = _ends(jaxcc.solve(problem, gap=0.0, time_limit=seconds))
            pairs = zip(ours, peer, strict=True)
            cells = " | ".join(f"{each + offset:,.8g}" for pair in pairs for each in pair)
            print(f"| `{task.call}` | {seconds} | {cells} |", flush=True)


def _ends(result: jaxcc.Result) -> tuple[float, float]:
    return np.inf if result.value is None else result.value, result.lower_bound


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
    parser.add_argument("--match", default="", help="only the calls that contain this")
    parser.add_argument("--only", choices=("asked", "textbook", "portfolios"))
    options = parser.parse_args(argv)
    sys.path.insert(0, str(options.folder))
    models = importlib.import_module("models")
    tasks = [task for task in TASKS if options.match in task.call]
    if options.only in (None, "asked"):
        as_asked(models, tasks)
    if options.only in (None, "textbook"):
        beside_the_textbook(models, tasks)
    if options.only in (None, "portfolios"):
        portfolios(portfolio.daily_returns(options.prices) if options.prices else None)


if __name__ == "__main__":
    main()
