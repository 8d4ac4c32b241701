"""A scenario as a flat mapping from KEYs to values: declaring, reading and writing its settings."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import numpy as np
import tomli_w

from .._checks import as_floats, as_scalar, check_bounds, per_pair, per_species
from .._errors import InputError, short_repr, unknown_name_error
from .._keys import Key, format_key

SCENARIO_VERSION = 1
# Every key starts with its table, so `alpha.1.2` is ("parameters", "alpha", "1", "2").
Settings = dict[Key, Any]
# As tomli_w writes a list of numbers or names: one on each line.
_FLAT_LIST = re.compile(r'\[\n((?: +(?:[-+\w.]+|".*"),\n)+) *\]')


class NotBuiltIn(Exception):
    """Something that a scenario cannot say. The message names it."""


class Written(dict[str, Any]):
    """A value that is already a TOML table."""


class Text(str):
    """A value that is a TOML string."""


class Setting(NamedTuple):
    """One key of a scenario."""

    axes: int = 0
    """How many species name one entry of it."""
    default: float | None = None
    whole: bool = False
    """Whether a TOML table under this key is one value, and not more keys."""
    replaces: tuple[str, ...] = ()
    """The keys in its table that `--set` drops when it sets this one."""
    read: Callable[[Any, Settings], Any] | None = None
    """What turns a file into its value, if that is no vector or matrix over the species."""


class Schema(NamedTuple):
    """The keys of one model, by table."""

    tables: Mapping[str, Mapping[str, Setting]]
    named: bool = False
    """Whether the scenario names the species, and can give its parameters a schedule."""
    species: tuple[str, ...] | None = None
    """Their names, if it does not."""
    completed: "Callable[[Schema, Settings, set[Key]], Schema] | None" = None
    """For a model whose keys depend on the scenario: its schema, given those that were `--set`."""

    def setting(self, key: Key) -> Setting:
        """What a checked key names."""
        return self.tables[key[0]][split(key)[0][-1]]


def keys(names: str, **options: Any) -> dict[str, Setting]:
    """Settings that are alike, from their names between blanks."""
    return dict.fromkeys(names.split(), Setting(**options))


RUN = keys("time runs seed snapshots solver tolerance")
IN_TIME = RUN | keys("step max_step max_steps")
# Those that diffrax can build with no argument.
SOLVERS = {
    name: solver
    for name, solver in vars(diffrax).items()
    if isinstance(solver, type)
    and issubclass(solver, diffrax.AbstractSolver)
    and not name.startswith(("Abstract", "Half"))
}


def split(key: Key) -> tuple[Key, Key]:
    """The key of a whole setting, and the species that pick an entry of it."""
    length = 3 if key[0] == "disturbance" else 2
    return key[:length], key[length:]


def choose(what: str, name: Any, choices: Mapping[str, Any]) -> Any:
    """The choice of that name, in any letter case."""
    for known, choice in choices.items():
        if isinstance(name, str) and name.lower() == known.lower():
            return choice
    raise unknown_name_error(what, name, choices)


def short_key(key: Key) -> str:
    """A key as users write it."""
    if key[0] in ("sweep", "schedule") and key[1:]:
        return f"{key[0]}.{short_key(key[1:])}"
    return format_key(key[1:] if key[0] == "parameters" and key[1:] else key)


def section(settings: Settings, name: str, but: tuple[str, ...] = ()) -> dict[str, Any]:
    """The whole settings in one table."""
    return {
        key[1]: value
        for key, value in settings.items()
        if key[0] == name and len(key) == 2 and key[1] not in but
    }


def run_options(settings: Settings, time: float | None = None) -> dict[str, Any]:
    """The table [run], as the arguments of a verb. `time` is the default, if there is one."""
    options = {"time": time} | section(settings, "run", but=("runs", "seed"))
    if "solver" in options:
        options["solver"] = choose("solver", options["solver"], SOLVERS)()
    if options["time"] is None:
        raise InputError("run.time is missing: the length of the run.")
    return options


def resolve(schema: Schema, settings: Settings, whole: Key) -> np.ndarray:
    """A setting's numbers: the whole or its default, with any single entries over it."""
    setting, species, name = schema.setting(whole), settings.get(("species",), ()), short_key(whole)
    value = settings.get(whole, 1 if name == "alpha" and len(species) == 1 else setting.default)
    entries = [key for key in settings if key != whole and split(key)[0] == whole]
    if value is None and not entries:
        raise InputError(f"{name} is missing from the scenario.")
    array = np.asarray(np.nan) if value is None else check_bounds(as_floats(value, name), name)
    if not setting.axes:
        return array
    unit_diagonal = name == "alpha" and not array.ndim
    array = (per_pair if setting.axes == 2 else per_species)(array, name, len(species))
    if unit_diagonal:
        np.fill_diagonal(array, 1)
    for key in entries:
        index = tuple(map(species.index, split(key)[1]))
        array[index] = check_bounds(as_scalar(settings[key], short_key(key)), short_key(key))
    if np.isnan(array).any():
        gap = [species[i] for i in np.argwhere(np.isnan(array))[0]]
        raise InputError(f"{short_key((*whole, *gap))} is missing from the scenario.")
    return array


