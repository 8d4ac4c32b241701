"""Boundary conditions, by ghost cells: densities are continued past the edges of their grid.

The `rule` comes from the `Grid`. It is "wrap" for a periodic axis; "even" for a mirror image, which
makes a wall reflect; "odd" for a negated image, which makes it absorb; or "zero" for empty cells.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..hints import concatenate_unfused


def dynamic_slice(array: Array, start: Array, length: int, axis: int = 0) -> Array:
    """Return `length` entries along an axis, from a `start` that is traced and not negative."""
    return jax.lax.dynamic_slice_in_dim(array, start, length, axis, allow_negative_indices=False)


def static_slice(array: Array, start: int, stop: int | None, axis: int) -> Array:
    """Return `array[start:stop]` along an axis."""
    return jax.lax.slice_in_dim(array, start, stop, axis=axis)


def _image(array: Array, rule: str, axis: int) -> Array:
    """Return what lies on the other side of a wall from these cells."""
    if rule == "zero":
        return jnp.zeros_like(array)
    return jnp.flip(array if rule == "even" else -array, axis)


def with_ghost_cells(array: Array, width: int, rule: str, axis: int) -> Array:
    """Add `width` cells at each end of an axis, which must have at least that many."""
    first = static_slice(array, 0, width, axis)
    last = static_slice(array, -width, None, axis)
    if rule == "wrap":
        return concatenate_unfused(last, array, first, axis=axis)
    return concatenate_unfused(
        _image(first, rule, axis), array, _image(last, rule, axis), axis=axis
    )


def as_ring(array: Array, rule: str, axis: int) -> Array:
    """Return one period of the array's periodic extension. With walls, that is twice the cells."""
    if rule == "wrap":
        return array
    return concatenate_unfused(array, _image(array, rule, axis), axis=axis)


def neighbours(array: Array, rule: str, axis: int) -> tuple[Array, Array]:
    """Return, for each cell, the value in the cell before it and the value in the cell after it."""
    padded = with_ghost_cells(array, 1, rule, axis)
    return static_slice(padded, 0, -2, axis), static_slice(padded, 2, None, axis)
