"""Eigenvalues of a general real matrix, with their derivatives, on any device."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..hints import loop_under_vmap, on_cpu, tuned_for
from ._algebra import digits, generic_numbers, inverse, matmul, present_block


def block_eigenvalues(matrix: Array, present: Array) -> Array:
    """Those of the block of the species present, by falling real part; then filler."""
    block = present_block(matrix, present, 0.0)
    size = jax.lax.stop_gradient(jnp.abs(block).sum())
    # LAPACK sets lone diagonal entries aside before it starts, so the filler costs no digits.
    filler = -jnp.where(size > 0, size, 1) * (2 + jnp.arange(len(matrix)))
    if len(matrix) <= 2:
        return _in_closed_form(present_block(matrix, present, filler), present)
    values = _eigenvalues(present_block(matrix, present, filler))
    return values[jnp.argsort(-values.real)]


def leading_eigenvalue(matrix: Array, present: Array) -> Array:
    """That of the block of the species present which has the greatest real part."""
    return block_eigenvalues(matrix, present)[0]


@jax.jit
def _in_closed_form(matrix: Array, present: Array) -> Array:
    """For one or two species. It compiles far sooner than a call to LAPACK and its derivative."""
    if len(matrix) == 1:
        return matrix[0] + 0j
    (a, b), (c, d) = matrix
    size = jax.lax.stop_gradient(abs(a) + abs(d) + jnp.sqrt(abs(b)) * jnp.sqrt(abs(c)))
    size = jnp.where(size > 0, size, 1)
    half, loop = (a + d) / 2, b / size * c
    square = ((a - d) / (2 * size)) ** 2 + loop / size
    root = size * jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, abs(square))))
    # The root nearer to 0 comes from the determinant, since the sum would cancel.
    far = half + jnp.where(half < 0, -root, root)
    near = (a / size * d - loop) * (size / jnp.where(far == 0, 1, far))
    one, other = jnp.where(present.all(), jnp.stack([far, near]), jnp.stack([a, d]))
    real = jnp.where(one < other, jnp.stack([other, one]), jnp.stack([one, other]))
    spiral = jax.lax.complex(jnp.stack([half, half]), jnp.stack([root, -root]))
    return jnp.where(square < 0, spiral, real)


def leading_by_block(matrix: Array, together: Array) -> Array:
    """For each row, the greatest real part in its diagonal block. `together` marks the blocks."""
    if len(matrix) <= 2:
        return jnp.stack([leading_eigenvalue(matrix, block).real for block in together])
    matrix = jnp.where(together, matrix, 0)
    rough, vectors = _decompose(jax.lax.stop_gradient(matrix), vectors=True)
    belongs = matmul(1.0 * together, jnp.abs(vectors)) > 1e-4
    greatest = jnp.where(belongs, rough.real, -jnp.inf).max(axis=1, keepdims=True)
    values = _eigenvalues(matrix).real
    return values[jnp.argmin(jnp.abs(values - greatest), axis=1)]


@jax.custom_jvp
def _eigenvalues(matrix: Array) -> Array:
    return _decompose(matrix, vectors=False)[0]


@_eigenvalues.defjvp
def _eigenvalues_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, right, left = _with_vectors(primals[0])
    return values, (matmul(left, tangents[0].astype(left.dtype)) * right.T).sum(axis=1)


@jax.custom_jvp
def _with_vectors(matrix: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues, the right eigenvectors as columns, and the left ones as rows."""
    values, right = _decompose(matrix, vectors=True)
    # A repeated eigenvalue may have no derivative. It must not spoil that of the others.
    return values, right, jnp.nan_to_num(inverse(right), posinf=0, neginf=0)


@_with_vectors.defjvp
def _with_vectors_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """The lengths of the vectors are left free, since no eigenvalue depends on them."""
    found = values, right, left = _with_vectors(primals[0])
    change, gaps = (
        matmul(left, matmul(tangents[0].astype(left.dtype), right)),
        values - values[:, None],
    )
    apart = jnp.abs(gaps) > digits(0.7) * (jnp.abs(values) + jnp.abs(values)[:, None])
    mixing = change * jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0)
    return found, (jnp.diag(change), matmul(right, mixing), -matmul(mixing, left))


def _decompose(matrix: Array, *, vectors: bool) -> tuple[Array, ...]:
    def with_lapack(matrix: Array) -> tuple[Array, ...]:
        return tuple(jnp.linalg.eig(matrix)) if vectors else (jnp.linalg.eigvals(matrix),)

    def without(matrix: Array) -> tuple[Array, ...]:
        return by_shifted_qr(matrix)[: 1 + vectors]

    if tuned_for() == "tpu":
        return loop_under_vmap(without, matrix)
    if on_cpu():  # tracing the other way too would take half a second
        return loop_under_vmap(with_lapack, matrix)
    return loop_under_vmap(
        lambda matrix: jax.lax.platform_dependent(matrix, tpu=without, default=with_lapack), matrix
    )


def by_shifted_qr(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and right eigenvectors for a TPU, where JAX has no general eigensolver."""
    count, size = len(matrix), jnp.abs(matrix).max()
    index, unit = jnp.arange(count), jnp.eye(count)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, last, steps = state
        active = index <= last
        a, b, c, d = (table[last - i, last - j] for i in (1, 0) for j in (1, 0))
        roots = (a + d) / 2 + jnp.array([1, -1]) * jnp.sqrt(((a - d) / 2) ** 2 + b * c)
        rest = jnp.where(index < last, jnp.abs(table[last]), 0).max()
        # The nudge breaks the symmetry of a cyclic matrix, on which plain shifts stall.
        shift = roots[jnp.argmin(jnp.abs(roots - d))] + (0.03 + 0.04j) * rest
        q, r = jnp.linalg.qr(present_block(table - shift * unit, active))
        moved = jnp.where(active[:, None] & active, matmul(r, q) + shift * unit, table)
        found = rest <= digits(1) * size
        return jnp.where(found, table, moved), last - found, steps + 1

    table, last, _ = jax.lax.while_loop(
        lambda state: (state[1] > 0) & (state[2] < 100 * count),
        step,
        (matrix + 0j, jnp.int32(count - 1), jnp.int32(0)),
    )
    values = jnp.where(last > 0, jnp.nan, jnp.diag(table))
    values = jnp.where(jnp.abs(values.imag) > digits(0.7) * size, values, values.real)

    def vector(value: Array, start: Array) -> Array:
        solver = jnp.linalg.inv(matrix - (value + digits(0.7) * size) * unit) * size
        return (direction := matmul(solver, start)) / jnp.linalg.norm(direction)

    return values, jax.vmap(vector, out_axes=1)(values, jnp.asarray(generic_numbers(count, count)))
