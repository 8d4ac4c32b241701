"""How a field starts."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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
from .._types import Numbers
from ..models import FieldModel, Grid, signed_in


class Profile(eqx.Module):
    """Densities (`mean` + `amplitude` cos(2πx / `period`)) × exp(`noise` ξ).

    Each argument is one number for all species, or one for each. `mean` may also be an array by
    species and cell. ξ is a standard normal number, drawn for each species and cell.
    With a `radius`, the start is a patch: farther than that from the middle, nothing lives.
    A signed variable may be negative, and has `noise` ξ added to it.
    """

    mean: Numbers
    amplitude: Numbers
    period: Numbers | None
    noise: Numbers
    radius: Numbers | None

    def __init__(
        self,
        mean: Any,
        amplitude: Any = 0.0,
        period: Any = None,
        *,
        noise: Any = 0.0,
        radius: Any = None,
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
        self.period, self.radius = period, radius


class InitialField(eqx.Module):
    """A profile on a model's grid, by species and cell. A plane's cells are in one row."""

    density: Numbers
    noise: Numbers | None
    signed: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, model: FieldModel, initial: Any) -> None:
        species, grid = model.species, model._grid
        places = grid.position.reshape(grid.dimensions, -1)
        position = places[0]
        if isinstance(initial, Mapping):
            rows = [as_floats(row, "The initial density") for row in in_order_of(species, initial)]
            rows = [_by_cell(row, 1, grid) + 0 * position for row in rows]
            initial = array_namespace(rows).concatenate(rows).reshape(-1, *grid.shape)
        profile = initial if isinstance(initial, Profile) else Profile(initial)
        given = {name: getattr(profile, name) for name in ("amplitude", "period", "noise")}
        amplitude, period, noise = (
            per_species(1.0 if value is None else value, f"initial.{name}", len(species))[:, None]
            for name, value in given.items()
        )
        wave = amplitude * array_namespace(period).cos(2 * np.pi * position / period)
        self.density = _by_cell(profile.mean, len(species), grid) + wave
        if profile.radius is not None:
            radius = per_species(profile.radius, "initial.radius", len(species))[:, None]
            away = np.linalg.norm(places - (0 if grid.centred else 0.5), axis=0)
            # A cell on the rim has its share, so that the patch grows smoothly with its radius.
            self.density *= array_namespace(radius).clip((radius - away) / grid.spacing + 0.5, 0, 1)
        self.noise = noise if is_traced(noise) or noise.any() else None
        self.signed = signed_in(model, species)
        check_bounds(noise * ~self._is_signed, "initial.noise", most=10)
        if not is_traced(self.density) and (own := self.density * ~self._is_signed).min() < 0:
            who, where = np.unravel_index(np.argmin(own), own.shape)
            advice = " Its amplitude can be at most its mean." if amplitude[who] else ""
            raise InputError(
                f"The initial density of species {species[who]} is negative: "
                f"{own.min():g} at x = {position[where]:g}.{advice}"
            )

    @property
    def _is_signed(self) -> np.ndarray:
        return np.reshape(self.signed or False, (-1, 1))

    @property
    def flat(self) -> bool:
        return self.noise is None and not np.ptp(self.density, axis=1).any()

    def is_flat_along_y(self, grid: Grid) -> bool:
        shaped = self.density.reshape(-1, *grid.shape)
        return self.noise is None and grid.dimensions == 2 and not np.ptp(shaped, axis=2).any()

    def __call__(self, key: Array) -> Array:
        if self.noise is None:
            return jnp.asarray(self.density)
        noise = self.noise * jax.random.normal(key, self.density.shape)
        scaled = self.density * jnp.exp(noise * ~self._is_signed)
        return scaled + noise * self._is_signed


def _by_cell(mean: Numbers, count: int, grid: Grid) -> Numbers:
    """`mean`, in a shape that broadcasts to species by cells."""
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
