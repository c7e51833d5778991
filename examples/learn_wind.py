"""Learning through the layer: a network predicts wind scenarios, and a layer sizes the reserves.

The network is first trained on prediction error. One copy goes on like that, and another is
trained on the cost that its reserves turn out to have. Both are tested on later hours.

    python examples/learn_wind.py [--measured FILE --forecast FILE] [--seeds N]

The files are CSV with the columns id, date and one for each farm, in shares of capacity.
"""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.signal
from matplotlib.figure import Figure

import jaxcc

EPSILON, THETA, SCENARIOS = 0.1, 1e-3, 50
LAYER = jaxcc.CVaRLayer()


def simulate(hours, rng):
    """Forecast and measured output of 7 farms. The error is largest at middling wind."""

    def weather(memory):
        shocks = rng.normal(size=(hours, 7)) + rng.normal(size=(hours, 1))
        return scipy.signal.lfilter([np.sqrt((1 - memory**2) / 2)], [1, -memory], shocks, axis=0)

    speed = 1.5 * weather(0.9) - 0.7
    return jax.nn.sigmoid(speed), jax.nn.sigmoid(speed + 0.8 * weather(0.6))


def read(measured, forecast):
    tables = [np.loadtxt(path, delimiter=",", skiprows=1) for path in (forecast, measured)]
    _, *rows = np.intersect1d(tables[0][:, 0], tables[1][:, 0], return_indices=True)
    forecast, measured = (table[own] for table, own in zip(tables, rows, strict=True))
    in_time = np.argsort(measured[:, 1])
    return np.clip(forecast[in_time, 2:], 0, 1), measured[in_time, 2:]


class Network(eqx.Module):
    """Scenarios of the shortfall: fixed past ones, shifted and stretched to suit the forecast."""

    mlp: eqx.nn.MLP
    shapes: jax.Array

    def __call__(self, forecast):
        shift, stretch = self.mlp(4 * forecast - 2).reshape(2, -1)
        return 0.2 * shift + jnp.exp(stretch) * jax.lax.stop_gradient(self.shapes)


def prices(farms):
    return np.geomspace(1, 20, farms)


def reserves(scenarios):
    chance = jaxcc.supply_covers_demand(scenarios, epsilon=EPSILON, theta=THETA)
    return LAYER(jaxcc.Problem(prices(scenarios.shape[1]), chance, lower=0)).x


def realised_cost(x, shortfall):
    """The reserves, and a penalty at which it pays to fall short about ε of the time."""
    price = prices(x.shape[-1])
    return x @ price + price.sum() / EPSILON * jax.nn.relu(shortfall - x).sum(-1)


def decision_loss(network, forecast, shortfall):
    return realised_cost(reserves(network(forecast)), shortfall)


def prediction_loss(network, forecast, shortfall):
    """The continuous ranked probability score: the absolute error of a set of scenarios."""
    scenarios = network(forecast)
    return (
        jnp.abs(scenarios - shortfall).mean() - jnp.abs(scenarios - scenarios[:, None]).mean() / 2
    )


def train(network, loss, data, steps, batch, rng):
    optimizer = optax.adam(optax.cosine_decay_schedule(3e-3, steps))

    @eqx.filter_jit
    def step(network, state, *hours):
        gradient = eqx.filter_grad(
            lambda net: jax.vmap(lambda *hour: loss(net, *hour))(*hours).mean()
        )(network)
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(network, updates), state

    state = optimizer.init(eqx.filter(network, eqx.is_array))
    for hours in rng.integers(len(data[0]), size=(steps, batch)):
        network, state = step(network, state, *(array[hours] for array in data))
    return network


@eqx.filter_jit
def decide(network, forecasts):
    return jax.vmap(lambda forecast: reserves(network(forecast)))(forecasts)


def experiment(forecast, measured, seed, steps):
    """The realised cost and the violation rate of each approach, on the last 30% of the hours."""
    rng, farms, split = np.random.default_rng(seed), forecast.shape[1], int(0.7 * len(forecast))
    forecast, shortfall = (
        np.asarray(forecast, np.float32),
        np.asarray(forecast - measured, np.float32),
    )
    past = forecast[:split], shortfall[:split]
    mlp = eqx.nn.MLP(farms, 2 * farms, 32, 2, key=jax.random.key(seed))
    start = Network(mlp, jnp.asarray(rng.choice(past[1], SCENARIOS, replace=False)))
    start = train(start, prediction_loss, past, 5 * steps, 64, rng)
    decisions = {
        "no forecast": reserves(past[1]),
        "prediction error": decide(
            train(start, prediction_loss, past, steps, 48, rng), forecast[split:]
        ),
        "through the layer": decide(
            train(start, decision_loss, past, steps, 48, rng), forecast[split:]
        ),
    }
    later = shortfall[split:]
    return {
        name: (realised_cost(x, later).mean(), (later >= x).any(1).mean())
        for name, x in decisions.items()
    }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--measured")
    parser.add_argument("--forecast")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--out", default="learn_wind.png")
    options = parser.parse_args(argv)
    if bool(options.measured) != bool(options.forecast):
        parser.error("--measured and --forecast go together")
    if options.measured:
        data = read(options.measured, options.forecast)
    else:
        data = simulate(200 if options.small else 4000, np.random.default_rng(0))
    runs = [experiment(*data, seed, 3 if options.small else 150) for seed in range(options.seeds)]
    results = {name: np.array([run[name] for run in runs]) for name in runs[0]}

    ax = Figure(figsize=(6.5, 4), layout="constrained").add_subplot()
    for name, (costs, rates) in ((name, rows.T) for name, rows in results.items()):
        print(
            f"{name:18} cost {costs.mean():.2f} ± {costs.std():.2f}   "
            f"violation {rates.mean():.1%} ± {rates.std():.1%}"
        )
        ax.plot(rates, costs, "o", label=name)
    ax.axvline(EPSILON, color="grey", ls="--", label="ε")
    ax.set(
        xlabel="share of later hours with a shortfall",
        ylabel="realised cost",
        title="Reserves for wind farms, a point for each seed",
    )
    ax.legend()
    ax.figure.savefig(options.out, dpi=150)
    return results


if __name__ == "__main__":
    main()
