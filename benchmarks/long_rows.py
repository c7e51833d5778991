"""Published models in which the uncertainty multiplies x: dense portfolios, and grids.

    python -m benchmarks.long_rows FOLDER [--only dense|grids]

FOLDER has a `models.py`. The dense models' peer is cvqp, which has to be installed. Each solve runs
in a process of its own, after a small one that loads the libraries, and the best of three counts.
"""

import argparse
import importlib
import itertools
import json
import math
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .peers import peak_memory

DENSE = (
    "dense_portfolio(500)",
    "dense_portfolio(1000)",
    "dense_portfolio(500, 100_000, 0.315)",
    "regression(50)",
    "regression(500)",
)
GRID, LARGE_GRID = "opf(118, 1000)", "opf(300, 200)"
SEEDS = (0, *range(101, 110))
THETA, PEER_SECONDS, ENOUGH_SECONDS = 0.001, 60, 15
Model = dict[str, Any]


def ours(model: Model, method: str = "cvar", **risk: Any) -> float:
    import jaxcc

    chance = jaxcc.ChanceConstraint(**model["chance"][0] | risk)
    result = jaxcc.solve(jaxcc.Problem(**model | {"chance": chance}), method)
    assert result.certificate
    return result.value


def by_cvqp(model: Model, **tolerances: float) -> float:
    """cvqp's losses are linear in x, so a constant term becomes one more entry, fixed at 1."""
    import cvqp

    (chance,), length = model["chance"], len(model["cost"])
    samples, settings = chance["samples"], cvqp.Settings(time_limit=PEER_SECONDS, **tolerances)
    if "quadratic" in model:
        rows = scipy.sparse.vstack([model["A_eq"], scipy.sparse.eye_array(length)], "csr")
        limits = np.append(1, np.zeros(length)), np.append(1, np.full(length, np.inf))
        given = model["quadratic"], model["cost"], -samples, rows, *limits
    else:
        losses = np.column_stack([-samples[:, :-1], -np.ones(len(samples)), samples[:, -1]])
        last = scipy.sparse.eye_array(1, length + 1, k=length, format="csr")
        given = None, np.append(model["cost"], 0), losses, last, np.ones(1), np.ones(1)
    return cvqp.solve(*given, 1 - chance["epsilon"], chance.get("b0", 0.0), settings=settings).value


def _responses(chance: dict[str, Any]) -> np.ndarray:
    """The rows r_m for which A_m = r_m 1ᵀ, so that x responds to the loads' total error alone."""
    (conditions, entries, loads), found = chance["A"].coords, np.zeros(chance["a"].shape)
    found[conditions[loads == 0], entries[loads == 0]] = chance["A"].data[loads == 0]
    return found


def from_cvxpy(model: Model) -> float:
    """The grid as its authors write it. The time includes reading the CVXPY model."""
    import cvxpy as cp

    from jaxcc import cvx

    (chance,), x = model["chance"], cp.Variable(len(model["cost"]))
    xi = cp.Parameter(chance["samples"].shape[1])
    flows = chance["a"] @ x + (_responses(chance) @ x) * cp.sum(xi) - chance["b"] @ xi
    risk = {name: chance[name] for name in ("epsilon", "theta", "norm")}
    safe = cvx.Chance([flows <= chance["b0"]], xi, chance["samples"], **risk)
    cost = model["cost"] @ x + model["quadratic"] @ cp.square(x) / 2
    rows = [model["A_ub"] @ x <= model["b_ub"], model["A_eq"] @ x == model["b_eq"]]
    rows += [model["lower"] <= x, x <= model["upper"]]
    return cvx.Model(cp.Problem(cp.Minimize(cost), rows), safe).solve("cvar").value


def by_hand(model: Model) -> float:
    """Row generation in Clarabel, by a modeller who knows the grid's rank and zeroes its noise.

    The columns are x, each condition's nominal value and response, t, and the samples' slacks.
    Each round adds, for every condition, the rows of its εN most violated samples.
    """
    import clarabel

    (chance,), length = model["chance"], len(model["cost"])
    a, responses, A_ub = (
        scipy.sparse.csr_array(own * (np.abs(own) > 1e-11))
        for own in (chance["a"], _responses(chance), model["A_ub"])
    )
    size, count = len(chance["samples"]), a.shape[0]
    totals, rooms = chance["samples"].sum(1), chance["samples"] @ chance["b"].T + chance["b0"]
    eye = scipy.sparse.eye_array(length + 2 * count + 1 + size, format="csr")
    ends = np.cumsum([0, length, count, count, 1, size])
    x, nominal, response, t, slacks = (eye[i:j] for i, j in itertools.pairwise(ends))
    equal = [a @ x - nominal, responses @ x - response, scipy.sparse.csr_array(model["A_eq"]) @ x]
    risk = scipy.sparse.csr_array(np.ones((1, size))) @ slacks - chance["epsilon"] * size * t
    rows = [*equal, A_ub @ x, x, -x, -slacks, risk]
    sides = [np.zeros(2 * count), model["b_eq"], model["b_ub"], model["upper"], -model["lower"]]
    sides.append(np.zeros(size + 1))
    curvature = scipy.sparse.diags_array(model["quadratic"] @ x, format="csc")
    settings, equalities = clarabel.DefaultSettings(), sum(own.shape[0] for own in equal)
    settings.verbose, depth = False, int(chance["epsilon"] * size)
    while True:
        matrix = scipy.sparse.vstack(rows, "csc")
        inequalities = matrix.shape[0] - equalities
        cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(inequalities)]
        given = curvature, model["cost"] @ x, matrix, np.concatenate(sides), cones, settings
        found = clarabel.DefaultSolver(*given).solve()
        z = np.array(found.x)
        excess = t @ z + nominal @ z + np.outer(totals, response @ z) - rooms
        excess -= (slacks @ z)[:, None]
        i, m = np.nonzero((excess > 1e-6) & (excess >= np.sort(excess, 0)[-depth]))
        if not len(i):
            return found.obj_val
        scaled = scipy.sparse.diags_array(totals[i])
        rows.append(t[0 * i] + nominal[m] + scaled @ response[m] - slacks[i])
        sides.append(rooms[i, m])


