"""What each cell weighs in an average: the kernel's integral over it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._quadrature import cosine_transform
from ..kernels import TopHat
from ..models import Spatial

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def cell_weights(space: Spatial, reach: Array) -> Array:
    """By how many cells away it is along each axis, from 0 to half the ring. All add up to 1.

    A cell straight across the ring is half on each side, and this is the weight of one half.
    """
    grid, kernel = space._grid, space.kernel
    scale = jnp.where(reach > 0, reach, grid.spacing)
    offsets = [np.arange(cells // 2 + 1) for cells in grid.ring]
    edges = [
        jnp.clip(away + np.array([[-0.5], [0.5]]), 0, cells / 2) * spacing / scale
        for away, cells, spacing in zip(offsets, grid.ring, grid.spacings, strict=True)
    ]
    parts = _on_a_line(space, *edges) if grid.dimensions == 1 else _in_a_plane(space, scale, *edges)
    total = 2**grid.dimensions * parts.sum()
    if grid.for_kernels == "zero":
        total += _out_of_sight(space, scale)
    own = kernel.self_limitation / scale**grid.dimensions
    # A cell on an axis lies on both of its sides.
    sides = functools.reduce(np.outer, [1.0 + (away == 0) for away in offsets])
    centre = 2**grid.dimensions
    weights = (sides * parts + own * (sides == centre)) / (total + own)
    return jnp.where(reach > 0, weights, 1.0 * (sides == centre))


def _on_a_line(space: Spatial, edges: Array) -> Array:
    """Lengths here and below are in units of the range."""
    near, far = jnp.minimum(edges, space.kernel._extent()[1])
    nodes = (near + far)[:, None] / 2 + (far - near)[:, None] / 2 * _NODES
    return (far - near) / 2 * (space.kernel(nodes) * _WEIGHTS).sum(axis=1)


def _in_a_plane(space: Spatial, scale: Array, x: Array, y: Array) -> Array:
    """The area that each cell shares with the kernel's disc, times the kernel's mean there."""
    grid, kernel = space._grid, space.kernel
    # Where the kernel would meet itself it is cut, and alike in every direction.
    widest = sum(grid.lengths) if grid.for_kernels == "zero" else grid.reach
    radius = kernel._extent()[1]
    radius = jnp.where(radius <= widest / scale, radius, widest / scale)
    (left, right), (low, high) = x[:, :, None], y[:, None, :]
    # The same product for every whole cell, so that their weights are equal to the last digit.
    widths = [
        np.diff(np.clip(np.arange(cells // 2 + 2) - 0.5, 0, cells / 2)) * spacing / scale
        for cells, spacing in zip(grid.ring, grid.spacings, strict=True)
    ]
    whole = widths[0][:, None] * widths[1]
    corner = functools.partial(_disc_up_to, radius)
    cut = corner(right, high) - corner(left, high) - corner(right, low) + corner(left, low)
    area = jnp.where(right**2 + high**2 <= radius**2, whole, jnp.clip(cut, 0, whole))
    area = jnp.where(left**2 + low**2 < radius**2, area, 0)
    if type(kernel) is TopHat:
        return area

    def add(total: Array, node: Array) -> tuple[Array, None]:
        r = jnp.hypot(left + (right - left) * node[0], low + (high - low) * node[1])
        return total + node[2] * kernel(jnp.minimum(r, radius)), None

    across, along = np.meshgrid(*[(_NODES + 1) / 2] * 2)
    nodes = np.stack([across, along, np.outer(_WEIGHTS, _WEIGHTS) / 4], axis=-1).reshape(-1, 3)
    return area * jax.lax.scan(add, jnp.zeros_like(area), jnp.asarray(nodes))[0]


def _disc_up_to(radius: Array, x: Array, y: Array) -> Array:
    """The area of the disc between the axes and the corner (x, y)."""

    def beyond(side: Array) -> Array:
        """The part of the quarter disc past a line."""
        inside = side < radius
        height = jnp.sqrt(jnp.where(inside, (radius - side) * (radius + side), 1))
        return jnp.where(inside, (radius**2 * jnp.arctan2(height, side) - side * height) / 2, 0)

    return jnp.where(x**2 + y**2 <= radius**2, x * y, np.pi / 4 * radius**2 - beyond(x) - beyond(y))


def _out_of_sight(space: Spatial, scale: Array) -> Array:
    """The kernel's integral over what is farther off, along some axis, than the opposite wall."""
    grid, kernel = space._grid, space.kernel
    sides = [length / scale for length in grid.lengths]
    start = min(grid.lengths) / scale

    def on_circle(past: Array) -> Array:
        r = start + past
        if grid.dimensions == 1:
            return 2 * kernel(r)
        outside = [r > side * (1 + 1e-6) for side in sides]
        cosines = (jnp.where(out, side / r, 0) for out, side in zip(outside, sides, strict=True))
        angle = sum(out * jnp.arccos(cosine) for out, cosine in zip(outside, cosines, strict=True))
        return 4 * jnp.minimum(angle, np.pi / 2) * r * kernel(r)

    left = kernel._extent()[1] - start
    return jnp.where(left > 0, cosine_transform(on_circle, 0, 1, jnp.where(left > 0, left, 1)), 0)
