"""Measures of a field's pattern: its wavelength, its morphology, its overlap and its change.

`lvjax.measures` offers them. Each works on NumPy's arrays or JAX's, whichever the field holds.
"""

import math

import numpy as np
from jaxtyping import Float, Shaped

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
# On a line, a mode with more waves than this many times the peaks is an overtone.
_OVERTONE = 1.5
# In a plane, the ring is that of the longest wave with at least this share of the highest
# amplitude, since narrow peaks have overtones that are nearly as strong. It takes in this share of
# its frequency on either side.
_STRONG_WAVE, _RING_HALF_WIDTH = 0.8, 0.25
# Patches are outlined so many standard deviations off the mean, at which those of a chequerboard
# would touch.
_PATCH_MARGIN = 0.3


def _cells_in_one_row(field: Field, name: str) -> Numbers:
    """Return the field's densities of that name, with a plane's cells along one axis."""
    array = array_namespace(field).asarray(getattr(check_field(field), name))
    return array.reshape(*array.shape[: -field._grid.dimensions], field._grid.cells)


def _periodic_extension(grid: Grid, density: Numbers) -> Numbers:
    """Append the mirror image past each wall, so that the densities have no edge."""
    xp = array_namespace(density)
    if grid.walled:
        for axis in range(-grid.dimensions, 0):
            density = xp.concatenate([density, xp.flip(density, axis)], axis)
    return density


def wavelength(field: Field) -> Float[Numbers, "*batch species"]:
    """Measure the length of the strongest wave in each species' final density.

    It is read from the Fourier spectrum. Waves much shorter than the distance between peaks are
    overtones, and do not count. In a plane it is 2π over the mean wavenumber of the strongest ring
    of waves: for stripes their distance, and for a hexagonal pattern that between its rows.

    Args:
        field: The result of `spread`, or a batch of them.

    Returns:
        The wavelengths, of shape (species,) after any batch axes. A flat species has NaN.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> pair = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> model = lv.Spatial(pair, length=200)
        >>> field = lv.spread(model, lv.Profile(10, 5, period=20), time=1, snapshots=21)
        >>> print(lv.measures.wavelength(field).round(1))
        [20. 20.]
    """
    grid = check_field(field)._grid
    xp = array_namespace(field)
    final, peaks = xp.asarray(field.final), xp.asarray(field.peaks)
    if grid.dimensions == 2:
        return xp.where(peaks > 0, _strongest_ring(grid, final)[0], np.nan)
    amplitude = xp.abs(xp.fft.rfft(_periodic_extension(grid, final)))[..., 1:]
    modes = np.arange(1, amplitude.shape[-1] + 1)
    copies = 2 if grid.walled else 1
    is_no_overtone = modes <= _OVERTONE * copies * peaks[..., None]
    strongest = xp.argmax(xp.where(is_no_overtone, amplitude, -1), axis=-1) + 1
    return xp.where(peaks > 0, grid.periods[0] / strongest, np.nan)


def _strongest_ring(grid: Grid, density: Numbers) -> tuple[Numbers, Numbers]:
    """Return the wavelength of a plane's strongest ring of waves, and its share of the variance."""
    import jax.scipy.fft
    import scipy.fft

    xp = array_namespace(density)
    cells_x, cells_y = grid.shape
    # `x` and `y` are the frequencies along each axis.
    if grid.walled:
        spectrum = (scipy if xp is np else jax.scipy).fft.dctn(density, axes=(-2, -1))
        x, y = np.arange(cells_x) / grid.periods[0], np.arange(cells_y) / grid.periods[1]
    else:
        spectrum = xp.fft.rfft2(density)
        x, y = np.fft.fftfreq(cells_x, grid.spacings[0]), np.fft.rfftfreq(cells_y, grid.spacings[1])
    # The first coefficient is the mean, and is left out.
    frequency = np.hypot(x[:, None], y).ravel()[1:]
    # Where a transform omits the negative frequencies, a coefficient stands for both signs.
    twins_x, twins_y = np.where(grid.walled & (x > 0), 2, 1), np.where(y > 0, 2, 1)
    multiplicity = np.outer(twins_x, twins_y).ravel()[1:]
    amplitude = xp.abs(spectrum).reshape(*density.shape[:-2], -1)[..., 1:]
    highest = amplitude.max(axis=-1, keepdims=True)
    amplitude = amplitude / xp.where(highest > 0, highest, 1)
    ring = xp.where(amplitude > _STRONG_WAVE, frequency, np.inf).min(axis=-1, keepdims=True)
    power = multiplicity * amplitude**2
    in_ring = xp.where(xp.abs(frequency - ring) <= _RING_HALF_WIDTH * ring, power, 0)
    first_moment = xp.maximum((in_ring * frequency).sum(axis=-1), 1e-30)
    total = xp.maximum(power.sum(axis=-1), 1e-30)
    return in_ring.sum(axis=-1) / first_moment, in_ring.sum(axis=-1) / total


