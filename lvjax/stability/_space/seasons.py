"""A seasonal habitat's steps of time, and the limit of its rate as steps and cells shrink.

That limit is found by Richardson extrapolation: of second order in the cells, and in the steps of
the order that three meshes show.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ... import _limits
from ..._precision import Tolerance
from ...compiling import quick_jit
from ...models import (
    Equations,
    FieldModel,
    Grid,
    Model,
    Scheduled,
    Spatial,
    growth_in_space,
    period_of,
    prepare,
)
from ...solving import TimeDependence, irregular_grid
from .._orbits.collocation import equidistributed_mesh, subdivide_mesh
from .._rates.freezing import changes_in_time
from .._rates.tolerances import COMPOUND_ROUNDING
from .linearisation import Background, slopes_of
from .monodromy import PrincipalMode

# The fewest and the most steps in one period.
_FEWEST_STEPS, _MOST_STEPS = 12, 4096
# A period is probed on about this many steps, to find pulses that a coarse mesh would miss.
_PROBES = 2048
# By dimension: the fewest cells to start from, the most to start from, and the most of all.
_CELLS = {1: (2**9, 2**12, 2**15), 2: (2**10, 2**12, 2**16)}
# By dimension, the errors that are aimed for before extrapolation, as shares of the rates.
_TOLERANCE = {1: 5e-4, 2: 2e-3}
# The most entries of A, over all steps and cells, which bounds the memory.
_MOST_SLOPES = 2**23
# Switches that are closer than this share of the period are one: 1e-11.
_SAME_TIME = Tolerance(0.7)
# Two meshes agree if their exponents differ by less than this share of the rates: 1.5e-8.
_SAME_EXPONENT = Tolerance(0.5)


def with_cells(grid: Grid, cells: float, fewest: int = 32) -> Grid:
    """Return a grid of the same domain with about that many cells: an even number on each axis."""
    factor = (cells / grid.cells) ** (1 / grid.dimensions)
    shape = tuple(max(2 * round(factor * count / 2), fewest) for count in grid.shape)
    return Grid(grid.lengths, shape, grid.boundary, grid.centred)


def first_grid(grid: Grid) -> Grid:
    """Return the grid on which the search for a seasonal rate starts."""
    return with_cells(grid, np.clip(grid.cells, *_CELLS[grid.dimensions][:2]), 16)


def seasonal_period(space: FieldModel) -> float | None:
    """Return the period of a field that changes in time, and does repeat after it; or else None."""
    if not isinstance(space, Spatial):
        return None
    period = period_of(space.model)
    if period is None:
        return None
    space = prepare(space)
    if not changes_in_time(space):
        return None
    if isinstance(space.model, Scheduled | Equations):
        return float(period)
    # A model of one's own may have a `period` that means something else. Any densities will show.
    empty = Background.empty(space)
    background = empty._replace(density=empty.density + 0.618)
    mesh = period * irregular_grid(65)

    def slopes_from(start: float) -> np.ndarray:
        slopes = slopes_of(space, _probe_grid(space), background, mesh + start)
        table = np.concatenate([each.reshape(64, -1) for each in slopes], 1)
        return np.nan_to_num(table, posinf=0, neginf=0)

    first, second = slopes_from(0), slopes_from(period)
    differs = np.abs(second - first) > 1e-3 * np.abs(first).max(axis=0)
    return None if differs.any() else float(period)


def _probe_grid(space: Spatial) -> Grid:
    """Return a grid of about 32 cells, on which it is cheap to see how the rates vary in time."""
    return with_cells(space._grid, 32, 4)


@quick_jit
def _switch_times(
    model: Model, count: int, dimensions: int, period: Array
) -> Float[Array, " slots"]:
    """Return the times in one period at which the model switches everywhere, padded with ∞."""

    def rate(t: Array, n: Array) -> tuple[Array, Array | None]:
        # An abundance stands in for x, so that a switch whose time depends on x is left out.
        return growth_in_space(model, t, jnp.full(dimensions, n[0]), n, n)

    return TimeDependence.of(model, rate, count, period).switch_times(period, _limits.SWITCHES + 1)


def mesh_of(space: Spatial, period: float, background: Background) -> Float[np.ndarray, " times"]:
    """Return times from 0 to the period: at each switch, and so close that no pulse falls between.

    A step is halved until its integral of the slopes agrees with that on a far finer mesh.
    """
    times = _switch_times(space.model, len(space.species), space._grid.dimensions, np.array(period))
    knots = np.asarray(times, float)[np.isfinite(times)] / period
    advice = "Give the model fewer, or use spread."
    _limits.check_limit(len(knots), _limits.SWITCHES, "switches in one period", advice)
    knots = knots[(np.diff(knots, prepend=0) > _SAME_TIME()) & (knots < 1 - _SAME_TIME())]
    mesh = equidistributed_mesh(
        np.array([0.0, 1.0]), np.array([_FEWEST_STEPS]), np.array([0, *knots, 1])
    )
    parts = 2 ** int(np.ceil(np.log2(_PROBES / len(mesh))))
    grid = _probe_grid(space)
    finest = period * subdivide_mesh(mesh, parts)
    nodes = parts * np.arange(len(mesh))  # the mesh so far, as indices into `finest`
    # The weights are uneven, so that what one cell gains is not cancelled by what another loses.
    weights = np.exp(np.cos(2 * np.pi * np.arange(grid.cells) / grid.cells + 1))

    def integrals(mesh: np.ndarray) -> np.ndarray:
        slopes = slopes_of(space, grid, background, mesh)
        table = np.concatenate([x.reshape(len(mesh) - 1, -1, grid.cells) for x in slopes], axis=1)
        return np.nan_to_num(table, posinf=0, neginf=0) * np.diff(mesh)[:, None, None]

    exact = integrals(finest)
    swings = np.abs(exact - exact.sum(axis=0) * np.diff(finest)[:, None, None] / period)
    allowed = (1e-4 * swings + COMPOUND_ROUNDING() * np.abs(exact)).sum(axis=0) @ weights
    while True:
        errors = (integrals(finest[nodes]) - np.add.reduceat(exact, nodes[:-1])) @ weights
        rough = (np.abs(errors) > allowed).any(axis=1) & (np.diff(nodes) > 1)
        if not rough.any():
            return finest[nodes]
        nodes = np.union1d(nodes, (nodes[:-1] + nodes[1:])[rough] // 2)


def extrapolate_exponent(
    exponent: Callable[[Grid, np.ndarray], PrincipalMode],
    grid: Grid,
    mesh: Float[np.ndarray, " times"],
    species: int,
    *,
    rough: bool,
) -> tuple[PrincipalMode, Grid]:
    """Halve the cells or the steps, whichever err more, and extrapolate the rate to their limit.

    Returns the mode, whose error covers both, and the grid that its eigenfunction is on. A `rough`
    rate need only be good to a hundredth of itself. Below, `level` counts how often the cells have
    been halved, and `cuts` how often the steps have.
    """

    def grid_at(level: int) -> Grid:
        shape = tuple(int(count * 2.0**level) for count in grid.shape)
        return Grid(grid.lengths, shape, grid.boundary, grid.centred)

    def steps_at(cuts: int) -> int:
        return (len(mesh) - 1) * 2**cuts

    @functools.cache
    def mode_at(level: int, cuts: int) -> PrincipalMode:
        return exponent(grid_at(level), subdivide_mesh(mesh, 2**cuts))

    def within_limits(level: int, cuts: int) -> bool:
        steps, cells = steps_at(cuts), grid_at(level).cells
        small = steps <= _MOST_STEPS and cells <= _CELLS[grid.dimensions][2]
        return small and steps * cells * species**2 <= _MOST_SLOPES

    def correction_in_time(level: int, cuts: int) -> tuple[float, float]:
        """Return what shorter steps would add, by the order of three meshes; and the error."""
        modes = [mode_at(level, cuts - back) for back in (2, 1, 0)]
        first, second = np.diff([mode.rate for mode in modes])
        ratio = first / (second or np.inf)
        scale = modes[-1].rate_scale
        if ratio > 1.2:
            return second / (min(ratio, 16) - 1), max(abs(second) / (ratio - 1), abs(first) / 12)
        # Steps that are far too long agree better than those that are nearly short enough.
        too_long = ratio > 0.4 and scale * mesh[-1] > steps_at(cuts)
        unresolved = too_long and abs(second) > _SAME_EXPONENT() * scale + modes[-1].error
        return 0, max(abs(first) + abs(second), scale if unresolved else 0.0)

    level, cuts = 0, 2
    while True:
        mode = mode_at(level, cuts)
        by_cells = mode.rate - mode_at(level - 1, cuts).rate
        correction, time_error = correction_in_time(level, cuts)
        size = abs(mode.rate)
        allowed = _TOLERANCE[grid.dimensions] * max(mode.rate_scale, size)
        if rough:
            allowed = max(allowed, size / 100)
        # A refinement is the error that it would reduce, and the level and cuts that it leads to.
        refinements = [(time_error, level, cuts + 1), (abs(by_cells), level + 1, cuts)]
        refinements = [
            each for each in refinements if each[0] > allowed and within_limits(*each[1:])
        ]
        if not refinements:
            # At second order, a third of the last change is still to come.
            rate = mode.rate + correction + by_cells / 3
            error = mode.error + time_error + abs(by_cells)
            return mode._replace(rate=rate, error=error), grid_at(level)
        _, level, cuts = max(refinements)
