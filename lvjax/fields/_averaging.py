"""The nonlocal average K∗z: each species' density, convolved with its kernel.

A top-hat on a line is summed by `WindowSums`, and any other kernel by the FFT of `Convolution`.
Neither costs more for a longer range. A cell weighs the kernel's integral over it, so a range need
not be a whole number of cells.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._precision import Tolerance
from ..hints import row_by_row, unfused
from ..kernels import TopHat
from ..models import Grid, Spatial, growth_in_space
from ..programs import trace
from ._arrays import ByCell
from ._discs import disc_average
from ._edges import as_ring, dynamic_slice, static_slice, with_ghost_cells
from ._weights import cell_weights

_RADIX = 4
# Past so many Fourier modes in all, species are transformed in turn, which takes less memory.
_MOST_MODES_AT_ONCE = 2**19
# An FFT gives an average below this share of the peak to less than half its digits. It is 1.5e-8.
_DEEP_GAP = Tolerance(0.5)


def _run_lengths(cells: int) -> list[tuple[int, int]]:
    """Return the lengths 1, 4, 16, …, each with the most runs of it that a window can need."""
    lengths = [_RADIX**power for power in range(cells.bit_length()) if _RADIX**power <= cells]
    return [(length, min(_RADIX - 1, cells // length)) for length in lengths]


class WindowSums(eqx.Module):
    """The average under a top-hat on a line, as a moving sum with no subtraction.

    The window is cut into runs of 1, 4, 16, … cells, by the digits of its width in base 4. Horner's
    scheme sums them, from the longest down: four sums over runs of one length make the sum over the
    next. It only adds, so it keeps every digit where densities are 1e-200 of their peak.
    """

    starts: Array
    """By species, where each term starts: first the centre and the two edges, then the runs."""
    weights: Array
    """By species, the weight of a cell in each term."""
    grid: Grid

    def __init__(self, space: Spatial) -> None:
        self.grid = space._grid
        (cells,) = self.grid.ring
        range_in_cells = jnp.maximum(space.range / self.grid.spacing, 0.5)
        # Past an absorbing wall a window may go on without end, over nothing.
        half_width = jnp.where(range_in_cells > cells / 2, cells / 2, range_in_cells)
        cells_on_a_side = jnp.floor(half_width - 0.5).astype(jnp.int32)  # that are wholly inside
        area = jnp.where(space.range > 0, 2 * space.range, 1) + space.kernel.self_limitation
        dirac_weight = space.kernel.self_limitation / area
        cell_weight = (1 - dirac_weight) / (2 * range_in_cells)
        width = 2 * cells_on_a_side + 1
        edge_weight = cell_weight * (half_width - 0.5 - cells_on_a_side)
        first = _margin(self.grid) - cells_on_a_side
        terms = [
            (first + cells_on_a_side, dirac_weight),
            (first - 1, edge_weight),
            (first + width, edge_weight),
        ]
        for length, most_runs in _run_lengths(cells):
            runs = width // length % _RADIX
            start = first + width % length
            # A term that is not needed reads from index 0, which is aligned and so faster.
            terms += [
                ((start + i * length) * (i < runs), cell_weight * (i < runs))
                for i in range(most_runs)
            ]
        starts, weights = zip(*terms, strict=True)
        self.starts = jnp.stack(starts, axis=1)
        self.weights = jnp.stack(weights, axis=1)

    def __call__(self, density: ByCell) -> ByCell:
        return row_by_row(self._average_one_species, density, self.starts, self.weights)

    def _average_one_species(self, density: Array, starts: Array, weights: Array) -> Array:
        cells = len(density)
        padded = with_ghost_cells(density, _margin(self.grid), self.grid.for_kernels, 0)
        total, end = None, len(starts)
        for length, most_runs in reversed(_run_lengths(*self.grid.ring)):
            # The centre and the edges are single cells, so they join the runs of length 1.
            first = end - most_runs if length > 1 else 0
            total = unfused(_horner_step, total, padded, starts, weights, first, end, length, cells)
            end = first
        assert total is not None
        return total


def _margin(grid: Grid) -> int:
    """Return how many cells a window can reach past either end of a line."""
    return grid.cells if grid.walled else grid.cells // 2 + 1


def _horner_step(
    longer_runs: Array | None,
    padded: Array,
    starts: Array,
    weights: Array,
    first: int,
    end: int,
    length: int,
    cells: int,
) -> Array:
    """Add the terms from `first` to `end`, whose runs have this `length`, to the `longer_runs`."""
    size = cells + length - 1
    terms = [weights[i] * dynamic_slice(padded, starts[i], size) for i in range(first, end)]
    if longer_runs is not None:
        terms += [longer_runs[i * length :][:size] for i in range(_RADIX)]
    return sum(terms[1:], terms[0])


class Convolution(eqx.Module):
    """The average under any kernel, by FFT, which is good to the last digits of the peak.

    A cell's own share is added apart. So a range of 0 is exact, and no average of a positive
    density is 0 or less unless the kernel itself is negative somewhere.
    """

    own_weight: Array
    """By species, the weight of a cell in its own average."""
    spectrum: Array
    """By species, the Fourier transform of the other cells' weights."""
    lower_bound: Array
    """By species: 0 if an average cannot be negative, and otherwise −∞."""
    kernel_range: Array
    disc: tuple[Array, Array] | None
    """If the smallest averages need their digits: the weights, and their slopes by the range."""
    grid: Grid

    def __init__(self, space: Spatial) -> None:
        self.grid = space._grid
        self.kernel_range = jnp.asarray(space.range)
        axes = tuple(range(1, 1 + self.grid.dimensions))

        def weights_for(ranges: Array) -> Array:
            return jax.vmap(lambda each: cell_weights(space, each))(ranges)

        weights = weights_for(self.kernel_range)
        self.disc = None
        if type(space.kernel) is TopHat and not _is_linear(space):
            tangent = jnp.ones_like(self.kernel_range)
            weights_and_slopes = jax.jvp(weights_for, (self.kernel_range,), (tangent,))
            self.disc = jax.lax.stop_gradient(weights_and_slopes)
        centre = (slice(None), *[0] * len(axes))
        self.own_weight = weights[centre]
        never_negative = (weights >= 0).all(axis=axes) & ~space._signed
        self.lower_bound = jnp.where(never_negative, 0, -jnp.inf)
        weights = weights.at[centre].set(0)
        # Unfold the weights round the whole ring. The cell straight across has both of its halves.
        for axis, cells in zip(axes, self.grid.ring, strict=True):
            offset = np.minimum(np.arange(cells), cells - np.arange(cells))
            halves = np.where(2 * offset == cells, 2.0, 1.0)
            later_axes = tuple(range(1, axes[-1] - axis + 1))
            weights = jnp.take(weights, offset, axis) * np.expand_dims(halves, later_axes)
        self.spectrum = jnp.fft.rfftn(weights, axes=axes).real

    def __call__(self, density: ByCell) -> ByCell:
        def by_fft() -> Array:
            rows = density, self.own_weight, self.spectrum, self.lower_bound
            if self.spectrum.size > _MOST_MODES_AT_ONCE:
                return jax.lax.map(lambda row: self._average_by_fft(*row), rows)
            return jax.vmap(self._average_by_fft)(*rows)

        if self.grid.dimensions == 1:
            return by_fft()
        averaged = jax.lax.cond((self.kernel_range > 0).any(), by_fft, lambda: density)
        if self.disc is None:
            return averaged
        # A signed variable has no gaps.
        radius = jnp.where(self.lower_bound == 0, self.kernel_range, 0)
        rows = density, averaged, radius, *self.disc
        return jax.lax.map(lambda row: self._redo_if_gaps_are_deep(*row), rows)

    def _average_by_fft(
        self, density: Array, own_weight: Array, spectrum: Array, lower_bound: Array
    ) -> Array:
        """Return the average of one species."""
        ring = density.reshape(self.grid.shape)
        for axis in range(ring.ndim):
            ring = as_ring(ring, self.grid.for_kernels, axis)
        others = jnp.fft.irfftn(jnp.fft.rfftn(ring) * spectrum, ring.shape)
        for axis, cells in enumerate(self.grid.shape):
            others = static_slice(others, 0, cells, axis)
        return own_weight * density + jnp.where(others < lower_bound, lower_bound, others).ravel()

    def _redo_if_gaps_are_deep(
        self, density: Array, averaged: Array, radius: Array, weights: Array, slopes: Array
    ) -> Array:
        """Return one species' average, summed again if an FFT's rounding has swamped its gaps."""
        deep = (radius > 0) & (averaged.min() < _DEEP_GAP() * density.max())
        shaped = density.reshape(self.grid.shape)
        return jax.lax.cond(
            deep,
            lambda: disc_average(self.grid, shaped, radius, weights, slopes).ravel(),
            lambda: averaged,
        )


