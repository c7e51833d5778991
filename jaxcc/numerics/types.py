"""The types of the arrays that pass between folders."""

from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

if TYPE_CHECKING:
    # The type checker treats every `Array` as NumPy's, whose interface JAX's arrays share. A union
    # of the two would need a cast wherever the code knows which one it has.
    Array: TypeAlias = np.ndarray

    # SciPy has no annotations, so its own `issparse` would not narrow a type for the type checker.
    def issparse(value: object) -> TypeGuard[Any]: ...
else:
    issparse = scipy.sparse.issparse
    Array = np.ndarray | jax.Array
    """An array of NumPy or of JAX, which may be a tracer."""

Matrix: TypeAlias = Array | scipy.sparse.sparray
"""An `Array`, or a SciPy sparse array, which is always a constant."""
Scalar: TypeAlias = Float[Array, ""] | float
"""One number, which may be a tracer."""
Library: TypeAlias = ModuleType
"""The type of an argument `xp`, which is `numpy` or `jax.numpy`."""
X: TypeAlias = Float[np.ndarray, " L"]
"""A value of the decision x, in NumPy."""
Indices: TypeAlias = Int[np.ndarray, " n"]
"""Some places in a longer array."""
