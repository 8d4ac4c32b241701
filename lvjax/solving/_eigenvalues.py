"""Eigenvalues of a general real matrix, with their derivatives, on any device.

One or two species have a closed form. More go to LAPACK, or on a TPU to the shifted QR algorithm.
Derivatives come from first-order perturbation theory: dλ_i = l_i · dA r_i, where r_i and l_i are
the right and left eigenvectors.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float, Inexact

from .._precision import Tolerance
from .._types import Numbers
from ..hints import loop_under_vmap, on_cpu, tuned_for
from ._algebra import generic_numbers, inverse, matmul, present_block

# Eigenvalues that are closer than this are taken for equal: 1.1e-11 in 64 bits. So one that is this
# close to the real axis is real.
_EIGENVALUE_RESOLUTION = Tolerance(0.7)
# Inverse iteration is shifted this far off its eigenvalue, so that its matrix is regular: 1.1e-11.
_INVERSE_ITERATION_OFFSET = Tolerance(0.7)
# The QR algorithm deflates once the rest of the last row is only rounding: 2.2e-16.
_DEFLATION = Tolerance(1)
_QR_STEPS_PER_EIGENVALUE = 100
# A unit eigenvector belongs to a block if its entries there add up to more than this.
_LEAST_WEIGHT_IN_BLOCK = 1e-4

_Eigensystem = tuple[Array, Array, Array]
"""The eigenvalues, the right eigenvectors as columns, and the left ones as rows."""


def block_eigenvalues(
    matrix: Float[Numbers, "species species"], present: Bool[Numbers, " species"]
) -> Complex[Array, " species"]:
    """Return the eigenvalues of the block of the species present, by falling real part.

    After them comes one filler for each absent species, which is far below them all.
    """
    block = present_block(matrix, present, 0.0)
    size = jax.lax.stop_gradient(jnp.abs(block).sum())
    # LAPACK sets lone diagonal entries aside before it starts, so the filler costs no digits.
    filler = -jnp.where(size > 0, size, 1) * (2 + jnp.arange(len(matrix)))
    if len(matrix) <= 2:
        return _closed_form_eigenvalues(present_block(matrix, present, filler), present)
    values = _eigenvalues(present_block(matrix, present, filler))
    return values[jnp.argsort(-values.real)]


def leading_eigenvalue(
    matrix: Float[Numbers, "species species"], present: Bool[Numbers, " species"]
) -> Complex[Array, ""]:
    """Return the eigenvalue with the greatest real part, of the block of the species present."""
    return block_eigenvalues(matrix, present)[0]


@jax.jit
def _closed_form_eigenvalues(matrix: Array, present: Array) -> Array:
    """Solve the characteristic polynomial of one or two species, scaled against overflow.

    This compiles far sooner than a call to LAPACK and its derivative.
    """
    if len(matrix) == 1:
        return matrix[0] + 0j
    (a, b), (c, d) = matrix
    size = jax.lax.stop_gradient(abs(a) + abs(d) + jnp.sqrt(abs(b)) * jnp.sqrt(abs(c)))
    size = jnp.where(size > 0, size, 1)
    half_trace = (a + d) / 2
    coupling = b / size * c
    discriminant = ((a - d) / (2 * size)) ** 2 + coupling / size
    # The inner `where` keeps the infinite slope of the root at 0 out of a derivative.
    root = size * jnp.where(
        discriminant == 0, 0, jnp.sqrt(jnp.where(discriminant == 0, 1, abs(discriminant)))
    )
    # The eigenvalue nearer to 0 comes from the determinant, since the sum would cancel.
    far = half_trace + jnp.where(half_trace < 0, -root, root)
    near = (a / size * d - coupling) * (size / jnp.where(far == 0, 1, far))
    one, other = jnp.where(present.all(), jnp.stack([far, near]), jnp.stack([a, d]))
    real_pair = jnp.where(one < other, jnp.stack([other, one]), jnp.stack([one, other]))
    complex_pair = jax.lax.complex(jnp.stack([half_trace, half_trace]), jnp.stack([root, -root]))
    return jnp.where(discriminant < 0, complex_pair, real_pair)


def leading_by_block(
    matrix: Float[Numbers, "species species"], together: Bool[Numbers, "species species"]
) -> Float[Array, " species"]:
    """For each species, return the greatest real part among the eigenvalues of its diagonal block.

    `together[i, j]` says whether species i and j are in the same block.
    """
    if len(matrix) <= 2:
        return jnp.stack([leading_eigenvalue(matrix, block).real for block in together])
    matrix = jnp.where(together, matrix, 0)
    constant_values, vectors = _decompose(jax.lax.stop_gradient(matrix), vectors=True)
    belongs = matmul(1.0 * together, jnp.abs(vectors)) > _LEAST_WEIGHT_IN_BLOCK
    greatest = jnp.where(belongs, constant_values.real, -jnp.inf).max(axis=1, keepdims=True)
    # The same eigenvalues again, with derivatives, and perhaps in another order.
    values = _eigenvalues(matrix).real
    return values[jnp.argmin(jnp.abs(values - greatest), axis=1)]


@jax.custom_jvp
def _eigenvalues(matrix: Array) -> Array:
    return _decompose(matrix, vectors=False)[0]


@_eigenvalues.defjvp
def _eigenvalues_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, right, left = _eigensystem(primals[0])
    return values, (matmul(left, tangents[0].astype(left.dtype)) * right.T).sum(axis=1)


@jax.custom_jvp
def _eigensystem(matrix: Array) -> _Eigensystem:
    values, right = _decompose(matrix, vectors=True)
    # A repeated eigenvalue may have no derivative. It must not spoil that of the others.
    return values, right, jnp.nan_to_num(inverse(right), posinf=0, neginf=0)


@_eigensystem.defjvp
def _eigensystem_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[_Eigensystem, _Eigensystem]:
    """The eigenvectors' derivatives, which the second derivatives of the eigenvalues need.

    The lengths of the vectors are left free, since no eigenvalue depends on them.
    """
    values, right, left = _eigensystem(primals[0])
    in_eigenbasis = matmul(left, matmul(tangents[0].astype(left.dtype), right))
    gaps = values - values[:, None]
    apart = jnp.abs(gaps) > _EIGENVALUE_RESOLUTION() * (jnp.abs(values) + jnp.abs(values)[:, None])
    mixing = in_eigenbasis * jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0)
    derivatives = jnp.diag(in_eigenbasis), matmul(right, mixing), -matmul(mixing, left)
    return (values, right, left), derivatives


def _decompose(matrix: Array, *, vectors: bool) -> tuple[Array, ...]:
    """Return the eigenvalues, and with `vectors` the right eigenvectors, as the device allows."""

    def with_lapack(matrix: Array) -> tuple[Array, ...]:
        return tuple(jnp.linalg.eig(matrix)) if vectors else (jnp.linalg.eigvals(matrix),)

    def with_qr(matrix: Array) -> tuple[Array, ...]:
        values, right = by_shifted_qr(matrix)
        return (values, right) if vectors else (values,)

    if tuned_for() == "tpu":
        return loop_under_vmap(with_qr, matrix)
    if on_cpu():  # tracing the QR algorithm too would take half a second
        return loop_under_vmap(with_lapack, matrix)
    return loop_under_vmap(
        lambda matrix: jax.lax.platform_dependent(matrix, tpu=with_qr, default=with_lapack), matrix
    )


def by_shifted_qr(
    matrix: Inexact[Numbers, "rows rows"],
) -> tuple[Complex[Array, " rows"], Complex[Array, "rows rows"]]:
    """Return eigenvalues and right eigenvectors on a TPU, where JAX has no general eigensolver.

    The eigenvalues come from the QR algorithm with Wilkinson's shift, and are NaN if that does not
    converge. Each eigenvector comes from one step of inverse iteration.
    """
    count = len(matrix)
    size = jnp.abs(matrix).max()
    index = jnp.arange(count)
    identity = jnp.eye(count)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        _, last, steps = state
        return (last > 0) & (steps < _QR_STEPS_PER_EIGENVALUE * count)

    def qr_step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The rows after `last` are deflated: their eigenvalues stand on the diagonal."""
        table, last, steps = state
        active = index <= last
        a, b, c, d = (table[last - i, last - j] for i in (1, 0) for j in (1, 0))
        roots = (a + d) / 2 + jnp.array([1, -1]) * jnp.sqrt(((a - d) / 2) ** 2 + b * c)
        off_diagonal = jnp.where(index < last, jnp.abs(table[last]), 0).max()
        # The nudge breaks the symmetry of a cyclic matrix, on which plain shifts stall.
        shift = roots[jnp.argmin(jnp.abs(roots - d))] + (0.03 + 0.04j) * off_diagonal
        q, r = jnp.linalg.qr(present_block(table - shift * identity, active))
        moved = jnp.where(active[:, None] & active, matmul(r, q) + shift * identity, table)
        deflates = off_diagonal <= _DEFLATION() * size
        return jnp.where(deflates, table, moved), last - deflates, steps + 1

    start = matrix + 0j, jnp.int32(count - 1), jnp.int32(0)
    table, last, _ = jax.lax.while_loop(unfinished, qr_step, start)
    values = jnp.where(last > 0, jnp.nan, jnp.diag(table))
    values = jnp.where(jnp.abs(values.imag) > _EIGENVALUE_RESOLUTION() * size, values, values.real)

    def eigenvector(value: Array, guess: Array) -> Array:
        shift = value + _INVERSE_ITERATION_OFFSET() * size
        resolvent = jnp.linalg.inv(matrix - shift * identity) * size
        direction = matmul(resolvent, guess)
        return direction / jnp.linalg.norm(direction)

    guesses = jnp.asarray(generic_numbers(count, count))
    return values, jax.vmap(eigenvector, out_axes=1)(values, guesses)
