"""What JAX has to be told while it traces a layer."""

from collections.abc import Callable

import equinox as eqx
import jax
from jax.sharding import NamedSharding, PartitionSpec

from jaxcc.model.arrays import full_precision

from .call import Call
from .solution import Solution


@full_precision()
def traced(solve: Callable[[Call], Solution], call: Call) -> Solution:
    """`solve(call)`, with full precision in matrix products, and with the sharding left to XLA.

    Inputs that are sharded on `jax.make_mesh` have explicit axes. Under `vmap`, JAX cannot join
    such an array with a constant, so the axes are automatic for the length of the call.
    """
    tracers = [leaf for leaf in jax.tree.leaves(call) if isinstance(leaf, jax.core.Tracer)]
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in tracers)
    if (mesh := next((own for own in meshes if own.explicit_axes), None)) is None:
        return solve(call)
    on_device, in_numpy = eqx.partition(call, lambda leaf: isinstance(leaf, jax.Array))
    return jax.sharding.auto_axes(
        lambda own: solve(eqx.combine(own, in_numpy)),
        axes=mesh.explicit_axes,
        out_sharding=NamedSharding(mesh, PartitionSpec()),
    )(on_device)
