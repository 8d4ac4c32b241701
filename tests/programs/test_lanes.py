"""The `vmap` that keeps its batch on the last axis, against a loop in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from lvjax.compiling import tuned_jit
from lvjax.hints import any_in_batch, max_in_batch
from lvjax.programs import in_lanes


def halvings(n, table):
    """Loops of each member's own length and of the batch's, with reads and writes in both."""

    def record(state):
        count, n, rows = state
        at = max_in_batch(count)
        row = jnp.where(n.max() > 1, jnp.exp(-n) * table[at], 0)
        return count + 1, n / 2, jax.lax.dynamic_update_slice(rows, row[None], (at, 0 * at))

    start = jnp.int32(0), n, jnp.zeros((8, 3))
    rows = jax.lax.while_loop(lambda state: any_in_batch(state[1].max() > 1), record, start)[2]
    count, left = jax.lax.while_loop(
        lambda state: state[1].max() > 1, lambda state: (state[0] + 1, state[1] / 2), (0, n)
    )
    return rows, count, table[count] * left[::-1], table.sum()


def test_each_member_gets_what_it_would_alone():
    starts = np.exp(np.random.default_rng(0).uniform(-2, 4, (12, 3)))
    table = np.arange(1.0, 9)

    def batch(starts, table):
        return jax.vmap(lambda n: in_lanes(halvings, 4, n, table))(starts)

    rows, counts, left, total = tuned_jit(batch)(starts, table)
    needed = np.maximum(np.ceil(np.log2(starts.max(axis=1))), 0).astype(int)
    steps = np.arange(8)
    expected = np.exp(-starts[:, None] / 2.0 ** steps[:, None]) * table[:, None]
    assert len(set(needed)) > 2
    assert_array_equal(counts, needed)
    assert_allclose(rows, expected * (steps < needed[:, None])[..., None], rtol=1e-13)
    assert_allclose(left, ((1 + needed) / 2.0**needed)[:, None] * starts[:, ::-1], rtol=1e-14)
    assert_array_equal(total, [36] * 12)