def morphology(field: Field) -> Shaped[np.ndarray, "*batch species"]:
    """Name the kind of pattern that each species ends in, in a plane.

    Spots are round patches above the mean density, and holes round patches below it. Roundness is
    judged from their area, perimeter and Euler characteristic. Stripes have neither, but one clear
    wavelength, and may bend and branch into a labyrinth. It does not work under `jit`.

    Args:
        field: The result of `spread` in a plane, or a batch of them.

    Returns:
        Strings, of shape (species,) after any batch axes: `"spots"`, `"stripes"`, `"holes"` or
        `"irregular"`; `"flat"` for a species without peaks; and `""` for a run that failed.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> pair = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> model = lv.Spatial(pair, length=[32, 32])
        >>> field = lv.spread(model, lv.Profile(10, 5, period=16), time=1, early_stop=False)
        >>> print(lv.measures.morphology(field))
        ['stripes' 'stripes']
    """
    refuse_tracing("morphology", "Measure the result outside.", check_field(field))
    if field._grid.dimensions == 1:
        raise InputError("Spots, stripes and holes are shapes in a plane, but this is a line.")
    names = np.full(field.peaks.shape, "flat", object)
    final = np.asarray(field.final)
    for index in map(tuple, np.argwhere(np.asarray(field.peaks) > 0)):
        names[index] = _name_of_pattern(field._grid, final[index] / np.abs(final[index]).max())
    names[~np.asarray(field.status.ok)] = ""
    return names


def _name_of_pattern(grid: Grid, density: Float[np.ndarray, "x y"]) -> str:
    """Return the `morphology` of one species that has peaks."""
    deviation = density - density.mean()
    margin = _PATCH_MARGIN * density.std()
    for name, inside in (("spots", deviation > margin), ("holes", deviation < -margin)):
        if _roundness(grid, _periodic_extension(grid, inside)) > _ROUND:
            return name
    length, share = _strongest_ring(grid, density)
    return "stripes" if share > _REGULAR and length > 4 * grid.spacing else "irregular"


def _roundness(grid: Grid, inside: np.ndarray) -> float:
    """Return 4π × Euler characteristic × area / perimeter² of a set of cells.

    It is 1 for equal discs, and 0 or less for a network. The Euler characteristic is counted from
    the squares of four cells, and the perimeter by Crofton's formula.
    """
    dx, dy = grid.spacings
    next_in_x, next_in_y = np.roll(inside, 1, 0), np.roll(inside, 1, 1)
    in_square = inside.astype(np.int8) + next_in_x + next_in_y + np.roll(next_in_x, 1, 1)
    euler = ((in_square == 1).sum() - (in_square == 3).sum()) / 4  # convex less concave corners
    perimeter = np.pi / 4 * ((inside != next_in_x).sum() * dy + (inside != next_in_y).sum() * dx)
    return 4 * np.pi * euler * inside.sum() * dx * dy / perimeter**2 if perimeter else 0


def overlap(field: Field) -> Float[Numbers, "*batch species species"]:
    """Measure how far each pair of species ends in the same places.

    For final densities u and v it is their cosine similarity, ∫ u v / √(∫ u² ∫ v²). That is 1 for
    densities of the same shape, and 0 for species that never meet.

    Args:
        field: The result of `spread`, or a batch of them.

    Returns:
        A symmetric matrix, of shape (species, species) after any batch axes. It is NaN for a
        species that is lost, and for a signed variable.

    Examples:
        Waves 1 + cos and 1 − cos have an overlap of (1 − ½) / (1 + ½).

        >>> import lvjax as lv
        >>> lv.setup()
        >>> pair = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> model = lv.Spatial(pair, length=200)
        >>> start = lv.Profile(10, [10, -10], period=20)
        >>> field = lv.spread(model, start, time=0.001, snapshots=21)
        >>> print(lv.measures.overlap(field).round(2))
        [[1.   0.33]
         [0.33 1.  ]]
    """
    final = _cells_in_one_row(field, "final")
    survives = field.survives & ~field._is_signed
    xp = array_namespace(final)
    unit = xp.where(survives[..., None], final, 1)
    unit = unit / unit.max(axis=-1, keepdims=True)  # first, so that the squares stay in range
    unit = unit / xp.linalg.norm(unit, axis=-1, keepdims=True)
    both = survives[..., :, None] & survives[..., None, :]
    with full_matmul_precision():
        return xp.where(both, xp.minimum(unit @ xp.swapaxes(unit, -1, -2), 1), np.nan)


def relative_change(field: Field) -> Float[Numbers, "*batch _ species"]:
    """Measure how much each species changes from one snapshot to the next, to see a run settle.

    It is `δ_r = ∫ |z(t) − z(t − Δt)| / z(t − Δt) dx`, where Δt is the time since the snapshot
    before. Cells that were empty then are left out. The change in a signed variable is divided by
    the greatest size that it has in any snapshot.

    Args:
        field: The result of `spread` with two snapshots or more, or a batch of them.

    Returns:
        δ_r for each snapshot but the first, of shape (snapshots − 1, species) after any batch axes.

    Examples:
        In 0.001 units of time the species grow by 0.085 % and 0.064 %, over a length of 200.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> pair = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> model = lv.Spatial(pair, length=200)
        >>> field = lv.spread(model, [10, 10], time=0.02, snapshots=21)
        >>> print(lv.measures.relative_change(field)[0].round(2))
        [0.17 0.13]
    """
    density = _cells_in_one_row(field, "density")
    if density.shape[-3] < 2:
        raise InputError("δ_r compares snapshots. Ask spread for some, with snapshots=201.")
    xp = array_namespace(density)
    before, after = density[..., :-1, :, :], density[..., 1:, :, :]
    size = before
    if field._signed:
        greatest = xp.where(xp.isnan(density), 0, xp.abs(density)).max((-3, -1), keepdims=True)
        size = xp.where(field._is_signed[:, None], greatest, before)
    with np.errstate(over="ignore"):
        change = xp.abs(after - before) / xp.where(size == 0, np.inf, size)
        return change.sum(axis=-1) * math.prod(field._grid.spacings)
