"""Whether a rare species grows in an empty habitat that has edges, or varies from place to place.

Its rate is the principal eigenvalue of the field's equation, linearised at no density; or with
seasons, the principal Floquet exponent.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ... import _limits
from ..._checks import refuse_tracing
from ..._errors import InputError, warn
from ..._text import and_list, species_phrase
from ...hints import one_blas_thread
from ...models import Community, FieldModel, Grid, Spatial, as_spatial, prepare, with_field
from .._rates.freezing import changes_in_time, frozen_in_time
from .._rates.growth_rate import warn_of_holding
from .linearisation import Residents, Slopes, averager, settled, slopes_of
from .monodromy import Exponent, principal_exponent
from .principal import Operator, principal_eigenvalue
from .seasons import first_grid, in_the_limit, mesh_of, seasonal_period, with_cells

# The least and the most cells of the grid that is solved on, by dimension. Where a
# species spreads by its kernel each cell costs far more.
_CELLS, _FEWER = {1: (2**15, 2**20), 2: (2**14, 2**18)}, 2**12


class Habitat(NamedTuple):
    """By species. One that flows in whatever happens, or is signed, has a rate of ∞."""

    rate: np.ndarray
    error: np.ndarray
    """How far the rate moves on cells twice as wide; and with seasons, on longer steps."""
    shape: np.ndarray
    """Where it grows, at t = 0: by cell of `grid`, with a highest value of 1."""
    grid: Grid


def empty_habitat(model: FieldModel, *, checked: bool = True) -> Habitat:
    """With only those species present that flow in. If `checked`, the error is estimated too."""
    space = as_spatial(prepare(model), ring=True)
    refuse_tracing("The invasion rate of a habitat", "Use finite differences.", space)
    count = len(space.species)
    _limits.check_limit(count, _limits.HABITAT_SPECIES, "species, for the analysis of a habitat,")
    residents, period = Residents.none(space), seasonal_period(space)
    if period is None:
        if checked and changes_in_time(space):
            warn_of_holding()
        space, grid, mesh = frozen_in_time(space, 0.0), _refined(space._grid, count), None
    else:
        grid, mesh = first_grid(space._grid), mesh_of(space, period, residents)
    slopes = slopes_of(space, grid, residents, mesh)
    supplied = (slopes.flow > 0).any(axis=(0, -1)) | (
        np.asarray(0 if space.supply is None else space.supply) > 0
    )
    if (supplied := supplied | space._signed).any():
        decay = np.abs(np.diagonal(slopes.local, 0, 1, 2)).mean(axis=1)
        decay = np.average(decay, 0, None if mesh is None else np.diff(mesh))
        residents = settled(space, decay, supplied, mesh)
        mesh = None if period is None else mesh_of(space, period, residents)
        slopes = slopes_of(space, grid, residents, mesh)
    if mesh is None and slopes.averaged.any():
        slopes = slopes_of(space, grid := _refined(space._grid, count, _FEWER), residents)
    if space._signed.any():
        _check_signed(space, slopes)
    present = residents.density[:, 0].any(axis=(0, -1)) | space._signed
    rate = np.where(present, np.inf, -np.inf)
    error, shape = np.zeros(count), np.zeros((count, *grid.shape))
    starved = (np.diagonal(slopes.local, 0, 1, 2) == -np.inf).all(axis=1).any(axis=0)
    viable = ~present & (slopes.flow >= 0).all(axis=(0, -1)) & ~starved
    for group in _groups(slopes.local, slopes.averaged, viable):
        if mesh is None:
            found = _steady(space, group, grid, slopes, checked=checked)
        else:
            found = _seasonal(space, group, grid, residents, mesh, checked=checked)
        rate[group], error[group] = found.rate, found.doubt
        shape[group] = found.shape.reshape(-1, *grid.shape)
        if checked and not found.doubt <= 0.01 * max(abs(found.rate), found.pace):
            long = " Or its seasons are too long for its rates: use spread." * (mesh is not None)
            warn(
                f"The invasion rate of {species_phrase(space.species[group[0]])} is uncertain by about "
                f"{found.doubt:.2g}: the habitat has features that are too fine for its "
                f"size. Give a shorter length, or in a plane a finer spacing.{long}"
            )
    return Habitat(rate, error, shape, grid)


def _check_signed(space: Spatial, slopes: Slopes) -> None:
    """Each has settled from 0. Unless it is drawn to where it is, another start would matter."""
    pulls = np.diagonal(slopes.local + slopes.averaged, 0, 1, 2).mean(axis=(0, 1))
    if (loose := space._signed & ~(pulls < 0)).any():
        who = and_list(map(species_phrase, np.array(space.species)[loose]))
        raise InputError(
            f"In the empty habitat, nothing draws {who} to one value, so what an invader meets "
            "depends on the start. Use spread."
        )


def _steady(
    space: Spatial, group: np.ndarray, grid: Grid, slopes: Slopes, *, checked: bool
) -> Exponent:
    def principal(grid: Grid, local: np.ndarray, averaged: np.ndarray) -> tuple[float, np.ndarray]:
        average = _average(space, group, grid) if averaged.any() else None
        diffusion = np.asarray(space.diffusion)[group]
        return principal_eigenvalue(grid, diffusion, local, averaged, average)

    parts = [each[0] for each in _among(space, group, slopes)]
    rate, shape = principal(grid, *parts)
    error = abs(principal(*_coarser(grid, *parts))[0] - rate) if checked else 0.0
    return Exponent(rate, shape, error, np.sum(parts, 0).max())


def _seasonal(
    space: Spatial,
    group: np.ndarray,
    grid: Grid,
    residents: Residents,
    mesh: np.ndarray,
    *,
    checked: bool,
) -> Exponent:
    average = functools.cache(functools.partial(_average, space, group))

    def exponent(grid: Grid, mesh: np.ndarray) -> Exponent:
        local, averaged = _among(space, group, slopes_of(space, grid, residents, mesh))
        diffusion = np.asarray(space.diffusion)[group]
        felt = average(grid) if averaged.any() else None
        return principal_exponent(grid, diffusion, np.diff(mesh), local, averaged, felt)

    with one_blas_thread():
        found, finer = in_the_limit(exponent, grid, mesh, len(space.species), rough=not checked)
    shape = _in_cells_of(grid, finer, found.shape)
    return found._replace(shape=shape / shape.max(axis=1, keepdims=True))


def _refined(grid: Grid, species: int, least: int | None = None) -> Grid:
    """The answer is for the equation, and not for the cells of a run."""
    usual, most = _CELLS[grid.dimensions]
    return with_cells(grid, min(max(grid.cells, least or usual), most, 2**22 // species**2))


def _coarser(grid: Grid, *slopes: np.ndarray) -> tuple[Any, ...]:
    shape = tuple(count // 2 for count in grid.shape)
    coarse = Grid(grid.lengths, shape, grid.boundary, grid.centred)
    return coarse, *(_in_cells_of(coarse, grid, each) for each in slopes)


def _in_cells_of(coarse: Grid, fine: Grid, values: np.ndarray) -> np.ndarray:
    """The means of values by cell, whose axis is the last."""
    pairs = zip(coarse.shape, fine.shape, strict=True)
    sizes = [size for few, many in pairs for size in (few, many // few)]
    means = values.reshape(-1, *sizes).mean((-1, -3)[: coarse.dimensions])
    return means.reshape(*values.shape[:-1], -1)


def _groups(local: np.ndarray, averaged: np.ndarray, viable: np.ndarray) -> list[np.ndarray]:
    """Species that feed one another, as stages do, invade together."""
    from scipy.sparse.csgraph import connected_components

    links = ((local != 0) | (averaged != 0)).any(axis=(0, -1)) & viable & viable[:, None]
    label = connected_components(links, connection="strong")[1]
    return [np.flatnonzero(label == each) for each in np.unique(label[viable])]


def _among(space: Spatial, group: np.ndarray, slopes: Slopes) -> tuple[np.ndarray, np.ndarray]:
    """The local and the averaged slopes within a group, if it has a principal eigenvalue."""
    local, averaged = (each[:, group[:, None], group] for each in slopes[1:])
    who = and_list(species_phrase(space.species[i]) for i in group)
    if not (np.isfinite(local) & np.isfinite(averaged)).all():
        raise InputError(f"The growth rate of {who}, when rare, is not a finite number everywhere.")
    if (local[:, ~np.eye(len(group), dtype=bool)] < 0).any() or (averaged < 0).any():
        raise InputError(f"Where it is absent, {who} would flow out. Use spread.")
    return local, averaged


def _average(space: Spatial, group: np.ndarray, grid: Grid) -> Operator:
    """K∗ for a group, of densities of either sign."""
    # In units of the length, so that another length needs no new compilation.
    unit, names = grid.lengths[0], tuple(space.species[i] for i in group)
    lengths = tuple(round(side / unit, 12) for side in grid.lengths)
    own = space.kernel.self_limitation / math.prod([unit] * grid.dimensions)
    reach = np.asarray(space.range)[group] / unit
    options = {"length": lengths, "spacing": min(lengths) / 8, "boundary": "absorbing"}
    scaled = Spatial(Community(0, 0, species=names), reach, kernel=space.kernel, **options)
    scaled = with_field(scaled, ("_grid",), Grid(lengths, grid.shape, grid.boundary, True))
    scaled = with_field(scaled, ("kernel", "self_limitation"), np.asarray(own))
    average = averager(scaled)

    def of_either_sign(z: np.ndarray) -> np.ndarray:
        # An average is made for densities, and is linear only in what is not negative.
        return average(np.maximum(z, 0)) - (average(np.maximum(-z, 0)) if z.min() < 0 else 0)

    return of_either_sign
