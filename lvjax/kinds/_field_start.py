"""How a field starts: from a scenario's settings, and back."""

from typing import Any

import numpy as np

from .._errors import InputError
from ..fields import InitialField, Profile
from ..models import FieldModel, Spatial, centred_grid, niche_grid
from ._settings import Schema, Settings, fields_of, resolve, section


def densities_in(source: Any, settings: Settings) -> Any:
    """Those in a table, on the scenario's grid."""
    from ..tables import read_densities

    niche = settings["model",] == "niche-field"
    given = section(settings, "parameters" if niche else "space")
    given = {n: given[n] for n in ("cells", "length", "spacing", "boundary") if n in given}
    if niche:
        return read_densities(source, "density", niche_grid(**given)).ordered(["1"]).tolist()
    grid = centred_grid(**given)
    return read_densities(source, "density", grid, signed=bool(settings.get(("signed",))))


def profile_in(schema: Schema, settings: Settings) -> Profile:
    """The start of a scenario."""
    names = dict.fromkeys(key[1] for key in settings if key[0] == "initial")
    levels = [name for name in names if name in ("mean", "abundance", "density")]
    if len(levels) > 1:
        raise InputError(f"Give initial.{levels[0]} or initial.{levels[1]}, but not both.")
    if not schema.named:
        given = {} if {"density", "amplitude"} & set(names) else {"noise": 0.01}
        given |= section(settings, "initial")
        return Profile(given.pop(levels[0]) if levels else 1.0, **given)
    if not levels:
        raise InputError("initial.mean is missing from the scenario. Or give initial.density.")
    given = {
        name: settings["initial", name]
        if name == "density"
        else resolve(schema, settings, ("initial", name))
        for name in names
    }
    return Profile(given.pop(levels[0]), **given)


def profile_settings(model: FieldModel, initial: Any) -> Settings:
    """The reverse."""
    if initial is None:
        return {} if isinstance(model, Spatial) else {("initial", "noise"): 0}
    start = InitialField(model, initial)
    settings = fields_of(initial, "initial") if isinstance(initial, Profile) else {}
    level = np.shape(initial.mean) if isinstance(initial, Profile) else None
    if level in ((), (len(model.species),)):
        return settings
    settings = {("initial", "noise"): settings.get(("initial", "noise"), 0)}
    if start.density.min(axis=1).tolist() == start.density.max(axis=1).tolist():
        return settings | {("initial", "mean"): start.density[:, 0].tolist()}
    return settings | {
        ("initial", "density"): start.density.reshape(-1, *model._grid.shape).tolist()
    }
