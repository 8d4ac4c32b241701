"""Reverse a loop of unknown length in fixed memory: record its steps, and undo them from the last.

The tape holds one block of steps. A longer run is recorded again, block by block from the last,
each from the nearest checkpoint. Those are kept as the digits of a binary counter are, so n blocks
need log₂ n of them, and each block is run about ½ log₂ n times: logarithmic checkpointing.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from ..hints import any_in_batch
from ._algebra import tree_where

Carry = TypeVar("Carry")
Record = TypeVar("Record")
Total = TypeVar("Total")
# A run of over 2¹³ blocks reuses the last slot, which costs it time and no accuracy.
_CHECKPOINTS = 14
# An integer is stored as two digits in this base, which even 32-bit floats hold exactly.
_DIGIT_BITS = 16
_BASE = 2**_DIGIT_BITS


class _PackedRows(NamedTuple):
    """Rows that each hold a pytree. Its arrays lie end to end as floats, so a row is one write."""

    rows: Float[Array, "rows columns"]

    @staticmethod
    def empty(like: PyTree, count: int) -> "_PackedRows":
        leaves = jax.tree.leaves(like)
        width = sum(2 * leaf.size if _is_integer(leaf) else leaf.size for leaf in leaves)
        return _PackedRows(jnp.zeros((count, width)))

    def put(self, row: Array, tree: PyTree) -> "_PackedRows":
        parts = [
            jnp.stack([x >> _DIGIT_BITS, x & (_BASE - 1)]) if _is_integer(x) else x
            for x in jax.tree.leaves(tree)
        ]
        packed = jnp.concatenate([jnp.ravel(each).astype(self.rows.dtype) for each in parts])
        return _PackedRows(jax.lax.dynamic_update_index_in_dim(self.rows, packed, row, 0))

    def get(self, row: Array, like: PyTree) -> PyTree:
        packed = jax.lax.dynamic_index_in_dim(self.rows, row, keepdims=False)
        used = 0

        def take_next(leaf: Array) -> Array:
            nonlocal used
            used += leaf.size
            return packed[used - leaf.size : used].reshape(leaf.shape).astype(leaf.dtype)

        return jax.tree.map(
            lambda x: take_next(x) * _BASE + take_next(x) if _is_integer(x) else take_next(x), like
        )


def _is_integer(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.integer)


class _Reversal(NamedTuple):
    """The state of the outer loop, which runs one block of steps in each pass."""

    to_run: Array
    """The number of the block that is run next, from its checkpoint. It is −1 when all is done."""
    to_undo: Array
    """The number of the block that is undone next. It is −1 until the end has been found."""
    checkpoints: _PackedRows
    checkpoint_blocks: Array
    """For each checkpoint, the number of the block that starts from it."""
    tape: _PackedRows
    end: PyTree
    total: PyTree


def run_and_reverse(
    going: Callable[[Carry], Array],
    step: Callable[[Carry], tuple[Carry, Record]],
    undo: Callable[[Total, Record], Total],
    start: Carry,
    total: Total,
    *,
    block: int,
) -> tuple[Carry, Total]:
    """Run a loop to its end, and fold `undo` over the records of its steps, from the last.

    Under `vmap` all members step until the last has ended. So a `step` from a carry that is no
    longer `going` must leave it so, and give a record that `undo` passes over.

    Args:
        going: From a carry, whether there is a step left to take.
        step: From a carry, the next one and a record of the step.
        undo: From the total after a step and that step's record, the total before it.
        start: The first carry.
        total: The total at the end of the loop, such as the cotangent of the last carry.
        block: How many records the tape holds.

    Returns:
        The last carry, and the total at the start of the loop.
    """
    start = jax.tree.map(jnp.asarray, start)
    step = jax.jit(step)  # traced once, for its shapes and for the loop
    record_shapes = jax.eval_shape(step, start)[1]
    slots = np.arange(_CHECKPOINTS)

    def block_goes_on(state: tuple[Array, Carry, _PackedRows]) -> Array:
        count, carry, _ = state
        return (count < block) & any_in_batch(going(carry))

    def record_step(state: tuple[Array, Carry, _PackedRows]) -> tuple[Array, Carry, _PackedRows]:
        count, carry, tape = state
        carry, record = step(carry)
        return count + 1, carry, tape.put(count, record)

    def run_block(state: _Reversal) -> _Reversal:
        """Record one block, and undo it if its turn has come."""
        number = state.to_run
        first = jnp.int32(0), state.checkpoints.get(_checkpoint_slot(number), start), state.tape
        count, carry, tape = jax.lax.while_loop(block_goes_on, record_step, first)
        ended = ~any_in_batch(going(carry))
        due = ended | (number == state.to_undo)
        total = jax.lax.fori_loop(
            0,
            jnp.where(due, count, 0),
            lambda done, total: undo(total, tape.get(count - 1 - done, record_shapes)),
            state.total,
        )
        slot = _checkpoint_slot(number + 1)
        checkpoints = state.checkpoints.put(slot, carry)
        blocks = jnp.where(slots == slot, number + 1, state.checkpoint_blocks)
        nearest_earlier = jnp.where(blocks < number, blocks, -1).max()
        return _Reversal(
            to_run=jnp.where(due, nearest_earlier, number + 1),
            to_undo=jnp.where(due, number - 1, state.to_undo),
            checkpoints=checkpoints,
            checkpoint_blocks=blocks,
            tape=tape,
            end=tree_where(ended, carry, state.end),
            total=total,
        )

    zero = jnp.int32(0)
    checkpoints = _PackedRows.empty(start, _CHECKPOINTS).put(zero, start)
    blocks = jnp.zeros(_CHECKPOINTS, jnp.int32)
    first = _Reversal(
        zero, zero - 1, checkpoints, blocks, _PackedRows.empty(record_shapes, block), start, total
    )
    last = jax.lax.while_loop(lambda state: state.to_run >= 0, run_block, first)
    return last.end, last.total


def _checkpoint_slot(number: Array) -> Array:
    """Return 0 for block 0, and otherwise 1 + the trailing zeros of its number in binary."""
    trailing_zeros = jax.lax.population_count((number & -number) - 1)
    return jnp.where(number == 0, 0, jnp.minimum(trailing_zeros + 1, _CHECKPOINTS - 1))
