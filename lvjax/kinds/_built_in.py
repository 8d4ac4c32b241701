"""From a scenario's checked settings to a model, and to the job of running it."""

import inspect
from typing import Any

import numpy as np

from .._checks import numbers, per_pair, per_species, require, scalar
from .._errors import InputError, brief, unknown
from .._keys import Key, format_key
from ..assembly._assemble import AssemblyJob
from ..assembly._colonists import Arrivals, Founders, Immigration
from ..ensembles._members import Job
from ..fields._profile import Profile
from ..fields._spread import spreading
from ..kernels import Kernel
from ..models._base import Model
from ..models._niche import Niche
from ..models._schedule import Schedule, Scheduled
from ..models._spatial import FieldModel, Grid, NicheField, Spatial, centred_grid, niche_grid
from ..scenarios._schema import KERNELS, SOLVERS, Kind, choose, setting_of, split
from ..scenarios._toml import COLONISTS, DENSITY, Settings, short_key
from ..trajectories._disturbance import Disturbance
from ..trajectories._simulate import integration


def build_job(kind: Kind, settings: Settings, *, filmed: bool = False) -> Job:
    """The job of one member. A field that is `filmed` gets snapshots, if it asks for none."""
    options = _table(settings, "run", but=("runs", "seed"))
    if "solver" in options:
        options["solver"] = choose("solver", options["solver"], SOLVERS)()
    if kind.assembles:
        return _assembly(settings, {"time": 1e5, **options})
    model = build_model(kind, settings)
    if isinstance(model, NicheField):
        options.setdefault("time", 1000)
    if "time" not in options:
        raise InputError("run.time is missing: the length of the run.")
    if isinstance(model, FieldModel):
        if filmed:
            size = len(model.species) * model._grid.cells
            options.setdefault("snapshots", min(201, 20_000_000 // size))
        return spreading(model, _profile(kind, settings), **options)
    for name in ("noise", "extinction_threshold"):
        options[name] = resolve(kind, settings, ("run", name))
    disturbances = []
    for number in dict.fromkeys(key[1] for key in settings if key[0] == "disturbance"):
        if (time := settings.get(("disturbance", number, "time"))) is None:
            raise InputError(f"Disturbance {number} needs a time, or a list of times.")
        names = ("factor", "addition")
        effect = {name: resolve(kind, settings, ("disturbance", number, name)) for name in names}
        disturbances.append(Disturbance(time, **effect))
    initial = resolve(kind, settings, ("initial", "abundance"))
    return integration(model, initial, disturbances=disturbances, **options)


def build_model(kind: Kind, settings: Settings) -> Model | FieldModel:
    """The model of a scenario with a fixed set of species, with its schedules and its space."""
    if kind.build is None:
        parameters = _table(settings, "parameters")
        return NicheField(_kernel(parameters, "stretched"), **parameters)
    schedules = {
        key[1:]: _record(Schedule, value, short_key(key))
        for key, value in settings.items()
        if key[0] == "schedule"
    }
    # A parameter that follows a schedule needs no value of its own.
    settings = {key: schedule.value[0] for key, schedule in schedules.items()} | settings
    values = {
        name: resolve(kind, settings, ("parameters", name)) for name in kind.tables["parameters"]
    }
    model = kind.build(**values, species=settings["species",])
    by_name = {format_key(key[1:]): schedule for key, schedule in schedules.items()}
    model = Scheduled(model, by_name) if schedules else model
    if not kind.field:
        return model
    given = _table(settings, "space", but=("range", "diffusion", "supply"))
    supplied = any(key[:2] == ("space", "supply") for key in settings)
    for name in ("range", "diffusion", "supply")[: 2 + supplied]:
        value = resolve(kind, settings, ("space", name))
        given[name] = require(value, f"space.{name}", least=0)
    reach = given.pop("range")
    return Spatial(model, reach, kernel=_kernel(given, "top-hat"), **given)


def grid_of(kind: Kind, settings: Settings) -> Grid:
    """That of a field."""
    if kind.build is None:
        return niche_grid(
            *(value for key, value in settings.items() if key == ("parameters", "cells"))
        )
    given = _table(settings, "space")
    return centred_grid(**{name: given[name] for name in ("length", "spacing") if name in given})


def _profile(kind: Kind, settings: Settings) -> Profile:
    names = dict.fromkeys(key[1] for key in settings if key[0] == "initial")
    levels = [name for name in names if name in ("mean", "abundance", "density")]
    if len(levels) > 1:
        raise InputError(f"Give initial.{levels[0]} or initial.{levels[1]}, but not both.")
    if kind.build is None:
        given = {} if {"density", "amplitude"} & set(names) else {"noise": 0.01}
        given |= _table(settings, "initial")
        return Profile(given.pop(levels[0]) if levels else 1.0, **given)
    if not levels:
        raise InputError("initial.mean is missing from the scenario. Or give initial.density.")
    given = {
        name: settings[DENSITY] if name == "density" else resolve(kind, settings, ("initial", name))
        for name in names
    }
    return Profile(given.pop(levels[0]), **given)


def _kernel(table: dict[str, Any], default: str) -> Kernel:
    """The kernel that a table describes. Its keys are taken out of the table."""
    name, own = table.pop("kernel", default), {}
    given = {n: table.pop(n) for n in ("exponent", "range", "self_limitation") if n in table}
    if isinstance(name, dict):
        name, own = name.get("name"), {n: value for n, value in name.items() if n != "name"}
    build, shape = choose("kernel", name, KERNELS)
    # In space the ranges belong to the species, and the kernel is a shape alone.
    allowed = {*shape, "self_limitation"} if default == "stretched" else {*shape} - {"range"}
    for key in own:
        if key not in allowed:
            raise unknown(f"key in the {name} kernel:", key, ["name", *sorted(allowed)])
        if key in given:
            raise InputError(
                f"{key} is given both in the kernel's table and beside it. Remove one; or name "
                f'the kernel alone, as "{name}", and set {key} by itself.'
            )
    given |= own
    return build(**{n: given[n] for n in (*shape, "self_limitation") if n in given})


def resolve(kind: Kind, settings: Settings, whole: Key) -> np.ndarray:
    """A setting's numbers: the whole or its default, with any single entries over it."""
    setting, species, name = setting_of(kind, whole), settings["species",], short_key(whole)
    value = settings.get(whole, 1 if name == "alpha" and len(species) == 1 else setting.default)
    entries = [key for key in settings if key != whole and split(key)[0] == whole]
    if value is None and not entries:
        raise InputError(f"{name} is missing from the scenario.")
    array = np.asarray(np.nan) if value is None else require(numbers(value, name), name)
    if not setting.axes:
        return array
    unit_diagonal = name == "alpha" and not array.ndim
    array = (per_pair if setting.axes == 2 else per_species)(array, name, len(species))
    if unit_diagonal:
        np.fill_diagonal(array, 1)
    for key in entries:
        index = tuple(map(species.index, split(key)[1]))
        array[index] = require(scalar(settings[key], short_key(key)), short_key(key))
    if np.isnan(array).any():
        gap = [species[i] for i in np.argwhere(np.isnan(array))[0]]
        raise InputError(f"{short_key((*whole, *gap))} is missing from the scenario.")
    return array


def _assembly(settings: Settings, options: dict[str, Any]) -> AssemblyJob:
    parameters = _table(settings, "parameters")
    kernel = _kernel(parameters, "stretched")
    initial, immigration = _table(settings, "initial"), _table(settings, "immigration")
    for key, table, record in zip(
        COLONISTS, (initial, immigration), (Founders, Arrivals), strict=True
    ):
        if isinstance(table.get(key[1]), dict):
            table[key[1]] = _record(record, table[key[1]], short_key(key))
    model = Niche(kernel, **parameters)
    return AssemblyJob(model, immigration=Immigration(**immigration), **initial, **options)


def _table(settings: Settings, name: str, but: tuple[str, ...] = ()) -> dict[str, Any]:
    return {
        key[1]: value
        for key, value in settings.items()
        if key[0] == name and len(key) == 2 and key[1] not in but
    }


def _record(build: type, table: Any, name: str) -> Any:
    """`build(**table)`, with its faults told in the scenario's terms."""
    fields = dict(list(inspect.signature(build.__init__).parameters.items())[1:])
    needed = [field for field, about in fields.items() if about.default is about.empty]
    for field in table if isinstance(table, dict) else ():
        if field not in fields:
            raise unknown(f"key in {name}:", field, fields)
    if not isinstance(table, dict) or not set(needed) <= set(table):
        form = ", ".join(f"{field} = [...]" for field in needed)
        raise InputError(f"{name} must be {{ {form} }}, but is {brief(table)}.")
    try:
        return build(**table)
    except InputError as error:
        raise InputError(f"In {name}: {error}") from None
