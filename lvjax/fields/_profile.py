"""The start of a field: `Profile` as a user describes it, and `InitialField` on a grid."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from typing_extensions import TypeAliasType

from .._checks import (
    array_namespace,
    as_floats,
    check_bounds,
    describe_shape,
    is_traced,
    per_species,
)
from .._errors import InputError
from .._species import in_order_of
from .._types import Numbers, PerSpecies, Values
from ..models import FieldModel, Grid, signed_in
from ._arrays import ByCell, SignedRows


class Profile(eqx.Module):
    """The start of a field: a level, with a wave, noise or the outline of a patch.

    The densities are `(mean + amplitude cos(2πx / period)) × exp(noise ξ)`, where ξ is a standard
    normal number, drawn for each species and cell. A signed variable may be negative, and has
    `noise` ξ added to it. Each argument is one number for all species, or has shape (species,).

    Args:
        mean: The level. It may also be an array of shape (species, cells), or in a plane
            (species, x, y).
        amplitude: The height of a cosine wave along x, at most the mean. By default 0.
        period: The length of that wave, which an `amplitude` needs.
        noise: The standard deviation of the log density in each cell. By default 0. With noise,
            `spread` needs a `key`.
        radius: Makes the start a patch: farther than this from the middle, nothing lives.
            By default the whole domain is filled.

    Examples:
        A patch of 10 individuals for each unit of length, and 2 × 5 units long:

        >>> import lvjax as lv
        >>> lv.setup()
        >>> pair = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> model = lv.Spatial(pair, length=200)
        >>> field = lv.spread(model, lv.Profile(10, radius=5), time=1, snapshots=21)
        >>> print(field.density[0].sum(axis=-1).round(1))
        [100. 100.]
    """

    mean: Numbers
    amplitude: Numbers
    period: Numbers | None
    noise: Numbers
    radius: Numbers | None

    def __init__(
        self,
        mean: Values,
        amplitude: PerSpecies = 0.0,
        period: PerSpecies | None = None,
        *,
        noise: PerSpecies = 0.0,
        radius: PerSpecies | None = None,
    ) -> None:
        self.mean = check_bounds(as_floats(mean, "The initial density"), "The initial density")
        self.amplitude = check_bounds(
            as_floats(amplitude, "initial.amplitude"), "initial.amplitude"
        )
        self.noise = check_bounds(as_floats(noise, "initial.noise"), "initial.noise", least=0)
        if period is None and (is_traced(self.amplitude) or self.amplitude.any()):
            raise InputError("initial.amplitude needs a period: the length of one wave.")
        if period is not None:
            period = check_bounds(as_floats(period, "initial.period"), "initial.period", above=0)
        if radius is not None:
            radius = check_bounds(as_floats(radius, "initial.radius"), "initial.radius", above=0)
        self.period = period
        self.radius = radius


InitialDensities = TypeAliasType("InitialDensities", Profile | Values | Mapping[str, Values])
"""The start of a field: a `Profile`, the `mean` of one, or a dict of means by species name."""


class InitialField(eqx.Module):
    """A checked start on a model's grid. Called with a key, it draws the densities at t = 0."""

    density: Float[Numbers, "species cells"]
    """The densities before any noise. A plane's cells are in one row."""
    noise: Float[Numbers, "species 1"] | None
    signed: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, model: FieldModel, initial: InitialDensities) -> None:
        species, grid = model.species, model._grid
        coordinates = grid.position.reshape(grid.dimensions, -1)
        x = coordinates[0]
        if isinstance(initial, Mapping):
            rows = [as_floats(row, "The initial density") for row in in_order_of(species, initial)]
            rows = [_by_species_and_cell(row, 1, grid) + 0 * x for row in rows]  # each a full row
            profile = Profile(array_namespace(rows).concatenate(rows).reshape(-1, *grid.shape))
        else:
            profile = initial if isinstance(initial, Profile) else Profile(initial)

        def as_column(value: Numbers, name: str) -> Numbers:
            return per_species(value, f"initial.{name}", len(species))[:, None]

        amplitude = as_column(profile.amplitude, "amplitude")
        period = as_column(1.0 if profile.period is None else profile.period, "period")
        noise = as_column(profile.noise, "noise")
        wave = amplitude * array_namespace(period).cos(2 * np.pi * x / period)
        self.density = _by_species_and_cell(profile.mean, len(species), grid) + wave
        if profile.radius is not None:
            radius = as_column(profile.radius, "radius")
            from_middle = np.linalg.norm(coordinates - (0 if grid.centred else 0.5), axis=0)
            # A cell on the rim has its share, so that the patch grows smoothly with its radius.
            share_inside = (radius - from_middle) / grid.spacing + 0.5
            self.density *= array_namespace(radius).clip(share_inside, 0, 1)
        self.noise = noise if is_traced(noise) or noise.any() else None
        self.signed = signed_in(model, species)
        check_bounds(noise * ~self._is_signed, "initial.noise", most=10)
        if is_traced(self.density):
            return
        unsigned = self.density * ~self._is_signed
        if unsigned.min() < 0:
            row, cell = np.unravel_index(np.argmin(unsigned), unsigned.shape)
            advice = " Its amplitude can be at most its mean." if amplitude[row] else ""
            raise InputError(
                f"The initial density of species {species[row]} is negative: "
                f"{unsigned.min():g} at x = {x[cell]:g}.{advice}"
            )

    @property
    def _is_signed(self) -> SignedRows:
        return np.reshape(self.signed or False, (-1, 1))

    @property
    def flat(self) -> bool:
        """Whether every species starts the same in all cells, so that no pattern can form."""
        return self.noise is None and not np.ptp(self.density, axis=1).any()

    def is_flat_along_y(self, grid: Grid) -> bool:
        """Whether the grid is a plane, and the start varies along x at most."""
        shaped = self.density.reshape(-1, *grid.shape)
        return self.noise is None and grid.dimensions == 2 and not np.ptp(shaped, axis=2).any()

    def __call__(self, key: Array) -> ByCell:
        if self.noise is None:
            return jnp.asarray(self.density)
        noise = self.noise * jax.random.normal(key, self.density.shape)
        scaled = self.density * jnp.exp(noise * ~self._is_signed)
        return scaled + noise * self._is_signed


def _by_species_and_cell(mean: Numbers, count: int, grid: Grid) -> Numbers:
    """Return `mean`, for `count` species, in a shape that broadcasts to species by cells."""
    cells = grid.size_in_words
    if mean.shape == (count,) == grid.shape:
        raise InputError(
            f"The initial density is a list of {cells}, which could be by species or by cell. "
            f"Give an array of {count} × {cells}, or of {count} × 1."
        )
    if mean.shape in ((), (count,), (count, 1), (count, *[1] * grid.dimensions)):
        return mean.reshape(-1, 1)
    if mean.shape in (grid.shape, (count, *grid.shape)):
        return mean.reshape(-1, grid.cells)
    each = "a row of cells" if grid.dimensions == 1 else "an array by x and y"
    raise InputError(
        f"The initial density is {describe_shape(mean)}, but there are {count} species and {cells} "
        f"cells. Give one number for each species, or {each} for each."
    )
