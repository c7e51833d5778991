"""The peers on a batch of wind problems. Every call has new samples and weights, as in training."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .families import build, wind

MEMBERS, SIZE, FARMS = 128, 50, 7
EPSILON, THETA, MOST = 0.1, 0.001, 2.0
Batch = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Each member's weights, samples and prices."""


def inputs(call: int, members: int = MEMBERS) -> Batch:
    specs = [wind(SIZE, members * call + k, None, EPSILON, THETA) for k in range(members)]
    w = np.exp(0.1 * np.random.default_rng(call).normal(size=(members, FARMS)))
    return (
        w,
        np.array([s["chance"]["samples"] for s in specs]),
        np.array([s["cost"] for s in specs]),
    )


def _differentiated(decide: Callable[..., Any]) -> Callable[[Batch], float]:
    """The value and gradient of ‖x‖² in the weights. It returns the mean optimal cost."""
    import jax

    def loss(w: Any, samples: Any, prices: Any) -> tuple[Any, Any]:
        x = decide(w, samples, prices)
        return (x**2).sum(), (x * prices).sum(1).mean()

    step = jax.jit(jax.value_and_grad(loss, has_aux=True))
    return lambda batch: float(jax.block_until_ready(step(*batch))[0][1])


def solve(backend: str, w: Any, samples: Any, prices: Any, lean: float = 0.0) -> Any:
    """With `lean`, a unit of farm m's reserve delivers 1 + lean · ξ_m, which takes an `A`."""
    import jaxcc

    spec, one = wind(SIZE, 0, None, EPSILON, THETA), np.eye(FARMS)
    A = -lean * one[:, None] * one if lean else None
    spec |= {"cost": prices, "chance": spec["chance"] | {"samples": samples, "A": A}}
    return jaxcc.CVaRLayer(w, backend=backend)(build(spec))


def jaxcc_layer(backend: str, lean: float = 0.0) -> Callable[[Batch], float]:
    import jax

    return _differentiated(jax.vmap(lambda *member: solve(backend, *member, lean).x))


def qpax(lean: float = 0.0) -> Callable[[Batch], float]:
    """On all rows, with the unknowns x, t and s. With `lean`, β bounds the directions' norms.

    Each direction has one nonzero entry, so its norm takes a linear row and no cone.
    """
    import jax
    import jax.numpy as jnp
    import qpax

    width = FARMS + 1 + SIZE + bool(lean)
    x, t, s, beta = np.split(np.eye(width), np.cumsum([FARMS, 1, SIZE]))

    def decide(w: Any, samples: Any, prices: Any) -> Any:
        w = w / w.max()
        delivered = w[:, None] * (1 + lean * samples.T) if lean else w[:, None]
        pieces = t - delivered[..., None] * x[:, None] - s
        risk = s.sum(0) / SIZE - EPSILON * t + THETA * beta.sum(0)
        rows = [pieces.reshape(-1, width), -s, risk, -x, x]
        room = 0 if lean else -THETA
        sides = [(w * samples).T.ravel(), np.zeros(SIZE), [room], [0] * FARMS, [MOST] * FARMS]
        if lean:
            rows, sides = [*rows, lean * w[:, None] * x - beta], [*sides, -w]
        limits = jnp.vstack(rows), jnp.concatenate(list(map(jnp.asarray, sides)))
        none = jnp.zeros((0, width)), jnp.zeros(0)
        return qpax.solve_qp_primal(jnp.zeros((width, width)), prices @ x, *none, *limits)[:FARMS]

    return _differentiated(jax.vmap(decide))


def moreau() -> Callable[[Batch], float]:
    """Through cvxpylayers, which hands it the whole batch."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    x, y, t, s = cp.Variable(FARMS), cp.Variable(FARMS), cp.Variable(), cp.Variable(SIZE)
    w, values, prices = cp.Parameter(FARMS), cp.Parameter((SIZE, FARMS)), cp.Parameter(FARMS)
    rows = [y == cp.multiply(w, x), s >= 0, s[:, None] >= t - y[None, :] - values]
    rows += [EPSILON * t - cp.sum(s) / SIZE >= THETA, x >= 0, x <= MOST]
    program = cp.Problem(cp.Minimize(prices @ x), rows)
    layer = CvxpyLayer(program, [w, values, prices], [x], solver="MOREAU")

    def decide(w: Any, samples: Any, prices: Any) -> Any:
        w = w / w.max(1, keepdims=True)
        return layer(w, w[:, None] * samples, prices)[0]

    return _differentiated(decide)


PEERS: dict[str, Callable[[], Callable[[Batch], float]]] = {
    "jaxcc": lambda: jaxcc_layer("auto"),
    "jaxcc-jax": lambda: jaxcc_layer("jax"),
    "qpax": qpax,
    "moreau": moreau,
}
