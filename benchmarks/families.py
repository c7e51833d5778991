"""Seeded families of problems, as keyword arguments in plain NumPy.

Nothing here imports jaxcc at load, so that a peer can read them in its own environment.
"""

from typing import Any

import numpy as np
import scipy.sparse

Spec = dict[str, Any]


def build(spec: Spec) -> Any:
    import jaxcc

    return jaxcc.Problem(**spec | {"chance": jaxcc.ChanceConstraint(**spec["chance"])})


def transport(
    size: int,
    factories: int = 5,
    centres: int = 50,
    seed: int = 0,
    theta: float = 0.01,
    sparse: bool = False,
) -> Spec:
    """Ship from factories so that supply covers the demand at every centre."""
    rng = np.random.default_rng(seed)
    sources, sinks = rng.uniform(0, 10, (factories, 1, 2)), rng.uniform(0, 10, (centres, 2))
    mean, capacity = rng.uniform(0, 10, centres), rng.uniform(0, 1, factories)
    demand = rng.uniform(0.8, 1.2, (size, centres))
    demand *= mean
    shipped = scipy.sparse.kron(scipy.sparse.eye_array(factories), np.ones((1, centres)), "csr")
    return {
        "cost": np.linalg.norm(sources - sinks, axis=2).ravel(),
        "chance": {
            "samples": demand,
            "a": -np.tile(np.eye(centres), factories),
            "b": -np.eye(centres),
            "epsilon": 0.1,
            "theta": theta,
        },
        "lower": 0.0,
        "A_ub": shipped if sparse else shipped.toarray(),
        "b_ub": capacity / capacity.sum() * 1.5 * mean.sum(),
    }


def individual(size: int, assets: int = 50, seed: int = 0) -> Spec:
    """Invest the least for which the payoff exceeds 1."""
    rng = np.random.default_rng(seed)
    payoffs = rng.uniform(1, 1.1, assets) + rng.normal(size=(size, assets)) * rng.uniform(
        0.05, 0.3, assets
    )
    payoffs += 0.05 * rng.normal(size=(size, 1))
    chance = {"samples": payoffs, "A": -np.eye(assets), "b0": -1.0, "epsilon": 0.1, "theta": 0.01}
    return {"cost": rng.uniform(0.9, 1.1, assets), "chance": chance, "lower": 0.0}


def dispatch(size: int, units: int = 12, farms: int = 6, lines: int = 38, seed: int = 0) -> Spec:
    """Energy, reserves and an affine response to wind, within reserve and line limits.

    x is each unit's output, its reserves up and down, and its response to each farm.
    """
    rng = np.random.default_rng(seed)
    length, one = units * (3 + farms), np.eye(units)
    response = np.zeros((units, length, farms))
    response[:, 3 * units :] = (
        np.kron(one, np.eye(farms)).reshape(units, farms, -1).transpose(0, 2, 1)
    )
    output, up, down = (np.eye(units, length, k * units) for k in range(3))
    by_unit, by_farm = (
        rng.uniform(-0.3, 0.3, (lines, units)),
        rng.uniform(-0.3, 0.3, (lines, farms)),
    )
    capacity, price = rng.uniform(1, 3, units), rng.uniform(10, 30, units)
    flow, flow_response = by_unit @ output, np.einsum("lu,uxk->lxk", by_unit, response)
    usual, room = by_unit @ (0.6 * capacity), rng.uniform(0.4, 1.5, lines)
    errors = rng.normal(size=(size, farms)) @ (0.1 * np.eye(farms) + 0.02)
    return {
        "cost": np.concatenate([price, 0.3 * price, 0.2 * price, np.zeros(units * farms)]),
        "chance": {
            "samples": errors,
            "a": np.vstack([-up, -down, flow, -flow]),
            "A": np.concatenate([response, -response, flow_response, -flow_response]),
            "b": np.vstack([np.zeros((2 * units, farms)), -by_farm, by_farm]),
            "b0": np.concatenate([np.zeros(2 * units), room + usual, room - usual]),
            "epsilon": 0.05,
            "theta": 0.001,
        },
        "lower": np.repeat([0.0, -1.0], [3 * units, units * farms]),
        "upper": np.concatenate([capacity, 0.2 * capacity, 0.2 * capacity, np.ones(units * farms)]),
        "A_ub": np.vstack([output + up, down - output]),
        "b_ub": np.concatenate([capacity, np.zeros(units)]),
        "A_eq": np.vstack([output.sum(0), response.sum(0).T]),
        "b_eq": np.concatenate([[0.6 * capacity.sum()], -np.ones(farms)]),
    }


def _rows(data: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    return data[rng.choice(len(data), size, replace=False)]


def wind(
    size: int,
    seed: int,
    errors: np.ndarray | None = None,
    epsilon: float = 0.1,
    theta: float = 0.001,
) -> Spec:
    """Buy the cheapest reserves that cover the forecast errors of 7 farms at once."""
    rng = np.random.default_rng(seed)
    if errors is None:
        errors = 0.09 * (rng.standard_t(5, (size, 7)) + 0.8 * rng.standard_t(5, (size, 1)))
    chance = {"a": -np.eye(7), "b": np.eye(7), "epsilon": epsilon, "theta": theta}
    return {
        "cost": rng.permutation([1, 1.5, 2, 3, 4, 8, 20]),
        "chance": chance | {"samples": _rows(errors, size, rng)},
        "lower": 0.0,
        "upper": 2.0,
    }


def many_reserves(size: int, seed: int, kind: str, count: int = 20) -> Spec:
    """Reserves against errors that are "normal", have "heavy tails", or have "rare regimes"."""
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(size, count))
    if kind == "heavy tails":
        errors = rng.standard_t(3, (size, count)) + 0.8 * rng.standard_t(3, (size, 1))
    elif kind == "rare regimes":
        # Either regime fits within ε, but not both.
        shifts = rng.uniform(2, 8, (3, count)) * (rng.random((3, count)) < [[0], [0.6], [0.6]])
        errors -= shifts[rng.choice(3, size, p=[0.88, 0.06, 0.06])]
    chance = {"a": -np.eye(count), "b": np.eye(count), "epsilon": 0.1, "theta": 0.01}
    return {"cost": rng.uniform(1, 10, count), "chance": chance | {"samples": errors}, "lower": 0.0}


