"""The peers, each on the CVaR program in its sparsest form and with the weights as parameters.

Every peer runs in a process of its own, so that it can have its own environment and a time limit:

    python -m benchmarks.peers PEER CASE CALLS
"""

import functools
import itertools
import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from . import batches
from .families import Spec, build, case_named

ROUND_SECONDS = 0.5
Call = Callable[[np.ndarray], float]
"""Takes the weights, does the timed work, and returns the optimal cost."""


def conditions(spec: Spec) -> dict[str, Any]:
    """The chance constraint with every array present and at its full rank."""
    chance = {"A": None} | spec["chance"]
    width, length = chance["samples"].shape[1], len(spec["cost"])
    if chance["A"] is not None:
        chance["A"] = np.reshape(chance["A"], (-1, length, width))
    count = len(chance["a"] if chance["A"] is None else chance["A"])
    for name, shape in (("a", (count, length)), ("b", (count, width)), ("b0", (count,))):
        chance[name] = np.broadcast_to(chance.get(name, 0.0), shape)
    return chance


def weights(spec: Spec, call: int) -> np.ndarray:
    """New weights for every call, so that nothing can be cached."""
    return np.exp(0.1 * np.random.default_rng(call).normal(size=len(conditions(spec)["b0"])))


def _cvxpy_program(spec: Spec) -> tuple[Any, Any, Any]:
    """The program, its x and its parameter: the weights, scaled so that the largest is 1.

    Every family has directions b_m of length 1 or has `A`, and uses the 2-norm.
    """
    import cvxpy as cp

    c = conditions(spec)
    (size, width), count = c["samples"].shape, len(c["b0"])
    x, w = cp.Variable(len(spec["cost"])), cp.Parameter(count, nonneg=True)
    y, t, s = cp.Variable(count), cp.Variable(), cp.Variable(size)
    rows = [y == cp.multiply(w, c["b0"] - scipy.sparse.csr_array(c["a"]) @ x), s >= 0]
    if c["A"] is None:
        reach, varying = 1, cp.multiply(c["samples"] @ c["b"].T, w[None, :])
    else:
        g, reach = cp.Variable((count, width)), cp.Variable()
        by_direction = scipy.sparse.csr_array(c["A"].transpose(0, 2, 1).reshape(count * width, -1))
        directions = c["b"] - cp.reshape(by_direction @ x, (count, width), order="C")
        rows += [
            g == cp.multiply(w[:, None], directions),
            cp.SOC(reach * np.ones(count), g, axis=1),
        ]
        varying = c["samples"] @ g.T
    rows.append(s[:, None] >= t - y[None, :] - varying)
    rows.append(c["epsilon"] * t - cp.sum(s) / size >= c["theta"] * reach)
    rows.append(x >= spec["lower"])
    if "upper" in spec:
        rows.append(x <= spec["upper"])
    if "A_ub" in spec:
        rows.append(scipy.sparse.csr_array(spec["A_ub"]) @ x <= spec["b_ub"])
    if "A_eq" in spec:
        rows.append(scipy.sparse.csr_array(spec["A_eq"]) @ x == spec["b_eq"])
    return cp.Problem(cp.Minimize(spec["cost"] @ x), rows), x, w


def _differentiated(decide: Callable, spec: Spec, compiled: bool, *data: Any) -> Call:
    """The value and gradient of a function of x."""
    import jax

    def loss(w: Any, *data: Any) -> tuple[Any, Any]:
        x = decide(w, *data)
        return (x**2).sum(), spec["cost"] @ x

    step = jax.value_and_grad(loss, has_aux=True)
    step = jax.jit(step) if compiled else step
    return lambda w: float(jax.block_until_ready(step(w, *data))[0][1])


def jaxcc_layer(spec: Spec, name: str = "CVaRLayer", cold: bool = False, **options: Any) -> Call:
    """If `cold`, a bound that is never met changes with the weights, so nothing is used again."""
    import equinox as eqx
    import jax

    import jaxcc

    # On the transport problem, the optimum is near 800 and Bonferroni needs a smaller θ.
    spec["chance"]["theta"] /= 10 if name == "BonferroniLayer" else 1
    kind, budget = getattr(jaxcc, name), [780.0] * (name == "AlsoXLayer")

    def decide(w: Any, problem: Any) -> Any:
        if cold:
            upper = problem.upper.at[0].min(1e4 + jax.lax.stop_gradient(w[0]))
            problem = eqx.tree_at(lambda own: own.upper, problem, upper)
        return kind(w, **options)(problem, *budget).x

    return _differentiated(decide, spec, True, jax.device_put(build(spec)))


