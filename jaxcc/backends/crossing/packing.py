"""PyTrees as a few flat buffers, which is how they cross to the host and back."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.numerics import Array

SMALL = 2**14
"""Leaves with at most this many numbers share a buffer. A larger leaf has one of its own."""
_CASTING: dict[Any, dict[str, str]] = {np: {"casting": "unsafe"}, jnp: {}}


def opaque(tree: Any) -> Any:
    """The tree without derivatives, behind a barrier that stops XLA folding large constants."""
    return jax.lax.optimization_barrier(jax.lax.stop_gradient(tree))


class Packing:
    """Joins a PyTree's small leaves by type, because each buffer costs tens of microseconds."""

    def __init__(self, tree: Any):
        leaves, self._structure = jax.tree.flatten(tree)
        self._leaves = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        self.sizes = [math.prod(leaf.shape) for leaf in leaves]
        groups: dict[tuple[np.dtype, int], list[int]] = {}
        for index, (leaf, size) in enumerate(zip(leaves, self.sizes, strict=True)):
            key = np.dtype(leaf.dtype), -1 if size <= SMALL else index
            groups.setdefault(key, []).append(index)
        self._groups = [(dtype, members) for (dtype, _), members in groups.items()]
        places = {}
        self.buffers = []
        for number, (dtype, members) in enumerate(self._groups):
            edges = list(itertools.accumulate((self.sizes[index] for index in members), initial=0))
            self.buffers.append(jax.ShapeDtypeStruct((edges[-1],), dtype))
            for index, ends in zip(members, itertools.pairwise(edges), strict=True):
                places[index] = number, slice(*ends), tuple(leaves[index].shape)
        self._places = [places[index] for index in range(len(leaves))]

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        # The structure of an Equinox module does not survive pickling, but the module does.
        return Packing, (jax.tree.unflatten(self._structure, self._leaves),)

    def pack(self, xp: Any, tree: Any) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        groups = ((dtype, [leaves[k].ravel() for k in own]) for dtype, own in self._groups)
        return [xp.concatenate(parts, dtype=dtype, **_CASTING[xp]) for dtype, parts in groups]

    def unpack(self, packed: Sequence[Array]) -> Any:
        leaves = [packed[number][part].reshape(shape) for number, part, shape in self._places]
        return jax.tree.unflatten(self._structure, leaves)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parcel:
    """A PyTree that reaches the host still packed, so that it is unpacked only if it is needed."""

    buffers: list[Array]
    packing: Packing = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Parcel":
        tree = opaque(tree)
        packing = Packing(tree)
        return cls(packing.pack(jnp, tree), packing)

    def opened(self) -> Any:
        return self.packing.unpack(self.buffers)
