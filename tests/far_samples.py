"""The back end "jax" in float32 against the host in float64, on samples with far entries.

`python -m tests.far_samples COUNT` runs COUNT members of every kind, and prints a line for each.
"""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcc
from jaxcc import AlsoXLayer, BonferroniLayer, CVaRLayer, LayerStatus
from jaxcc.model import replaced

from .variations import stacked

SIZE, LENGTH, WIDTH, FIRST_SEED = 60, 4, 3, 3000
VALUE_TOLERANCE, DERIVATIVE_TOLERANCE = 2e-3, 0.1
LAYERS = {
    "cvar": CVaRLayer,
    "bonferroni": BonferroniLayer,
    "also_x": AlsoXLayer,
}


class Kind(NamedTuple):
    layer: str
    with_A: bool
    norm: float
    elastic: bool
    quadratic: bool = False


KINDS = [
    Kind("cvar", False, 2, False),
    Kind("cvar", False, 1, True),
    Kind("bonferroni", False, 2, True),
    Kind("also_x", False, 2, False),
    Kind("cvar", True, 2, False),
    Kind("cvar", True, 2, True),
    Kind("cvar", True, 1, True),
    Kind("bonferroni", True, np.inf, True),
    Kind("cvar", False, 2, True, quadratic=True),
    Kind("also_x", True, 2, True),
]


