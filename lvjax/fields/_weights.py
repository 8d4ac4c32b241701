"""The weight of each cell in a nonlocal average: the kernel's integral over that cell.

The integrals are by Gauss–Legendre quadrature, with four nodes along each axis. They are taken on
one side of each axis, since kernels are symmetric. Lengths are in units of the kernel's range,
which is here called the `scale`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._quadrature import cosine_transform
from ..kernels import TopHat
from ..models import Spatial

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def cell_weights(space: Spatial, kernel_range: Array) -> Array:
    """Return a cell's weight, by its offset along each axis, from 0 to half the ring.

    The kernel is normalised, so the weights of all cells add up to 1, but for what lies past a wall
    with nothing behind it. A cell straight across the ring is half on each side, and this gives the
    weight of one half.
    """
    grid, kernel = space._grid, space.kernel
    scale = jnp.where(kernel_range > 0, kernel_range, grid.spacing)
    offsets = [np.arange(cells // 2 + 1) for cells in grid.ring]
    # For each axis: the near edge of each cell, and its far edge.
    edges = [
        jnp.clip(offset + np.array([[-0.5], [0.5]]), 0, cells / 2) * spacing / scale
        for offset, cells, spacing in zip(offsets, grid.ring, grid.spacings, strict=True)
    ]
    if grid.dimensions == 1:
        integrals = _integrals_on_a_line(space, *edges)
    else:
        integrals = _integrals_in_a_plane(space, scale, *edges)
    total = 2**grid.dimensions * integrals.sum()
    if grid.for_kernels == "zero":
        total += _integral_past_the_walls(space, scale)
    dirac = kernel.self_limitation / scale**grid.dimensions
    # A cell on an axis lies on both of its sides.
    sides = functools.reduce(np.outer, [np.where(offset == 0, 2.0, 1.0) for offset in offsets])
    is_centre = sides == 2**grid.dimensions
    weights = (sides * integrals + dirac * is_centre) / (total + dirac)
    return jnp.where(kernel_range > 0, weights, is_centre.astype(float))


def _integrals_on_a_line(space: Spatial, edges: Array) -> Array:
    """Return the kernel's integral between the two `edges` of each cell."""
    _, support = space.kernel._extent()
    near, far = jnp.minimum(edges, support)
    nodes = (near + far)[:, None] / 2 + (far - near)[:, None] / 2 * _NODES
    return (far - near) / 2 * (space.kernel(nodes) * _WEIGHTS).sum(axis=1)


def _integrals_in_a_plane(space: Spatial, scale: Array, x_edges: Array, y_edges: Array) -> Array:
    """Return the area that each cell shares with the kernel's disc, times the kernel's mean."""
    grid, kernel = space._grid, space.kernel
    # Where the kernel would meet itself it is cut, and alike in every direction.
    widest = sum(grid.lengths) if grid.for_kernels == "zero" else grid.longest_range
    _, radius = kernel._extent()
    radius = jnp.where(radius <= widest / scale, radius, widest / scale)
    (left, right), (low, high) = x_edges[:, :, None], y_edges[:, None, :]
    # The same product for every whole cell, so that their weights are equal to the last digit.
    widths = [
        np.diff(np.clip(np.arange(cells // 2 + 2) - 0.5, 0, cells / 2)) * spacing / scale
        for cells, spacing in zip(grid.ring, grid.spacings, strict=True)
    ]
    cell_area = widths[0][:, None] * widths[1]
    up_to = functools.partial(_disc_area_up_to, radius)
    shared = up_to(right, high) - up_to(left, high) - up_to(right, low) + up_to(left, low)
    wholly_inside = right**2 + high**2 <= radius**2
    area = jnp.where(wholly_inside, cell_area, jnp.clip(shared, 0, cell_area))
    area = jnp.where(left**2 + low**2 < radius**2, area, 0)
    if type(kernel) is TopHat:
        return area

    def add_node(total: Array, node: Array) -> tuple[Array, None]:
        # A node is a fraction of the cell along x, a fraction along y, and a weight.
        r = jnp.hypot(left + (right - left) * node[0], low + (high - low) * node[1])
        return total + node[2] * kernel(jnp.minimum(r, radius)), None

    fractions = (_NODES + 1) / 2
    along_x, along_y = np.meshgrid(fractions, fractions)
    nodes = np.stack([along_x, along_y, np.outer(_WEIGHTS, _WEIGHTS) / 4], axis=-1).reshape(-1, 3)
    kernel_mean, _ = jax.lax.scan(add_node, jnp.zeros_like(area), jnp.asarray(nodes))
    return area * kernel_mean


def _disc_area_up_to(radius: Array, x: Array, y: Array) -> Array:
    """Return the area of the disc that lies between the axes and the corner (x, y)."""

    def beyond(side: Array) -> Array:
        """Return the area of the quarter disc past a line at this distance from its centre."""
        inside = side < radius
        height = jnp.sqrt(jnp.where(inside, (radius - side) * (radius + side), 1))
        return jnp.where(inside, (radius**2 * jnp.arctan2(height, side) - side * height) / 2, 0)

    return jnp.where(x**2 + y**2 <= radius**2, x * y, np.pi / 4 * radius**2 - beyond(x) - beyond(y))


def _integral_past_the_walls(space: Spatial, scale: Array) -> Array:
    """Return the kernel's integral over what is farther off, along some axis, than the far wall."""
    grid, kernel = space._grid, space.kernel
    sides = [length / scale for length in grid.lengths]
    start = min(grid.lengths) / scale

    def on_circle(past_start: Array) -> Array:
        """Return the kernel at a radius, times the length of that circle which is out of reach."""
        r = start + past_start
        if grid.dimensions == 1:
            return 2 * kernel(r)
        outside = [r > side * (1 + 1e-6) for side in sides]
        cosines = (jnp.where(out, side / r, 0) for out, side in zip(outside, sides, strict=True))
        angle = sum(out * jnp.arccos(cosine) for out, cosine in zip(outside, cosines, strict=True))
        return 4 * jnp.minimum(angle, np.pi / 2) * r * kernel(r)

    _, support = kernel._extent()
    tail = support - start
    # A cosine transform at wavenumber 0 is the plain integral.
    return jnp.where(tail > 0, cosine_transform(on_circle, 0, 1, jnp.where(tail > 0, tail, 1)), 0)
