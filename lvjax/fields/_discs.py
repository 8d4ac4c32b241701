"""The average over a disc by additions alone, which keeps the digits of the smallest densities.

It costs in proportion to the disc's radius in cells, so it serves only where an FFT will not do.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..models import Grid
from ._edges import padded, stretch


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def disc_sum(grid: Grid, density: Array, reach: Array, weights: Array, slopes: Array) -> Array:
    """Of one species. `slopes` is the derivative of its cells' `weights` by its `reach`."""
    return _sum(grid, density, weights)


@disc_sum.defjvp
def _change(grid: Grid, inputs: tuple[Array, ...], changes: tuple[Array, ...]) -> Any:
    density, _, weights, slopes = inputs

    def linear(weights: Array, density: Array) -> Array:
        # The loops have no fixed length, but as a symmetric linear map they have a gradient.
        fixed = jax.lax.stop_gradient(weights)
        solve = lambda _, density: _sum(grid, density, fixed)  # noqa: E731
        return jax.lax.custom_linear_solve(lambda same: same, density, solve, symmetric=True)

    change = linear(weights, changes[0]) + linear(slopes, density) * changes[1]
    return disc_sum(grid, *inputs), change


def _sum(grid: Grid, density: Array, weights: Array) -> Array:
    """A disc is a stack of strips along y, centred on its axis, each as thick as the weights fall
    where it ends. The sums over strips of one length are those of the last, with two more cells."""
    (across, along), (wide, long) = grid.shape, (size - 1 for size in weights.shape)
    wider = padded(padded(density, wide, grid.for_kernels, 0), long, grid.for_kernels, 1)
    # The cell in the middle counts once, and not once for each side.
    falls = (weights - jnp.pad(weights[:, 1:], ((0, 0), (0, 1)))).at[0].multiply(0.5)

    def span(used: Array) -> tuple[Array, Array]:
        return jnp.argmax(used), jnp.where(used.any(), len(used) - jnp.argmax(used[::-1]), 0)

    def lengthen(j: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        ends = stretch(wider, long - j, along, 1) + stretch(wider, long + j, along, 1)
        strips = sums[0] + jnp.where(j > 0, 1, 0.5) * ends

        def add(i: Array, total: Array) -> Array:
            pair = stretch(strips, wide - i, across) + stretch(strips, wide + i, across)
            return total + falls[i, j] * pair

        return strips, jax.lax.fori_loop(*span(falls[:, j] != 0), add, sums[1])

    start = jnp.zeros((len(wider), along)), jnp.zeros_like(density)
    return jax.lax.fori_loop(0, span((falls != 0).any(axis=0))[1], lengthen, start)[1]
