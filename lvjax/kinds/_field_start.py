"""How a field starts: from a scenario's settings, and back."""

from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Values
from ..fields import InitialField, Profile
from ..models import FieldModel, Spatial, centred_grid, niche_grid
from ._settings import Schema, Settings, fields_as_settings, resolve_numbers, table_values


def read_density_table(source: Any, settings: Settings) -> Any:
    """Read initial densities from a user's table, onto the scenario's grid."""
    from ..tables import read_densities

    on_niche_axis = settings["model",] == "niche-field"
    table = table_values(settings, "parameters" if on_niche_axis else "space")
    names = "cells", "length", "spacing", "boundary"
    geometry = {name: table[name] for name in names if name in table}
    if on_niche_axis:
        return read_densities(source, "density", niche_grid(**geometry)).ordered(["1"]).tolist()
    grid = centred_grid(**geometry)
    return read_densities(source, "density", grid, signed=bool(settings.get(("signed",))))


def read_profile(schema: Schema, settings: Settings) -> Profile:
    """Build the start of a field from the table [initial].

    Its level is given by one of `mean`, `abundance` and `density`. The continuum of a niche needs
    none: it starts at 1, and has 1 % of noise unless it has a `density` or an `amplitude`.
    """
    names = dict.fromkeys(key[1] for key in settings if key[0] == "initial")
    levels = [name for name in names if name in ("mean", "abundance", "density")]
    if len(levels) > 1:
        raise InputError(f"Give initial.{levels[0]} or initial.{levels[1]}, but not both.")
    if not schema.named:
        arguments = {} if {"density", "amplitude"} & set(names) else {"noise": 0.01}
        arguments |= table_values(settings, "initial")
        return Profile(arguments.pop(levels[0]) if levels else 1.0, **arguments)
    if not levels:
        raise InputError("initial.mean is missing from the scenario. Or give initial.density.")
    arguments: dict[str, Any] = {}
    for name in names:
        key = ("initial", name)
        arguments[name] = (
            settings[key] if name == "density" else resolve_numbers(schema, settings, key)
        )
    return Profile(arguments.pop(levels[0]), **arguments)


def profile_settings(model: FieldModel, initial: Profile | Values | None) -> Settings:
    """Return the settings from which `read_profile` builds this start."""
    if initial is None:
        return {} if isinstance(model, Spatial) else {("initial", "noise"): 0}
    density = InitialField(model, initial).density
    noise = 0
    if isinstance(initial, Profile):
        settings = fields_as_settings(initial, "initial")
        if np.shape(initial.mean) in ((), (len(model.species),)):
            return settings
        noise = settings.get(("initial", "noise"), 0)
    # Any other start is written out: by species if it is flat, or else cell by cell.
    settings = {("initial", "noise"): noise}
    if density.min(axis=1).tolist() == density.max(axis=1).tolist():
        return settings | {("initial", "mean"): density[:, 0].tolist()}
    return settings | {("initial", "density"): density.reshape(-1, *model._grid.shape).tolist()}
