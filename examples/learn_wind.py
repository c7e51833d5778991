"""Learning through the layer, beside three ways that need no training through it.

Seven wind farms buy reserves against falling short of their forecast. Suppliers reach some farms
each, share a capacity among them, and change their prices by the hour. What stays uncovered is
fined. Every approach sees the forecast and the prices, and is tuned on the same hours.

    python examples/learn_wind.py [--measured FILE --forecast FILE] [--seeds N]

The files are CSV with the columns id, date and one for each farm, in shares of capacity.
"""

import argparse
import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.signal
from matplotlib.figure import Figure

import jaxcc

FARMS, SCENARIOS, BATCH = 7, 40, 64
EPSILON, THETA, FINE = 0.1, 1e-3, 200.0
# Three regional suppliers, a central one, and a last resort with ample capacity.
REACH = [(0, 1, 2), (2, 3, 4), (4, 5, 6), range(FARMS), range(FARMS)]
CAPACITY, USUAL_PRICE = np.array([0.5, 0.5, 0.5, 0.7, 20]), np.array([2.0, 2, 2, 4, 12])
SUPPLIER, FARM = np.array([(k, farm) for k, farms in enumerate(REACH) for farm in farms]).T
SELLS, RECEIVES = np.eye(len(REACH))[:, SUPPLIER], np.eye(FARMS)[:, FARM]
LAST_RESORT = SELLS[-1]
LEARNING_RATES = (1e-3, 3e-3, 1e-2)


class Hours(NamedTuple):
    forecast: np.ndarray
    prices: np.ndarray
    shortfall: np.ndarray

    def take(self, chosen):
        return Hours(*(array[chosen] for array in self))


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


def with_prices(forecast, measured):
    """Simulated ones: a daily cycle, and for each supplier a drift of its own."""
    shocks = np.random.default_rng(0).normal(size=(len(forecast), len(REACH)))
    drift = scipy.signal.lfilter([0.6], [1, -0.8], shocks, axis=0)
    cycle = np.sin(2 * np.pi * np.arange(len(forecast)) / 24)[:, None]
    prices = USUAL_PRICE * np.exp(0.4 * cycle + 0.5 * drift)
    return Hours(*(np.float32(array) for array in (forecast, prices, forecast - measured)))


def realised_cost(x, hour):
    return x @ hour.prices[SUPPLIER] + FINE * jax.nn.relu(hour.shortfall - RECEIVES @ x).sum()


def purchase(layer, scenarios, hour, epsilon):
    """The cheapest purchase that covers the scenarios. Should that fail, the forecast is bought."""
    chance = jaxcc.supply_covers_demand(scenarios, supply=RECEIVES, epsilon=epsilon, theta=THETA)
    problem = jaxcc.Problem(hour.prices[SUPPLIER], chance, lower=0, A_ub=SELLS, b_ub=CAPACITY)
    found = layer(problem)
    return jnp.where(found.ok, found.x, hour.forecast[FARM] * LAST_RESORT)


def network(outputs, key):
    return eqx.nn.MLP(FARMS + len(REACH), outputs, 64, 2, key=key)


def features(hour):
    return jnp.concatenate([4 * hour.forecast - 2, jnp.log(hour.prices / USUAL_PRICE)])


class Forecaster(eqx.Module):
    """Scenarios of the shortfall: past ones, shifted and stretched. None exceeds the forecast."""

    mlp: eqx.nn.MLP
    shapes: jax.Array

    def __call__(self, hour):
        shift, stretch = self.mlp(features(hour)).reshape(2, -1)
        scenarios = 0.2 * shift + jnp.exp(stretch) * jax.lax.stop_gradient(self.shapes)
        return jnp.minimum(scenarios, hour.forecast)


class Buyer(eqx.Module):
    """Outputs each farm's reserve and its split among the suppliers, which is then repaired."""

    mlp: eqx.nn.MLP

    def __call__(self, hour):
        amounts, scores = jnp.split(self.mlp(features(hour)), [FARMS])
        reserve = hour.forecast * jax.nn.sigmoid(2 + amounts)
        shares = jax.nn.softmax(jnp.where(RECEIVES > 0, 3 * scores, -jnp.inf))
        wanted = reserve @ shares
        x = wanted * (CAPACITY / jnp.maximum(SELLS @ wanted, CAPACITY))[SUPPLIER]
        # What a supplier cannot deliver comes from the last resort.
        return x + (reserve - RECEIVES @ x)[FARM] * LAST_RESORT


def prediction_loss(forecaster, hour):
    """The continuous ranked probability score: the absolute error of a set of scenarios."""
    scenarios = forecaster(hour)
    spread = jnp.abs(scenarios - scenarios[:, None]).mean()
    return jnp.abs(scenarios - hour.shortfall).mean() - spread / 2


def buyer_loss(buyer, hour):
    return realised_cost(buyer(hour), hour)


@eqx.filter_jit
def train(model, loss, batches, rate):
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, len(batches.forecast)))
    arrays, rest = eqx.partition(model, eqx.is_array)

    def mean_loss(arrays, hours):
        return jax.vmap(lambda hour: loss(eqx.combine(arrays, rest), hour))(hours).mean()

    def step(carried, hours):
        arrays, state = carried
        updates, state = optimizer.update(jax.grad(mean_loss)(arrays, hours), state)
        return (optax.apply_updates(arrays, updates), state), None

    (arrays, _), _ = jax.lax.scan(step, (arrays, optimizer.init(arrays)), batches)
    return eqx.combine(arrays, rest)


