"""Carries NumPy's float64 through JAX with x64 off, which would round it to float32.

Each number travels as two float32s: its rounded value, and the remainder that rounding took off.
"""

import itertools
from typing import Any

import jax
import numpy as np

from jaxcc.model import field_of
from jaxcc.numerics import Array
from jaxcc.program import Program

from .call import Call


def remainders(tree: Any) -> list[Array | None]:
    """For each leaf, leaf − float32(leaf) if JAX is about to round it, and otherwise None.

    ε gets no remainder, since its float type says how near to a whole number εN must be.
    """
    narrowing = jax.dtypes.canonicalize_dtype(np.float64) != np.float64

    def remainder(path: tuple, leaf: Any) -> Array | None:
        wide = isinstance(leaf, np.ndarray) and leaf.dtype == np.float64 and leaf.size > 0
        if not (narrowing and wide) or field_of(path) == "epsilon":
            return None
        with np.errstate(all="ignore"):
            rest = leaf - leaf.astype(np.float32)
            return np.where(np.isfinite(rest), rest, 0).astype(np.float32)

    return [remainder(*pair) for pair in jax.tree.leaves_with_path(tree)]


def narrowed(tree: Any) -> Any:
    """The tree in the types that JAX computes with now.

    An array that was made while x64 was on is still float64 after it is off, but cannot be used.
    """
    return jax.tree.map(lambda leaf: leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)), tree)


def restored(tree: Any, rests: list[Array | None]) -> Any:
    """On the host, `tree` with its remainders put back, which gives 48 of the 53 bits."""
    if all(rest is None for rest in rests):
        return tree
    leaves, structure = jax.tree.flatten(tree)
    for index, rest in enumerate(rests):
        if rest is not None:
            leaves[index] = np.asarray(np.add(leaves[index], rest, dtype=np.float64))
    return jax.tree.unflatten(structure, leaves)


def with_sample_remainders(program: Program, call: Call, rests: list[Array | None]) -> Program:
    """The program of `call` with the remainders of its samples added back.

    That gains digits only once the samples have been centred, and so are small.
    """
    paths = (path for path, _ in jax.tree.leaves_with_path(call))
    own = [rest for path, rest in zip(paths, rests, strict=True) if field_of(path) == "samples"]
    pairs = zip(program.blocks, itertools.cycle(own))
    blocks = (b if rest is None else b._replace(samples=b.samples + rest) for b, rest in pairs)
    return program.with_blocks(blocks)
