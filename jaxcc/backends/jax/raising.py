"""Implements `throw=True` for the back end "jax", without stopping it from being exported.

The check is a JAX primitive of its own, since only a lowering rule can see whether it is exported.
"""

from typing import Any

import jax
import jax.extend
from jax.interpreters import batching, mlir
from jaxtyping import Int

from jaxcc.backends.call import checked
from jaxcc.numerics import Array

_CHECKED = jax.extend.core.Primitive("jaxcc_checked")


def checked_unless_exported(code: Int[Array, ""]) -> Int[Array, ""]:
    """`code`, with a check that raises unless the solve succeeded.

    Raising takes a callback, which `jax.export` refuses. So an exported layer skips the check, and
    only reports its status.
    """
    return _CHECKED.bind(code)


def _raising(codes: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
    """The codes, unchanged, but made to depend on the check so that XLA cannot drop it."""
    worst = codes.max(initial=0)
    return codes + (checked(worst, throw=True) - worst)


def _lowered(context: Any, codes: Any) -> Any:
    if context.module_context.lowering_parameters.for_export:
        return [codes]
    return mlir.lower_fun(_raising, multiple_results=False)(context, codes)


_CHECKED.def_impl(_raising)
_CHECKED.def_abstract_eval(lambda codes: codes)
batching.defvectorized(_CHECKED)
mlir.register_lowering(_CHECKED, _lowered)
