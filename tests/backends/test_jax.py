"""The back end "jax", against the host's. Each case compiles for seconds, so each is a batch.

`python -m tests.backends.test_jax` runs every layer on every kind of problem.
"""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcc
from jaxcc import AlsoXLayer, BonferroniLayer, CVaRLayer, LayerStatus
from jaxcc.interior import method
from jaxcc.model import replaced
from tests import sharded
from tests.backends.test_derivatives import make_call, outputs
from tests.problems import KINDS, SQUARES, as_sparse, random_problem, restate
from tests.support import approx
from tests.variations import each_chance, stacked, variations

PROBLEM = random_problem(6, "joint")
LOPSIDED = ("a penalty", "a prize")


def on_host(call):
    layer, *arguments = call
    return jax.device_get(replaced(layer, backend="auto", barrier=0.0)(*arguments))


def calls_of(name, problems, **options):
    """The budget, if there is one, suits each problem."""
    layer, _, *budget = make_call(name, problems["plain"], backend="jax", throw=False, **options)
    for key, problem in problems.items():
        cost = np.nan_to_num(float(CVaRLayer(throw=False)(problem).value)) if budget else 0
        share = 0.4 if name == "ties" else 1.02
        yield (
            key,
            (layer, problem, *[np.array(share * cost + 1e-3 * (key == "no cost"))] * len(budget)),
        )


def nudged(call, step=1e-5):
    """For each array of the call, a direction and the calls on either side."""
    rng, (leaves, structure) = np.random.default_rng(0), jax.tree.flatten(call)
    for index, leaf in enumerate(leaves):
        direction = rng.normal(size=leaf.shape)
        if leaf is call[1].quadratic:
            # A singular cost stays semidefinite.
            direction = leaf @ direction @ leaf if leaf.ndim == 2 else leaf * direction
        sides = (
            [*leaves[:index], leaf + h * direction, *leaves[index + 1 :]] for h in (step, -step)
        )
        yield direction * 2 * step, [structure.unflatten(side) for side in sides]


@jax.jit
@jax.vmap
def solved(call):
    def both(call):
        layer, *arguments = call
        found = layer(*arguments)
        return jnp.append(found.x, jnp.array([found.value, found.shortfall])), found

    return jax.jacrev(both, has_aux=True)(call)


def member(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


def check(name, kind, norm, quadratic, options, seed=6):
    """Statuses and values against the host, and derivatives against finite differences."""
    wide = jax.config.jax_enable_x64
    calls = dict(calls_of(name, variations(seed, kind, norm, quadratic), **options))
    smooth = calls["wide ball" if options.get("elastic") else "plain"]
    directions, sides = zip(*nudged(smooth), strict=True)
    batch = [*calls.values(), smooth, *itertools.chain(*sides)]
    jacobians, found = jax.device_get(solved(stacked(batch)))
    for index, (key, call) in enumerate(calls.items()):
        ours, theirs = member(found, index), on_host(call)
        if not ours.ok:
            assert np.isnan(ours.x).all()
            assert not any(leaf.any() for leaf in jax.tree.leaves(member(jacobians, index))), key
        if ours.status == LayerStatus.failed and (key in LOPSIDED or not (wide or theirs.ok)):
            continue
        assert ours.status == theirs.status or theirs.status == LayerStatus.failed, key
        if theirs.ok:
            compare(key, call, ours, theirs, 1e-6 if wide else 2e-3)
    rows = np.column_stack([found.x, found.value, found.shortfall])[len(calls) + 1 :]
    if options.get("barrier"):
        assert wide
    else:
        with jax.enable_x64(False):
            plain = [(replaced(own[0], backend="auto"), *own[1:]) for own in batch[-len(rows) :]]
            rows = np.array([outputs(own) for own in plain])
    leaves = jax.tree.leaves(member(jacobians, len(calls)))
    ours = [np.tensordot(leaf, d, d.ndim) for leaf, d in zip(leaves, directions, strict=True)]
    changes = rows[::2] - rows[1::2]
    assert np.abs(changes).max() > 1e-7
    np.testing.assert_allclose(ours, changes, atol=(1e-4 if wide else 3e-3) * np.abs(changes).max())
    return found


def compare(key, call, ours, theirs, tolerance):
    layer, problem, *budget = call
    size = np.abs(problem.cost) @ np.abs(theirs.x) + abs(theirs.value)
    size = abs(theirs.value) if budget else size
    size += key != "other units"
    assert ours.shortfall == approx(theirs.shortfall, rel=tolerance, abs=tolerance), key
    # A second objective moves with the root of the first one's error.
    tolerance = tolerance**0.5 if theirs.shortfall or layer.smoothing else tolerance
    assert -tolerance * size <= ours.value - theirs.value <= layer.barrier + tolerance * size, key
    if not (ours.inexact or theirs.inexact or layer.barrier or key in LOPSIDED):
        room = np.minimum(np.abs(problem.lower), 8) + np.abs(theirs.x)
        assert (np.abs(ours.x - theirs.x) <= 3 * tolerance**0.5 * room).all(), key


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("name", "kind", "norm", "quadratic", "options", "x64"),
    [
        ("ties", "individual", 2, "singular", {}, True),
        ("bonferroni", "several", np.inf, "dense", {"elastic": True}, True),
        ("cvar", "joint_A", 1, None, {"smoothing": 0.3}, False),
    ],
    indirect=["x64"],
)
def test_the_back_ends_agree(name, kind, norm, quadratic, options, x64):
    check(name, kind, norm, quadratic, options)


