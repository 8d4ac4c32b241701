"""Densities continued past the edges of their grid. Each rule is one of `Grid`'s."""

import jax
import jax.numpy as jnp
from jax import Array

from ..hints import concatenate_unfused


def stretch(array: Array, start: Array, length: int, axis: int = 0) -> Array:
    """`length` entries along an axis, from a traced start."""
    return jax.lax.dynamic_slice_in_dim(array, start, length, axis, allow_negative_indices=False)


def part(array: Array, start: int, stop: int | None, axis: int) -> Array:
    """`array[start:stop]` along an axis."""
    return jax.lax.slice_in_dim(array, start, stop, axis=axis)


def _image(array: Array, rule: str, axis: int) -> Array:
    if rule == "zero":
        return jnp.zeros_like(array)
    return jnp.flip(array if rule == "even" else -array, axis)


def padded(array: Array, width: int, rule: str, axis: int) -> Array:
    """With `width` more cells at each end of an axis, which has at least so many."""
    first, last = part(array, 0, width, axis), part(array, -width, None, axis)
    if rule == "wrap":
        return concatenate_unfused(last, array, first, axis=axis)
    return concatenate_unfused(
        _image(first, rule, axis), array, _image(last, rule, axis), axis=axis
    )


def as_ring(array: Array, rule: str, axis: int) -> Array:
    """One whole period along an axis. With walls, that is twice the cells."""
    return (
        array
        if rule == "wrap"
        else concatenate_unfused(array, _image(array, rule, axis), axis=axis)
    )


def neighbours(array: Array, rule: str, axis: int) -> tuple[Array, Array]:
    """The value in the cell before each, and in that after it."""
    wider = padded(array, 1, rule, axis)
    return part(wider, 0, -2, axis), part(wider, 2, None, axis)