SOLVERS: dict[str, Callable[[Model], float]] = {
    "cvar": ours,
    "auto": lambda model: ours(model, "auto"),
    "1-norm": lambda model: ours(model, theta=THETA, norm=1),
    "2-norm": lambda model: ours(model, theta=THETA, norm=2),
    "cvxpy": from_cvxpy,
    "cvqp": by_cvqp,
    "cvqp, tight": lambda model: by_cvqp(model, abstol=1e-7, reltol=1e-6),
    "by hand": by_hand,
}


def measure(folder: str, call: str, solver: str) -> dict[str, float]:
    """The value, the least time, and the peak memory of the first solve."""
    sys.path.insert(0, folder)
    models = importlib.import_module("models")
    SOLVERS[solver](models.opf(24, 40) if "opf" in call else models.regression(4, 100))
    model, times = eval(call, vars(models)), list[float]()
    found = {"samples": model["chance"][0]["samples"].nbytes / 2**20}
    while len(times) < 3 and sum(times) < ENOUGH_SECONDS:
        start = time.perf_counter()
        found["value"] = SOLVERS[solver](model)
        times.append(time.perf_counter() - start)
        found.setdefault("memory", peak_memory())
    return found | {"seconds": min(times)}


def apart(folder: Path, call: str, solver: str) -> dict[str, float]:
    script = "import json, sys; from benchmarks.long_rows import measure as m; "
    script += "print(json.dumps(m(*sys.argv[1:])))"
    command = [sys.executable, "-c", script, str(folder.resolve()), call, solver]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
    return json.loads(output.splitlines()[-1])


def dense(folder: Path) -> None:
    print('| Model | Value | `"cvar"`, s | cvqp | cvqp, tight | MiB | Target | 1-norm | 2-norm |')
    print("|---" + "|--:" * 8 + "|")
    for call in DENSE:
        own, *peers = (apart(folder, call, name) for name in ("cvar", "cvqp", "cvqp, tight"))
        errors = [abs(peer["value"] / own["value"] - 1) for peer in peers]
        assert max(errors) < 0.05, (call, own, peers)
        cells = [f"`{call}`", f"{own['value']:.8f}", f"{own['seconds']:.2f}"]
        cells += [f"{p['seconds']:.2f} ({e:.0e})" for p, e in zip(peers, errors, strict=True)]
        cells += [f"{own['memory']:,.0f}", f"{4 * own['samples'] + 500:,.0f}"]
        for norm in ("1-norm", "2-norm"):
            seconds = "portfolio" in call and apart(folder, call, norm)["seconds"]
            cells.append(f"{seconds / own['seconds']:.2f} ×" if seconds else "")
        print("|", " | ".join(cells), "|", flush=True)
    cvar, auto = (apart(folder, DENSE[0], name) for name in ("cvar", "auto"))
    ratio = auto["seconds"] / cvar["seconds"]
    print(f'\n"auto" on {DENSE[0]}: {auto["value"]:.8f}, in {ratio:.1f} times the time of "cvar"\n')


def grids(folder: Path) -> None:
    print("| Model | Solver | Value | s | MiB |\n|---|---|--:|--:|--:|")
    runs = [(GRID, "cvar"), (GRID, "cvxpy"), (GRID, "by hand"), (LARGE_GRID, "cvar")]
    runs += [(f"dispatch(12, 38, seed={seed})", "cvar") for seed in SEEDS]
    values: dict[str, float] = {}
    for call, solver in runs:
        found = apart(folder, call, solver)
        assert math.isclose(found["value"], values.setdefault(call, found["value"]), rel_tol=1e-6)
        cells = f"{found['value']:,.3f} | {found['seconds']:.2f} | {found['memory']:,.0f}"
        print(f"| `{call}` | {solver} | {cells} |", flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=("dense", "grids"))
    options = parser.parse_args(argv)
    for part in (dense, grids):
        if options.only in (None, part.__name__):
            part(options.folder)


if __name__ == "__main__":
    main()
