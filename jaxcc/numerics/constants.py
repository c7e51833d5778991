"""Arrays that are constants of a problem. `jit` recognises equal ones by their digests."""

import hashlib
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .types import Indices


def _digest(shape: tuple[int, ...], *parts: np.ndarray) -> bytes:
    digest = hashlib.blake2b(repr(shape).encode())
    for part in parts:
        digest.update(part.tobytes())
    return digest.digest()


class ConstantMatrix(scipy.sparse.csr_array):
    """A sparse matrix that JAX treats as a constant, and never traces."""

    @cached_property
    def digest(self) -> bytes:
        return _digest(self.shape, self.indptr, self.indices, self.data)


class ConstantTensor(scipy.sparse.coo_array):
    """A sparse `A`, of shape (M, L, K), whose entries are sorted by m, then k, then l."""

    @classmethod
    def of(cls, values: np.ndarray, coords: Any, shape: tuple[int, ...]) -> "ConstantTensor":
        """The tensor with `values` at the `coords` (m, l, k). Repeats are added, zeros dropped."""
        conditions, decisions, columns = coords
        index = scipy.sparse.get_index_dtype(maxval=max(*shape, len(values)))
        places = np.asarray(conditions, np.int64) * shape[2] + columns
        keys = np.unique(places)
        places = np.searchsorted(keys, places).astype(index)
        entries = values, (places, np.asarray(decisions, index))
        matrix = scipy.sparse.csr_array(entries, (len(keys), shape[1]))
        matrix.eliminate_zeros()
        by_key = (own.astype(index) for own in np.divmod(keys, shape[2]))
        conditions, columns = (own.repeat(np.diff(matrix.indptr)) for own in by_key)
        # SciPy's constructor would widen the indices to 64 bits, which takes 60% more memory.
        tensor = cls(shape)
        tensor.data, tensor.coords = matrix.data, (conditions, matrix.indices, columns)
        tensor.has_canonical_format = False
        return tensor

    @cached_property
    def digest(self) -> bytes:
        return _digest(self.shape, *self.coords, self.data)

    @cached_property
    def support(self) -> tuple[Indices, Indices]:
        """The sorted keys m·K + k for which some A[m, l, k] is stored, and how many l each has."""
        conditions, _, columns = self.coords
        return np.unique(conditions.astype(np.int64) * self.shape[2] + columns, return_counts=True)


class ConstantMask(np.ndarray):
    """A Boolean vector that JAX treats as a constant. What is computed from it is a plain array."""

    @property
    def digest(self) -> bytes:
        return _digest(self.shape, self)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)


def sparse_constant(values: np.ndarray, coords: Any, shape: tuple[int, ...]) -> Any:
    """A constant of two or three axes. Entries in one place are added up, and zeros dropped."""
    if len(shape) == 3:
        return ConstantTensor.of(values, coords, shape)
    matrix = ConstantMatrix((values, coords), shape)
    matrix.eliminate_zeros()
    return matrix
