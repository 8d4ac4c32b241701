"""Whether a rare species grows in an empty habitat that has edges, or varies from place to place.

Its rate is the principal eigenvalue of the field's equation, linearised at no density.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits
from .._checks import refuse_tracing
from .._errors import InputError, warn
from .._text import spoken, together
from ..compiling import quick_jit, tuned_jit
from ..fields import averaging, spread
from ..models import (
    Community,
    FieldModel,
    Grid,
    Scheduled,
    Spatial,
    as_spatial,
    depths,
    growth_in_space,
    held_at,
    reads_time,
    with_field,
)
from ._principal import principal_eigenvalue

# The least and the most cells of the grid that is solved on, by dimension. Where a
# species spreads by its kernel each cell costs far more.
_CELLS, _FEWER = {1: (2**15, 2**20), 2: (2**14, 2**18)}, 2**12
# A cell's rates are the mean over this Fibonacci lattice. No two points share an x or a y, so
# a sharp edge is placed to a small part of a cell.
_POINTS = (np.outer(np.arange(34), [1, 21]) % 34 + 0.5) / 34 - 0.5


class Habitat(NamedTuple):
    """By species. One that flows in whatever happens has a rate of ∞."""

    rate: np.ndarray
    error: np.ndarray
    """How far the rate moves on cells twice as wide."""
    shape: np.ndarray
    """Where it grows: by cell of `grid`, with a highest value of 1."""
    grid: Grid


def empty_habitat(model: FieldModel, *, checked: bool = True) -> Habitat:
    """With only those species present that flow in. If `checked`, the error is estimated too."""
    refuse_tracing("The invasion rate of a habitat", "Use finite differences.", model)
    space = as_spatial(model, ring=True)
    count = len(space.species)
    _limits.at_most(count, _limits.HABITAT_SPECIES, "species, for the analysis of a habitat,")
    if checked and not isinstance(space.model, Scheduled) and reads_time(space.model, count):
        warn("The model changes in time, and is taken as it is at t = 0.")
    space, grid = held_at(space, 0.0), _refined(space._grid, count)
    residents = np.zeros((2, count, *space._grid.shape))
    flow, local, averaged = _slopes(space, grid, residents)
    supplied = (flow > 0).any(axis=1) | (
        np.asarray(0 if space.supply is None else space.supply) > 0
    )
    if supplied.any():
        residents = _settled(space, local, supplied)
        flow, local, averaged = _slopes(space, grid, residents)
    if averaged.any():
        grid = _refined(space._grid, count, _FEWER)
        flow, local, averaged = _slopes(space, grid, residents)
    present = residents[0].reshape(count, -1).any(axis=1)
    rate = np.where(present, np.inf, -np.inf)
    error, shape = np.zeros(count), np.zeros((count, grid.cells))
    viable = ~present & (flow >= 0).all(axis=1) & ~(np.diagonal(local) == -np.inf).all(axis=0)
    for group in _groups(local, averaged, viable):
        parts = local[np.ix_(group, group)], averaged[np.ix_(group, group)]
        _check_slopes(np.stack(parts), [space.species[i] for i in group])
        rate[group], shape[group] = _principal(space, grid, group, *parts)
        if checked:
            coarse, *halves = _coarser(grid, *parts)
            error[group] = abs(_principal(space, coarse, group, *halves)[0] - rate[group])
            if error[group[0]] > 0.01 * max(abs(rate[group[0]]), np.sum(parts, 0).max()):
                warn(
                    f"The invasion rate of {spoken(space.species[group[0]])} is uncertain by about "
                    f"{error[group[0]]:.2g}: the habitat has features that are too fine for its "
                    "size. Give a shorter length, or in a plane a finer spacing."
                )
    return Habitat(rate, error, shape.reshape(count, *grid.shape), grid)


def _refined(grid: Grid, species: int, least: int | None = None) -> Grid:
    """The answer is for the equation, and not for the cells of a run."""
    usual, most = _CELLS[grid.dimensions]
    cells = min(max(grid.cells, least or usual), most, 2**22 // species**2)
    factor = (cells / grid.cells) ** (1 / grid.dimensions)
    shape = tuple(2 * max(round(factor * count / 2), 16) for count in grid.shape)
    return Grid(grid.lengths, shape, grid.boundary, grid.centred)


def _coarser(grid: Grid, *slopes: np.ndarray) -> tuple[Any, ...]:
    shape = tuple(count // 2 for count in grid.shape)
    pairs, within = [size for count in shape for size in (count, 2)], (-1, -3)[: len(shape)]
    means = (each.reshape(-1, *pairs).mean(within).reshape(*each.shape[:2], -1) for each in slopes)
    return Grid(grid.lengths, shape, grid.boundary, grid.centred), *means


def _slopes(space: Spatial, grid: Grid, residents: np.ndarray) -> tuple[np.ndarray, ...]:
    """By cell: what flows into each absent species; and the slopes of its dn/dt, by each local
    density and by each averaged one. `residents` holds both kinds of density, on the run's grid."""
    own, offsets = space._grid, _POINTS[:, : grid.dimensions] * grid.spacings
    places = grid.position.reshape(grid.dimensions, -1)
    nearest = [
        np.clip(np.round((place - axis[0]) / spacing).astype(int), 0, len(axis) - 1)
        for place, axis, spacing in zip(places, own.axes, own.spacings, strict=True)
    ]
    found = _mean_slopes(space.model, places, offsets, residents[:, :, *nearest])
    return tuple(np.asarray(each, float) for each in found)


