"""A field's equation, linearised in the species that are absent: by time and by cell."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._errors import InputError
from ..._precision import float_info
from ..._text import and_list, species_phrase
from ...compiling import jit_partial, quick_jit, tuned_jit
from ...fields import averaging, spread
from ...models import Grid, Spatial, growth_in_space, rarity_levels
from .._rates.waves import varies_in_space
from .principal import Operator

# A cell's rates are the mean over this Fibonacci lattice. No two points share an x or a y, so
# a sharp edge is placed to a small part of a cell.
_POINTS = (np.outer(np.arange(34), [1, 21]) % 34 + 0.5) / 34 - 0.5
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / 3**0.5
# The model is compiled for this many cells at a time, whatever the grid.
_BATCH = 2**12
_MOST_PERIODS = 100_000

_averaging = quick_jit(averaging)


def _averaged(average: Any, density: Array) -> Array:
    return average(density)


def averager(space: Spatial) -> Operator:
    """K∗, of densities by species and cell."""
    average = jit_partial(_averaged, _averaging(space))
    return lambda density: np.asarray(average(density.astype(float_info().dtype)), float)


class Slopes(NamedTuple):
    """By step of time first, and by cell last."""

    flow: np.ndarray
    """Into each absent species."""
    local: np.ndarray
    """Of its dn/dt, by each local density."""
    averaged: np.ndarray
    """The same by each averaged one."""


class Residents(NamedTuple):
    """What flows in, on the run's grid."""

    times: np.ndarray
    density: np.ndarray
    """By time; local and then averaged; by species; and by cell."""
    even: bool = False
    """Whether every rate is the same in all places, so that one cell stands for all."""

    @staticmethod
    def none(space: Spatial) -> "Residents":
        density = np.zeros((1, 2, len(space.species), space._grid.cells))
        return Residents(np.zeros(1), density, not varies_in_space(space))

    def at(self, times: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """For pairs of a time and a cell, which come last."""
        place = np.interp(times, self.times, np.arange(len(self.times)))
        early, late = (self.density[f(place).astype(int), ..., cells] for f in (np.floor, np.ceil))
        return np.moveaxis(early + (late - early) * (place % 1)[:, None, None], 0, -1)


def slopes_of(
    space: Spatial, grid: Grid, residents: Residents, mesh: np.ndarray | None = None
) -> Slopes:
    """Their means over each cell, and over each step between the times of `mesh`; or at t = 0."""
    if grid.cells > 1 and residents.even:
        one = Grid(grid.lengths, (1,) * grid.dimensions, grid.boundary, grid.centred)
        slopes = slopes_of(space, one, residents, mesh)
        return Slopes(*(np.repeat(each, grid.cells, axis=-1) for each in slopes))
    if mesh is None:
        return _at_times(space, grid, residents, np.zeros(1), _POINTS)
    early, late = (
        _at_times(space, grid, residents, mesh[:-1] + share * np.diff(mesh), _POINTS[half::2])
        for half, share in enumerate(_GAUSS)
    )
    return Slopes(*((first + second) / 2 for first, second in zip(early, late, strict=True)))


def _at_times(
    space: Spatial, grid: Grid, residents: Residents, times: np.ndarray, points: np.ndarray
) -> Slopes:
    own, offsets = space._grid, points[:, : grid.dimensions] * grid.spacings
    places = grid.position.reshape(grid.dimensions, -1)
    nearest = [
        np.clip(np.round((place - axis[0]) / spacing).astype(int), 0, len(axis) - 1)
        for place, axis, spacing in zip(places, own.axes, own.spacings, strict=True)
    ]
    nearest = np.asarray(np.ravel_multi_index(nearest, own.shape))
    size, parts = len(times) * grid.cells, []
    for first in range(0, size, _BATCH):
        step, cell = np.divmod(np.arange(first, first + _BATCH) % size, grid.cells)
        others = residents.at(times[step], nearest[cell])
        parts.append(_mean_slopes(space.model, times[step], places[:, cell], offsets, others))
    whole = (np.concatenate(each, -1, dtype=float)[..., :size] for each in zip(*parts, strict=True))
    return Slopes(*(np.moveaxis(x.reshape(*x.shape[:-1], len(times), -1), -2, 0) for x in whole))


@tuned_jit
def _mean_slopes(model: Any, times: Array, places: Array, offsets: Array, residents: Array) -> Any:
    def at(time: Array, place: Array, z: Array) -> tuple[Array, Array, Array]:
        def parts(z: Array) -> tuple[Array, Array]:
            rate, inflow = growth_in_space(model, time, place, z[0], z[1])
            return rate, jnp.zeros_like(rate) if inflow is None else inflow

        # Each species is there in a trace, by itself: a rate may be 0/0 with none at all.
        trace = jnp.where(z == 0, rarity_levels().absent, 0)
        alone = jax.vmap(lambda one: parts(z + one * trace)[0])(jnp.eye(z.shape[1]))
        feeds = jax.jacfwd(lambda z: parts(z)[1])(z + trace)
        feeds = jnp.where(jnp.abs(feeds) < rarity_levels().absent ** 0.5, 0, feeds)
        return parts(z)[1], feeds[:, 0] + jnp.diag(jnp.diag(alone)), feeds[:, 1]

    def add(total: Any, offset: Array) -> tuple[Any, None]:
        found = jax.vmap(at, -1, -1)(times, places + offset[:, None], residents)
        return jax.tree.map(lambda old, new: old + new / len(offsets), total, found), None

    count, cells = residents.shape[1:]
    square = jnp.zeros((count, count, cells))
    return jax.lax.scan(add, (square[0], square, square), offsets)[0]


def settled(
    space: Spatial, decay: np.ndarray, supplied: np.ndarray, mesh: np.ndarray | None
) -> Residents:
    """What is `supplied`, once it has come to rest; or with the `mesh` of a period, repeats.

    `decay` is the size of each species' own rate.
    """
    pace = (decay + np.asarray(space.diffusion) / max(space._grid.lengths) ** 2)[supplied].min()
    density, time = np.zeros((len(supplied), *space._grid.shape)), 50 / (pace or 1)
    times = np.zeros(1) if mesh is None else _recorded(mesh, density.size)
    for _ in range(4):
        if mesh is None:
            field = spread(space, density, time=time, tolerance=1e-6)
            path, done = np.asarray(field.final)[None], field.pattern in ("steady", "uniform")
        elif (laps := np.ceil(time / mesh[-1])) <= _MOST_PERIODS:
            # The run goes on for one period more, in steps that are short enough to be recorded.
            controls = {"tolerance": 1e-6, "early_stop": False}
            longest = {"max_step": mesh[-1] / 8, "snapshots": 0 * times}
            field = spread(space, density, time=laps * mesh[-1], **longest, **controls)
            if field.status.ok:
                longest = {"max_step": mesh[-1] / 2000, "snapshots": times}
                field = spread(space, field.final, time=mesh[-1], **longest, **controls)
            path = np.asarray(field.density)
            drift = np.abs(path[-1] - path[0]).reshape(len(density), -1).max(axis=1)
            top = np.abs(path).max(axis=0).reshape(len(density), -1).max(axis=1)
            done = (drift <= 1e-4 * min(1, max(mesh[-1] * pace, 1e-2)) * top).all()
        else:
            break
        density, time = np.asarray(field.final), 4 * time
        if not field.status.ok:
            break
        if done:
            path, average = path.reshape(*path.shape[:2], -1), averager(space)
            return Residents(times, np.array([[z, average(z)] for z in path]))
    who = and_list(map(species_phrase, np.array(space.species)[supplied]))
    if mesh is None:
        raise InputError(
            f"What flows in, {who}, does not come to rest by itself, so the habitat has no steady "
            "state to invade. Use spread."
        )
    raise InputError(
        f"What flows in, {who}, does not come to repeat with the seasons by itself, or takes over "
        f"{_MOST_PERIODS:,} periods to. Use spread, or give at_time to hold the model still."
    )


def _recorded(mesh: np.ndarray, size: int) -> np.ndarray:
    """Times through a period, which crowd toward each end of a step, as a season may end there."""
    place = np.linspace(0, len(mesh) - 1, int(np.clip(2**23 // size, 2**7, 2**11)))
    return np.interp(place // 1 + np.sin(np.pi / 2 * (place % 1)) ** 2, range(len(mesh)), mesh)
