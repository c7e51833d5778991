"""Turns what users pass into arrays, and decides whether NumPy or JAX computes with them."""

import hashlib
import math
from collections.abc import Callable
from functools import cached_property
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxcc.support import Array
from jaxcc.support.fork import jax_is_usable, require_jax

from .checks import check_entries

MAX_ENTRIES = 10**9
"""The most numbers in any dense array, the N × M margins included."""

_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))
_WHOLE_IN_FLOAT32, _WHOLE_IN_FLOAT64 = 2**24, 2**53
"""Every whole number below these is a float of that type."""


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> ModuleType:
    """NumPy outside JAX's transformations, so that float64 survives with x64 off."""
    if not is_traced(*trees):
        return np
    require_jax("A call under jit, vmap or grad")
    return jnp


def result_type(samples: list[Array], *inputs: Any) -> np.dtype:
    """The samples' float type, narrowed as JAX would if any input is a JAX array."""
    dtype = np.result_type(*(block.dtype for block in samples))
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((samples, inputs))):
        return jax.dtypes.canonicalize_dtype(dtype)
    return dtype


def as_result(value: Array, dtype: Any) -> Array:
    """A JAX array, unless that would round a float64 computed outside the transformations.

    Where a fork has left JAX unusable it stays NumPy, since computing with it would hang.
    """
    if is_traced(value):
        return value.astype(dtype)
    value = np.asarray(value, dtype)
    if not jax_is_usable():
        return value
    with jax.ensure_compile_time_eval():
        return jax.device_put(value) if jax.dtypes.canonicalize_dtype(dtype) == dtype else value


def check_size(name: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ENTRIES:
        raise ValueError(
            f"{name} would have shape {shape}, which is {math.prod(shape):,} numbers; "
            f"the size limit is {MAX_ENTRIES:,}."
        )


def as_floats(name: str, value: Any) -> Array:
    """`value` as a float array of its own precision. NumPy input is copied and stays NumPy."""
    if hasattr(value, "shape"):
        check_size(name, tuple(value.shape))
    if scipy.sparse.issparse(value):
        value = value.toarray()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; expected a number in every place.")
    try:
        array = _convert(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from error
    if array.dtype in _FLOATS:
        return array
    if is_narrow(array):
        return array.astype(np.float32)
    # With x64 off, JAX would round large integers to float32.
    if isinstance(array, jax.Array) and not is_traced(array):
        wide = np.asarray(array, np.float64)
        if np.abs(wide).max(initial=0) > _WHOLE_IN_FLOAT32:
            return wide
    return array.astype(float)


def as_exact_floats(name: str, value: Any) -> Array:
    """Like `as_floats`, but it refuses a number that it would have to round."""
    floats = as_floats(name, value)
    if is_float_array(value) or is_traced(floats):
        return floats
    given = np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)
    rounded = np.asarray(floats, np.float64)
    large = np.isfinite(rounded) & (np.abs(rounded) >= _WHOLE_IN_FLOAT64)
    if not np.can_cast(given.dtype, np.float64) or large.any():
        # Python compares an integer with a float exactly, and NumPy does not.
        given = np.array(value if isinstance(value, list | tuple) else given, object)
        exact = [int(entry) if isinstance(entry, np.integer) else entry for entry in given.flat]
        same = np.array(exact, object).reshape(given.shape) == rounded.astype(object)
        check_entries(name, given, same | np.isnan(rounded), "a number that float64 holds exactly")
    return floats


def is_float_array(value: Any) -> bool:
    """Whether `value` is what `as_floats` returns."""
    return (type(value) is np.ndarray or isinstance(value, jax.Array)) and value.dtype in _FLOATS


def is_narrow(value: Any) -> bool:
    """Whether `value` has a float type with less than the 32 bits that we compute with."""
    dtype = getattr(value, "dtype", None)
    is_float = isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.floating)
    return is_float and value.dtype.itemsize < 4


def _convert(value: Any) -> Array:
    array: Array
    if isinstance(value, jax.core.Tracer):
        require_jax("A call under jit, vmap or grad")
    # After a fork JAX arrays can still be read, but not reshaped or cast.
    if isinstance(value, jax.Array) and jax_is_usable():
        array = value
    else:
        try:
            array = np.array(value, order="C")
        except jax.errors.TracerArrayConversionError:
            array = jnp.asarray(value)
    if array.dtype.kind == "O":
        for entry in array.flat:
            if entry is None or isinstance(entry, str | bytes):
                raise TypeError(f"found {entry!r}")
        return array.astype(float)
    if array.dtype.kind in "cUSMm":
        raise TypeError(f"found values of type {array.dtype}")
    return array


class ConstantMatrix(scipy.sparse.csr_array):
    """A sparse matrix that JAX treats as a constant: a PyTree without leaves."""

    @cached_property
    def digest(self) -> bytes:
        digest = hashlib.blake2b(repr(self.shape).encode())
        for part in (self.indptr, self.indices, self.data):
            digest.update(part.tobytes())
        return digest.digest()


class _ByContent:
    """Lets `jit` reuse its compilation for an equal matrix."""

    def __init__(self, matrix: ConstantMatrix):
        self.matrix = matrix

    def __hash__(self) -> int:
        return hash(self.matrix.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByContent) and self.matrix.digest == other.matrix.digest


jax.tree_util.register_pytree_node(
    ConstantMatrix, lambda matrix: ((), _ByContent(matrix)), lambda key, _: key.matrix
)


def as_matrix(name: str, value: Any, convert: Callable[[str, Any], Array] = as_floats) -> Array:
    """Like `convert`, but a sparse matrix stays sparse."""
    if not scipy.sparse.issparse(value) or value.ndim != 2:
        return convert(name, value)
    if value.dtype.kind == "c":
        raise ValueError(f"{name} must hold real numbers: found values of type {value.dtype}")
    matrix = ConstantMatrix(value, copy=True)
    matrix.data = convert(f"{name}.data", matrix.data).astype(np.float64, copy=False)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
