"""Linear algebra for small dense matrices, and a few helpers for arrays and derivatives.

The linear solves first equilibrate the rows, so they do not depend on the units of the equations.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Inexact, PyTree, Shaped

from .._checks import array_namespace, is_traced
from .._precision import float_info
from .._types import Numbers
from ..hints import loop_under_vmap

# The Tikhonov term of a least-squares step, in units of machine epsilon.
_RIDGE = 16
# Up to this many rows, elimination in a loop beats a call to LAPACK.
_MOST_ROWS_TO_ELIMINATE = 32


def generic_numbers(*shape: int) -> Float[np.ndarray, "..."]:
    """Return numbers in (0, 1) with no pattern, for test points that must not meet a symmetry.

    The shape is the seed, so the same call always gives the same numbers.
    """
    return np.random.default_rng(shape).random(shape)


def irregular_grid(count: int) -> Float[np.ndarray, " points"]:
    """Return `count` nearly evenly spaced points in (0, 1), which miss every round number."""
    return (np.arange(count) + 0.4 + generic_numbers(count) / 5) / count


def value_and_jacobian(
    function: Callable[[Array], Array], x: Float[Numbers, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Return `function(x)` and its Jacobian, both from one pass of `jax.jacfwd`."""
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, jacobian


def tree_where(condition: Shaped[Numbers, "..."], if_true: PyTree, if_false: PyTree) -> PyTree:
    """Apply `jnp.where` to the leaves of two pytrees. A leaf that they share is passed through."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def matmul(matrix: Shaped[Numbers, "..."], other: Shaped[Numbers, "..."]) -> Shaped[Array, "..."]:
    """Return `matrix @ other` at full precision, which is not an accelerator's default."""
    return jnp.matmul(matrix, other, precision="highest")


def present_block(
    matrix: Inexact[Numbers, "..."],
    present: Bool[Numbers, " species"],
    diagonal: Float[Numbers, "..."] | float = 1.0,
) -> Inexact[Array, "*batch species species"]:
    """Keep the block of the species present. The others get `diagonal`, and zeros elsewhere.

    This stands in for a submatrix, whose size could not be traced.
    """
    filler = jnp.diag(jnp.where(present, 0, diagonal))
    return jnp.where(present[:, None] & present, matrix, filler)


def max_abs_or_one(matrix: Inexact[Numbers, "..."], axis: int) -> Float[Array, "..."]:
    """Return the largest magnitude along an axis, or 1 where all are 0: a scale to divide by.

    The axis is kept, with length 1. The result has no derivative.
    """
    size = jnp.abs(matrix).max(axis=axis, keepdims=True)
    return jax.lax.stop_gradient(jnp.where(size > 0, size, 1))


@jax.jit
def least_squares_step(
    matrix: Float[Array, "rows columns"], target: Float[Array, "rows ..."]
) -> Float[Array, "columns ..."]:
    """Return the shortest x with `matrix @ x` nearest to `target`, even if the matrix is singular.

    It solves the normal equations of the second kind, x = Aᵀ (A Aᵀ + ε I)⁻¹ b, with scaled rows.
    """
    row_scale = max_abs_or_one(matrix, 1)
    matrix = matrix / row_scale
    target = (target.T / row_scale[:, 0]).T
    gram = matmul(matrix, matrix.T) + _RIDGE * float_info().eps * jnp.eye(len(matrix))
    return matmul(matrix.T, _solve_positive_definite(gram, target))


def exact_step(
    matrix: Float[Array, "unknowns unknowns"], target: Float[Array, " unknowns"]
) -> Float[Array, " unknowns"]:
    """Solve `matrix @ x = target`. If nearly singular, it keeps more digits than least squares."""
    row_scale = max_abs_or_one(matrix, 1)
    return matmul(inverse(matrix / row_scale), target / row_scale[:, 0])


def _solve_positive_definite(matrix: Array, target: Array) -> Array:
    """Solve by Gauss–Jordan elimination, which for such a matrix needs no pivoting."""
    count = len(matrix)
    if count > _MOST_ROWS_TO_ELIMINATE:
        return loop_under_vmap(jnp.linalg.solve, matrix, target)

    def eliminate(k: Array, table: Array) -> Array:
        row = table[k] / table[k, k]
        return jnp.where(jnp.arange(count)[:, None] == k, row, table - table[:, k, None] * row)

    augmented = jax.lax.fori_loop(0, count, eliminate, jnp.column_stack([matrix, target]))
    return augmented[:, count:].reshape(target.shape)


@jax.custom_jvp
def inverse(matrix: Inexact[Numbers, "rows rows"]) -> Inexact[Numbers, "rows rows"]:
    """Invert a matrix. On a CPU the call to LAPACK is never batched: see `LAPACK_BATCH_WORK`."""
    if matrix.shape == (2, 2):  # a process that needs no LAPACK starts sooner
        (a, b), (c, d) = matrix
        return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
    return 1 / matrix if len(matrix) == 1 else loop_under_vmap(jnp.linalg.inv, matrix)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -matmul(result, matmul(tangents[0], result))


def project_on_chord(
    start: Float[Numbers, "..."], end: Float[Numbers, "..."], point: Float[Numbers, "..."]
) -> tuple[Float[Numbers, "..."], Float[Numbers, "..."], Float[Numbers, "..."]]:
    """Project a point on the segment from `start` to `end`. Coordinates lie along the last axis.

    Returns:
        The fraction of the segment at which it is nearest to the point; the distance between them;
        and the length of the segment.
    """
    xp = array_namespace(start, end, point)
    chord = end - start
    length = xp.linalg.norm(chord, axis=-1)
    along = ((point - start) * chord).sum(axis=-1)
    fraction = xp.clip(along / (length**2 + float_info().tiny), 0, 1)
    distance = xp.linalg.norm(point - start - fraction[..., None] * chord, axis=-1)
    return fraction, distance, length


def round_to_zero(
    condition: Bool[Numbers, "..."] | bool, value: Inexact[Numbers, "..."]
) -> Inexact[Numbers, "..."]:
    """Set `value` to exactly 0 where `condition` holds, but keep its derivative there."""
    xp = array_namespace(condition, value)
    constant = jax.lax.stop_gradient(value) if is_traced(value) else value
    return value - xp.where(condition, constant, 0)


@jax.custom_jvp
def with_derivatives_of(value: Array, other: Array) -> Array:
    """Return `value` with the derivatives of `other`, which is computed only if they are taken."""
    return value


@with_derivatives_of.defjvp
def _with_derivatives_of_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return with_derivatives_of(*primals), tangents[1]
