"""The first call of a jitted value and gradient, which traces, compiles and runs it.

    python -m benchmarks.compiling [FOLDER] [--moreau PYTHON] [--only peers|constraints] [--quick]

Each first call has a process of its own, and is timed after the imports. FOLDER has the published
models; without it, a simulated room stands in for `thermal()`. PYTHON is the interpreter that has
qpax, as for `benchmarks.speed`. The exit status is 1 if a value is wrong.
"""

import argparse
import importlib
import json
import math
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from . import batches
from .families import Spec

ROOT = Path(__file__).parents[1]
LEAN = 0.2
"""In the batch with `A`, a unit of reserve delivers 1 + LEAN · ξ."""
PEER_AGREEMENT, AGREEMENT = 1e-3, 1e-6
"""The first is loose enough for qpax at its default tolerance."""
PEER_TARGET, CONSTRAINTS_TARGET = 2, 3
HORIZON = 40
SAMPLES = {"auto": 1000, "jax": 100}
STEPS = 5
Step = Callable[[int], float]
"""From the number of a call to the optimal cost that the call found."""


def room(horizon: int, size: int) -> Spec:
    """Heat a room at a quadratic cost, with a chance constraint on each limit at each time."""
    steps = np.arange(horizon)
    gain = 0.1 * np.tril(0.9 ** np.abs(steps[:, None] - steps))
    drift = -8 * 0.9**steps + 3 * np.sin(steps / 8)
    a, b0 = np.vstack([gain, -gain]), np.r_[2 - drift, drift + 6]
    noise = np.random.default_rng(0).normal(size=(size, horizon))
    risk = {"samples": noise, "epsilon": 0.1, "theta": 0.0}
    return {
        "cost": 20 * drift @ gain,
        "quadratic": 20 * gain.T @ gain + 2 * np.eye(horizon),
        "chance": [
            {"a": row, "b": -row, "b0": side} | risk for row, side in zip(a, b0, strict=True)
        ],
    }


def batch(peer: str, lean: float) -> tuple[Step, None]:
    """A training step on the wind batch. Its value is checked against the other peer's."""
    if peer != "qpax":
        importlib.import_module("jaxcc.layers.cvar")
    step = batches.qpax(lean) if peer == "qpax" else batches.jaxcc_layer(peer, lean)
    inputs = [batches.inputs(call) for call in range(STEPS + 1)]
    return lambda call: step(inputs[call]), None


def control(backend: str, count: int, size: int, folder: str | None) -> tuple[Step, float]:
    """The gradient of ‖x‖² in the samples, with the last `count` constraints; and the true cost."""
    import jax

    import jaxcc

    sys.path += [folder] if folder else []
    spec = (importlib.import_module("models").thermal if folder else room)(HORIZON, size)
    layer, noise = jaxcc.CVaRLayer(backend=backend), spec["chance"][0]["samples"]

    def problem(samples: Any) -> jaxcc.Problem:
        given = (own | {"samples": samples} for own in spec["chance"][-count:])
        chance = [jaxcc.ChanceConstraint(**own) for own in given]
        return jaxcc.Problem(spec["cost"], chance, quadratic=spec["quadratic"])

    def loss(samples: Any) -> tuple[Any, Any]:
        found = layer(problem(samples))
        return (found.x**2).sum(), found.value

    step = jax.jit(jax.value_and_grad(loss, has_aux=True))
    known = float(jaxcc.CVaRLayer()(problem(noise)).value)
    return lambda _: float(jax.block_until_ready(step(noise))[0][1]), known


def report(case: str, *arguments: Any) -> None:
    """Prints the figures of one case. This is what each fresh process runs."""
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    makers: dict[str, Callable[..., Any]] = {"batch": batch, "control": control}
    step, known = makers[case](*arguments)
    values, walls, cpus = [], [], []
    for call in range(STEPS + 1):
        wall, cpu = time.perf_counter(), time.process_time()
        values.append(step(call))
        walls.append(time.perf_counter() - wall)
        cpus.append(time.process_time() - cpu)
    times = {"first": walls[0], "cpu": cpus[0], "step": statistics.median(walls[1:])}
    print(json.dumps({"value": values[0], "known": known} | times))


def measured(python: str, *case: Any) -> dict[str, float]:
    command = [python, "-c", f"from benchmarks.compiling import report; report(*{case!r})"]
    output = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def check(name: str, value: float, known: float, tolerance: float) -> None:
    if not math.isclose(value, known, rel_tol=tolerance):
        sys.exit(f"{name} has the value {value}; expected {known}.")


def print_rows(name: str, pair: dict[str, dict[str, float]], target: float) -> None:
    """Prints two cases, and the ratios of the second's first call to the first's."""
    base, other = pair.values()
    wall, cpu = (other[key] / base[key] for key in ("first", "cpu"))
    verdict = f"{wall:.1f} ({cpu:.1f}) | {target}{', missed' * (wall > target)}"
    for (label, own), ending in zip(pair.items(), (" | ", verdict), strict=True):
        times = f"{own['first']:.1f} ({own['cpu']:.1f}) | {1000 * own['step']:,.0f}"
        print(f"| {name} | {label} | {times} | {ending} |", flush=True)


def against_qpax(options: argparse.Namespace) -> None:
    for name, lean in (("Wind batch", 0.0), ("Wind batch with `A`", LEAN)):
        peer = measured(options.moreau, "batch", "qpax", lean)
        ours = measured(sys.executable, "batch", "jax", lean)
        check(name, ours["value"], peer["value"], PEER_AGREEMENT)
        print_rows(name, {"qpax": peer, 'jaxcc, `"jax"`': ours}, PEER_TARGET)


def many_constraints(options: argparse.Namespace) -> None:
    folder, most = options.folder and str(options.folder.resolve()), 2 * HORIZON
    for backend, size in ({"auto": 20} if options.quick else SAMPLES).items():
        name, pair = f'{"Thermal" if folder else "Room"}, N = {size:,}, `"{backend}"`', {}
        for count, label in ((1, "1 constraint"), (most, f"{most} constraints")):
            pair[label] = own = measured(sys.executable, "control", backend, count, size, folder)
            check(name, own["value"], own["known"], AGREEMENT)
        print_rows(name, pair, CONSTRAINTS_TARGET)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--moreau", metavar="PYTHON", help="the interpreter that has qpax")
    parser.add_argument("--only", choices=("peers", "constraints"))
    parser.add_argument("--quick", action="store_true", help="few samples, and the host alone")
    options = parser.parse_args(argv)
    print("| Problem | Case | First call, s (CPU) | Step, ms | Ratio (CPU) | Target |")
    print("|---|---|--:|--:|--:|--:|")
    if options.moreau and options.only != "constraints":
        against_qpax(options)
    if options.only != "peers":
        many_constraints(options)


if __name__ == "__main__":
    main()
