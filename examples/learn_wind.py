"""Learning through the layer, beside three ways that need no training through it.

Seven wind farms buy reserves against falling short of their forecast. Suppliers reach some farms
each, share a capacity among them, and change their prices by the hour. What stays uncovered is
fined. Every approach sees the forecast and the prices, and is tuned on the same hours. Each then
gets the same guarantee from `calibrate_policy`, and they are compared at that.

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
SLACK = THETA / EPSILON  # what the layer keeps beyond its scenarios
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
    capacity: np.ndarray
    shortfall: np.ndarray

    def take(self, chosen):
        return Hours(*(array[chosen] for array in self))

    def in_another_market(self):
        """Two regional suppliers are dear, the central one is cheap, and all are smaller."""
        prices = self.prices * np.float32([5, 1, 5, 0.3, 1])
        return self._replace(prices=prices, capacity=self.capacity * np.float32(0.6))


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
    capacity = np.broadcast_to(CAPACITY, prices.shape)
    return Hours(*map(np.float32, (forecast, prices, capacity, forecast - measured)))


def paid(x, hour):
    return x @ hour.prices[SUPPLIER]


def realised_cost(x, hour):
    return paid(x, hour) + FINE * jax.nn.relu(hour.shortfall - RECEIVES @ x).sum()


def problem_for(scenarios, hour, epsilon=EPSILON, **bounds):
    chance = jaxcc.supply_covers_demand(scenarios, supply=RECEIVES, epsilon=epsilon, theta=THETA)
    limits = {"lower": 0, "A_ub": SELLS, "b_ub": hour.capacity}
    return jaxcc.Problem(hour.prices[SUPPLIER], chance, **limits, **bounds)


def network(outputs, key):
    return eqx.nn.MLP(FARMS + len(REACH), outputs, 64, 2, key=key)


def features(hour):
    return jnp.concatenate([4 * hour.forecast - 2, jnp.log(hour.prices / USUAL_PRICE)])


class Rule(eqx.Module):
    """Equal scenarios: a share of the forecast, up to a cap that falls with prices."""

    settings: jax.Array

    def __call__(self, hour):
        share, cap, response = self.settings
        level = jnp.log(hour.prices / USUAL_PRICE).mean()
        reserve = jnp.minimum(share * hour.forecast, cap - response * level)
        return jnp.tile(reserve - SLACK, (SCENARIOS, 1))


class Forecaster(eqx.Module):
    """Scenarios of the shortfall: past ones, shifted and stretched. None exceeds the forecast."""

    mlp: eqx.nn.MLP
    shapes: jax.Array

    def __call__(self, hour):
        shift, stretch = self.mlp(features(hour)).reshape(2, -1)
        scenarios = 0.2 * shift + jnp.exp(stretch) * jax.lax.stop_gradient(self.shapes)
        return jnp.minimum(scenarios, hour.forecast)


class Solver(eqx.Module):
    """Buys the cheapest cover for some scenarios. Should that fail, it buys the forecast."""

    scenarios: Rule | Forecaster
    layer: jaxcc.CVaRLayer
    epsilon: jax.Array

    def __call__(self, hour, margins=0.0):
        scenarios = jnp.minimum(self.scenarios(hour) + margins, hour.forecast)
        found = self.layer(problem_for(scenarios, hour, jax.lax.stop_gradient(self.epsilon)))
        return jnp.where(found.ok, found.x, (hour.forecast[FARM] + SLACK) * LAST_RESORT)


class Buyer(eqx.Module):
    """Outputs each farm's reserve and its split among the suppliers, which is then repaired."""

    mlp: eqx.nn.MLP

    def __call__(self, hour, margins=0.0):
        amounts, scores = jnp.split(self.mlp(features(hour)), [FARMS])
        most = hour.forecast + SLACK
        reserve = jnp.clip(most * jax.nn.sigmoid(2 + amounts) + margins, 0, most)
        shares = jax.nn.softmax(jnp.where(RECEIVES > 0, 3 * scores, -jnp.inf))
        wanted = reserve @ shares
        x = wanted * (hour.capacity / jnp.maximum(SELLS @ wanted, hour.capacity))[SUPPLIER]
        # What a supplier cannot deliver comes from the last resort.
        return x + (reserve - RECEIVES @ x)[FARM] * LAST_RESORT


class AsLayer(eqx.Module):
    """A `Solver` or a `Buyer` as a layer. It reads its hour, and any margins, from the problem."""

    approach: Solver | Buyer

    def __call__(self, problem):
        prices = problem.cost[SELLS.argmax(1)]
        hour = Hours(problem.upper[LAST_RESORT > 0] - SLACK, prices, problem.b_ub, None)
        x = self.approach(hour, -problem.chance[0].b0)
        return jaxcc.Solution(x, paid(x, hour), jaxcc.LayerStatus.successful, True, 0.0)


def prediction_loss(forecaster, hour):
    """The continuous ranked probability score: the absolute error of a set of scenarios."""
    scenarios = forecaster(hour)
    spread = jnp.abs(scenarios - scenarios[:, None]).mean()
    return jnp.abs(scenarios - hour.shortfall).mean() - spread / 2