def cvxpylayers(spec: Spec, solver: str, **options: Any) -> Call:
    from cvxpylayers.jax import CvxpyLayer

    program, x, w = _cvxpy_program(spec)
    layer = CvxpyLayer(program, [w], [x], solver=solver, solver_args=options)
    return _differentiated(lambda w: layer(w / w.max())[0], spec, compiled=solver == "MOREAU")


def cvxpy(spec: Spec) -> Call:
    program, _, parameter = _cvxpy_program(spec)

    def call(w: np.ndarray) -> float:
        parameter.value = w / w.max()
        return program.solve(solver="HIGHS" if program.is_lp() else "CLARABEL", warm_start=False)

    return call


def sfla(spec: Spec) -> Call:
    """HiGHS on the εN worst samples of each condition, with the next as a bound on t."""
    import highspy

    c = conditions(spec)
    size, count, length = len(c["samples"]), len(c["b0"]), len(spec["cost"])
    depth, values = int(c["epsilon"] * size), c["b"] @ c["samples"].T
    order = np.argsort(values, axis=1)[:, : depth + 1]
    values = np.take_along_axis(values, order, 1)
    used, slots = np.unique(order[:, :depth], return_inverse=True)
    eye, sparse = scipy.sparse.eye_array(count), scipy.sparse.csr_array
    tail = count * (depth + 1)
    slacks = sparse(
        (
            np.ones(count * depth),
            (np.arange(tail).reshape(count, -1)[:, :depth].ravel(), slots.ravel()),
        ),
        shape=(tail, len(used)),
    )
    by_condition = scipy.sparse.kron(eye, np.ones((depth + 1, 1)))

    def call(w: np.ndarray) -> float:
        w = w / w.max()
        # The columns are x, y, t and s.
        matrix = scipy.sparse.block_array(
            [
                [sparse(spec["A_ub"]), None, None, None],
                [sparse(c["a"]), scipy.sparse.diags_array(1 / w), None, None],
                [None, -by_condition, np.ones((tail, 1)), -slacks],
                [None, None, [[-c["epsilon"] * size]], np.ones((1, len(used)))],
            ],
            format="csr",
        )
        upper = np.concatenate(
            [spec["b_ub"], c["b0"], (w[:, None] * values).ravel(), [-c["theta"] * size]]
        )
        lower = np.full(len(upper), -np.inf)
        lower[len(spec["b_ub"]) :][:count] = c["b0"]
        floor = np.repeat([0, -np.inf, 0], [length, count, 1 + len(used)])
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("presolve", "off")
        highs.addVars(len(floor), floor, np.full(len(floor), np.inf))
        highs.changeColsCost(length, np.arange(length), spec["cost"])
        highs.addRows(
            len(upper), lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )
        highs.run()
        return highs.getObjectiveValue()

    return call


PEERS: dict[str, Callable[[Spec], Call]] = {
    "jaxcc": jaxcc_layer,
    "jaxcc-cold": lambda spec: jaxcc_layer(spec, cold=True),
    "jaxcc-jax": lambda spec: jaxcc_layer(spec, backend="jax"),
    "jaxcc-bonferroni": lambda spec: jaxcc_layer(spec, "BonferroniLayer", cold=True),
    "jaxcc-also_x": lambda spec: jaxcc_layer(spec, "AlsoXLayer", cold=True),
    "diffcp-scs": lambda spec: cvxpylayers(spec, "DIFFCP", solve_method="SCS", eps=1e-4),
    "diffcp-clarabel": lambda spec: cvxpylayers(spec, "DIFFCP", solve_method="Clarabel"),
    "moreau": lambda spec: cvxpylayers(spec, "MOREAU"),
    "cvxpy": cvxpy,
    "sfla": sfla,
}


def peak_memory() -> float:
    """The most that this process has held, in MiB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def main(peer: str, case: str, calls: str) -> None:
    """Prints the first call's value, and then times a round of calls for each line of input."""
    import jax

    jax.config.update("jax_enable_x64", True)
    if case == "batch":
        make, inputs = batches.PEERS[peer], batches.inputs
    else:
        spec = case_named(case)
        make, inputs = functools.partial(PEERS[peer], spec), functools.partial(weights, spec)
    start = time.perf_counter()
    call = make()
    value = call(inputs(0))
    print(json.dumps({"value": value, "first": time.perf_counter() - start}), flush=True)
    indices = itertools.count(1)
    for _ in sys.stdin:
        times: list[float] = []
        while len(times) < int(calls) and sum(times) < ROUND_SECONDS:
            given, start = inputs(next(indices)), time.perf_counter()
            call(given)
            times.append(time.perf_counter() - start)
        print(json.dumps({"times": times, "memory": peak_memory()}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