def _is_linear(space: Spatial) -> bool:
    """Whether rates per head are linear in the densities, and nothing flows in by an average.

    The rounding of an FFT is then no more than that of the rate itself.
    """
    count = len(space.species)

    def degree_in_densities(of_inflow: bool) -> float:
        # `fixed` holds what may enter in any way: the time, x and y, and for an inflow the local
        # densities. `z` holds the averaged densities, and then the local ones.
        def term(fixed: Array, z: Array) -> Array:
            t, position, fixed_local = fixed[0], fixed[1 : 1 + space._grid.dimensions], fixed[3:]
            local = fixed_local if of_inflow else z[1]
            rate, inflow = growth_in_space(space.model, t, position, local, z[0])
            if not of_inflow:
                return rate
            return jnp.zeros(()) if inflow is None else inflow

        return trace(term, (3 + count,), (2, count))[0].degree(1)

    return degree_in_densities(of_inflow=False) <= 1 and degree_in_densities(of_inflow=True) == 0


def averaging(space: Spatial) -> WindowSums | Convolution:
    """Return a function from densities to their averages, by the method that suits the field."""
    top_hat_on_a_line = type(space.kernel) is TopHat and space._grid.dimensions == 1
    return WindowSums(space) if top_hat_on_a_line else Convolution(space)
