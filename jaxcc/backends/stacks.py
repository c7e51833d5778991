"""Chance constraints of one shape as one stack, which JAX traces and compiles only once.

A stack is a constraint, a block or any other PyTree whose arrays have a leading axis over its
members. A constraint that shares its shape with no other is a stack too, but has no such axis.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.model import ChanceConstraint, Problem, replaced
from jaxcc.numerics import Array
from jaxcc.program import Block, Program
from jaxcc.program.approximations import Approximation, spans_in

Item = TypeVar("Item")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Stacks:
    """Which constraints each stack holds. With no `members`, nothing is stacked.

    The methods take an item for each constraint or for each stack. The items may also go through
    those more than once, as the blocks of a program that breaks ties do.
    """

    members: tuple[tuple[int, ...], ...] = ()

    def joined(self, items: Sequence[Item]) -> tuple[Item, ...]:
        """An item for each stack, given one for each constraint."""
        if not self.members:
            return tuple(items)
        starts = range(0, len(items), sum(map(len, self.members)))
        groups = ([items[start + k] for k in own] for start in starts for own in self.members)
        return tuple(jax.tree.map(_stack, *own) if len(own) > 1 else own[0] for own in groups)

    def parted(self, stacks: Sequence[Item]) -> tuple[Item, ...]:
        """The inverse of `joined`, for NumPy arrays."""
        if not self.members:
            return tuple(stacks)
        items = {}
        for index, stack in enumerate(stacks):
            turn, own = index // len(self.members), self.members[index % len(self.members)]
            for place, member in enumerate(own):
                items[turn, member] = _member(stack, place) if len(own) > 1 else stack
        return tuple(items[key] for key in sorted(items))

    def outlines(self, stacks: Sequence[Item]) -> tuple[Item, ...]:
        """`parted` for its shapes alone. Each array is zero, and takes no memory."""
        return self.parted(jax.tree.map(_blank, stacks))

    def unstacked(self, problem: Problem) -> Problem:
        """The problem, in NumPy, with each constraint by itself and in its original place."""
        return replaced(problem, chance=self.parted(problem.chance)) if self.members else problem

    def program(self, approximation: Approximation, problem: Problem, budget: Any) -> Program:
        """`approximation.program` in JAX for a stacked problem, with a stack for each block."""
        outlines = self.outlines(problem.chance)

        def dealt(name: str, vector: Array | None, field: str, of: str) -> Sequence[Array | None]:
            if vector is None:
                return [None] * len(self.members)
            spans = spans_in(name, vector, [len(getattr(own, field)) for own in outlines], of)
            return [taken(vector, own) for own in self.joined([span.indices for span in spans])]

        def blocks_of(chance: ChanceConstraint, logs: Any, slopes: Any) -> tuple[Block, ...]:
            own = approximation.at(log_weights=logs, slopes=slopes)
            return own.program(jnp, replaced(problem, chance=(chance,))).blocks

        logs = dealt(approximation.weights_name, approximation.log_weights, "b0", "conditions")
        slopes = dealt("slopes", approximation.slopes, "samples", "samples")
        found = [each(blocks_of, *own) for own in zip(problem.chance, logs, slopes, strict=True)]
        bare = approximation.at(log_weights=None, slopes=None)
        program = bare.program(jnp, replaced(problem, chance=()), budget)
        # The blocks that break ties are each constraint's second, and have to come last.
        return program.with_blocks(block for turn in zip(*found, strict=True) for block in turn)


def in_stacks(problem: Problem) -> tuple[Problem, Stacks]:
    """The problem with one constraint for each stack, and which constraints went where.

    Constraints share a stack if they differ only in their names and in the numbers of their dense
    arrays. NumPy arrays are never joined with JAX's, which could round them to float32.
    """
    nameless = [replaced(own, names=None, decision_names=None) for own in problem.chance]
    groups: dict[Any, list[int]] = {}
    for index, chance in enumerate(nameless):
        leaves, structure = jax.tree.flatten(chance)
        types = ((leaf.shape, leaf.dtype, isinstance(leaf, np.ndarray)) for leaf in leaves)
        groups.setdefault((structure, *types), []).append(index)
    if len(groups) == len(nameless):
        return problem, Stacks()
    stacks = Stacks(tuple(map(tuple, groups.values())))
    return replaced(problem, chance=stacks.joined(nameless)), stacks


def each(function: Callable[..., Item], stack: Block | ChanceConstraint, *others: Any) -> Item:
    """`function` of every member of a stack and of the `others`, as a stack."""
    return (eqx.filter_vmap(function) if stack.epsilon.ndim else function)(stack, *others)


def outlines_of(block: Block) -> list[Block]:
    """The members of a stack of blocks, for their shapes alone."""
    members = block.epsilon.size
    return [_member(jax.tree.map(_blank, block), 0)] * members if block.epsilon.ndim else [block]


def alone(program: Program, block: Block) -> Program:
    """The part of a program that belongs to one block, which is the same for a stack's members.

    Its columns are the levels and the block's own. Its conditions still multiply x, but x and the
    polyhedron belong to the program without blocks.
    """
    none, no_rows = np.zeros(0), np.zeros((0, len(program.cost)))
    parts = none, none, none, no_rows, none, no_rows, none
    return Program(*parts, blocks=(block,), elastic=program.elastic)


def taken(values: Array, indices: np.ndarray) -> Array:
    """`values[indices]`. Consecutive indices become a slice, which compiles to less."""
    if isinstance(indices, np.ndarray) and indices.size and (np.diff(indices.ravel()) == 1).all():
        part = values[indices.flat[0] : indices.flat[-1] + 1]
        return part.reshape(*indices.shape, *values.shape[1:])
    return values[indices]


def _stack(*leaves: Array) -> Array:
    return np.stack(leaves) if isinstance(leaves[0], np.ndarray) else _stack_in_jax(leaves)


@jax.jit
def _stack_in_jax(leaves: Sequence[Array]) -> Array:
    # An array that was made while x64 was on is still float64 after it is off, but cannot be used.
    dtype = jax.dtypes.canonicalize_dtype(leaves[0].dtype)
    return jnp.stack([leaf.astype(dtype) for leaf in leaves])


def _blank(leaf: Any) -> Any:
    return np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape) if eqx.is_array(leaf) else leaf


def _member(stack: Item, place: int) -> Item:
    return jax.tree.map(lambda leaf: leaf[place, ...] if eqx.is_array(leaf) else leaf, stack)
