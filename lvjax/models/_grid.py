"""The grid of a field: equal cells on a line or in a plane, and what lies beyond its edges."""

import math
from collections.abc import Collection
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .. import _limits
from .._checks import as_floats, as_integer, as_scalar, check_bounds, describe_shape, is_traced
from .._errors import InputError, short_repr, unknown_name_error
from .._types import Scalar, Vector

# The default length of a `Spatial`, and the default number of cells in a `NicheField`.
LENGTH = 1000.0
NICHE_CELLS = 512
_LEAST_CELLS = 8
# length / spacing may exceed a whole number by this share, from rounding, and need no more cells.
_CELL_COUNT_ROUNDING = 1e-12


class _Extension(NamedTuple):
    """How the densities are continued past an edge.

    They `wrap` round, are mirrored with the same sign (`even`) or the opposite one (`odd`), or are
    `zero`. For diffusion, `even` is a Neumann condition, and `odd` a Dirichlet one.
    """

    diffusion: str
    kernels: str


_EXTENSIONS = {
    "periodic": _Extension(diffusion="wrap", kernels="wrap"),
    "reflecting": _Extension(diffusion="even", kernels="even"),
    "absorbing": _Extension(diffusion="odd", kernels="zero"),
    "closed": _Extension(diffusion="even", kernels="zero"),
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
    def length(self) -> float | list[float]:
        """The lengths as a user gives them: one number, or a list of two."""
        return self.lengths[0] if self.dimensions == 1 else list(self.lengths)

    @property
    def cells(self) -> int:
        """The number of cells in all."""
        return math.prod(self.shape)

    @property
    def spacings(self) -> tuple[float, ...]:
        """The width of a cell along each axis."""
        return tuple(length / cells for length, cells in zip(self.lengths, self.shape, strict=True))

    @property
    def spacing(self) -> float:
        """The width of a cell, along the axis on which that is greatest."""
        return max(self.spacings)

    @property
    def walled(self) -> bool:
        """Whether the domain ends at walls, and does not wrap round."""
        return self.boundary != "periodic"

    @property
    def for_diffusion(self) -> str:
        """What lies past an edge for diffusion: `wrap`, or an `even` or `odd` mirror image."""
        return _EXTENSIONS[self.boundary].diffusion

    @property
    def for_kernels(self) -> str:
        """What lies past an edge for a kernel: `wrap`, an `even` mirror image, or `zero`."""
        return _EXTENSIONS[self.boundary].kernels

    @property
    def ring(self) -> tuple[int, ...]:
        """The number of cells after which each axis repeats: with walls, with its mirror image."""
        copies = 2 if self.walled else 1
        return tuple(cells * copies for cells in self.shape)

    @property
    def periods(self) -> tuple[float, ...]:
        """The length after which each axis repeats: with walls, with its mirror image."""
        copies = 2 if self.walled else 1
        return tuple(length * copies for length in self.lengths)

    @property
    def longest_range(self) -> float:
        """The longest range that a kernel may have before it meets itself."""
        return math.inf if self.for_kernels == "zero" else min(self.periods) / 2

    @property
    def axes(self) -> tuple[Float[np.ndarray, " _"], ...]:
        """The centres of the cells, along each axis."""
        # Between walls, the first centre lies half a cell inside.
        first = 0.5 if self.walled else 0.0
        return tuple(
            length / cells * (np.arange(cells) + first) - (length / 2 if self.centred else 0.0)
            for length, cells in zip(self.lengths, self.shape, strict=True)
        )

    @property
    def position(self) -> Float[np.ndarray, "..."]:
        """The cells' centres as a user sees them: of shape (cells,), or in a plane (2, x, y)."""
        if self.dimensions == 1:
            return self.axes[0]
        return np.stack(np.meshgrid(*self.axes, indexing="ij"))

    @property
    def cell_centres(self) -> Float[Array, "dimensions cells"]:
        """The centres of the cells as the engine holds them, with a plane's cells in one row."""
        return jnp.stack(jnp.meshgrid(*self.axes, indexing="ij")).reshape(self.dimensions, -1)

    @property
    def size_in_words(self) -> str:
        """The numbers of cells for a message, such as "256 × 128"."""
        return " × ".join(map(str, self.shape))


def check_boundary(boundary: object, choices: Collection[str]) -> str:
    """Return the one of `choices` that `boundary` names, in any letter case."""
    if isinstance(boundary, str) and boundary.lower() in choices:
        return boundary.lower()
    if isinstance(boundary, str) and boundary.lower() not in _EXTENSIONS:
        raise unknown_name_error("boundary", boundary, choices)
    *first, last = map(repr, choices)
    raise InputError(f"Here boundary is {', '.join(first)} or {last}, not {short_repr(boundary)}.")


def niche_grid(cells: int = NICHE_CELLS, boundary: str = "periodic") -> Grid:
    """Check the arguments of a `NicheField`, and return its grid, which runs from 0 to 1."""
    cells = as_integer(cells, "cells", _LEAST_CELLS)
    _limits.check_limit(cells, _limits.GRID_CELLS, "cells")
    return Grid((1.0,), (cells,), check_boundary(boundary, NICHE_BOUNDARIES), centred=False)


def centred_grid(
    length: Scalar | Vector = LENGTH, spacing: Scalar = 1.0, boundary: str = "periodic"
) -> Grid:
    """Check the arguments of a `Spatial`, and return its grid, which is centred on 0."""
    if is_traced((length, spacing)):
        raise InputError("length and spacing set an array's size, so they cannot be traced.")
    sides = check_bounds(as_floats(length, "length"), "length", above=0)
    if sides.shape not in ((), (1,), (2,)):
        raise InputError(
            f"length is {describe_shape(sides)}. Give one number for a line, or two for a plane."
        )
    lengths = tuple(sides.reshape(-1).tolist())
    spacing = float(check_bounds(as_scalar(spacing, "spacing"), "spacing", above=0))
    counts = [side / spacing * (1 - _CELL_COUNT_ROUNDING) for side in lengths]
    advice = "Give a wider spacing or a shorter length."
    _limits.check_limit(max(counts), _limits.GRID_CELLS, "cells", advice)
    shape = tuple(map(math.ceil, counts))
    _limits.check_limit(math.prod(shape), _limits.FIELD_NUMBERS, "cells", advice)
    if min(shape) < _LEAST_CELLS:
        raise InputError(
            f"A spacing of {spacing:g} leaves fewer than {_LEAST_CELLS} cells in a length of "
            f"{min(lengths):g}. Give a spacing of {min(lengths) / _LEAST_CELLS:g} or less."
        )
    return Grid(lengths, shape, check_boundary(boundary, _SPACE_BOUNDARIES), centred=True)
