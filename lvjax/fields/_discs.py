"""The average over a disc by additions alone, which keeps the digits of the smallest densities.

It costs in proportion to the disc's radius in cells, so it serves only where an FFT will not do.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from ..models import Grid
from ._edges import dynamic_slice, with_ghost_cells


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def disc_average(grid: Grid, density: Array, radius: Array, weights: Array, slopes: Array) -> Array:
    """Return one species' density, by x and y, averaged over a disc round each cell.

    The `weights` are from `cell_weights`, and `slopes` is their derivative by the `radius`.
    """
    return _sum_in_strips(grid, density, weights)


@disc_average.defjvp
def _disc_average_jvp(
    grid: Grid, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    density, _, weights, slopes = primals
    density_tangent, radius_tangent, *_ = tangents

    def convolve(weights: Array, density: Array) -> Array:
        # The loops have no fixed length, but as a symmetric linear map they have a gradient.
        constant_weights = jax.lax.stop_gradient(weights)

        def solve(_: object, density: Array) -> Array:
            return _sum_in_strips(grid, density, constant_weights)

        return jax.lax.custom_linear_solve(lambda same: same, density, solve, symmetric=True)

    tangent = convolve(weights, density_tangent) + convolve(slopes, density) * radius_tangent
    return disc_average(grid, *primals), tangent


def _sum_in_strips(grid: Grid, density: Array, weights: Array) -> Array:
    """Convolve the density with a disc's weights, by summation by parts along y.

    A disc is a stack of strips along y, each centred on the x axis. A strip counts by how much the
    weights drop where it ends. The sums over strips of one length are those over the last length,
    with two more cells.
    """
    cells_x, cells_y = grid.shape
    margin_x, margin_y = (size - 1 for size in weights.shape)
    padded = with_ghost_cells(density, margin_x, grid.for_kernels, 0)
    padded = with_ghost_cells(padded, margin_y, grid.for_kernels, 1)
    drops = weights - jnp.pad(weights[:, 1:], ((0, 0), (0, 1)))
    # The strip in the middle counts once, and not once for each side.
    drops = drops.at[0].multiply(0.5)

    def range_of(used: Array) -> tuple[Array, Array]:
        """Return the index of the first true entry, and one past that of the last."""
        return jnp.argmax(used), jnp.where(used.any(), len(used) - jnp.argmax(used[::-1]), 0)

    def lengthen_strips(j: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        strips, total = sums
        low_end = dynamic_slice(padded, margin_y - j, cells_y, 1)
        ends = low_end + dynamic_slice(padded, margin_y + j, cells_y, 1)
        strips = strips + jnp.where(j > 0, 1, 0.5) * ends

        def add_pair(i: Array, total: Array) -> Array:
            left = dynamic_slice(strips, margin_x - i, cells_x)
            pair = left + dynamic_slice(strips, margin_x + i, cells_x)
            return total + drops[i, j] * pair

        return strips, jax.lax.fori_loop(*range_of(drops[:, j] != 0), add_pair, total)

    start = jnp.zeros((len(padded), cells_y)), jnp.zeros_like(density)
    _, lengths = range_of((drops != 0).any(axis=0))
    _, total = jax.lax.fori_loop(0, lengths, lengthen_strips, start)
    return total
