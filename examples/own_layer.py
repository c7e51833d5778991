"""Prototypes a new approximation as a layer, and has jaxcc tune, certify and compare it.

python examples/own_layer.py [--small]
"""

import argparse

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxcc


class SafetyFactors(eqx.Module):
    """Each condition has to hold at its mean, with some standard deviations to spare.

    Nothing makes this safe by itself. Tuning lowers the factors only as far as Theorem 1 allows.
    """

    factors: Float[Array, " M"]

    def __call__(self, problem: jaxcc.Problem) -> jaxcc.Solution:
        (chance,) = problem.chance
        spread = jnp.std(chance.samples @ chance.b.T, axis=0)
        at_the_mean = jaxcc.ChanceConstraint(
            chance.samples.mean(0, keepdims=True),
            a=chance.a,
            b=chance.b,
            b0=chance.b0 - self.factors * spread,
            epsilon=chance.epsilon,
            theta=0,
        )
        return jaxcc.CVaRLayer()(eqx.tree_at(lambda p: p.chance, problem, (at_the_mean,)))


def main(argv: list[str] | None = None) -> jaxcc.Comparison:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="take few steps")
    steps = 10 if parser.parse_args(argv).small else 200
    demand = np.random.default_rng(0).normal([10, 20, 15], [1, 3, 2], size=(200, 3))
    chance = jaxcc.supply_covers_demand(demand, epsilon=0.1, theta=0.002)
    problem = jaxcc.Problem([1, 4, 2], chance, lower=0)

    tuned = jaxcc.tune(SafetyFactors(jnp.full(3, 3.0)), problem, steps=steps).layer
    results = jaxcc.compare(problem, ["cvar", tuned, "slopes"])
    print(f"Tuned factors: {tuned.factors}\n\n{results}")
    return results


if __name__ == "__main__":
    main()
