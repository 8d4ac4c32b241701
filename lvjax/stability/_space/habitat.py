"""Whether a rare species grows in an empty habitat that has edges, or varies from place to place.

Its rate is the principal eigenvalue of the field's equation, linearised at no density; or with
seasons, the principal Floquet exponent.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ... import _limits
from ..._checks import refuse_tracing
from ..._errors import InputError, warn
from ..._text import and_list, species_phrase
from ...hints import one_blas_thread
from ...models import Community, FieldModel, Grid, Spatial, as_spatial, prepare, with_field
from .._rates.freezing import changes_in_time, frozen_in_time
from .._rates.growth_rate import warn_of_freezing
from .linearisation import Background, Slopes, averager, settle_background, slopes_of
from .monodromy import PrincipalMode, principal_exponent
from .principal import Operator, principal_eigenvalue
from .seasons import extrapolate_exponent, first_grid, mesh_of, seasonal_period, with_cells

# The least and the most cells of the grid that is solved on, by dimension.
_CELLS = {1: (2**15, 2**20), 2: (2**14, 2**18)}
# The least where a species spreads by its kernel, since each cell then costs far more.
_CELLS_WITH_KERNEL = 2**12


class Habitat(NamedTuple):
    """How each species grows when it is rare in an empty habitat."""

    rate: Float[np.ndarray, " species"]
    """The invasion rate. One that flows in whatever happens, or is signed, has ∞."""
    error: Float[np.ndarray, " species"]
    """How far the rate moves on cells twice as wide; and with seasons, on longer steps."""
    shape: Float[np.ndarray, "species ..."]
    """Where each species grows, at t = 0: its eigenfunction on `grid`, with a peak of 1."""
    grid: Grid


def empty_habitat(model: FieldModel, *, checked: bool = True) -> Habitat:
    """Return the invasion rates of a habitat that holds only the species that flow in.

    If `checked`, the errors are estimated too, and a large one gets a warning.
    """
    space = as_spatial(prepare(model), ring=True)
    refuse_tracing("The invasion rate of a habitat", "Use finite differences.", space)
    count = len(space.species)
    _limits.check_limit(count, _limits.HABITAT_SPECIES, "species, for the analysis of a habitat,")
    background = Background.empty(space)
    period = seasonal_period(space)
    if period is None:
        if checked and changes_in_time(space):
            warn_of_freezing()
        grid = _fine_grid(space._grid, count)
        space = frozen_in_time(space, 0.0)
        mesh = None
    else:
        grid = first_grid(space._grid)
        mesh = mesh_of(space, period, background)
    slopes = slopes_of(space, grid, background, mesh)

    # What flows in, or is signed, settles first. The others invade that.
    has_supply = np.asarray(0 if space.supply is None else space.supply) > 0
    supplied = (slopes.flow > 0).any(axis=(0, -1)) | has_supply | space._signed
    if supplied.any():
        decay = np.abs(np.diagonal(slopes.local, 0, 1, 2)).mean(axis=1)
        decay = np.average(decay, 0, None if mesh is None else np.diff(mesh))
        background = settle_background(space, decay, supplied, mesh)
        mesh = None if period is None else mesh_of(space, period, background)
        slopes = slopes_of(space, grid, background, mesh)
    if mesh is None and slopes.averaged.any():
        grid = _fine_grid(space._grid, count, _CELLS_WITH_KERNEL)
        slopes = slopes_of(space, grid, background)
    if space._signed.any():
        _check_signed(space, slopes)

    present = background.density[:, 0].any(axis=(0, -1)) | space._signed
    rate = np.where(present, np.inf, -np.inf)
    error = np.zeros(count)
    shape = np.zeros((count, *grid.shape))
    starved = (np.diagonal(slopes.local, 0, 1, 2) == -np.inf).all(axis=1).any(axis=0)
    viable = ~present & (slopes.flow >= 0).all(axis=(0, -1)) & ~starved
    for group in _invading_groups(slopes.local, slopes.averaged, viable):
        if mesh is None:
            mode = _steady_exponent(space, group, grid, slopes, checked=checked)
        else:
            mode = _seasonal_exponent(space, group, grid, background, mesh, checked=checked)
        rate[group] = mode.rate
        error[group] = mode.error
        shape[group] = mode.shape.reshape(-1, *grid.shape)
        if checked:
            _warn_if_uncertain(mode, space.species[group[0]], seasonal=mesh is not None)
    return Habitat(rate, error, shape, grid)


def _warn_if_uncertain(mode: PrincipalMode, species: str, *, seasonal: bool) -> None:
    """Warn if the error of a species' rate is over 1 % of the rates that count."""
    if mode.error <= 0.01 * max(abs(mode.rate), mode.rate_scale):
        return
    advice = " Or its seasons are too long for its rates: use spread." if seasonal else ""
    warn(
        f"The invasion rate of {species_phrase(species)} is uncertain by about "
        f"{mode.error:.2g}: the habitat has features that are too fine for its "
        f"size. Give a shorter length, or in a plane a finer spacing.{advice}"
    )


def _check_signed(space: Spatial, slopes: Slopes) -> None:
    """Refuse a signed variable that is not drawn back to where it has settled from 0.

    Another start would then give an invader another background.
    """
    own_slopes = np.diagonal(slopes.local + slopes.averaged, 0, 1, 2).mean(axis=(0, 1))
    loose = space._signed & ~(own_slopes < 0)
    if loose.any():
        who = and_list(map(species_phrase, np.array(space.species)[loose]))
        raise InputError(
            f"In the empty habitat, nothing draws {who} to one value, so what an invader meets "
            "depends on the start. Use spread."
        )


