"""From a scenario's checked settings to a model, and to the job of running it."""

import inspect
from typing import Any

import diffrax
import numpy as np

from .._checks import numbers, per_pair, per_species, require, scalar
from .._errors import InputError, brief, unknown
from .._keys import Key, format_key
from ..dynamics._assemble import AssemblyJob
from ..dynamics._colonists import Arrivals, Founders, Immigration
from ..dynamics._disturbance import Disturbance
from ..dynamics._integration import Integration
from ..dynamics._simulate import integration
from ..models._base import Model
from ..models._niche import Niche
from ..models._schedule import Schedule, Scheduled
from ._schema import KERNELS, Kind, choose, setting_of, split
from ._settings import COLONISTS, Settings, short_key

# Those that diffrax can build with no argument.
_SOLVERS = {
    name: solver
    for name, solver in vars(diffrax).items()
    if isinstance(solver, type)
    and issubclass(solver, diffrax.AbstractSolver)
    and not name.startswith(("Abstract", "Half"))
}


def build_job(kind: Kind, settings: Settings) -> Integration | AssemblyJob:
    """The job of one member."""
    options = _table(settings, "run", but=("runs", "seed"))
    if "solver" in options:
        options["solver"] = choose("solver", options["solver"], _SOLVERS)()
    if kind.build is None:
        return _assembly(settings, {"time": 1e5, **options})
    model = build_model(kind, settings)
    if "time" not in options:
        raise InputError("run.time is missing: the length of the run.")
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


def build_model(kind: Kind, settings: Settings) -> Model:
    """The model of a scenario with a fixed set of species, with its schedules."""
    assert kind.build is not None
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
    return Scheduled(model, by_name) if schedules else model


def resolve(kind: Kind, settings: Settings, whole: Key) -> np.ndarray:
    """A setting's numbers: the whole or its default, with any single entries over it."""
    setting, species, name = setting_of(kind, whole), settings["species",], short_key(whole)
    value = settings.get(whole, setting.default)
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
    build, shape = choose("kernel", parameters.pop("kernel", "stretched"), KERNELS)
    given = {
        n: parameters.pop(n) for n in ("exponent", "range", "self_limitation") if n in parameters
    }
    kernel = build(**{n: given[n] for n in (*shape, "self_limitation") if n in given})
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