def decision_loss(approach, hour):
    return realised_cost(approach(hour), hour)


@eqx.filter_jit
def mean_of(loss, model, hours):
    return jax.vmap(lambda hour: loss(model, hour))(hours).mean()


@eqx.filter_jit
def purchases(policy, problems):
    return jax.vmap(policy)(problems).x


@eqx.filter_jit
def train(model, loss, batches, rate):
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, len(batches.forecast)))
    arrays, rest = eqx.partition(model, eqx.is_array)

    def mean_loss(arrays, hours):
        return mean_of(loss, eqx.combine(arrays, rest), hours)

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
    """The hours, in four parts: to train, to pick settings, to calibrate, and to test."""

    def __init__(self, hours, layer, steps, block):
        count, self.layer, self.steps, self.block = len(hours.forecast), layer, steps, block
        parts = np.split(np.arange(count), (np.array([0.42, 0.52, 0.8]) * count).astype(int))
        self.training, self.validation, self.calibration, self.test = map(hours.take, parts)

    def best(self, models, loss=decision_loss):
        return min(models, key=lambda model: mean_of(loss, model, self.validation))

    def solver(self, scenarios, epsilon=EPSILON):
        return Solver(scenarios, self.layer, jnp.array(epsilon))

    def rule(self, grid):
        return self.best(self.solver(Rule(jnp.array(settings, float))) for settings in grid)

    def networks(self, seed):
        """The networks that need no solver get ten times the steps."""
        training, steps, keys = self.training, self.steps, jax.random.split(jax.random.key(seed))
        start = Buyer(network(FARMS + len(FARM), keys[0]))
        buyers = trained(start, decision_loss, training, 10 * steps, seed)
        shapes = np.random.default_rng(seed).choice(training.shortfall, SCENARIOS, replace=False)
        start = Forecaster(network(2 * FARMS, keys[1]), jnp.asarray(shapes))
        forecasters = trained(start, prediction_loss, training, 10 * steps, seed)
        forecaster = self.best(forecasters, prediction_loss)
        epsilons = (0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5)
        through = trained(self.solver(forecaster), decision_loss, training, steps, seed)
        return {
            "network, repaired": self.best(buyers),
            "forecast, then layer": self.best(self.solver(forecaster, e) for e in epsilons),
            "through the layer": self.best(through),
        }

    def problems(self, hours):
        """The hours as problems, with past shortfalls as samples to set the margin's scale."""
        past = self.training.shortfall[:: len(self.training.shortfall) // SCENARIOS]

        def problem(hour):
            most = hour.forecast[FARM] + SLACK
            return problem_for(jnp.minimum(past, hour.forecast), hour, upper=most)

        return jax.vmap(problem)(hours)

    def guaranteed(self, approach):
        """What it pays on the test hours, and how many fall short, in each of the two markets."""
        found = []
        for market in (lambda hours: hours, Hours.in_another_market):
            held, test = market(self.calibration), market(self.test)
            given = AsLayer(approach), self.problems(held), held.shortfall
            policy = jaxcc.calibrate_policy(*given, block=self.block)
            x = purchases(policy, self.problems(test))
            found += [
                jax.vmap(paid)(x, test).mean(),
                (test.shortfall > x @ RECEIVES.T).any(1).mean(),
            ]
        return np.array(found)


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
        wind = simulate(120 if options.small else 6000, np.random.default_rng(0))
    layer = jaxcc.CVaRLayer(backend=options.backend, throw=False)
    steps, block = (1, 1) if options.small else (400, 24)
    experiment = Experiment(with_prices(*wind), layer, steps, block)
    grid = list(itertools.product((0.8, 0.9, 1), (0.3, 0.4, 0.5, 1), (0, 0.1, 0.2)))
    runs = [experiment.networks(seed) for seed in range(options.seeds)]
    approaches = {"simple rule": [experiment.rule(grid[-1:] if options.small else grid)]}
    approaches |= {name: [run[name] for run in runs] for name in runs[0]}
    results = {
        name: np.array(list(map(experiment.guaranteed, own))) for name, own in approaches.items()
    }

    ax = Figure(figsize=(6.5, 4), layout="constrained").add_subplot()
    print(f"{'':22}{'usual market: paid, hours short':34}another market")
    for name, rows in results.items():
        means, spreads = rows.mean(0), rows.std(0)
        cells = (f"{means[k]:.2f} ± {spreads[k]:.2f}, {means[k + 1]:.1%}" for k in (0, 2))
        print(f"{name:22}" + "".join(cell.ljust(34) for cell in cells))
        ax.plot(rows[:, 0], rows[:, 2], "o", label=name)
    ax.set(
        xlabel="paid in the usual market",
        ylabel="paid in another market",
        title="Reserves at the same guarantee, a point for each seed",
    )
    ax.legend()
    ax.figure.savefig(options.out, dpi=150)
    return results


if __name__ == "__main__":
    main()