def _steady_exponent(
    space: Spatial, group: np.ndarray, grid: Grid, slopes: Slopes, *, checked: bool
) -> PrincipalMode:
    """Return the principal eigenvalue of a group, whose indices are given, without seasons."""

    def principal(grid: Grid, local: np.ndarray, averaged: np.ndarray) -> tuple[float, np.ndarray]:
        average = _kernel_operator(space, group, grid) if averaged.any() else None
        diffusion = np.asarray(space.diffusion)[group]
        return principal_eigenvalue(grid, diffusion, local, averaged, average)

    local, averaged = (each[0] for each in _slopes_within(space, group, slopes))
    rate, shape = principal(grid, local, averaged)
    error = 0.0
    if checked:
        coarse = Grid(
            grid.lengths, tuple(count // 2 for count in grid.shape), grid.boundary, grid.centred
        )
        coarse_rate, _ = principal(
            coarse, _coarse_means(coarse, grid, local), _coarse_means(coarse, grid, averaged)
        )
        error = abs(coarse_rate - rate)
    return PrincipalMode(rate, shape, error, (local + averaged).max())


def _seasonal_exponent(
    space: Spatial,
    group: np.ndarray,
    grid: Grid,
    background: Background,
    mesh: np.ndarray,
    *,
    checked: bool,
) -> PrincipalMode:
    """Return the principal Floquet exponent of a group, with its eigenfunction on `grid`."""
    average = functools.cache(functools.partial(_kernel_operator, space, group))

    def exponent(grid: Grid, mesh: np.ndarray) -> PrincipalMode:
        local, averaged = _slopes_within(space, group, slopes_of(space, grid, background, mesh))
        diffusion = np.asarray(space.diffusion)[group]
        kernel = average(grid) if averaged.any() else None
        return principal_exponent(grid, diffusion, np.diff(mesh), local, averaged, kernel)

    with one_blas_thread():
        mode, finer = extrapolate_exponent(
            exponent, grid, mesh, len(space.species), rough=not checked
        )
    shape = _coarse_means(grid, finer, mode.shape)
    return mode._replace(shape=shape / shape.max(axis=1, keepdims=True))


def _fine_grid(grid: Grid, species: int, least: int | None = None) -> Grid:
    """Return a grid so fine that the answer is for the equation, and not for the cells of a run."""
    usual, most = _CELLS[grid.dimensions]
    return with_cells(grid, min(max(grid.cells, least or usual), most, 2**22 // species**2))


def _coarse_means(coarse: Grid, fine: Grid, values: np.ndarray) -> np.ndarray:
    """Average values on the cells of `fine`, along their last axis, over each cell of `coarse`."""
    pairs = zip(coarse.shape, fine.shape, strict=True)
    sizes = [size for few, many in pairs for size in (few, many // few)]
    # Each axis of space is split in two: the coarse cell, and the fine cells within it.
    means = values.reshape(-1, *sizes).mean((-1, -3)[: coarse.dimensions])
    return means.reshape(*values.shape[:-1], -1)


def _invading_groups(
    local: np.ndarray, averaged: np.ndarray, viable: np.ndarray
) -> list[np.ndarray]:
    """Return the indices of each group of viable species that feed one another, as stages do."""
    from scipy.sparse.csgraph import connected_components

    links = ((local != 0) | (averaged != 0)).any(axis=(0, -1)) & viable & viable[:, None]
    label = connected_components(links, connection="strong")[1]
    return [np.flatnonzero(label == each) for each in np.unique(label[viable])]


def _slopes_within(
    space: Spatial, group: np.ndarray, slopes: Slopes
) -> tuple[np.ndarray, np.ndarray]:
    """Return the local and averaged slopes within a group, if it has a principal eigenvalue."""
    local, averaged = (each[:, group[:, None], group] for each in (slopes.local, slopes.averaged))
    who = and_list(species_phrase(space.species[i]) for i in group)
    if not (np.isfinite(local) & np.isfinite(averaged)).all():
        raise InputError(f"The growth rate of {who}, when rare, is not a finite number everywhere.")
    if (local[:, ~np.eye(len(group), dtype=bool)] < 0).any() or (averaged < 0).any():
        raise InputError(f"Where it is absent, {who} would flow out. Use spread.")
    return local, averaged


def _kernel_operator(space: Spatial, group: np.ndarray, grid: Grid) -> Operator:
    """Return K∗ for the species of a group, on `grid`. It takes densities of either sign."""
    # In units of the length, so that another length needs no new compilation.
    unit = grid.lengths[0]
    names = tuple(space.species[i] for i in group)
    lengths = tuple(round(side / unit, 12) for side in grid.lengths)
    self_limitation = space.kernel.self_limitation / math.prod([unit] * grid.dimensions)
    ranges = np.asarray(space.range)[group] / unit
    options = {"length": lengths, "spacing": min(lengths) / 8, "boundary": "absorbing"}
    scaled = Spatial(Community(0, 0, species=names), ranges, kernel=space.kernel, **options)
    scaled = with_field(scaled, ("_grid",), Grid(lengths, grid.shape, grid.boundary, True))
    scaled = with_field(scaled, ("kernel", "self_limitation"), np.asarray(self_limitation))
    average = averager(scaled)

    def of_either_sign(z: np.ndarray) -> np.ndarray:
        # An average is made for densities, and is linear only in what is not negative.
        return average(np.maximum(z, 0)) - (average(np.maximum(-z, 0)) if z.min() < 0 else 0)

    return of_either_sign