@pytest.mark.slow
def test_a_cone_converges_beside_a_flat_direction(x64_on):
    """A quadratic budget is a cone, and a whole εN leaves the quantile free on an interval."""
    rng, problem = np.random.default_rng(0), variations(6, "joint", 1, "singular")["whole tail"]
    problems = {"plain": problem} | {
        index: each_chance(problem, lambda c: {"samples": rng.normal(c.samples, 0.01)})
        for index in range(20)
    }
    for key, call in calls_of("sharp", problems):
        layer, *arguments = call
        ours = layer(*arguments)
        assert ours.ok, key
        compare(key, call, ours, on_host(call), 1e-6)


def test_the_barrier(x64_on):
    """At w*, where the exact solution has a kink, and in the cost, where it has no derivative."""
    problems = variations(6, "joint")
    found = check("default", "joint", 2, None, {"barrier": 0.05})
    assert found.ok[[list(problems).index(key) for key in ("plain", "no interior")],].all()
    for index, (key, problem) in enumerate(problems.items()):
        if found.ok[index]:
            assert found.inexact[index] == (key == "no interior"), key
            assert found.inexact[index] or jaxcc.certify(problem, found.x[index]), key


def solver(**options):
    def solve(point):
        chance = restate(PROBLEM.chance[0], theta=point[3])
        return CVaRLayer(point[:3], backend="jax", **options)(restate(PROBLEM, chance=chance))

    return solve


POINT = np.array([0.9, 1.2, 0.7, 0.02])


@pytest.mark.slow
def test_second_derivatives_in_a_loop(x64_on):
    def loss(point, backend):
        layer = CVaRLayer(point[:3], backend=backend)
        return jnp.sin(layer(restate(PROBLEM, chance=restate(PROBLEM.chance[0], theta=point[3]))).x)

    def looped(point):
        once = jax.checkpoint(lambda point: loss(point, "jax").sum())
        return jax.lax.scan(lambda total, k: (total + k * once(point), 0), 0.0, np.ones(2) / 2)[0]

    expected = jax.jit(jax.hessian(lambda point: loss(point, "auto").sum()))(POINT)
    np.testing.assert_allclose(jax.jit(jax.hessian(looped))(POINT), expected, rtol=1e-5, atol=1e-6)


