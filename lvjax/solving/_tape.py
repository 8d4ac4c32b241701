"""A loop of unknown length, taken backward: its steps are recorded, and then undone in turn.

The tape holds one block of steps. A longer run is recorded again, block by block from the last,
each from the nearest checkpoint. Those are kept as the digits of a binary counter are, so n blocks
need log₂ n of them, and each block is run about ½ log₂ n times.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..hints import any_in_batch
from ._algebra import tree_where

Carry = TypeVar("Carry")
Record = TypeVar("Record")
Total = TypeVar("Total")
_CHECKPOINTS, _HALF = 14, 2**16


class _Shelf(NamedTuple):
    """Rows that each hold a pytree. Its arrays lie end to end, so that a row is one write."""

    rows: Array

    @staticmethod
    def of(like: Any, count: int) -> "_Shelf":
        size = sum(leaf.size * (1 + _is_whole(leaf)) for leaf in jax.tree.leaves(like))
        return _Shelf(jnp.zeros((count, size)))

    def put(self, row: Array, tree: Any) -> "_Shelf":
        leaves = jax.tree.leaves(tree)
        halves = [jnp.stack([x >> 16, x & (_HALF - 1)]) if _is_whole(x) else x for x in leaves]
        packed = jnp.concatenate([jnp.ravel(each).astype(self.rows.dtype) for each in halves])
        return _Shelf(jax.lax.dynamic_update_index_in_dim(self.rows, packed, row, 0))

    def get(self, row: Array, like: Any) -> Any:
        packed, used = jax.lax.dynamic_index_in_dim(self.rows, row, keepdims=False), 0

        def taken(leaf: Any) -> Array:
            nonlocal used
            used += leaf.size
            return packed[used - leaf.size : used].reshape(leaf.shape).astype(leaf.dtype)

        return jax.tree.map(
            lambda x: taken(x) * _HALF + taken(x) if _is_whole(x) else taken(x), like
        )


def _is_whole(leaf: Any) -> bool:
    """Such a number is kept in two halves, which even 32-bit floats hold exactly."""
    return jnp.issubdtype(leaf.dtype, jnp.integer)


def run_and_reverse(
    going: Callable[[Carry], Array],
    step: Callable[[Carry], tuple[Carry, Record]],
    undo: Callable[[Total, Record], Total],
    start: Carry,
    total: Total,
    *,
    block: int,
) -> tuple[Carry, Total]:
    """The end of the loop; and `total`, once `undo` has taken it through the records, last first.

    Under `vmap` all members step until the last has ended. So a `step` from a carry that is no
    longer `going` must leave it so, and give a record that `undo` passes over.
    """
    start = jax.tree.map(jnp.asarray, start)
    step = jax.jit(step)  # traced once, for its shapes and for the loop
    like = jax.eval_shape(step, start)[1]

    def record(state: tuple[Array, Carry, _Shelf]) -> tuple[Array, Carry, _Shelf]:
        count, carry, tape = state
        carry, entry = step(carry)
        return count + 1, carry, tape.put(count, entry)

    def one_block(state: tuple[Any, ...]) -> tuple[Any, ...]:
        """Block `number` starts from a checkpoint. `last` is the next that is to be undone."""
        number, last, saved, numbers, tape, end, total = state
        count, carry, tape = jax.lax.while_loop(
            lambda state: (state[0] < block) & any_in_batch(going(state[1])),
            record,
            (jnp.int32(0), saved.get(_slot(number), start), tape),
        )
        ended = ~any_in_batch(going(carry))
        due = ended | (number == last)
        total = jax.lax.fori_loop(
            0,
            jnp.where(due, count, 0),
            lambda done, total: undo(total, tape.get(count - 1 - done, like)),
            total,
        )
        slot = _slot(number + 1)
        saved, numbers = saved.put(slot, carry), jnp.where(slots == slot, number + 1, numbers)
        nearest = jnp.where(numbers < number, numbers, -1).max()
        following = jnp.where(due, nearest, number + 1), jnp.where(due, number - 1, last)
        return *following, saved, numbers, tape, tree_where(ended, carry, end), total

    slots, zero = np.arange(_CHECKPOINTS), jnp.int32(0)
    saved = _Shelf.of(start, _CHECKPOINTS).put(zero, start)
    numbers = jnp.zeros(_CHECKPOINTS, jnp.int32)
    first = zero, zero - 1, saved, numbers, _Shelf.of(like, block)
    return jax.lax.while_loop(lambda state: state[0] >= 0, one_block, (*first, start, total))[-2:]


def _slot(number: Array) -> Array:
    """0 for the start; and otherwise one more than the zeros that end a block's number."""
    zeros = jax.lax.population_count((number & -number) - 1)
    return jnp.where(number == 0, 0, jnp.minimum(zeros + 1, _CHECKPOINTS - 1))
