"""Speed and memory, against the peers and against the library's own targets.

    python -m benchmarks.speed [--quick] [--moreau PYTHON] [--only PART ...] [--plot PATH]

Moreau and qpax run in an environment of their own, with cvxpy==1.9.0, cvxpylayers, moreau, qpax
and jax.
"""

import argparse
import contextlib
import itertools
import json
import math
import statistics
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
DIFFERENTIABLE = ("diffcp-scs", "diffcp-clarabel", "moreau")
APART = ("moreau", "qpax")
LAYERS = ("jaxcc-cold", "jaxcc-bonferroni", "jaxcc-also_x")
CASES = {
    "batch": ("jaxcc-jax", "qpax", "moreau"),
    "small-100": ("jaxcc-cold", "jaxcc-jax", *DIFFERENTIABLE, "cvxpy", "sfla"),
    "transport-100": ("jaxcc-cold", *DIFFERENTIABLE, "cvxpy", "sfla"),
    "transport-1000": ("jaxcc-cold", *DIFFERENTIABLE, "cvxpy", "sfla"),
    "transport-10000": ("jaxcc-cold", "sfla"),
    "sparse-1000": ("jaxcc-cold", "sfla"),
    "individual-10000": (*DIFFERENTIABLE, "cvxpy"),
    "dispatch-1000": (*DIFFERENTIABLE, "cvxpy"),
}
PROBES = ("million", "warm", "batch", "accuracy", "memory", "responsiveness")
ROUNDS, ENOUGH_SECONDS = 8, 12
AGREEMENT = 1e-3
"""Loose enough for SCS at its default tolerance. The table shows each actual difference."""


@contextlib.contextmanager
def start(peer: str, case: str, options: argparse.Namespace) -> Iterator[subprocess.Popen]:
    python = options.moreau if peer in APART else sys.executable
    command = [python, "-m", "benchmarks.peers", peer, case, "3" if options.quick else "40"]
    with subprocess.Popen(
        command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def answer(process: subprocess.Popen, patience: float, ask: bool = False) -> dict[str, Any]:
    """The next line of figures, or nothing if the process fails or takes too long."""
    assert process.stdin and process.stdout
    timer = threading.Timer(patience, process.kill)
    timer.start()
    if ask:
        print(file=process.stdin, flush=True)
    line = next((line for line in process.stdout if line.startswith("{")), "{}")
    timer.cancel()
    return json.loads(line)


def measure(
    case: str, peers: list[str], options: argparse.Namespace
) -> dict[str, dict[str, float]]:
    """Runs each peer once and compares the values. Only then are those that agree timed."""
    with contextlib.ExitStack() as stack:
        processes, figures = {}, {}
        for peer in peers:
            processes[peer] = stack.enter_context(start(peer, case, options))
            figures[peer] = answer(processes[peer], options.patience)
        ours = figures[peers[0]]["value"]
        for found in filter(None, figures.values()):
            found["difference"] = abs(found["value"] / ours - 1)
        agreed = [peer for peer in peers if figures[peer].get("difference", math.inf) <= AGREEMENT]
        times: dict[str, list[float]] = {peer: [] for peer in agreed}
        # In turns, since the speed of a shared machine drifts.
        for _, peer in itertools.product(range(1 if options.quick else ROUNDS), agreed):
            if sum(times[peer]) < ENOUGH_SECONDS and processes[peer].poll() is None:
                found = answer(processes[peer], 2 * options.patience, ask=True)
                times[peer] += found.pop("times", [])
                figures[peer] |= found
    for peer in filter(times.get, agreed):
        figures[peer]["median"] = statistics.median(times[peer])
    return figures


def against_peers(options: argparse.Namespace) -> dict[str, dict[int, float]]:
    print("| Problem | Solver | Median, ms | Ratio | First call, s | Peak MiB | Value differs by |")
    print("|---|---|--:|--:|--:|--:|--:|")
    curves: dict[str, dict[int, float]] = {}
    for case in options.cases or (["small-100"] if options.quick else CASES):
        figures = measure(
            case, ["jaxcc", *(p for p in CASES[case] if p not in APART or options.moreau)], options
        )
        for peer, found in figures.items():
            if "median" not in found:
                reason = (
                    "wrong value" if "value" in found else f"no answer in {options.patience:g} s"
                )
                print(
                    f"| {case} | {peer} | {reason} | | | | {found.get('difference', '')} |",
                    flush=True,
                )
                continue
            ratio = found["median"] / figures["jaxcc"]["median"]
            cells = f"{1e3 * found['median']:,.1f} | {ratio:,.1f} | {found['first']:.1f}"
            cells += f" | {found['memory']:,.0f}"
            print(f"| {case} | {peer} | {cells} | {found['difference']:.0e} |", flush=True)
            if case.startswith("transport") and not peer.startswith("jaxcc"):
                curves.setdefault(peer, {})[int(case.split("-")[1])] = found["median"]
    return curves


def scaling(options: argparse.Namespace) -> dict[str, dict[int, float]]:
    sizes = [10**power for power in range(2, 4 if options.quick else 7)]
    print(
        f"| Median ms (peak MiB) | {' | '.join(f'N = {size:,}' for size in sizes)} | Worst step |"
    )
    print("|---" + "|--:" * (len(sizes) + 1) + "|")
    curves = {}
    for layer in LAYERS[: 1 if options.quick else None]:
        runs = [measure(f"transport-{size}", [layer], options)[layer] for size in sizes]
        cells = " | ".join(f"{1e3 * run['median']:,.1f} ({run['memory']:,.0f})" for run in runs)
        time, memory = (
            max(b[key] / a[key] for a, b in itertools.pairwise(runs))
            for key in ("median", "memory")
        )
        print(f"| {layer} | {cells} | {time:.1f} × ({memory:.1f} ×) |", flush=True)
        curves[layer] = {size: run["median"] for size, run in zip(sizes, runs, strict=True)}
    return curves


def draw(curves: dict[str, dict[int, float]], path: str) -> None:
    from matplotlib.figure import Figure

    ax = Figure(figsize=(7.5, 4.5), layout="constrained").add_subplot()
    for name, points in curves.items():
        value_only = name in ("cvxpy", "sfla")
        style = "o-" if name in LAYERS else "s:" if value_only else "s--"
        ax.loglog(
            list(points),
            list(points.values()),
            style,
            ms=4,
            label=name + " (value alone)" * value_only,
        )
    ax.set(
        xlabel="samples, N",
        ylabel="seconds",
        title="Value and gradient on the 5 × 50 transport problem",
    )
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right", fontsize=8)
    ax.figure.savefig(path, dpi=110)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small problems, in about a minute")
    parser.add_argument(
        "--moreau", metavar="PYTHON", help="the interpreter that has Moreau and qpax"
    )
    parser.add_argument("--only", nargs="+", choices=("peers", "scaling", *PROBES))
    parser.add_argument(
        "--cases", nargs="+", choices=CASES, help="the problems to run the peers on"
    )
    parser.add_argument("--patience", type=float, default=120, help="seconds for a first call")
    parser.add_argument("--plot", metavar="PATH", help="draw time against N")
    options, curves = parser.parse_args(argv), {}
    for part in options.only or ("peers", "scaling", *PROBES):
        print(f"\n## {part}\n", flush=True)
        if part in PROBES:
            subprocess.run(
                [sys.executable, "-m", "benchmarks.probes", part, *["quick"] * options.quick],
                cwd=ROOT,
                check=True,
            )
        else:
            curves |= (against_peers if part == "peers" else scaling)(options)
    if options.plot:
        draw(curves, options.plot)


if __name__ == "__main__":
    main()
