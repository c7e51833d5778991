"""The one crossing between JAX and the host: a callback that takes and returns PyTrees."""

import functools
import traceback
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from jaxcc.numerics import Array
from jaxcc.runtime.store import Store, probe

from .lanes import Job, run_batch
from .packing import SMALL, Packing, opaque

Callback = Callable[..., list[np.ndarray]]
_MOST_COPIED = 2**22
"""The most numbers that are kept in copies of XLA's buffers, for `_copied` to use again."""
_copies = Store[np.ndarray](_MOST_COPIED)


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

    The subject is what is costly to set up, such as a KKT system, and a query is one question about
    it, such as a right-hand side. `shapes` has the shapes and types of one answer. Under `vmap` the
    subjects run on all cores, and each gets all of its queries in one call.

    `function` must not run JAX, which could wait for the very thread that it is called on. If it
    can be pickled, it may run in another process.
    """
    subject, query = opaque((subject, query))
    subjects, queries, results = Packing(subject), Packing(query), Packing(shapes)
    operands = subjects.pack(jnp, subject), queries.pack(jnp, query)
    job, outputs = Job(function, subjects, queries, results), results.buffers

    def callback(subject: list[np.ndarray], query: list[np.ndarray]) -> list[np.ndarray]:
        try:
            return run_batch(job, subject, query, subject[0].ndim - 1)
        except Exception as error:
            # XLA passes on an error's text, and would drop the errors that caused it.
            raise RuntimeError(traceback.format_exc()) from error

    on_cpu = functools.partial(_through_buffers, callback, outputs)
    elsewhere = functools.partial(_through_copies, callback, outputs)
    packed = jax.lax.platform_dependent(*operands, cpu=on_cpu, default=elsewhere)
    # Under `shard_map` a callback's outputs count as equal on every device, which makes
    # gradients silently wrong.
    return results.unpack(vary_with(operands, packed))


def vary_with(source: Any, tree: Any) -> Any:
    """`tree`, marked as varying over the `shard_map` axes that `source` does."""
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(source)))

    def marked(leaf: Array) -> Array:
        # Sorted, so that every process of a distributed run compiles the same program.
        missing = tuple(sorted(axes - _varying_axes(leaf), key=str))
        return jax.lax.pcast(jnp.asarray(leaf), missing, to="varying")

    return jax.tree.map(marked, tree)


def _varying_axes(leaf: Array) -> frozenset[str]:
    return jax.typeof(leaf).manual_axis_type.varying


def _through_buffers(callback: Callback, outputs: list[Any], *operands: list[Array]) -> list[Array]:
    """`jax.pure_callback` for the CPU, the one platform whose buffers NumPy can read.

    There `pure_callback` itself can deadlock: it leaves the copying of large operands to the pool
    of threads that it occupies.
    """

    def fill(_context: Any, targets: list[Any], *buffers: list[Any]) -> None:
        answers = callback(*([_copied(np.asarray(flat)) for flat in part] for part in buffers))
        for target, answer in zip(targets, answers, strict=True):
            np.asarray(target)[...] = answer

    return buffer_callback(fill, outputs, vmap_method="expand_dims")(*operands)


def _copied(view: np.ndarray) -> np.ndarray:
    """A copy of one of XLA's buffers, which the host may keep.

    XLA frees its buffers while a traceback, a thread or a warm engine may still hold a view. Fresh
    memory costs more than a comparison, so an earlier copy of the same numbers is used again.
    """
    if not SMALL < view.size <= _MOST_COPIED:
        return view.copy()
    key = view.shape, view.dtype, probe(view)
    copy = _copies.take(key)
    if copy is None or not np.array_equal(copy, view):
        copy = view.copy()
    _copies.put(key, copy, view.size)
    return copy


def _through_copies(callback: Callback, outputs: list[Any], *operands: list[Array]) -> list[Array]:
    """`jax.pure_callback`, with each float64 passed as a pair of uint32.

    The callback runs on other threads, where `jax.enable_x64` has no effect, so JAX would round
    float64 to float32 there.
    """
    wide = jax.tree.map(lambda flat: flat.dtype == np.float64, (operands, outputs))

    def on_pairs(*given: list[Array]) -> list[np.ndarray]:
        found = callback(*jax.tree.map(_joined, wide[0], jax.tree.map(np.asarray, given)))
        return jax.tree.map(_split, wide[1], found)

    shapes = jax.eval_shape(lambda flats: jax.tree.map(_split, wide[1], flats), outputs)
    pairs = jax.tree.map(_split, wide[0], operands)
    found = jax.pure_callback(on_pairs, shapes, *pairs, vmap_method="expand_dims")
    return jax.tree.map(_joined, wide[1], found)


def _split(wide: bool, flat: Array) -> Array:
    return flat.view(np.uint32) if wide else flat


def _joined(wide: bool, flat: Array) -> Array:
    return flat.view(np.float64) if wide else flat
