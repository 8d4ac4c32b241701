"""What each species is felt as: its density averaged under its kernel, on a periodic grid.

A cell weighs what the kernel's integral over it is, so a range need not be whole cells. Neither
method costs more for a longer range.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..compiling import joined, row_by_row, unfused
from ..kernels import TopHat
from ..models import Spatial

_RADIX = 4
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def stretch(array: Array, start: Array, length: int) -> Array:
    """`array[start : start + length]`, for a traced start."""
    return jax.lax.dynamic_slice_in_dim(array, start, length, allow_negative_indices=False)


def _levels(cells: int) -> list[tuple[int, int]]:
    """Lengths 1, 4, 16, …, and how many runs of each a window can need."""
    lengths = [_RADIX**power for power in range(cells.bit_length()) if _RADIX**power <= cells]
    return [(length, min(_RADIX - 1, cells // length)) for length in lengths]


class WindowSums(eqx.Module):
    """A top-hat average. The window is cut into runs of 1, 4, 16, … cells, as its width's digits.

    Horner's scheme sums them, from the longest down: four sums over runs of one length make that
    over the next. It only adds, so it keeps every digit where densities are 1e-200 of their peak.
    """

    starts: Array
    """By species, where each term starts: first the centre and the two edges, then the runs."""
    weights: Array

    def __init__(self, space: Spatial) -> None:
        cells = space._grid.cells
        half = jnp.clip(space.range / space._grid.spacing, 0.5, cells / 2)
        inner = jnp.floor(half - 0.5).astype(jnp.int32)
        area = jnp.where(space.range > 0, 2 * space.range, 1) + space.kernel.self_limitation
        own = space.kernel.self_limitation / area
        each, width = (1 - own) / (2 * half), 2 * inner + 1
        edge, first = each * (half - 0.5 - inner), _margin(cells) - inner
        terms = [(first + inner, own), (first - 1, edge), (first + width, edge)]
        for length, most in _levels(cells):
            needed, start = width // length % _RADIX, first + width % length
            # A term that is not needed reads from the start, which is aligned and so faster.
            terms += [
                ((start + i * length) * (i < needed), each * (i < needed)) for i in range(most)
            ]
        self.starts, self.weights = (jnp.stack(part, axis=1) for part in zip(*terms, strict=True))

    def __call__(self, density: Array) -> Array:
        return row_by_row(_window_sum, density, self.starts, self.weights)


def _margin(cells: int) -> int:
    """How far a window can reach past either end of the grid."""
    return cells // 2 + 1


def _window_sum(density: Array, starts: Array, weights: Array) -> Array:
    cells, end = len(density), len(starts)
    total: Any = None
    padded = joined(density[-_margin(cells) :], density, density[: _margin(cells)])
    for length, most in reversed(_levels(cells)):
        first = end - most if length > 1 else 0
        total = unfused(_level, total, padded, starts, weights, first, end, length, cells)
        end = first
    return total


def _level(
    longer: Array | None,
    padded: Array,
    starts: Array,
    weights: Array,
    first: int,
    end: int,
    length: int,
    cells: int,
) -> Array:
    size = cells + length - 1
    terms = [weights[i] * stretch(padded, starts[i], size) for i in range(first, end)]
    terms += [] if longer is None else [longer[i * length :][:size] for i in range(_RADIX)]
    return sum(terms[1:], terms[0])


class Convolution(eqx.Module):
    """An average under any kernel, by FFT, which is good to the last digits of the peak.

    A cell's own share is added apart. So a range of 0 is exact, and no average of a positive
    density is 0 or less unless the kernel itself is negative somewhere.
    """

    own: Array
    others: Array
    """The Fourier transform of the other cells' weights."""
    least: Array

    def __init__(self, space: Spatial) -> None:
        weights = jax.vmap(lambda reach: _cell_weights(space, reach))(space.range)
        self.own = weights[:, :1]
        self.others = jnp.fft.rfft(weights.at[:, 0].set(0)).real
        self.least = jnp.where((weights >= 0).all(axis=1, keepdims=True), 0, -jnp.inf)

    def __call__(self, density: Array) -> Array:
        others = jnp.fft.irfft(jnp.fft.rfft(density) * self.others, density.shape[-1])
        return self.own * density + jnp.where(others < self.least, self.least, others)


def _cell_weights(space: Spatial, reach: Array) -> Array:
    grid, kernel = space._grid, space.kernel
    away = np.minimum(np.arange(grid.cells), grid.cells - np.arange(grid.cells))
    scale = jnp.where(reach > 0, reach, grid.spacing)
    edges = np.clip(away + np.array([[-0.5], [0.5]]), 0, grid.cells / 2) * grid.spacing
    near, far = jnp.minimum(edges, scale * kernel._extent()[1])
    nodes = (near + far)[:, None] / 2 + (far - near)[:, None] / 2 * _NODES
    # The cell at distance 0, and any straight across the ring, has a half on each side.
    sides = 1 + ((away == 0) | (2 * away == grid.cells))
    weights = sides * (far - near) / 2 * (kernel(nodes / scale) * _WEIGHTS).sum(axis=1)
    weights += kernel.self_limitation * (away == 0)
    return jnp.where(reach > 0, weights / weights.sum(), away == 0)


def averaging(space: Spatial) -> WindowSums | Convolution:
    """The method that suits the kernel."""
    return WindowSums(space) if type(space.kernel) is TopHat else Convolution(space)
