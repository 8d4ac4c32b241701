"""Measures of fields. `lvjax.measures` offers them."""

import math

import numpy as np

from .._checks import array_namespace, refuse_tracing
from .._errors import InputError
from .._types import Numbers
from ..hints import full_matmul_precision
from ..models import Grid
from ._field import Field, check_field

# A patch counts as a spot or a hole up to about five times as long as it is wide.
_ROUND = 0.5
# Stripes have at least this share of their variance in one ring of waves. Noise has it only
# among the shortest.
_REGULAR = 0.25


def _in_one_row(field: Field, name: str) -> Numbers:
    """Some densities, with a plane's cells along one axis."""
    array = array_namespace(field).asarray(getattr(check_field(field), name))
    return array.reshape(*array.shape[: -field._grid.dimensions], field._grid.cells)


def _repeating(grid: Grid, density: Numbers) -> Numbers:
    """With its mirror image past each wall, so that it has no edge."""
    xp = array_namespace(density)
    for axis in range(-grid.dimensions * grid.walled, 0):
        density = xp.concatenate([density, xp.flip(density, axis)], axis)
    return density


def wavelength(field: Field) -> Numbers:
    """For each species, the length of the strongest wave in its final density; NaN if it is flat.

    Waves much shorter than the distance between peaks are overtones, and do not count. In a plane
    it is 2π over the mean wavenumber of the strongest ring of waves: for stripes their distance,
    and for a hexagonal pattern that between its rows.
    """
    grid, xp = check_field(field)._grid, array_namespace(field)
    final, peaks = xp.asarray(field.final), xp.asarray(field.peaks)
    if grid.dimensions == 2:
        return xp.where(peaks > 0, _strongest_ring(grid, final)[0], np.nan)
    height = xp.abs(xp.fft.rfft(_repeating(grid, final)))[..., 1:]
    basic = np.arange(1, height.shape[-1] + 1) <= 1.5 * (1 + grid.walled) * peaks[..., None]
    strongest = xp.argmax(xp.where(basic, height, -1), axis=-1) + 1
    return xp.where(peaks > 0, grid.periods[0] / strongest, np.nan)


def _strongest_ring(grid: Grid, density: Numbers) -> tuple[Numbers, Numbers]:
    """Its wavelength, and its share of the variance."""
    import jax.scipy.fft
    import scipy.fft

    xp, (across, along) = array_namespace(density), grid.shape
    if grid.walled:
        waves = (scipy if xp is np else jax.scipy).fft.dctn(density, axes=(-2, -1))
        x, y = np.arange(across) / grid.periods[0], np.arange(along) / grid.periods[1]
    else:
        waves = xp.fft.rfft2(density)
        x, y = np.fft.fftfreq(across, grid.spacings[0]), np.fft.rfftfreq(along, grid.spacings[1])
    frequency = np.hypot(x[:, None], y).ravel()[1:]
    twins = np.outer(1 + grid.walled * (x > 0), 1 + (y > 0)).ravel()[1:]
    height = xp.abs(waves).reshape(*density.shape[:-2], -1)[..., 1:]
    top = height.max(axis=-1, keepdims=True)
    height = height / xp.where(top > 0, top, 1)
    # Narrow peaks have overtones that are nearly as strong.
    ring = xp.where(height > 0.8, frequency, np.inf).min(axis=-1, keepdims=True)
    power = twins * height**2
    own = xp.where(xp.abs(frequency - ring) <= 0.25 * ring, power, 0)
    moment, total = (xp.maximum(each.sum(axis=-1), 1e-30) for each in (own * frequency, power))
    return own.sum(axis=-1) / moment, own.sum(axis=-1) / total


def morphology(field: Field) -> np.ndarray:
    """For each species in a plane: `"spots"`, `"stripes"`, `"holes"`, `"irregular"` or `"flat"`.

    Spots are round patches above the mean density, and holes round patches below it. Stripes have
    neither but one clear wavelength, and may bend and branch into a labyrinth. A species without
    peaks is flat, and a failed run has "". Not under `jit`.
    """
    refuse_tracing("morphology", "Measure the result outside.", check_field(field))
    if field._grid.dimensions == 1:
        raise InputError("Spots, stripes and holes are shapes in a plane, but this is a line.")
    found, final = np.full(field.peaks.shape, "flat", object), np.asarray(field.final)
    for place in map(tuple, np.argwhere(np.asarray(field.peaks) > 0)):
        found[place] = _shape(field._grid, final[place] / np.abs(final[place]).max())
    found[~np.asarray(field.status.ok)] = ""
    return found


def _shape(grid: Grid, density: np.ndarray) -> str:
    # A little off the mean, where the patches of a chequerboard would touch.
    off, margin = density - density.mean(), 0.3 * density.std()
    for name, inside in (("spots", off > margin), ("holes", off < -margin)):
        if _roundness(grid, _repeating(grid, inside)) > _ROUND:
            return name
    length, share = _strongest_ring(grid, density)
    return "stripes" if share > _REGULAR and length > 4 * grid.spacing else "irregular"


def _roundness(grid: Grid, inside: np.ndarray) -> float:
    """4π × Euler's number × area / perimeter²: 1 for equal discs, and 0 or less for a network.

    All three are counted from the squares of four cells, and the perimeter by Crofton's formula.
    """
    (dx, dy), right, above = grid.spacings, np.roll(inside, 1, 0), np.roll(inside, 1, 1)
    corners = inside.astype(np.int8) + right + above + np.roll(right, 1, 1)
    euler = ((corners == 1).sum() - (corners == 3).sum()) / 4
    perimeter = np.pi / 4 * ((inside != right).sum() * dy + (inside != above).sum() * dx)
    return 4 * np.pi * euler * inside.sum() * dx * dy / perimeter**2 if perimeter else 0


def overlap(field: Field) -> Numbers:
    """For each pair of species, ∫ u v / √(∫ u² ∫ v²) at the end; NaN if either is lost.

    It is 1 for densities of the same shape, and 0 for species that never meet. A signed variable
    has NaN.
    """
    final, survives = _in_one_row(field, "final"), field.survives & ~field._is_signed
    xp = array_namespace(final)
    shape = xp.where(survives[..., None], final, 1)
    shape = shape / shape.max(axis=-1, keepdims=True)
    shape = shape / xp.linalg.norm(shape, axis=-1, keepdims=True)
    both = survives[..., :, None] & survives[..., None, :]
    with full_matmul_precision():
        return xp.where(both, xp.minimum(shape @ xp.swapaxes(shape, -1, -2), 1), np.nan)


def relative_change(field: Field) -> Numbers:
    """δ_r = ∫ |z(t) − z(t − Δt)| / z(t − Δt) dx, by species, for each snapshot but the first.

    Δt is the time since the snapshot before. Cells that were empty then are left out. The change in
    a signed variable is divided by the greatest size that it has in any snapshot.
    """
    density = _in_one_row(field, "density")
    if density.shape[-3] < 2:
        raise InputError("δ_r compares snapshots. Ask spread for some, with snapshots=201.")
    xp, before, after = array_namespace(density), density[..., :-1, :, :], density[..., 1:, :, :]
    size = before
    if field._signed:
        greatest = xp.where(xp.isnan(density), 0, xp.abs(density)).max((-3, -1), keepdims=True)
        size = xp.where(field._is_signed[:, None], greatest, before)
    with np.errstate(over="ignore"):
        change = xp.abs(after - before) / xp.where(size == 0, np.inf, size)
        return change.sum(axis=-1) * math.prod(field._grid.spacings)
