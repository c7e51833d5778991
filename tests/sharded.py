"""Checks a sharded batch against one device. As a script, it is one of two processes."""

import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxcc

from .problems import random_problem, restate
from .support import by_mode


def check(kind):
    problem, w = random_problem(6, "joint"), np.array([0.9, 1.2, 0.7])
    samples = np.random.default_rng(0).normal(size=(4, *problem.chance[0].samples.shape))

    def loss(w, batch):
        def one(samples):
            member = restate(problem, chance=restate(problem.chance[0], samples=samples))
            solution = kind(w)(member, *[-12.0] * (kind is jaxcc.AlsoXLayer))
            return (solution.x**2).sum() + solution.value

        return jax.vmap(one)(batch).sum()

    mesh, split = Mesh(jax.devices(), "batch"), PartitionSpec("batch")
    total = jax.shard_map(
        lambda w, batch: jax.lax.psum(loss(w, batch), "batch"),
        mesh=mesh,
        in_specs=(PartitionSpec(), split),
        out_specs=PartitionSpec(),
    )
    spread = jax.make_array_from_callback(
        samples.shape, NamedSharding(mesh, split), samples.__getitem__
    )
    by_w, by_samples = jax.jit(jax.grad(total, (0, 1)))(w, spread)
    expected = jax.jit(jax.grad(loss, (0, 1)))(w, samples)
    assert min(np.abs(part).max() for part in expected) > 1e-3
    np.testing.assert_allclose(by_w.addressable_data(0), expected[0], by_mode(1e-10), 1e-9)
    for shard in by_samples.addressable_shards:
        np.testing.assert_allclose(shard.data, expected[1][shard.index], *[by_mode(1e-10)] * 2)


if __name__ == "__main__":
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address,
        2,
        int(sys.argv[2]),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    check(jaxcc.CVaRLayer)
    print(f"gradients agree on {jax.device_count()} devices")