def test_export_needs_no_callback_and_gives_a_status():
    def value(point):
        return solver()(point).value

    points = np.float32([POINT, [1, 1, 1, 1e3], [1, 1, 1, -1], [1, np.nan, 1, 0.02]])
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 4"), np.float32)
    exported = jax.export.export(jax.jit(jax.vmap(jax.value_and_grad(value))))(shape)
    values, gradients = exported.call(points)
    chance = restate(PROBLEM.chance[0], theta=POINT[3])
    assert values[0] == approx(
        CVaRLayer(POINT[:3])(restate(PROBLEM, chance=chance)).value, rel=1e-5
    )
    assert gradients[0].any() and np.isnan(values[1:]).all() and not gradients[1:].any()


@pytest.mark.slow
def test_a_failure_raises_under_jit():
    values = eqx.filter_jit(jax.vmap(lambda point: solver()(point).value))
    assert np.isfinite(values(np.stack([POINT, POINT]))).all()
    for theta, cause in ((1e3, "infeasible"), (-1, "invalid")):
        with pytest.raises(RuntimeError, match=cause):
            values(np.array([POINT, [1, 1, 1, theta]]))


@pytest.mark.slow
def test_shard_map(x64_on):
    sharded.check(lambda w: CVaRLayer(w, backend="jax"))


def test_numpy_float64_stays_that_and_sparse_arrays_serve():
    layer = BonferroniLayer(backend="jax")
    found = layer(as_sparse(PROBLEM))
    assert type(found.x) is np.ndarray and found.x == approx(BonferroniLayer()(PROBLEM).x, abs=1e-8)
    with pytest.raises(RuntimeError, match="infeasible"):
        layer(restate(PROBLEM, b_ub=-np.inf))


def test_a_member_that_has_not_converged_is_not_ok(monkeypatch):
    monkeypatch.setattr(method, "_MOST_STEPS", 3)
    found = BonferroniLayer(backend="jax", throw=False)(random_problem(6, "joint", size=31))
    assert found.status == LayerStatus.failed and np.isnan(found.x).all()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: CVaRLayer(backend="jax")(restate(PROBLEM, integer=True)), "has integers"),
        (lambda: CVaRLayer(backend="jax")(random_problem(6, "joint_A", 3)), "norm is 3"),
        (lambda: AlsoXLayer(barrier=0.1), "needs backend='jax'"),
        (lambda: BonferroniLayer(barrier=-1, backend="jax"), "barrier is -1"),
    ],
)
def test_what_it_refuses(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


@pytest.mark.mostly_slow
@pytest.mark.parametrize("size", [1, 10])
def test_float32_solves_a_tail_of_one_sample_that_binds_every_condition(size):
    # A shock that all sites share makes one sample the worst at each, and leaves t free to move.
    rng, batch, risk = np.random.default_rng(0), 3000, {"epsilon": 0.1, "theta": 1e-3}
    shocks = 0.03 * rng.normal(size=(batch, size, 1)) + 0.002 * rng.normal(size=(batch, size, 7))
    demands = np.float32(rng.uniform(0.1, 0.4, (batch, 1, 7)) + shocks)
    prices = rng.uniform(1, 3, (2, 7))
    layer = CVaRLayer(backend="jax", throw=False)

    def cost(samples):
        chance = jaxcc.supply_covers_demand(samples, supply=np.tile(np.eye(7), 2), **risk)
        return layer(jaxcc.Problem(prices.ravel(), chance, lower=0)).value

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(cost)))(demands)
    cheapest = prices.min(0)
    assert np.array(values) == approx((demands.max(1) + 0.01) @ cheapest, rel=1e-3)
    assert np.ravel(slopes.sum(1)) == approx(np.tile(cheapest, batch), rel=0.05)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    names = ("cvar", "bonferroni", "also_x", "sharp")
    others = zip(
        itertools.cycle((2, 1, np.inf)),
        itertools.cycle((None, *SQUARES[:3], None)),
        itertools.cycle(({}, {"elastic": True}, {}, {"smoothing": 0.3}, {}, {"barrier": 0.01}, {})),
    )
    for case, rest in zip(itertools.product(names, KINDS), others, strict=False):
        check(*case, *rest)
        print("agrees:", *case, *rest, flush=True)
