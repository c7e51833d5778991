"""Turns what users pass into arrays, and decides whether NumPy or JAX computes with them."""

import hashlib
import math
from functools import cached_property
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ._tail import Array

MAX_ENTRIES = 10**9
"""The most numbers in any dense array, the N × M margins included."""


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> ModuleType:
    """NumPy outside JAX's transformations, so that float64 survives with x64 off."""
    return jnp if is_traced(*trees) else np


def result_type(samples: list[Array], *inputs: Any) -> np.dtype:
    """The samples' float type, narrowed as JAX would if any input is a JAX array."""
    dtype = np.result_type(*(block.dtype for block in samples))
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((samples, inputs))):
        return jax.dtypes.canonicalize_dtype(dtype)
    return dtype


def as_result(value: Array, dtype: Any) -> Array:
    """A JAX array, unless that would round a float64 computed outside the transformations."""
    if is_traced(value):
        return value.astype(dtype)
    value = np.asarray(value, dtype)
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
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if array.dtype in (np.float32, np.float64):
        return array
    if jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4:
        return array.astype(np.float32)
    return array.astype(float)


def _convert(value: Any) -> Array:
    array: Array
    if isinstance(value, jax.Array):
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


def as_matrix(name: str, value: Any) -> Array:
    """Like `as_floats`, but a sparse matrix stays sparse."""
    if not scipy.sparse.issparse(value) or value.ndim != 2:
        return as_floats(name, value)
    if value.dtype.kind == "c":
        raise ValueError(f"{name} must hold real numbers: found values of type {value.dtype}")
    matrix = ConstantMatrix(value, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