def from_table(build: type, table: Any, name: str) -> Any:
    """`build(**table)`, with its faults told in the scenario's terms."""
    fields = dict(list(inspect.signature(build.__init__).parameters.items())[1:])
    needed = [field for field, about in fields.items() if about.default is about.empty]
    for field in table if isinstance(table, dict) else ():
        if field not in fields:
            raise unknown_name_error(f"key in {name}:", field, fields)
    if not isinstance(table, dict) or not set(needed) <= set(table):
        form = ", ".join(f"{field} = [...]" for field in needed)
        raise InputError(f"{name} must be {{ {form} }}, but is {short_repr(table)}.")
    try:
        return build(**table)
    except InputError as error:
        raise InputError(f"In {name}: {error}") from None


def plain(value: Any, key: Key) -> Any:
    """Numbers, or a table of them, as TOML holds them."""
    if isinstance(value, Written):
        return dict(value)
    if isinstance(value, Text):
        return str(value)
    if getattr(value, "_is_table", False):
        return {name: plain(v, key) for name, v in vars(value).items() if v is not None}
    if isinstance(value, Mapping | eqx.Module) or np.asarray(value).dtype.kind not in "biuf":
        raise NotBuiltIn(f"this value of {format_key(key)}")
    return np.asarray(value).tolist()


def fields_of(module: Any, *table: str, but: tuple[str, ...] = ()) -> Settings:
    """A module's fields, as the settings in a table."""
    return {
        (*table, field.name): plain(value, (field.name,))
        for field in dataclasses.fields(module)
        if field.name not in but and (value := getattr(module, field.name)) is not None
    }


def solver_name(solver: Any) -> str:
    """What a scenario calls it."""
    name = type(solver).__name__
    if SOLVERS.get(name) is not type(solver) or not eqx.tree_equal(solver, SOLVERS[name]()):
        raise NotBuiltIn(f"this {name} solver")
    return name


def dump(settings: Settings) -> str:
    """TOML that `parse` reads back as the same settings."""
    document: dict[str, Any] = {}
    for key, value in settings.items():
        if len(key) == 1:
            document[key[0]] = value
        else:
            name = short_key(key[1:]) if key[0] in ("sweep", "schedule") else format_key(key[1:])
            document.setdefault(key[0], {})[name] = value
    return _FLAT_LIST.sub(_on_one_line, tomli_w.dumps(document))


def _on_one_line(found: re.Match[str]) -> str:
    items = (line.strip().removesuffix(",") for line in found[1].split("\n")[:-1])
    return f"[{', '.join(items)}]"
