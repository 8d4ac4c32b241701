"""Diffusion on a grid, by explicit stencils whose weights are all positive.

So no density turns negative, and the smallest keep their digits. The axes of a plane commute, and
are taken in turn.

The work is measured by the diffusion number D Δt / spacing², here called the `amount`. One pass of
a five-point stencil covers an amount of ⅓. If its points are s cells apart it covers s² / 3, so a
large amount takes a few strided passes, whose number grows as its logarithm. The remainder is
covered by one wider stencil on adjacent cells.

Past an absorbing wall the image is negative. But each cell of it is farther off, and so weighs
less, than the cell that it mirrors.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from ..hints import LIBRARY_REDUCTION_SIZE, concatenate_unfused, row_by_row, unfused
from ..models import Grid
from ._arrays import ByCell, BySpecies
from ._edges import as_ring, dynamic_slice, neighbours, static_slice, with_ghost_cells

# The amount that one five-point stencil covers. Past this it damps the shortest waves too little.
_AMOUNT_IN_A_PASS = 1 / 3
# By dimension, how many such passes make up the last stencil. In a plane a stride costs far more.
_PASSES_IN_LAST_STENCIL = {1: 2, 2: 3}
_CELLS_IN_A_PARTIAL_SUM = 1024


def second_differences(density: ByCell, grid: Grid, rule: str | None = None) -> list[ByCell]:
    """Return the second difference along each axis. By default the edges are as for diffusion."""
    shaped = density.reshape(-1, *grid.shape)
    sides = (neighbours(shaped, rule or grid.for_diffusion, 1 + i) for i in range(grid.dimensions))
    return [(before + after - 2 * shaped).reshape(density.shape) for before, after in sides]


def escape_rate(grid: Grid) -> float:
    """Return the decay rate of the slowest mode between absorbing walls, for D = 1; or else 0."""
    if grid.boundary != "absorbing":
        return 0.0
    return sum((math.pi / side) ** 2 for side in grid.lengths)


def diffuse(density: ByCell, diffusion_times_step: BySpecies, grid: Grid) -> ByCell:
    """Return the densities after each species' D Δt of diffusion.

    Between absorbing walls, rounding may leave them just below 0.
    """
    shaped = density.reshape(-1, *grid.shape)
    for axis, spacing in enumerate(grid.spacings):
        shaped = _diffuse_along(axis, shaped, diffusion_times_step / spacing**2, grid)
    return shaped.reshape(density.shape)


def _diffuse_along(axis: int, density: Array, amount: BySpecies, grid: Grid) -> Array:
    """Diffuse along one axis: by strided passes if the amount is large, and then by one stencil."""
    # By this amount the longest wave has fallen below rounding.
    amount = jnp.minimum(amount, float(grid.ring[axis] ** 2))
    constant_amount = jax.lax.stop_gradient(amount)
    passes = _PASSES_IN_LAST_STENCIL[grid.dimensions]
    limit = passes * _AMOUNT_IN_A_PASS * (1 + 1e-6)  # the most that the last stencil covers

    def strided_passes(_: object, density: Array) -> Array:
        one_species = partial(_diffuse_in_strides, grid.for_diffusion, axis, limit)

        def all_species(_: Array, density: Array) -> Array:
            return row_by_row(one_species, density, constant_amount).reshape(density.shape)

        # Once or not at all. The idle branch of a `cond` would copy the densities.
        repeats = (constant_amount.max() > limit).astype(jnp.int32)
        return jax.lax.fori_loop(0, repeats, all_species, density)

    # The passes are a loop of unknown length. As a symmetric linear map it still has a gradient.
    density = jax.lax.custom_linear_solve(
        lambda same: same, density, strided_passes, symmetric=True
    )
    remainder = jax.lax.while_loop(
        lambda left: left.max() > limit, partial(_amount_after_a_pass, limit), constant_amount
    )
    # This equals the remainder, but carries the whole derivative by the amount.
    last_amount = amount - constant_amount + remainder
    weights = _repeated_stencil(last_amount.reshape(-1, *[1] * grid.dimensions), passes)
    padded = with_ghost_cells(density, 2 * passes, grid.for_diffusion, 1 + axis)
    return unfused(_apply_stencil, padded, weights, 1 + axis)


def _repeated_stencil(amount: Array, passes: int) -> Array:
    """Return the weights of several equal passes in a row, from the middle outward.

    That is the five-point stencil convolved with itself.
    """
    single = weights = _stencil(amount / passes, 1)
    for _ in range(passes - 1):
        weights = [
            sum(
                single[abs(j)] * weights[abs(i - j)]
                for j in range(-2, 3)
                if abs(i - j) < len(weights)
            )
            for i in range(len(weights) + 2)
        ]
    return jnp.stack(weights)


def _apply_stencil(padded: Array, weights: Array, axis: int) -> Array:
    """Apply a symmetric stencil to densities with ghost cells, and return the real cells."""
    half = len(weights) - 1
    cells = padded.shape[axis] - 2 * half
    shifted = [static_slice(padded, i, cells + i, axis) for i in range(2 * half + 1)]
    sides = (weights[i] * (shifted[half - i] + shifted[half + i]) for i in range(1, half + 1))
    return sum(sides, weights[0] * shifted[half])


def _stencil(amount: Array | float, stride: Array | float) -> tuple[Array, Array, Array]:
    """Return weights at 0, 1 and 2 strides, with the second and fourth moments of exact diffusion.

    The `amount` is in units of the stride squared.
    """
    variance = jnp.asarray(2 * amount)
    far = (3 * variance**2 - variance * (1 - 1 / stride**2)) / 24
    near = variance / 2 - 4 * far
    return 1 - 2 * (near + far), near, far


def _stride(amount_left: Array) -> Array:
    """Return the stride of the next pass, in cells.

    Each pass covers at most a third of what is left, so later ones smooth the cells that it skips.
    """
    return jnp.maximum(jnp.floor(jnp.sqrt(amount_left)), 1)


def _amount_after_a_pass(limit: float, amount_left: Array) -> Array:
    """Return what one more strided pass leaves. None is made once the amount is within `limit`."""
    return jnp.where(
        amount_left > limit,
        amount_left - _AMOUNT_IN_A_PASS * _stride(amount_left) ** 2,
        amount_left,
    )


def _diffuse_in_strides(rule: str, axis: int, limit: float, density: Array, amount: Array) -> Array:
    """Diffuse one species until no more than `limit` of its amount is left. Return one row."""
    ring = as_ring(density, rule, axis)
    cells = ring.shape[axis]

    def one_pass(state: tuple[Array, Array]) -> tuple[Array, Array]:
        ring, amount_left = state
        middle, near, far = _stencil(_AMOUNT_IN_A_PASS, _stride(amount_left))
        stride = _stride(amount_left).astype(jnp.int32)
        # Any rotation of the ring is a slice of two copies of it.
        doubled = concatenate_unfused(ring, ring, axis=axis)
        left, right, far_left, far_right = (
            dynamic_slice(doubled, i * stride % cells, cells, axis) for i in (-1, 1, -2, 2)
        )
        diffused = middle * ring + near * (left + right) + far * (far_left + far_right)
        return diffused, _amount_after_a_pass(limit, amount_left)

    diffused, _ = jax.lax.while_loop(lambda state: state[1] > limit, one_pass, (ring, amount))
    # The greatest amount leaves nothing but the mean.
    diffused = jnp.where(amount < float(cells**2), diffused, _mean_along(ring, axis))
    return static_slice(diffused, 0, density.shape[axis], axis).ravel()


def _mean_along(ring: Array, axis: int) -> Array:
    """Return the mean. A long line is summed in parts, as a long sum cannot join a CPU kernel."""
    if ring.ndim > 1 or len(ring) < LIBRARY_REDUCTION_SIZE:
        return ring.mean(axis, keepdims=True)
    size = _CELLS_IN_A_PARTIAL_SUM
    parts = jnp.pad(ring, (0, -len(ring) % size)).reshape(-1, size)
    return jax.lax.map(jnp.sum, parts).sum() / len(ring)
