"""A seasonal habitat's steps of time, and the limit of its rate as steps and cells shrink."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import _limits
from ...compiling import quick_jit
from ...models import (
    Equations,
    FieldModel,
    Grid,
    Scheduled,
    Spatial,
    growth_in_space,
    period_of,
    prepare,
)
from ...solving import TimeDependence, digits, irregular_grid
from .._orbits.collocation import even_mesh, subdivided
from .._rates.freezing import changes_in_time
from .linearisation import Residents, slopes_of
from .monodromy import Exponent

_FEWEST_STEPS, _PROBES, _MOST_STEPS = 12, 2048, 4096
# By dimension: the fewest cells to start from, the most to start from, and the most of all.
_CELLS = {1: (2**9, 2**12, 2**15), 2: (2**10, 2**12, 2**16)}
# By dimension, the errors that are aimed for before extrapolation, as shares of the rates.
_TOLERANCE = {1: 5e-4, 2: 2e-3}
_MOST_SLOPES = 2**23


def with_cells(grid: Grid, cells: float, fewest: int = 32) -> Grid:
    """The same ground in about that many cells: an even number along each axis."""
    factor = (cells / grid.cells) ** (1 / grid.dimensions)
    shape = tuple(max(2 * round(factor * count / 2), fewest) for count in grid.shape)
    return Grid(grid.lengths, shape, grid.boundary, grid.centred)


def first_grid(grid: Grid) -> Grid:
    """Where the search for a seasonal rate starts."""
    return with_cells(grid, np.clip(grid.cells, *_CELLS[grid.dimensions][:2]), 16)


def seasonal_period(space: FieldModel) -> float | None:
    """That of a field that changes in time, and bears out the period that it states."""
    if not isinstance(space, Spatial) or (period := period_of(space.model)) is None:
        return None
    if not changes_in_time(space := prepare(space)):
        return None
    if isinstance(space.model, Scheduled | Equations):
        return float(period)
    # A model of one's own may have a `period` that means something else. Any densities will show.
    some = Residents.none(space)
    some, mesh = some._replace(density=some.density + 0.618), period * irregular_grid(65)
    first, second = (
        np.nan_to_num(np.concatenate([x.reshape(64, -1) for x in slopes], 1), posinf=0, neginf=0)
        for slopes in (slopes_of(space, _probed(space), some, mesh + lap) for lap in (0, period))
    )
    differs = np.abs(second - first) > 1e-3 * np.abs(first).max(axis=0)
    return None if differs.any() else float(period)


def _probed(space: Spatial) -> Grid:
    return with_cells(space._grid, 32, 4)


@quick_jit
def _switch_times(model: Any, count: int, dimensions: int, period: Array) -> Array:
    def rate(t: Array, n: Array) -> Any:
        # With an abundance for the place, a switch that moves with the place is left out.
        return growth_in_space(model, t, jnp.full(dimensions, n[0]), n, n)

    return TimeDependence.of(model, rate, count, period).switch_times(period, _limits.SWITCHES + 1)


def mesh_of(space: Spatial, period: float, residents: Residents) -> np.ndarray:
    """Times from 0 to the period: at each switch, and so close that no pulse falls between."""
    times = _switch_times(space.model, len(space.species), space._grid.dimensions, np.array(period))
    knots = np.asarray(times, float)[np.isfinite(times)] / period
    advice = "Give the model fewer, or use spread."
    _limits.check_limit(len(knots), _limits.SWITCHES, "switches in one period", advice)
    knots = knots[(np.diff(knots, prepend=0) > digits(0.7)) & (knots < 1 - digits(0.7))]
    mesh = even_mesh(np.array([0.0, 1.0]), np.array([_FEWEST_STEPS]), np.array([0, *knots, 1]))
    parts, grid = 2 ** int(np.ceil(np.log2(_PROBES / len(mesh)))), _probed(space)
    finest, nodes = period * subdivided(mesh, parts), parts * np.arange(len(mesh))
    # Uneven, so that what one place gains is not cancelled by what another loses.
    weights = np.exp(np.cos(2 * np.pi * np.arange(grid.cells) / grid.cells + 1))

    def integrals(mesh: np.ndarray) -> np.ndarray:
        slopes = slopes_of(space, grid, residents, mesh)
        table = np.concatenate([x.reshape(len(mesh) - 1, -1, grid.cells) for x in slopes], axis=1)
        return np.nan_to_num(table, posinf=0, neginf=0) * np.diff(mesh)[:, None, None]

    exact = integrals(finest)
    swings = np.abs(exact - exact.sum(axis=0) * np.diff(finest)[:, None, None] / period)
    allowed = (1e-4 * swings + digits(0.7) * np.abs(exact)).sum(axis=0) @ weights
    while True:
        errors = (integrals(finest[nodes]) - np.add.reduceat(exact, nodes[:-1])) @ weights
        rough = (np.abs(errors) > allowed).any(axis=1) & (np.diff(nodes) > 1)
        if not rough.any():
            return finest[nodes]
        nodes = np.union1d(nodes, (nodes[:-1] + nodes[1:])[rough] // 2)


def in_the_limit(
    exponent: Callable[[Grid, np.ndarray], Exponent],
    grid: Grid,
    mesh: np.ndarray,
    species: int,
    *,
    rough: bool,
) -> tuple[Exponent, Grid]:
    """Cells or steps are halved, whichever err more, and the rate is extrapolated.

    Its doubt covers both. A `rough` one need only be good to a hundredth of itself.
    """

    def cells(level: int) -> Grid:
        shape = tuple(int(count * 2.0**level) for count in grid.shape)
        return Grid(grid.lengths, shape, grid.boundary, grid.centred)

    @functools.cache
    def at(level: int, cuts: int) -> Exponent:
        return exponent(cells(level), subdivided(mesh, 2**cuts))

    def fits(level: int, cuts: int) -> bool:
        steps, count = (len(mesh) - 1) * 2**cuts, cells(level).cells
        small = steps <= _MOST_STEPS and count <= _CELLS[grid.dimensions][2]
        return small and steps * count * species**2 <= _MOST_SLOPES

    def in_space(level: int, cuts: int) -> float:
        return at(level, cuts).rate - at(level - 1, cuts).rate

    def in_time(level: int, cuts: int) -> tuple[float, float]:
        """What is still to come, by the order that three meshes show; and the error."""
        found = [at(level, cuts - back) for back in (2, 1, 0)]
        first, second = np.diff([each.rate for each in found])
        ratio, pace = first / (second or np.inf), found[-1].pace
        if ratio > 1.2:
            return second / (min(ratio, 16) - 1), max(abs(second) / (ratio - 1), abs(first) / 12)
        # Steps that are far too long agree better than those that are nearly short enough.
        blind = ratio > 0.4 and pace * mesh[-1] > (len(mesh) - 1) * 2**cuts
        blind = blind and abs(second) > digits(0.5) * pace + found[-1].doubt
        return 0, max(abs(first) + abs(second), blind * pace)

    level, cuts = 0, 2
    while True:
        found, moved = at(level, cuts), in_space(level, cuts)
        (to_come, error), size = in_time(level, cuts), abs(found.rate)
        allowed = max(_TOLERANCE[grid.dimensions] * max(found.pace, size), rough * size / 100)
        ways = [(error, level, cuts + 1), (abs(moved), level + 1, cuts)]
        if not (ways := [way for way in ways if way[0] > allowed and fits(*way[1:])]):
            rate, doubt = found.rate + to_come + moved / 3, found.doubt + error + abs(moved)
            return found._replace(rate=rate, doubt=doubt), cells(level)
        _, level, cuts = max(ways)
