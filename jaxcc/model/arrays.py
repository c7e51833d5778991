"""Turns what users pass into arrays, and decides whether NumPy or JAX computes with them."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.numerics import (
    Array,
    ConstantMask,
    ConstantMatrix,
    ConstantTensor,
    issparse,
    sparse_constant,
)
from jaxcc.runtime.fork import jax_is_usable, require_jax

from .checks import check_entries, check_shape
from .frames import without_frames

MAX_ENTRIES = 10**9
"""The most numbers in any array, the N × M margins included. Sparse ones count their nonzeros."""

_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))
_WHOLE_IN_FLOAT32, _WHOLE_IN_FLOAT64 = 2**24, 2**53
"""Every whole number below these is a float of that type."""


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> ModuleType:
    """The module to compute with: `jax.numpy` if any leaf is a tracer, and otherwise NumPy.

    NumPy is preferred because it keeps float64 even when JAX's x64 is off.
    """
    if not is_traced(*trees):
        return np
    require_jax("A call under jit, vmap or grad")
    return jnp


def full_precision() -> Any:
    """A context, or a decorator, in which matrix products use all the digits of their float type.

    By default, GPUs multiply float32 as TF32 and TPUs as bfloat16.
    """
    return jax.default_matmul_precision("highest")


def result_type(samples: list[Array], *inputs: Any) -> np.dtype:
    """The samples' float type, narrowed as JAX would if any input is a JAX array."""
    dtype = np.result_type(*(block.dtype for block in samples))
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((samples, inputs))):
        return jax.dtypes.canonicalize_dtype(dtype)
    return dtype


def as_result(value: Array, dtype: Any) -> Array:
    """A value to return to the user, as a JAX array of the type `dtype` where that is possible.

    An untraced value stays NumPy if JAX would round it to float32, with x64 off. It also stays
    NumPy if a fork has left JAX unusable, since computing with JAX would then hang.
    """
    if is_traced(value):
        return value.astype(dtype)
    value = np.asarray(value, dtype)
    if not jax_is_usable():
        return value
    with jax.ensure_compile_time_eval():
        return jax.device_put(value) if jax.dtypes.canonicalize_dtype(dtype) == dtype else value


def fresh_view(array: Array) -> np.ndarray:
    """The same numbers in a new NumPy object.

    JAX caches an array that a compiled function closes over by the array's identity. If JAX has
    narrowed the array with x64 off, it goes on using that float32 copy where we turn x64 on.
    """
    return np.asarray(array).view()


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
    if issparse(value):
        value = value.toarray()
    if not is_float_array(value):
        value = without_frames(name, value)
    try:
        array = _convert(value)
    except (TypeError, ValueError, OverflowError) as error:
        expected = "a number" if isinstance(value, str) else "a rectangular array of real numbers"
        raise ValueError(f"{name} must be {expected}: {error}") from error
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
    value = value.toarray() if issparse(value) else without_frames(name, value)
    given = np.asarray(value)
    rounded = np.asarray(floats, np.float64)
    large = np.isfinite(rounded) & (np.abs(rounded) >= _WHOLE_IN_FLOAT64)
    if not np.can_cast(given.dtype, np.float64) or large.any():
        # Python compares an integer with a float exactly, and NumPy does not.
        given = np.array(value if isinstance(value, list | tuple) else given, object)
        exact = [int(entry) if isinstance(entry, np.integer) else entry for entry in given.flat]
        same = np.array(exact, object).reshape(given.shape) == rounded.astype(object)
        check_entries(name, given, same | np.isnan(rounded), "a number that float64 holds exactly")
    return floats


def as_filled_vector(name: str, value: Any, length: int, symbols: str) -> Array:
    """`value` as a float vector of this `length`. A single number is repeated.

    `symbols` is how an error message writes the expected shape, such as "(L,)".
    """
    vector = as_floats(name, value)
    if vector.ndim == 0:
        return namespace(vector).full(length, vector)
    check_shape(name, vector, (length,), symbols)
    return vector


