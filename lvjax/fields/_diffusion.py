"""Diffusion on a grid, by stencils whose weights are all positive.

No density turns negative, and the smallest keep their digits. The axes of a plane commute, so they
take turns. An amount is D Δt / spacing². Past an absorbing wall the image is negative, but each
cell of it is farther off, and so weighs less, than the cell that it mirrors.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from ..hints import LIBRARY_SIZE, concatenate_unfused, row_by_row, unfused
from ..models import Grid
from ._edges import as_ring, neighbours, padded, part, stretch

# What one five-point stencil takes on. Past this it damps the shortest waves too little.
_PASS = 1 / 3
# By dimension, how many such passes are folded into one. In a plane a stride costs far more.
_FOLDED = {1: 2, 2: 3}
_PART = 1024


def second_differences(density: Array, grid: Grid, rule: str | None = None) -> list[Array]:
    """Along each axis, by species and cell."""
    shaped = density.reshape(-1, *grid.shape)
    sides = (neighbours(shaped, rule or grid.for_diffusion, 1 + i) for i in range(grid.dimensions))
    return [(before + after - 2 * shaped).reshape(density.shape) for before, after in sides]


def escape_rate(grid: Grid) -> float:
    """How fast the widest hump leaks through the walls, for D = 1."""
    return sum((math.pi / side) ** 2 for side in grid.lengths) * (grid.boundary == "absorbing")


def diffuse(density: Array, spread: Array, grid: Grid) -> Array:
    """Densities by species and cell, after each species' D Δt of diffusion.

    Between absorbing walls, rounding may leave them just below 0.
    """
    shaped = density.reshape(-1, *grid.shape)
    for axis, spacing in enumerate(grid.spacings):
        shaped = _along(axis, shaped, spread / spacing**2, grid)
    return shaped.reshape(density.shape)


def _along(axis: int, density: Array, amount: Array, grid: Grid) -> Array:
    # By this amount the longest wave has fallen below rounding.
    amount = jnp.minimum(amount, float(grid.ring[axis] ** 2))
    fixed, passes = jax.lax.stop_gradient(amount), _FOLDED[grid.dimensions]
    most = passes * _PASS * (1 + 1e-6)

    def bulk(_: object, density: Array) -> Array:
        strides = partial(_in_strides, grid.for_diffusion, axis, most)
        # Once or not at all. The idle branch of a `cond` would copy the densities.
        return jax.lax.fori_loop(
            0,
            (fixed.max() > most).astype(jnp.int32),
            lambda _, density: row_by_row(strides, density, fixed).reshape(density.shape),
            density,
        )

    # The bulk is a loop of unknown length. As a symmetric linear map it still has a gradient.
    density = jax.lax.custom_linear_solve(lambda same: same, density, bulk, symmetric=True)
    rest = jax.lax.while_loop(lambda left: left.max() > most, partial(_after_a_stride, most), fixed)
    weights = _folded((amount - fixed + rest).reshape(-1, *[1] * grid.dimensions), passes)
    wider = padded(density, 2 * passes, grid.for_diffusion, 1 + axis)
    return unfused(_weighted, wider, weights, 1 + axis)


def _folded(amount: Array, passes: int) -> Array:
    """The weights of some equal passes in a row, from the middle outward."""
    one = weights = _stencil(amount / passes, 1)
    for _ in range(passes - 1):
        weights = [
            sum(
                one[abs(j)] * weights[abs(i - j)] for j in range(-2, 3) if abs(i - j) < len(weights)
            )
            for i in range(len(weights) + 2)
        ]
    return jnp.stack(weights)


def _weighted(wider: Array, weights: Array, axis: int) -> Array:
    half = len(weights) - 1
    cells = wider.shape[axis] - 2 * half
    shifted = [part(wider, i, cells + i, axis) for i in range(2 * half + 1)]
    sides = (weights[i] * (shifted[half - i] + shifted[half + i]) for i in range(1, half + 1))
    return sum(sides, weights[0] * shifted[half])


def _stencil(amount: Array | float, stride: Array | float) -> tuple[Array, Array, Array]:
    """Weights at 0, 1 and 2 strides, with the second and fourth moments of exact diffusion."""
    second = jnp.asarray(2 * amount)
    far = (3 * second**2 - second * (1 - 1 / stride**2)) / 24
    near = second / 2 - 4 * far
    return 1 - 2 * (near + far), near, far


def _stride(left: Array) -> Array:
    """Each pass takes at most a third of what is left, so later ones smooth what it skips."""
    return jnp.maximum(jnp.floor(jnp.sqrt(left)), 1)


def _after_a_stride(most: float, left: Array) -> Array:
    return jnp.where(left > most, left - _PASS * _stride(left) ** 2, left)


def _in_strides(rule: str, axis: int, most: float, density: Array, amount: Array) -> Array:
    """All but the last of one species' amount, in passes whose number grows as its logarithm."""
    ring = as_ring(density, rule, axis)
    cells = ring.shape[axis]

    def one_pass(state: tuple[Array, Array]) -> tuple[Array, Array]:
        ring, left = state
        middle, near, far = _stencil(_PASS, _stride(left))
        stride, twice = _stride(left).astype(jnp.int32), concatenate_unfused(ring, ring, axis=axis)
        a, b, c, d = (stretch(twice, i * stride % cells, cells, axis) for i in (-1, 1, -2, 2))
        return middle * ring + near * (a + b) + far * (c + d), _after_a_stride(most, left)

    moved = jax.lax.while_loop(lambda state: state[1] > most, one_pass, (ring, amount))[0]
    moved = jnp.where(amount < float(cells**2), moved, _mean(ring, axis))
    return part(moved, 0, density.shape[axis], axis).ravel()


def _mean(ring: Array, axis: int) -> Array:
    """A long line is summed in parts, since a long sum could not be within a kernel."""
    if ring.ndim > 1 or len(ring) < LIBRARY_SIZE:
        return ring.mean(axis, keepdims=True)
    parts = jnp.pad(ring, (0, -len(ring) % _PART)).reshape(-1, _PART)
    return jax.lax.map(jnp.sum, parts).sum() / len(ring)
