"""Counting the peaks of a field. A plateau or a level ridge is one, and so is a peak at a wall."""

import itertools

import jax
import jax.numpy as jnp
from jax import Array

from ..models import Grid
from ._edges import as_ring, padded
from ._patterns import last_nonzero, negligible, rounding


def count_peaks(density: Array, unit: Array, grid: Grid) -> Array:
    """Local maxima at least a tenth of the way from a species' minimum to its maximum."""
    count = _on_a_line if grid.dimensions == 1 else _in_a_plane
    low, high = density.min(axis=1, keepdims=True), density.max(axis=1, keepdims=True)
    varies = (high - low) > negligible() * unit[:, None]
    tall = varies & (density >= 0.9 * low + 0.1 * high)
    return jax.lax.map(lambda each: count(each[0], each[1], grid), (density, tall))


def _on_a_line(density: Array, tall: Array, grid: Grid) -> Array:
    # An empty cell past the last parts the two walls.
    ring = as_ring(density, "zero" if grid.walled else "wrap", 0)[: len(density) + 1]
    # The rounding noise along a plateau must not count as slopes.
    rise = ring - jnp.roll(ring, 1)
    slope = jnp.where(jnp.abs(rise) > rounding() * density.max(), jnp.sign(rise), 0)
    before = last_nonzero(jnp.tile(slope, 2))[len(slope) :]
    return (((before > 0) & (jnp.roll(slope, -1) < 0))[: len(density)] & tall).sum()


def _in_a_plane(density: Array, tall: Array, grid: Grid) -> Array:
    """Neighbours of one height agree on the highest index among them, or on none, if any of them
    has a higher neighbour. Heights are rounded to what counts as flat."""
    top, none = density.max(), len(density)
    depth = jnp.round((top - density) / (negligible() * top)).astype(jnp.int32)
    own = jnp.arange(none, dtype=jnp.int32)

    def around(values: Array) -> list[Array]:
        wider, (across, along) = values.reshape(grid.shape), grid.shape
        for axis in (0, 1):
            wider = padded(wider, 1, "even" if grid.walled else "wrap", axis)
        steps = itertools.product(range(3), repeat=2)
        return [wider[i : i + across, j : j + along].ravel() for i, j in steps]

    def agree(state: tuple[Array, Array]) -> tuple[Array, Array]:
        label = state[0]
        for other, theirs in zip(around(depth), around(label), strict=True):
            label = jnp.maximum(label, jnp.where(other == depth, theirs, 0))
        # Following a label to that cell's own halves the way that is left.
        label = jnp.append(label, none)[label]
        return label, (label != state[0]).any()

    highest = tall & (jnp.stack(around(depth)).min(axis=0) == depth)
    start = jnp.where(highest, own, none), jnp.bool_(True)
    return (jax.lax.while_loop(lambda state: state[1], agree, start)[0] == own).sum()
