"""Measures of fields. `lvjax.measures` offers them."""

import numpy as np

from .._checks import Numbers, namespace
from .._errors import InputError
from ..compiling import full_products
from ._field import Field


def _arrays(field: Field, *names: str) -> list[Numbers]:
    if not isinstance(field, Field):
        raise InputError(f"This measure takes the result of spread, not {type(field).__name__}.")
    return [namespace(field).asarray(getattr(field, name)) for name in names]


def wavelength(field: Field) -> Numbers:
    """For each species, the length of the strongest wave in its final density; NaN if it is flat.

    Waves much shorter than the distance between peaks are overtones, and do not count.
    """
    final, peaks = _arrays(field, "final", "peaks")
    xp = namespace(final)
    height = xp.abs(xp.fft.rfft(final))[..., 1:]
    modes = np.arange(1, height.shape[-1] + 1)
    strongest = xp.argmax(xp.where(modes <= 1.5 * peaks[..., None], height, -1), axis=-1) + 1
    return xp.where(peaks > 0, field._grid.length / strongest, np.nan)


def overlap(field: Field) -> Numbers:
    """For each pair of species, ∫ u v / √(∫ u² ∫ v²) at the end; NaN if either is lost.

    It is 1 for densities of the same shape, and 0 for species that never meet.
    """
    final, survives = _arrays(field, "final", "survives")
    xp = namespace(final)
    shape = xp.where(survives[..., None], final, 1)
    shape = shape / shape.max(axis=-1, keepdims=True)
    shape = shape / xp.linalg.norm(shape, axis=-1, keepdims=True)
    both = survives[..., :, None] & survives[..., None, :]
    with full_products():
        return xp.where(both, xp.minimum(shape @ xp.swapaxes(shape, -1, -2), 1), np.nan)


def relative_change(field: Field) -> Numbers:
    """δ_r = ∫ |z(t) − z(t − Δt)| / z(t − Δt) dx, by species, for each snapshot but the first.

    Δt is the time since the snapshot before. Cells that were empty then are left out.
    """
    (density,) = _arrays(field, "density")
    if density.shape[-3] < 2:
        raise InputError("δ_r compares snapshots. Ask spread for some, with snapshots=201.")
    xp, before, after = namespace(density), density[..., :-1, :, :], density[..., 1:, :, :]
    with np.errstate(over="ignore"):
        change = xp.abs(after - before) / xp.where(before == 0, np.inf, before)
        return change.sum(axis=-1) * field._grid.spacing
