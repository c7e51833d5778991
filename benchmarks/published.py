"""Other people's models at full size: CVaR values, time, memory, and what "auto" gains.

    python -m benchmarks.published FOLDER [--only cvar|auto|peers] [--match TEXT] [--patience S]

FOLDER has a `models.py`, and a `README.md` whose table has calls of it and their CVaR values. Each
solve runs in a process of its own. The exit status is 1 if a value is not reproduced.
"""

import argparse
import contextlib
import importlib
import json
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .peers import peak_memory

AGREEMENT = 1e-6
RANGE_GAP = 1e-3
"""Where only a range is known, the model is too large to branch on to the end. It is solved to this
gap, so its value may be that much above the range."""
PEER_MODEL = "dispatch(12, 38)"
NUMBER = r"[−-]?[\d,]+(?:\.\d+)?"


class Row(NamedTuple):
    """A call of `models.py`, and its CVaR value: none, one number, or the two ends of a range."""

    call: str
    known: tuple[float, ...]

    def holds(self, value: float | None) -> bool:
        low, high = self.known[0], self.known[-1]
        above = AGREEMENT if len(self.known) == 1 else RANGE_GAP
        return value is not None and low - AGREEMENT * abs(low) <= value <= high + above * abs(high)


def read_rows(folder: Path) -> list[Row]:
    rows = []
    text = (folder / "README.md").read_text(encoding="utf-8")
    for call, cell in re.findall(r"^\| `(\w+\([^`]*\))` \|([^|]*)\|", text, re.MULTILINE):
        found = re.match(rf" (?:from )?({NUMBER})(?: to ({NUMBER}))?", cell)
        numbers = filter(None, found.groups()) if found else ()
        rows.append(Row(call, tuple(float(n.replace(",", "").replace("−", "-")) for n in numbers)))
    return rows


def all_rows(problem: Any, solver: str, patience: float) -> dict[str, Any]:
    """The CVaR program with a row for every sample and condition, for the 1-norm and equal w.

    Like ours, it has columns for the offsets and for the directions' nonzero entries.
    """
    import cvxpy as cp

    (chance,), x = (
        problem.chance,
        cp.Variable(len(problem.cost), bounds=[problem.lower, problem.upper]),
    )
    (size, width), count, (m, place, k) = chance.samples.shape, len(chance.b0), chance.A.coords
    used = np.union1d(m * width + k, np.flatnonzero(chance.b))
    owners, columns = np.divmod(used, width)
    moving = (chance.A.data, (np.searchsorted(used, m * width + k), place))
    g, y, s = cp.Variable(len(used)), cp.Variable(count), cp.Variable(size, nonneg=True)
    t, beta = cp.Variable(), cp.Variable()
    pairs = (np.arange(size)[:, None] * count + owners).ravel(), np.tile(np.arange(len(used)), size)
    products = scipy.sparse.csr_array(
        (chance.samples[:, columns].ravel(), pairs), (size * count, len(used))
    )
    samples, conditions = np.divmod(np.arange(size * count), count)
    rows = [
        g == chance.b.ravel()[used] - scipy.sparse.csr_array(moving, (len(used), x.size)) @ x,
        y == chance.b0 - scipy.sparse.csr_array(chance.a) @ x,
        s[samples] >= t - y[conditions] - products @ g,
        g <= beta,
        -g <= beta,
        (cp.mean(s) + chance.theta * beta) / chance.epsilon <= t,
        scipy.sparse.csr_array(problem.A_eq) @ x == problem.b_eq,
    ]
    program = cp.Problem(cp.Minimize(problem.cost @ x + problem.quadratic @ cp.square(x) / 2), rows)
    # CVXPY keeps the compiled program, so that only the solve is timed.
    program.get_problem_data(solver)
    start, value = time.monotonic(), None
    with contextlib.suppress(cp.SolverError):
        program.solve(solver, time_limit=patience)
        value = program.value if program.status == cp.OPTIMAL else None
    solving = program.solver_stats and program.solver_stats.solve_time
    return {"value": value, "seconds": solving or time.monotonic() - start}


def measure(folder: str, call: str, method: str, option: str) -> dict[str, Any]:
    """`option` is our gap, or a peer's time limit."""
    import jaxcc

    sys.path.insert(0, folder)
    models = importlib.import_module("models")
    model = eval(call, vars(models))
    problem = models.to_problem(model)
    if method.isupper():
        return all_rows(problem, method, float(option))
    result = jaxcc.solve(problem, method, gap=json.loads(option))
    value = None if result.value is None else result.value + model.get("offset", 0)
    return {"value": value, "seconds": result.seconds, "memory": peak_memory()}


def apart(folder: Path, call: str, method: str, option: float | None) -> dict[str, Any]:
    script = "import json, sys; from benchmarks.published import measure as m; "
    script += "print(json.dumps(m(*sys.argv[1:])))"
    command = [
        sys.executable,
        "-c",
        script,
        str(folder.resolve()),
        call,
        method,
        json.dumps(option),
    ]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
    return json.loads(output.splitlines()[-1])


def cells(found: dict[str, Any] | None) -> str:
    if found is None or found["value"] is None:
        return "| | |" if found is None else f"none | {found['seconds']:.1f} | |"
    return f"{found['value']:,.9g} | {found['seconds']:.1f} | {found['memory']:,.0f} |"


def ours(folder: Path, rows: list[Row], only: str | None) -> bool:
    print('| Model | Reproduced | `"cvar"` | s | MiB | `"auto"` | s | MiB | Gain |')
    print("|---|---|--:|--:|--:|--:|--:|--:|--:|")
    reproduced = True
    for row in rows:
        cvar = apart(folder, row.call, "cvar", RANGE_GAP if len(row.known) == 2 else None)
        auto = None if only == "cvar" else apart(folder, row.call, "auto", None)
        verdict = ("yes" if row.holds(cvar["value"]) else "NO") if row.known else ""
        both = auto and None not in (cvar["value"], auto["value"])
        gain = f"{(cvar['value'] - auto['value']) / abs(cvar['value']):.2%}" if both else ""
        print(f"| `{row.call}` | {verdict} | {cells(cvar)} {cells(auto)} {gain} |", flush=True)
        reproduced &= verdict != "NO"
    return reproduced


def peers(folder: Path, patience: float) -> None:
    own = apart(folder, PEER_MODEL, "cvar", None)
    print(f"\n| `{PEER_MODEL}` | Value | s | Ratio |\n|---|--:|--:|--:|")
    print(f"| jaxcc | {own['value']:,.9g} | {own['seconds']:.1f} | |")
    for solver in ("CLARABEL", "HIGHS"):
        found = apart(folder, PEER_MODEL, solver, patience)
        value = "unfinished" if found["value"] is None else f"{found['value']:,.9g}"
        ratio = "> " * (found["value"] is None) + f"{found['seconds'] / own['seconds']:.0f}"
        print(f"| All rows in {solver} | {value} | {found['seconds']:.1f} | {ratio} |", flush=True)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=("cvar", "auto", "peers"), help='"auto" includes "cvar"')
    parser.add_argument("--match", default="", help="only the calls that contain this")
    parser.add_argument("--patience", type=float, default=120, help="seconds for each peer")
    options, reproduced = parser.parse_args(argv), True
    if options.only != "peers":
        rows = [row for row in read_rows(options.folder) if options.match in row.call]
        reproduced = ours(options.folder, rows, options.only)
    if options.only in (None, "peers"):
        peers(options.folder, options.patience)
    return int(not reproduced)


if __name__ == "__main__":
    sys.exit(main())