def is_float_array(value: Any) -> bool:
    """Whether `value` is a plain NumPy or JAX array of float32 or float64, as from `as_floats`."""
    return (type(value) is np.ndarray or isinstance(value, jax.Array)) and value.dtype in _FLOATS


def is_narrow(value: Any) -> bool:
    """Whether `value` has a float type with less than the 32 bits that we compute with."""
    dtype = getattr(value, "dtype", None)
    is_float = isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.floating)
    return is_float and value.dtype.itemsize < 4


def _convert(value: Any) -> Array:
    """`value` as an array. Raises a `TypeError` for text, None, dates and complex numbers."""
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
            if entry is None or isinstance(entry, str | bytes | np.datetime64 | np.timedelta64):
                raise TypeError(f"found {entry!r}")
        return array.astype(float)
    if array.dtype.kind == "U" and array.size:
        texts = (entry for entry in np.array(value, object).flat if isinstance(entry, str))
        raise TypeError(f"found the text {str(next(texts))!r}")
    if array.dtype.kind in "cUSMm":
        raise TypeError(f"found values of type {array.dtype}")
    return array


class _ByContent:
    """Wraps a constant to hash and compare by its digest, so `jit` compiles once for equal ones."""

    def __init__(self, constant: Any):
        self.constant = constant

    def __hash__(self) -> int:
        return hash(self.constant.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByContent) and self.constant.digest == other.constant.digest


CONSTANTS = (ConstantMatrix, ConstantTensor, ConstantMask)
"""The types of constant arrays. Each is registered as a PyTree without leaves, so JAX never traces
it."""

for _kind in CONSTANTS:
    jax.tree_util.register_pytree_node(
        _kind, lambda constant: ((), _ByContent(constant)), lambda key, _: key.constant
    )


def as_matrix(
    name: str, value: Any, convert: Callable[[str, Any], Array] = as_floats, rank: int = 2
) -> Array:
    """`convert(name, value)`, except that sparse input becomes a sparse constant.

    That constant has `rank` axes: sparse input with one axis too few gets a leading axis.
    """
    if not issparse(value) or value.ndim not in (rank - 1, rank):
        return convert(name, value)
    if value.dtype.kind == "c":
        raise ValueError(f"{name} must hold real numbers: found values of type {value.dtype}")
    shape = (1,) * (rank - value.ndim) + value.shape
    check_size(f"the rows of {name}", shape[:1])
    check_size(f"the entries of {name}", (value.nnz,))
    entries = value.tocoo()
    coords = (np.zeros(entries.nnz, np.int32),) * (rank - value.ndim) + tuple(entries.coords)
    values = convert(f"{name}.data", entries.data).astype(np.float64, copy=False)
    return sparse_constant(values, coords, shape)


def as_mask(name: str, value: Any, length: int) -> ConstantMask:
    """A constant mask from a True or False for each entry of x, or from one for all entries.

    The numbers 1 and 0 are accepted for True and False.
    """
    if is_traced(value):
        raise ValueError(f"{name} is a tracer; expected a constant, such as a NumPy array.")
    entries = np.asarray(as_floats(name, value))
    expected = "True or False: a mask with an entry for each decision, and not a list of indices"
    check_entries(name, entries, (entries == 0) | (entries == 1), expected)
    if entries.shape not in ((), (length,)):
        raise ValueError(f"{name} has shape {entries.shape}; expected a mask of shape ({length},).")
    mask = np.broadcast_to(entries == 1, length).copy().view(ConstantMask)
    mask.flags.writeable = False
    return mask


def zeros(shape: tuple[int, int], name: str, *beside: Array | None) -> Array:
    """Zeros for an array that the user left out. They are sparse if any array in `beside` is."""
    if any(map(issparse, beside)):
        return ConstantMatrix(shape)
    check_size(name, shape)
    return np.zeros(shape)
