"""Equal cells on a line or in a plane, and what lies beyond its edges."""

import math
from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits
from .._checks import as_floats, as_integer, as_scalar, check_bounds, describe_shape, is_traced
from .._errors import InputError, short_repr, unknown_name_error

LENGTH, NICHE_CELLS = 1000.0, 512
_LEAST_CELLS = 8
# How the densities go on past an edge: for diffusion, and for a kernel.
_BEYOND = {
    "periodic": ("wrap", "wrap"),
    "reflecting": ("even", "even"),
    "absorbing": ("odd", "zero"),
    "closed": ("even", "zero"),
}
NICHE_BOUNDARIES = ("periodic", "closed")
_SPACE_BOUNDARIES = ("periodic", "reflecting", "absorbing")


class Grid(eqx.Module):
    """Cells along one axis or two. Walls stand at the outer edges of the end cells."""

    lengths: tuple[float, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    boundary: str = eqx.field(static=True)
    centred: bool = eqx.field(static=True)
    """Whether 0 is in the middle of each axis, or at its start."""

    @property
    def dimensions(self) -> int:
        return len(self.shape)

    @property
    def length(self) -> Any:
        """As a user gives it: one number, or a list of two."""
        return self.lengths[0] if self.dimensions == 1 else list(self.lengths)

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def spacings(self) -> tuple[float, ...]:
        return tuple(length / cells for length, cells in zip(self.lengths, self.shape, strict=True))

    @property
    def spacing(self) -> float:
        """The widest."""
        return max(self.spacings)

    @property
    def walled(self) -> bool:
        return self.boundary != "periodic"

    @property
    def for_diffusion(self) -> str:
        """What lies past an edge: `wrap`, or a mirror image that is `even` or `odd`."""
        return _BEYOND[self.boundary][0]

    @property
    def for_kernels(self) -> str:
        """What is felt past an edge: `wrap`, an `even` mirror image, or `zero`."""
        return _BEYOND[self.boundary][1]

    @property
    def ring(self) -> tuple[int, ...]:
        """The cells after which each axis repeats. With walls, that takes in its mirror image."""
        return tuple(cells * (1 + self.walled) for cells in self.shape)

    @property
    def periods(self) -> tuple[float, ...]:
        """The same as lengths."""
        return tuple(length * (1 + self.walled) for length in self.lengths)

    @property
    def reach(self) -> float:
        """The longest range that a kernel may have before it meets itself."""
        return math.inf if self.for_kernels == "zero" else min(self.periods) / 2

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The centres of the cells, along each axis."""
        return tuple(
            length / cells * (np.arange(cells) + self.walled / 2) - self.centred * length / 2
            for length, cells in zip(self.lengths, self.shape, strict=True)
        )

    @property
    def position(self) -> np.ndarray:
        """x by cell; or in a plane x and y, each by x and y."""
        if self.dimensions == 1:
            return self.axes[0]
        return np.stack(np.meshgrid(*self.axes, indexing="ij"))

    @property
    def places(self) -> Array:
        """By axis and cell, with a plane's cells in one row, as the engine holds them."""
        return jnp.stack(jnp.meshgrid(*self.axes, indexing="ij")).reshape(self.dimensions, -1)

    @property
    def size_in_words(self) -> str:
        return " × ".join(map(str, self.shape))


def check_boundary(boundary: Any, choices: Collection[str]) -> str:
    """The choice of that name, in any letter case."""
    if isinstance(boundary, str) and boundary.lower() in choices:
        return boundary.lower()
    if isinstance(boundary, str) and boundary.lower() not in _BEYOND:
        raise unknown_name_error("boundary", boundary, choices)
    *first, last = map(repr, choices)
    raise InputError(f"Here boundary is {', '.join(first)} or {last}, not {short_repr(boundary)}.")


def niche_grid(cells: Any = NICHE_CELLS, boundary: Any = "periodic") -> Grid:
    """That of a `NicheField`."""
    cells = as_integer(cells, "cells", _LEAST_CELLS)
    _limits.check_limit(cells, _limits.GRID_CELLS, "cells")
    return Grid((1.0,), (cells,), check_boundary(boundary, NICHE_BOUNDARIES), False)


def centred_grid(length: Any = LENGTH, spacing: Any = 1.0, boundary: Any = "periodic") -> Grid:
    """That of a `Spatial`."""
    if is_traced((length, spacing)):
        raise InputError("length and spacing set an array's size, so they cannot be traced.")
    sides = check_bounds(as_floats(length, "length"), "length", above=0)
    if sides.shape not in ((), (1,), (2,)):
        raise InputError(
            f"length is {describe_shape(sides)}. Give one number for a line, or two for a plane."
        )
    lengths = tuple(sides.reshape(-1).tolist())
    spacing = float(check_bounds(as_scalar(spacing, "spacing"), "spacing", above=0))
    counts = [side / spacing * (1 - 1e-12) for side in lengths]
    advice = "Give a wider spacing or a shorter length."
    _limits.check_limit(max(counts), _limits.GRID_CELLS, "cells", advice)
    shape = tuple(map(math.ceil, counts))
    _limits.check_limit(math.prod(shape), _limits.FIELD_NUMBERS, "cells", advice)
    if min(shape) < _LEAST_CELLS:
        raise InputError(
            f"A spacing of {spacing:g} leaves fewer than {_LEAST_CELLS} cells in a length of "
            f"{min(lengths):g}. Give a spacing of {min(lengths) / _LEAST_CELLS:g} or less."
        )
    return Grid(lengths, shape, check_boundary(boundary, _SPACE_BOUNDARIES), True)
