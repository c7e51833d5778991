"""The one crossing between JAX and the host: a callback that takes and returns PyTrees."""

import functools
import math
import operator
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from jaxcc.support import Array
from jaxcc.support.threads import parallel_map

_SMALL = 2**14
_IN_TURNS = 2**18


class _Packing:
    """Joins a PyTree's small leaves by type, because each buffer costs tens of microseconds.

    Float64 travels as pairs of uint32. Callbacks run on other threads, where `jax.enable_x64`
    does not reach and `pure_callback` would silently make it float32.
    """

    def __init__(self, tree: Any):
        leaves = jax.tree.leaves(tree)
        self.structure = jax.tree.structure(tree)
        self.shapes = [tuple(leaf.shape) for leaf in leaves]
        self.sizes = [math.prod(shape) for shape in self.shapes]
        groups: dict[tuple[np.dtype, int], list[int]] = {}
        for index, (leaf, size) in enumerate(zip(leaves, self.sizes, strict=True)):
            key = np.dtype(leaf.dtype), -1 if size <= _SMALL else index
            groups.setdefault(key, []).append(index)
        self.groups = [(dtype, members) for (dtype, _), members in groups.items()]

    def buffers(self) -> list[jax.ShapeDtypeStruct]:
        found = []
        for dtype, members in self.groups:
            size = sum(self.sizes[index] for index in members)
            form = ((size, 2), np.uint32) if dtype == np.float64 else ((size,), dtype)
            found.append(jax.ShapeDtypeStruct(*form))
        return found

    def pack(self, xp: Any, tree: Any) -> list[Array]:
        leaves, packed = jax.tree.leaves(tree), []
        for dtype, members in self.groups:
            parts = [leaves[index].ravel() for index in members]
            flat = xp.concatenate(parts, dtype=dtype, **_CASTING[xp])
            packed.append(_split_bits(flat) if dtype == np.float64 else flat)
        return packed

    def unpack(self, packed: Sequence[Array]) -> Any:
        leaves: list[Array] = [None] * len(self.shapes)
        for (dtype, members), flat in zip(self.groups, packed, strict=True):
            flat, start = _join_bits(flat) if dtype == np.float64 else flat, 0
            for index in members:
                leaves[index] = flat[start : start + self.sizes[index]].reshape(self.shapes[index])
                start += self.sizes[index]
        return jax.tree.unflatten(self.structure, leaves)


_CASTING: dict[Any, dict[str, str]] = {np: {"casting": "unsafe"}, jnp: {}}


def _split_bits(flat: Array) -> Array:
    if isinstance(flat, np.ndarray):
        return flat.view(np.uint32).reshape(-1, 2)
    return jax.lax.bitcast_convert_type(flat, np.uint32)


def _join_bits(pairs: Array) -> Array:
    if isinstance(pairs, np.ndarray):
        return pairs.reshape(-1).view(np.float64)
    return jax.lax.bitcast_convert_type(pairs, np.float64)


def like(tree: Any) -> Any:
    """The shapes of a tree of NumPy arrays, in the types that JAX computes with now."""

    def describe(leaf: np.ndarray) -> jax.ShapeDtypeStruct:
        dtype = np.int32 if leaf.dtype == np.int64 else jax.dtypes.canonicalize_dtype(leaf.dtype)
        return jax.ShapeDtypeStruct(leaf.shape, dtype)

    return jax.tree.map(describe, tree)