@tuned_jit
def _mean_slopes(model: Any, places: Array, offsets: Array, residents: Array) -> Any:
    def at(place: Array, z: Array) -> tuple[Array, Array, Array]:
        def parts(z: Array) -> tuple[Array, Array]:
            rate, inflow = growth_in_space(model, jnp.zeros(()), place, z[0], z[1])
            return rate, jnp.zeros_like(rate) if inflow is None else inflow

        # Each species is there in a trace, by itself: a rate may be 0/0 with none at all.
        trace = jnp.where(z == 0, depths().absent, 0)
        alone = jax.vmap(lambda one: parts(z + one * trace)[0])(jnp.eye(z.shape[1]))
        feeds = jax.jacfwd(lambda z: parts(z)[1])(z + trace)
        feeds = jnp.where(jnp.abs(feeds) < depths().absent ** 0.5, 0, feeds)
        return parts(z)[1], feeds[:, 0] + jnp.diag(jnp.diag(alone)), feeds[:, 1]

    def add(total: Any, offset: Array) -> tuple[Any, None]:
        found = jax.vmap(at, -1, -1)(places + offset[:, None], residents)
        return jax.tree.map(lambda old, new: old + new / len(offsets), total, found), None

    count, cells = residents.shape[1:]
    square = jnp.zeros((count, count, cells))
    return jax.lax.scan(add, (square[0], square, square), offsets)[0]


def _settled(space: Spatial, slopes: np.ndarray, supplied: np.ndarray) -> np.ndarray:
    """The local and averaged densities of what flows in, once that has come to rest."""
    leak = np.asarray(space.diffusion) / max(space._grid.lengths) ** 2
    pace = (np.abs(np.diagonal(slopes)).mean(axis=0) + leak)[supplied].min()
    density, time = np.zeros((len(supplied), *space._grid.shape)), 50 / (pace or 1)
    for _ in range(4):
        field = spread(space, density, time=time, tolerance=1e-6)
        density, time = np.asarray(field.final), 4 * time
        if not field.status.ok:
            break
        if field.pattern in ("steady", "uniform"):
            felt = _average(_averaging(space), density.reshape(len(density), -1))
            return np.stack([density, np.reshape(felt, density.shape)])
    raise InputError(
        f"What flows in, {together(map(spoken, np.array(space.species)[supplied]))}, does not come "
        "to rest by itself, so the habitat has no steady state to invade. Use spread."
    )


def _groups(local: np.ndarray, averaged: np.ndarray, viable: np.ndarray) -> list[np.ndarray]:
    """Species that feed one another, as stages do, invade together."""
    from scipy.sparse.csgraph import connected_components

    links = ((local != 0) | (averaged != 0)).any(axis=-1) & viable & viable[:, None]
    label = connected_components(links, connection="strong")[1]
    return [np.flatnonzero(label == each) for each in np.unique(label[viable])]


def _check_slopes(slopes: np.ndarray, names: list[str]) -> None:
    who = together(map(spoken, names))
    if not np.isfinite(slopes).all():
        raise InputError(f"The growth rate of {who}, when rare, is not a finite number everywhere.")
    if (slopes[0][~np.eye(len(names), dtype=bool)] < 0).any() or (slopes[1] < 0).any():
        raise InputError(f"Where it is absent, {who} would flow out. Use spread.")


_averaging = quick_jit(averaging)
_average = eqx.filter_jit(lambda average, density: average(density))


def _principal(
    space: Spatial, grid: Grid, group: np.ndarray, local: np.ndarray, averaged: np.ndarray
) -> tuple[float, np.ndarray]:
    diffusion, average = np.asarray(space.diffusion)[group], None
    if averaged.any():
        # In units of the length, so that another length needs no new compilation.
        unit, names = grid.lengths[0], tuple(space.species[i] for i in group)
        lengths = tuple(round(side / unit, 12) for side in grid.lengths)
        own = space.kernel.self_limitation / math.prod([unit] * grid.dimensions)
        reach = np.asarray(space.range)[group] / unit
        options = {"length": lengths, "spacing": min(lengths) / 8, "boundary": "absorbing"}
        scaled = Spatial(Community(0, 0, species=names), reach, kernel=space.kernel, **options)
        scaled = with_field(scaled, ("_grid",), Grid(lengths, grid.shape, grid.boundary, True))
        scaled = with_field(scaled, ("kernel", "self_limitation"), np.asarray(own))
        average = functools.partial(_average, _averaging(scaled))
    return principal_eigenvalue(grid, diffusion, local, averaged, average)
