"""Small dense linear algebra that does not depend on the units of rows and columns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import array_namespace, is_traced
from .._precision import float_info
from .._types import Numbers
from ..hints import loop_under_vmap


def digits(share: float) -> float:
    """The relative error that leaves this share of a float's digits: 0.5 gives 1.5e-8."""
    return float(float_info().eps) ** share


def generic_numbers(*shape: int) -> np.ndarray:
    """Fixed numbers in (0, 1) with no pattern, for probes that must not meet a symmetry."""
    return np.random.default_rng(shape).random(shape)


def irregular_grid(count: int) -> np.ndarray:
    """Nearly even places in (0, 1), which miss every round number."""
    return (np.arange(count) + 0.4 + generic_numbers(count) / 5) / count


def value_and_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Both from one pass of `jax.jacfwd`."""
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, jacobian


def tree_where(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def matmul(matrix: Array, other: Array) -> Array:
    """A product at full precision on every device."""
    return jnp.matmul(matrix, other, precision="highest")


def present_block(matrix: Array, present: Array, diagonal: Array | float = 1.0) -> Array:
    """The block of the species present, with `diagonal` for the others."""
    rest = jnp.diag(jnp.where(present, 0, diagonal))
    return jnp.where(present[:, None] & present, matrix, rest)


def max_abs_or_one(matrix: Array, axis: int) -> Array:
    """The size of each row or column, or 1 if it is all zero."""
    size = jnp.abs(matrix).max(axis=axis, keepdims=True)
    return jax.lax.stop_gradient(jnp.where(size > 0, size, 1))


@jax.jit
def least_squares_step(matrix: Array, target: Array) -> Array:
    """The shortest x with matrix @ x nearest to `target`. A singular matrix does no harm."""
    rows = max_abs_or_one(matrix, 1)
    matrix, target = matrix / rows, (target.T / rows[:, 0]).T
    square = matmul(matrix, matrix.T) + 16 * float_info().eps * jnp.eye(len(matrix))
    return matmul(matrix.T, _solve_positive(square, target))


def exact_step(matrix: Array, target: Array) -> Array:
    """The x with matrix @ x = `target`. A matrix that is nearly singular costs it fewer digits."""
    rows = max_abs_or_one(matrix, 1)
    return matmul(inverse(matrix / rows), target / rows[:, 0])


def _solve_positive(matrix: Array, target: Array) -> Array:
    """A positive definite matrix needs no pivoting, and elimination beats LAPACK on a small one."""
    count = len(matrix)
    if count > 32:
        return loop_under_vmap(jnp.linalg.solve, matrix, target)

    def eliminate(k: Array, table: Array) -> Array:
        row = table[k] / table[k, k]
        return jnp.where(jnp.arange(count)[:, None] == k, row, table - table[:, k, None] * row)

    table = jax.lax.fori_loop(0, count, eliminate, jnp.column_stack([matrix, target]))
    return table[:, count:].reshape(target.shape)


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    """The inverse, which on a CPU is never batched: see `LAPACK_BATCH_WORK`."""
    if matrix.shape == (2, 2):  # a process that needs no LAPACK starts sooner
        (a, b), (c, d) = matrix
        return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
    return 1 / matrix if len(matrix) == 1 else loop_under_vmap(jnp.linalg.inv, matrix)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -matmul(result, matmul(tangents[0], result))


def project_on_chord(
    start: Numbers, end: Numbers, point: Numbers
) -> tuple[Numbers, Numbers, Numbers]:
    """The share of the way along a chord that is nearest to a point; how near; and its length."""
    xp, chord = array_namespace(start, end, point), end - start
    length = xp.linalg.norm(chord, axis=-1)
    share = xp.clip(((point - start) * chord).sum(axis=-1) / (length**2 + float_info().tiny), 0, 1)
    return share, xp.linalg.norm(point - start - share[..., None] * chord, axis=-1), length


def round_to_zero(condition: Numbers, value: Numbers) -> Numbers:
    """What is only rounding is made exactly 0, but keeps its derivative."""
    xp = array_namespace(condition, value)
    return value - xp.where(
        condition, jax.lax.stop_gradient(value) if is_traced(value) else value, 0
    )


@jax.custom_jvp
def with_derivatives_of(value: Array, other: Array) -> Array:
    """`value`, with the derivatives of `other`, which is computed only if they are taken."""
    return value


@with_derivatives_of.defjvp
def _borrowed(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_derivatives_of(*primals), tangents[1]