def trained(start, loss, hours, steps, seed):
    """One model for each learning rate."""
    chosen = np.random.default_rng(seed).integers(len(hours.forecast), size=(steps, BATCH))
    return [train(start, loss, hours.take(chosen), jnp.array(rate)) for rate in LEARNING_RATES]


class Experiment:
    """A policy maps hours to purchases. Each approach's best is picked on the validation hours."""

    def __init__(self, hours, layer, steps):
        count, self.steps = len(hours.forecast), steps
        parts = np.split(np.arange(count), [int(0.55 * count), int(0.7 * count)])
        self.training, self.validation, self.test = map(hours.take, parts)
        self.layer_loss = lambda model, hour: realised_cost(
            purchase(layer, model(hour), hour, EPSILON), hour
        )
        self.purchases = jax.jit(jax.vmap(lambda *given: purchase(layer, *given), (0, 0, None)))

    def through_layer(self, scenarios_of, epsilon=EPSILON):
        def policy(hours):
            count, scenarios = len(hours.forecast), np.asarray(jax.vmap(scenarios_of)(hours))
            # In batches of one size, so that it compiles once.
            batches = np.resize(np.arange(count), (-(-count // BATCH), BATCH))
            found = [self.purchases(scenarios[own], hours.take(own), epsilon) for own in batches]
            return np.concatenate(found)[:count]

        return policy

    def outcome(self, policy, hours):
        """The mean realised cost, and the share of the hours with a shortfall."""
        x = policy(hours)
        short = (hours.shortfall > x @ RECEIVES.T + 1e-4).any(1)
        return float(jax.vmap(realised_cost)(x, hours).mean()), float(short.mean())

    def tested(self, policies):
        best = min(policies, key=lambda policy: self.outcome(policy, self.validation)[0])
        return self.outcome(best, self.test)

    def rule(self, grid):
        """A share of the forecast, up to a cap that falls with prices, bought at least cost."""

        def covering(share, cap, response):
            def scenarios(hour):
                level = jnp.log(hour.prices / USUAL_PRICE).mean()
                reserve = jnp.minimum(share * hour.forecast, cap - response * level)
                return jnp.tile(reserve - THETA / EPSILON, (SCENARIOS, 1))

            return self.through_layer(scenarios)

        return self.tested(itertools.starmap(covering, grid))

    def networks(self, seed):
        """The networks that need no solver get ten times the steps."""
        training, steps, keys = self.training, self.steps, jax.random.split(jax.random.key(seed))
        start = Buyer(network(FARMS + len(FARM), keys[0]))
        buyers = trained(start, buyer_loss, training, 10 * steps, seed)
        shapes = np.random.default_rng(seed).choice(training.shortfall, SCENARIOS, replace=False)
        start = Forecaster(network(2 * FARMS, keys[1]), jnp.asarray(shapes))
        forecaster = min(
            trained(start, prediction_loss, training, 10 * steps, seed),
            key=lambda own: jax.vmap(lambda hour: prediction_loss(own, hour))(
                self.validation
            ).mean(),
        )
        epsilons = (0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5)
        through = trained(forecaster, self.layer_loss, training, steps, seed)
        return {
            "network, repaired": self.tested(map(jax.vmap, buyers)),
            "forecast, then layer": self.tested(
                self.through_layer(forecaster, e) for e in epsilons
            ),
            "through the layer": self.tested(map(self.through_layer, through)),
        }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--measured")
    parser.add_argument("--forecast")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--backend", choices=("jax", "auto"), default="jax")
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--out", default="learn_wind.png")
    options = parser.parse_args(argv)
    if bool(options.measured) != bool(options.forecast):
        parser.error("--measured and --forecast go together")
    if options.measured:
        wind = read(options.measured, options.forecast)
    else:
        wind = simulate(100 if options.small else 4000, np.random.default_rng(0))
    layer = jaxcc.CVaRLayer(backend=options.backend, throw=False)
    experiment = Experiment(with_prices(*wind), layer, 1 if options.small else 400)
    grid = list(itertools.product((0.8, 0.9, 1), (0.3, 0.4, 0.5, 1), (0, 0.1, 0.2)))
    runs = [experiment.networks(seed) for seed in range(options.seeds)]
    results = {"simple rule": np.array([experiment.rule(grid[-1:] if options.small else grid)])}
    results |= {name: np.array([run[name] for run in runs]) for name in runs[0]}

    ax = Figure(figsize=(6.5, 4), layout="constrained").add_subplot()
    for name, (costs, rates) in ((name, rows.T) for name, rows in results.items()):
        print(
            f"{name:21} cost {costs.mean():.2f} ± {costs.std():.2f}   "
            f"hours with a shortfall {rates.mean():.1%} ± {rates.std():.1%}"
        )
        ax.plot(rates, costs, "o", label=name)
    ax.set(
        xlabel="share of the test hours with a shortfall",
        ylabel="realised cost",
        title="Reserves for wind farms, a point for each seed",
    )
    ax.legend()
    ax.figure.savefig(options.out, dpi=150)
    return results


if __name__ == "__main__":
    main()
