"""Sends a layer's call to its back end, and sets JAX's precision and sharding for the call."""

import importlib
from collections.abc import Callable

import equinox as eqx
import jax
from jax.sharding import NamedSharding, PartitionSpec

from jaxcc.model import full_precision
from jaxcc.runtime.extras import require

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
    options = {"axes": mesh.explicit_axes, "out_sharding": NamedSharding(mesh, PartitionSpec())}
    automatic = jax.sharding.auto_axes(lambda own: solve(eqx.combine(own, in_numpy)), **options)
    return automatic(on_device)


_WITHOUT_WHEELS = (
    " On Windows, on Linux for Arm and from Python 3.14 on, that builds diffcp, which takes a C++ "
    'compiler. The back ends "auto" and "jax" need neither.'
)


def solve_call(call: Call) -> Solution:
    """The solution of the call's one program, from the back end that its options name."""
    if call.options.backend == "cvxpylayers":
        for module in ("cvxpylayers", "diffcp"):
            require(module, "cvxpylayers", 'The back end "cvxpylayers"', _WITHOUT_WHEELS)
    folder = "host" if call.options.backend == "auto" else call.options.backend
    # A back end is imported on first use, since CVXPY alone takes a second.
    return traced(importlib.import_module(f".{folder}.backend", __package__).solve, call)