def call(
    function: Callable[[Any, list[Any]], list[Any]], shapes: Any, subject: Any, query: Any = ()
) -> Any:
    """`function(subject, [query])[0]`, run on the host with NumPy arrays.

    Under `vmap` the subjects run in threads, and each gets all of its queries in one call.
    `function` must not run JAX, which could wait for the very thread that it is called on.
    """
    # The barrier stops XLA from folding large constants at compile time.
    subject, query = jax.lax.optimization_barrier(jax.lax.stop_gradient((subject, query)))
    subjects, queries, results = _Packing(subject), _Packing(query), _Packing(shapes)
    operands = subjects.pack(jnp, subject), queries.pack(jnp, query)
    outputs = results.buffers()
    rank = operands[0][0].ndim

    def callback(*buffers: list[Array]) -> list[np.ndarray]:
        try:
            return _run_batch(function, subjects, queries, results, rank, outputs, *buffers)
        except Exception as error:
            # XLA passes on an error's text, and would drop the errors that caused it.
            raise RuntimeError(traceback.format_exc()) from error

    packed = jax.lax.platform_dependent(
        *operands,
        cpu=functools.partial(_through_buffers, callback, outputs),
        default=functools.partial(jax.pure_callback, callback, outputs, vmap_method="expand_dims"),
    )
    # Under `shard_map` a callback's outputs count as equal on every device, which makes
    # gradients silently wrong.
    return results.unpack(vary_with(operands, packed))


def vary_with(source: Any, tree: Any) -> Any:
    """`tree`, marked as varying over the `shard_map` axes that `source` does. XLA removes this."""
    flag = sum(leaf.ravel()[:1].astype(bool).sum() for leaf in jax.tree.leaves(source)) > 0
    # Not `jnp.where`, which returns an empty array unmarked.
    return jax.tree.map(lambda leaf: jax.lax.select(flag, leaf, leaf), tree)


def _through_buffers(
    callback: Callable[..., list[np.ndarray]],
    outputs: list[jax.ShapeDtypeStruct],
    *operands: list[Array],
) -> list[Array]:
    """`jax.pure_callback` for the CPU, the one platform whose buffers NumPy can read.

    There `pure_callback` itself can deadlock: it leaves the copying of large operands to the pool
    of threads that it occupies.
    """

    def fill(_context: Any, targets: list[Any], *buffers: list[Any]) -> None:
        # Copies, since XLA frees its buffers while a traceback or a thread may still hold a view.
        answers = callback(*jax.tree.map(lambda buffer: np.asarray(buffer).copy(), buffers))
        for target, answer in zip(targets, answers, strict=True):
            np.asarray(target)[...] = answer

    return buffer_callback(fill, outputs, vmap_method="expand_dims")(*operands)


def _run_batch(
    function: Callable,
    subjects: _Packing,
    queries: _Packing,
    results: _Packing,
    rank: int,
    outputs: list[jax.ShapeDtypeStruct],
    subject: list[Array],
    query: list[Array],
) -> list[np.ndarray]:
    subject, query = ([np.asarray(flat) for flat in part] for part in (subject, query))
    axes = subject[0].ndim - rank
    if not axes:
        return results.pack(np, function(subjects.unpack(subject), [queries.unpack(query)])[0])
    own = np.broadcast_shapes(*(flat.shape[:axes] for flat in subject))
    batch = np.broadcast_shapes(own, *(flat.shape[:axes] for flat in query))
    found = [np.empty(batch + output.shape, output.dtype) for output in outputs]

    def at(buffers: list[np.ndarray], index: tuple[int, ...]) -> list[np.ndarray]:
        return [flat[tuple(map(operator.mod, index, flat.shape))] for flat in buffers]

    def run(indices: list[tuple[int, ...]]) -> None:
        if _ended_by_ctrl_c():
            raise KeyboardInterrupt
        asked = [queries.unpack(at(query, index)) for index in indices]
        answers = function(subjects.unpack(at(subject, indices[0])), asked)
        for index, answer in zip(indices, answers, strict=True):
            for target, flat in zip(found, results.pack(np, answer), strict=True):
                target[index] = flat

    by_subject: dict[tuple[int, ...], list[tuple[int, ...]]] = {}
    for index in np.ndindex(batch):
        by_subject.setdefault(tuple(map(operator.mod, index, own)), []).append(index)
    parallel_map(run, by_subject.values(), in_turns=sum(subjects.sizes) < _IN_TURNS)
    return found


def _ended_by_ctrl_c() -> bool:
    """Ctrl-C does not reach XLA's threads, and the process cannot exit until they are done."""
    uncaught = getattr(sys, "last_value", None)
    return isinstance(uncaught, KeyboardInterrupt) and not threading.main_thread().is_alive()
