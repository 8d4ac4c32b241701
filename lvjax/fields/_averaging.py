"""What each species is felt as: its density averaged under its kernel.

A cell weighs what the kernel's integral over it is, so a range need not be whole cells. Neither
method costs more for a longer range.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._precision import float_info
from ..hints import row_by_row, unfused
from ..kernels import TopHat
from ..models import Grid, Spatial, growth_in_space
from ..programs import trace
from ._discs import disc_sum
from ._edges import as_ring, padded, part, stretch
from ._weights import cell_weights

_RADIX = 4
# Past so many waves in all, species are transformed in turn, which takes less memory.
_AT_ONCE = 2**19


def _levels(cells: int) -> list[tuple[int, int]]:
    """Lengths 1, 4, 16, …, and how many runs of each a window can need."""
    lengths = [_RADIX**power for power in range(cells.bit_length()) if _RADIX**power <= cells]
    return [(length, min(_RADIX - 1, cells // length)) for length in lengths]


class WindowSums(eqx.Module):
    """A top-hat on a line. The window is cut into runs of 1, 4, 16, … cells, as its width's digits.

    Horner's scheme sums them, from the longest down: four sums over runs of one length make that
    over the next. It only adds, so it keeps every digit where densities are 1e-200 of their peak.
    """

    starts: Array
    """By species, where each term starts: first the centre and the two edges, then the runs."""
    weights: Array
    grid: Grid

    def __init__(self, space: Spatial) -> None:
        self.grid, (cells,) = space._grid, space._grid.ring
        # Past an absorbing wall a window may go on without end, over nothing.
        whole = jnp.maximum(space.range / space._grid.spacing, 0.5)
        half = jnp.where(whole > cells / 2, cells / 2, whole)
        inner = jnp.floor(half - 0.5).astype(jnp.int32)
        area = jnp.where(space.range > 0, 2 * space.range, 1) + space.kernel.self_limitation
        own = space.kernel.self_limitation / area
        each, width = (1 - own) / (2 * whole), 2 * inner + 1
        edge, first = each * (half - 0.5 - inner), _margin(self.grid) - inner
        terms = [(first + inner, own), (first - 1, edge), (first + width, edge)]
        for length, most in _levels(cells):
            needed, start = width // length % _RADIX, first + width % length
            # A term that is not needed reads from the start, which is aligned and so faster.
            terms += [
                ((start + i * length) * (i < needed), each * (i < needed)) for i in range(most)
            ]
        self.starts, self.weights = (jnp.stack(part, axis=1) for part in zip(*terms, strict=True))

    def __call__(self, density: Array) -> Array:
        return row_by_row(self._of_one, density, self.starts, self.weights)

    def _of_one(self, density: Array, starts: Array, weights: Array) -> Array:
        cells, end = len(density), len(starts)
        total: Any = None
        wider = padded(density, _margin(self.grid), self.grid.for_kernels, 0)
        for length, most in reversed(_levels(*self.grid.ring)):
            first = end - most if length > 1 else 0
            total = unfused(_level, total, wider, starts, weights, first, end, length, cells)
            end = first
        return total


def _margin(grid: Grid) -> int:
    """How far a window can reach past either end of a line."""
    return grid.cells if grid.walled else grid.cells // 2 + 1


def _level(
    longer: Array | None,
    wider: Array,
    starts: Array,
    weights: Array,
    first: int,
    end: int,
    length: int,
    cells: int,
) -> Array:
    size = cells + length - 1
    terms = [weights[i] * stretch(wider, starts[i], size) for i in range(first, end)]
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
    reach: Array
    disc: tuple[Array, Array] | None
    """If the smallest averages need their digits: the weights, and their slopes by the range."""
    grid: Grid

    def __init__(self, space: Spatial) -> None:
        self.grid, self.reach = space._grid, jnp.asarray(space.range)
        axes, ring = tuple(range(1, 1 + self.grid.dimensions)), self.grid.ring

        def weigh(reach: Array) -> Array:
            return jax.vmap(lambda each: cell_weights(space, each))(reach)

        weights, self.disc = weigh(self.reach), None
        if type(space.kernel) is TopHat and not _is_linear(space):
            both = jax.jvp(weigh, (self.reach,), (jnp.ones_like(self.reach),))
            self.disc = jax.lax.stop_gradient(both)
        centre = (slice(None), *[0] * len(axes))
        self.own = weights[centre]
        self.least = jnp.where((weights >= 0).all(axis=axes) & ~space._signed, 0, -jnp.inf)
        weights = weights.at[centre].set(0)
        for axis, cells in zip(axes, ring, strict=True):
            away = np.minimum(np.arange(cells), cells - np.arange(cells))
            halves = np.expand_dims(1.0 + (2 * away == cells), tuple(range(1, axes[-1] - axis + 1)))
            weights = jnp.take(weights, away, axis) * halves
        self.others = jnp.fft.rfftn(weights, axes=axes).real

    def __call__(self, density: Array) -> Array:
        def by_fft() -> Array:
            rows = density, self.own, self.others, self.least
            if self.others.size > _AT_ONCE:
                return jax.lax.map(lambda row: self._by_fft(*row), rows)
            return jax.vmap(self._by_fft)(*rows)

        if self.grid.dimensions == 1:
            return by_fft()
        felt = jax.lax.cond((self.reach > 0).any(), by_fft, lambda: density)
        if self.disc is None:
            return felt
        # A signed variable has no gaps.
        reach = jnp.where(self.least == 0, self.reach, 0)
        return jax.lax.map(lambda each: self._in_gaps(*each), (density, felt, reach, *self.disc))

    def _by_fft(self, density: Array, own: Array, others: Array, least: Array) -> Array:
        ring = density.reshape(self.grid.shape)
        for axis in range(ring.ndim):
            ring = as_ring(ring, self.grid.for_kernels, axis)
        felt = jnp.fft.irfftn(jnp.fft.rfftn(ring) * others, ring.shape)
        for axis, cells in enumerate(self.grid.shape):
            felt = part(felt, 0, cells, axis)
        return own * density + jnp.where(felt < least, least, felt).ravel()

    def _in_gaps(self, density: Array, felt: Array, reach: Array, *disc: Array) -> Array:
        """One species' average again, if it has gaps that are lost in the rounding of an FFT."""
        deep = (reach > 0) & (felt.min() < float_info().eps ** 0.5 * density.max())
        shaped = density.reshape(self.grid.shape)
        return jax.lax.cond(
            deep, lambda: disc_sum(self.grid, shaped, reach, *disc).ravel(), lambda: felt
        )


def _is_linear(space: Spatial) -> bool:
    """Whether rates per head are linear in the densities, and nothing flows in by an average.

    The rounding of an FFT is then no more than that of the rate itself.
    """
    count = len(space.species)

    def piece(which: int) -> Any:
        def of(elsewhere: Array, z: Array) -> Array:
            t, place, local = elsewhere[0], elsewhere[1 : 1 + space._grid.dimensions], elsewhere[3:]
            found = growth_in_space(space.model, t, place, local if which else z[1], z[0])[which]
            return jnp.zeros(()) if found is None else found

        return trace(of, (3 + count,), (2, count))[0]

    return piece(0).degree(1) <= 1 and piece(1).degree(1) == 0


def averaging(space: Spatial) -> WindowSums | Convolution:
    """The method that suits the kernel and the grid."""
    on_a_line = type(space.kernel) is TopHat and space._grid.dimensions == 1
    return WindowSums(space) if on_a_line else Convolution(space)