def portfolio(size: int, seed: int, returns: np.ndarray | None = None, norm: float = 1) -> Spec:
    """Minimise the value-at-risk of 10 stocks, from daily returns in per cent."""
    rng = np.random.default_rng(seed)
    if returns is None:
        returns = rng.standard_t(4, (size, 20)) * rng.uniform(0.7, 2, 20) + 0.7 * rng.standard_t(
            4, (size, 1)
        )
    samples = _rows(returns, size, rng)[:, rng.choice(returns.shape[1], 10, replace=False)]
    loss = np.eye(11)[10]
    chance = {"a": -loss, "A": -np.eye(11, 10), "epsilon": 0.07, "theta": 0.01, "norm": norm}
    return {
        "cost": loss,
        "chance": chance | {"samples": samples},
        "lower": 0.0,
        "upper": 1 + 19 * loss,
        "A_eq": [1 - loss],
        "b_eq": [1.0],
    }


def knapsack(size: int, seed: int, items: int = 50) -> Spec:
    """Pack the most value, in fractions, under uncertain weights."""
    rng = np.random.default_rng(seed)
    mean = np.exp(rng.normal(2.8, 1.2, items))
    weights = np.maximum(mean * (1 + 0.15 * rng.normal(size=(size, items))), 0)
    chance = {"A": np.eye(items), "b0": 0.5 * mean.sum(), "epsilon": 0.1, "theta": 0.05, "norm": 1}
    return {
        "cost": -mean * rng.uniform(5, 20, items),
        "chance": chance | {"samples": weights},
        "lower": 0.0,
        "upper": 1.0,
    }


def markowitz(assets: int, size: int, limit: float, seed: int = 0) -> Spec:
    """Mean and variance of many assets, in a calm and a stressed regime, with a cap on the loss."""
    rng = np.random.default_rng(seed)
    stressed = rng.random((size, 1)) < 0.2
    returns = np.where(stressed, -0.2, 0.2) + (1 + stressed) * rng.normal(size=(size, assets))
    chance = {"samples": returns, "A": -np.eye(assets), "b0": limit, "epsilon": 0.05, "theta": 0.0}
    return {
        "cost": -returns.mean(0),
        "quadratic": np.cov(returns.T),
        "chance": chance,
        "lower": 0.0,
        "A_eq": np.ones((1, assets)),
        "b_eq": [1.0],
    }


def grid(buses: int, size: int, seed: int = 0, theta: float = 0.0, norm: float = 1) -> Spec:
    """Output and shares of the loads' total error, within the limits of units and lines.

    The grid is a tree with a few more lines. Most entries of its PTDF matrix are therefore zero in
    theory, and rounding noise as they are computed here.
    """
    rng, units, eye = np.random.default_rng(seed), max(buses // 4, 2), np.eye(buses)
    ends = [(bus, rng.integers(bus)) for bus in range(1, buses)]
    ends += [rng.choice(buses, 2, replace=False) for _ in range(buses // 8)]
    incidence = np.array([eye[a] - eye[b] for a, b in ends])[:, 1:]
    weighted = incidence * rng.uniform(1, 30, (len(ends), 1))
    ptdf = np.pad(weighted @ np.linalg.inv(incidence.T @ weighted), ((0, 0), (1, 0)))
    load, by_unit = rng.uniform(5, 15, buses), ptdf[:, rng.choice(buses, units, replace=False)]
    capacity = np.full(units, 2 * load.sum() / units)
    usual = by_unit @ capacity / 2 - ptdf @ load
    limit = 1.3 * np.abs(usual) + 0.05 * load.sum()
    rows = np.vstack([np.eye(units), -np.eye(units), by_unit, -by_unit])
    chance = {
        "samples": 0.05 * load * rng.normal(size=(size, buses)),
        "a": np.hstack([rows, 0 * rows]),
        "A": np.hstack([0 * rows, rows])[:, :, None] * np.ones(buses),
        "b": np.vstack([np.zeros((2 * units, buses)), ptdf, -ptdf]),
        "b0": np.concatenate([capacity, 0 * capacity, limit + ptdf @ load, limit - ptdf @ load]),
        "epsilon": 0.1,
        "theta": theta,
        "norm": norm,
    }
    return {
        "cost": np.tile(rng.uniform(10, 40, units), 2),
        "chance": chance,
        "lower": 0.0,
        "upper": np.append(capacity, np.ones(units)),
        "A_eq": np.kron(np.eye(2), np.ones(units)),
        "b_eq": [load.sum(), 1.0],
    }


def case_named(name: str) -> Spec:
    """A speed benchmark's problem, from a name such as "transport-1000"."""
    family, size = name.split("-")
    makers: dict[str, Any] = {
        "transport": transport,
        "small": lambda size: transport(size, centres=10),
        "sparse": lambda size: transport(size, factories=100, centres=200, sparse=True),
        "individual": individual,
        "dispatch": dispatch,
    }
    return makers[family](int(size))
