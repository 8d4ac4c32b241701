"""Counting the peaks of a field. A plateau or a level ridge is one, and so is a peak at a wall."""

import itertools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from ..models import Grid
from ._arrays import ByCell, BySpecies
from ._edges import as_ring, with_ghost_cells
from ._patterns import fill_zeros_forward, negligible_share, rounding_noise


def count_peaks(density: ByCell, scale: BySpecies, grid: Grid) -> Int[Array, " species"]:
    """Count each species' local maxima at least a tenth of the way from its minimum to its maximum.

    A species that varies by a negligible share of its `scale` has none.
    """
    count = _count_on_a_line if grid.dimensions == 1 else _count_in_a_plane
    low, high = density.min(axis=1, keepdims=True), density.max(axis=1, keepdims=True)
    varies = (high - low) > negligible_share() * scale[:, None]
    tall = varies & (density >= 0.9 * low + 0.1 * high)
    return jax.lax.map(lambda row: count(row[0], row[1], grid), (density, tall))


def _count_on_a_line(density: Array, tall: Array, grid: Grid) -> Array:
    """Count the `tall` cells where the last slope was upward, and the next is downward."""
    # An empty cell past the last parts the two walls.
    ring = as_ring(density, "zero" if grid.walled else "wrap", 0)[: len(density) + 1]
    rise = ring - jnp.roll(ring, 1)
    # The rounding noise along a plateau must not count as slopes.
    slope = jnp.where(jnp.abs(rise) > rounding_noise() * density.max(), jnp.sign(rise), 0)
    # Twice round the ring, for a plateau that crosses its start.
    last_slope = fill_zeros_forward(jnp.tile(slope, 2))[len(slope) :]
    turns_down = (last_slope > 0) & (jnp.roll(slope, -1) < 0)
    return (turns_down[: len(density)] & tall).sum()


def _count_in_a_plane(density: Array, tall: Array, grid: Grid) -> Array:
    """Count the `tall` plateaus with no higher neighbour, by connected-component labelling.

    Heights are rounded to what counts as flat. Each cell starts with its own index as its label, or
    with `not_a_peak`, which is greater than any. Neighbours of one height then agree on the
    greatest label among them. So each peak has exactly one cell that keeps its own index.
    """
    highest = density.max()
    not_a_peak = len(density)
    depth = jnp.round((highest - density) / (negligible_share() * highest)).astype(jnp.int32)
    index = jnp.arange(len(density), dtype=jnp.int32)

    def neighbourhood(values: Array) -> list[Array]:
        """Return the values in the 3 × 3 cells round each cell."""
        cells_x, cells_y = grid.shape
        padded = values.reshape(grid.shape)
        for axis in (0, 1):
            padded = with_ghost_cells(padded, 1, "even" if grid.walled else "wrap", axis)
        offsets = itertools.product(range(3), repeat=2)
        return [padded[i : i + cells_x, j : j + cells_y].ravel() for i, j in offsets]

    def propagate(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return the new labels, and whether any has changed."""
        label = old_label = state[0]
        for their_depth, their_label in zip(
            neighbourhood(depth), neighbourhood(label), strict=True
        ):
            label = jnp.maximum(label, jnp.where(their_depth == depth, their_label, 0))
        # Pointer jumping: to follow a label to that cell's own halves the way that is left.
        label = jnp.append(label, not_a_peak)[label]
        return label, (label != old_label).any()

    is_candidate = tall & (jnp.stack(neighbourhood(depth)).min(axis=0) == depth)
    start = jnp.where(is_candidate, index, not_a_peak), jnp.bool_(True)
    label, _ = jax.lax.while_loop(lambda state: state[1], propagate, start)
    return (label == index).sum()