def with_far_entries(rng, samples, safe_way):
    """No far entry, one row, padding, or single cells; and now and then an unsafe outlier."""
    rows = np.arange(SIZE)[:, None]
    places = [
        rows < 0,
        rows == rng.integers(SIZE),
        rows >= rng.integers(SIZE // 3, SIZE),
        (rng.random(samples.shape) < 0.05) & (np.abs(safe_way) == 1).all(),
    ][rng.integers(4)]
    distances = rng.choice([9999, 1e6, 1e9, 1e30])
    if rng.random() < 0.3:
        distances = 10 ** rng.uniform(3, 12, (SIZE, 1))
    samples = np.where(places, distances * safe_way, samples)
    if rng.random() < 0.1:
        samples[0] = -9999 * safe_way
    return samples


def member(kind, seed):
    """Supplies for three demands, of which some cannot be met if the layer is elastic."""
    rng = np.random.default_rng([seed, *map(int, (kind.with_A, kind.elastic))])
    a = -rng.uniform(0.1, 1, (WIDTH, LENGTH)) * (rng.random((WIDTH, LENGTH)) < 0.5)
    a -= np.eye(WIDTH, LENGTH)
    b = -np.eye(WIDTH) if rng.random() < 0.6 else rng.normal(size=(WIDTH, WIDTH))
    safe_way = np.linalg.solve(b, np.ones(WIDTH))
    spread = rng.choice([0.2, 1, 2])
    samples = spread * rng.normal(size=(SIZE, WIDTH)) - safe_way * (
        mean := rng.choice([0, 3, 10, 10, 300])
    )
    A = None
    if kind.with_A:
        A = rng.choice([0.01, 0.1]) / max(mean / 10, 1) * rng.normal(size=(WIDTH, LENGTH, WIDTH))
        A *= rng.random((1, LENGTH, 1)) < 0.8
    epsilon = rng.choice([0.001, 0.05, 0.1, 0.13, 0.2])
    theta = epsilon * spread * rng.choice([0, 0.01, 0.1, 1, 10 * kind.elastic])
    chance = jaxcc.ChanceConstraint(
        with_far_entries(rng, samples, safe_way),
        a=a,
        b=b,
        b0=rng.normal(size=WIDTH),
        A=A,
        epsilon=epsilon,
        theta=theta,
        norm=kind.norm,
    )
    room = rng.uniform(1, 30) if kind.elastic else 300
    room *= max(mean / 10, 1)
    upper = rng.uniform(0.3, 1, LENGTH) * room
    rows = {"A_ub": rng.uniform(0, 1, (1, LENGTH)), "b_ub": [room * rng.uniform(0.5, 2)]}
    rows["quadratic"] = rng.uniform(0, 0.5, LENGTH) if kind.quadratic else None
    problem = jaxcc.Problem(rng.uniform(0.5, 3, LENGTH), chance, lower=0, upper=upper, **rows)
    arguments = [problem]
    if kind.layer == "also_x":
        cost = np.nan_to_num(CVaRLayer(elastic=True, throw=False)(problem).value)
        arguments.append(np.array(rng.uniform(0.6, 1) * cost))
    # Both back ends get the very same numbers.
    return jax.tree.map(lambda leaf: leaf.astype(np.float32), arguments)


def outputs_and_derivatives(layer, members, dtype):
    """The solutions, and the Jacobians of a sum of x, the value and the shortfall."""

    def outputs(arguments):
        found = layer(*arguments)
        total = found.x @ np.linspace(1, 2, LENGTH, dtype=dtype)
        return jnp.stack([total, found.value, found.shortfall]), found

    def cast(path, leaf):
        return leaf if getattr(path[-1], "name", "") == "epsilon" else leaf.astype(dtype)

    with jax.enable_x64(dtype == np.float64):
        batch = jax.tree.map_with_path(cast, stacked(members))
        jacobians, found = jax.device_get(
            jax.jit(jax.vmap(jax.jacrev(outputs, has_aux=True)))(batch)
        )
    chance = jacobians[0].chance[0]
    # θ = 0 is a kink, since it is the end of θ's range.
    theta = chance.theta * (batch[0].chance[0].theta > 0)[:, None]
    parts = chance.samples, chance.b0, chance.a, theta, jacobians[0].upper, jacobians[0].b_ub
    return found, [np.reshape(part, (len(members), 3, -1)) for part in parts]


def nudged(arguments, seed):
    """Every number that matters, moved by up to a thousandth."""
    rng, (problem, *budget) = np.random.default_rng(seed), arguments

    def moved(module, *names):
        values = {name: getattr(module, name) for name in names}
        return {n: np.float32(v * rng.uniform(0.999, 1.001, v.shape)) for n, v in values.items()}

    chance = replaced(problem.chance[0], **moved(problem.chance[0], "samples", "a", "b0"))
    return [replaced(problem, chance=(chance,), **moved(problem, "cost", "upper")), *budget]


def differ(found, right, tolerance):
    """For each member, whether some output's derivative in some array is off by this share."""
    errors = []
    for own, part in zip(found, right, strict=True):
        # A derivative of zero is measured against the other outputs', or against a small number.
        sizes = np.abs(part).max(2)
        sizes = np.maximum(sizes, 0.03 * sizes.max(1, keepdims=True, initial=1))
        errors.append(~(np.abs(own - part).max(2) <= tolerance * sizes))
    return np.any(errors, axis=(0, 2))


def on_host(kind, members):
    """The host's solutions and derivatives, and which members are away from a kink."""
    layer = LAYERS[kind.layer](elastic=kind.elastic, throw=False)
    moved = [nudged(each, seed) for seed in range(3) for each in members]
    found, parts = outputs_and_derivatives(layer, members + moved, np.float64)
    found = jax.tree.map(lambda leaf: leaf[: len(members)], found)
    right, *others = zip(*(np.split(part, 4) for part in parts), strict=True)
    at_kink = np.any([differ(each, right, DERIVATIVE_TOLERANCE / 3) for each in others], axis=0)
    return found, right, ~at_kink & ~found.inexact


def rests_on_far_sample(arguments, x):
    """With `A`, a sample that is far on the safe side at x = 0 need not be at the optimum."""
    chance = jax.tree.map(lambda leaf: leaf.astype(float), arguments[0].chance[0])
    directions = chance.b if chance.A is None else chance.b - x @ chance.A
    sizes = np.abs(chance.samples - np.median(chance.samples[: SIZE // 3], axis=0))
    far = sizes > 100
    terms = (far * sizes) @ (np.abs(chance.b) + np.abs(directions)).T
    return bool((((far * chance.samples) @ directions.T < 1e-3 * terms) & (terms > 0)).any())


def has_far_sample(arguments):
    products = arguments[0].chance[0].samples @ arguments[0].chance[0].b.T
    return np.ptp(products) > 500


def has_outlier(arguments):
    return (arguments[0].chance[0].samples @ arguments[0].chance[0].b.T).min() < -9000


def faults(kind, members, host):
    """For each way to end, which members did."""
    layer = LAYERS[kind.layer](backend="jax", elastic=kind.elastic, throw=False)
    ours, derivatives = outputs_and_derivatives(layer, members, np.float32)
    theirs, right, smooth = host
    both = ours.ok & theirs.ok
    spreads = np.array([np.median(np.abs(each[0].chance[0].b0)) for each in members])
    off = np.zeros(len(members), bool)
    for name in ("value", "shortfall"):
        found, wanted = getattr(ours, name), getattr(theirs, name)
        off |= np.abs(found - wanted) > VALUE_TOLERANCE * (np.abs(wanted) + 0.1 * spreads)
    far_in_tail = np.array(list(map(rests_on_far_sample, members, theirs.x))) & kind.with_A
    failed, host_failed = (np.array(each.status == LayerStatus.failed) for each in (ours, theirs))
    return {
        "wrong status": np.array(ours.status != theirs.status) & ~failed & ~host_failed,
        "wrong value": both & off,
        "wrong derivative": both
        & smooth
        & ~ours.inexact
        & differ(derivatives, right, DERIVATIVE_TOLERANCE),
        "failed": failed,
        "failed, with no far sample in the tail": failed & theirs.ok & ~far_in_tail,
        "failed, with no far sample at all": failed & ~np.array(list(map(has_far_sample, members))),
        "failed, with a far sample on the unsafe side": failed
        & np.array(list(map(has_outlier, members))),
        "host failed": host_failed,
        "inexact": ours.inexact,
        "compared derivatives": both & smooth & ~ours.inexact,
    }


def run(kind, seeds):
    members = [member(kind, seed) for seed in seeds]
    return faults(kind, members, on_host(kind, members))


if __name__ == "__main__":
    for kind in KINDS:
        found = run(kind, range(FIRST_SEED, FIRST_SEED + int(sys.argv[1])))
        print(*kind, {name: int(own.sum()) for name, own in found.items()}, flush=True)
