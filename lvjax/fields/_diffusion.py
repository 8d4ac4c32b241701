"""Diffusion on a periodic grid, by stencils whose weights are all positive.

No density turns negative, and the smallest keep their digits. An amount is D Δt / spacing².
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..compiling import joined, row_by_row, unfused
from ._averaging import stretch

# What one five-point stencil takes on. Past this it damps the shortest waves too little.
_PASS = 1 / 3


def second_difference(density: Array) -> Array:
    """Along the last axis, which is periodic."""
    return jnp.roll(density, 1, axis=-1) + jnp.roll(density, -1, axis=-1) - 2 * density


def diffuse(density: Array, amount: Array) -> Array:
    """Densities by species and cell, after each species' amount of diffusion."""
    # By this amount the longest wave has fallen below rounding.
    amount = jnp.minimum(amount, float(density.shape[1] ** 2))
    fixed = jax.lax.stop_gradient(amount)

    def bulk(_: object, density: Array) -> Array:
        return jax.lax.cond(
            fixed.max() > 2 * _PASS,
            lambda: row_by_row(_in_strides, density, fixed),
            lambda: density,
        )

    # The bulk is a loop of unknown length. As a symmetric linear map it still has a gradient.
    density = jax.lax.custom_linear_solve(lambda same: same, density, bulk, symmetric=True)
    rest = jax.lax.while_loop(lambda left: left.max() > 2 * _PASS, _after_a_stride, fixed)
    middle, near, far = _stencil((amount - fixed + rest)[:, None] / 2, 1.0)
    twice = [middle**2 + 2 * (near**2 + far**2), 2 * near * (middle + far)]
    twice += [2 * middle * far + near**2, 2 * near * far, far**2]
    return unfused(_nine_points, joined(density[:, -4:], density, density[:, :4]), jnp.stack(twice))


def _nine_points(padded: Array, weights: Array) -> Array:
    shifted = [padded[:, i : padded.shape[1] - 8 + i] for i in range(9)]
    sides = (weights[i] * (shifted[4 - i] + shifted[4 + i]) for i in range(1, 5))
    return sum(sides, weights[0] * shifted[4])


def _stencil(amount: Array | float, stride: Array | float) -> tuple[Array, Array, Array]:
    """Weights at 0, 1 and 2 strides, with the second and fourth moments of exact diffusion."""
    second = jnp.asarray(2 * amount)
    far = (3 * second**2 - second * (1 - 1 / stride**2)) / 24
    near = second / 2 - 4 * far
    return 1 - 2 * (near + far), near, far


def _stride(left: Array) -> Array:
    """Each pass takes at most a third of what is left, so later ones smooth what it skips."""
    return jnp.maximum(jnp.floor(jnp.sqrt(left)), 1)


def _after_a_stride(left: Array) -> Array:
    return jnp.where(left > 2 * _PASS, left - _PASS * _stride(left) ** 2, left)


def _in_strides(density: Array, amount: Array) -> Array:
    """All but the last of an amount, in a number of passes that grows as its logarithm."""
    cells = len(density)

    def one_pass(state: tuple[Array, Array]) -> tuple[Array, Array]:
        density, left = state
        middle, near, far = _stencil(_PASS, _stride(left))
        stride, twice = _stride(left).astype(jnp.int32), joined(density, density)
        a, b, c, d = (stretch(twice, i * stride % cells, cells) for i in (-1, 1, -2, 2))
        return middle * density + near * (a + b) + far * (c + d), _after_a_stride(left)

    moved = jax.lax.while_loop(lambda state: state[1] > 2 * _PASS, one_pass, (density, amount))[0]
    return jnp.where(amount < float(cells**2), moved, density.mean())
