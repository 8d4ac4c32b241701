"""A scenario as a flat mapping from keys to values: declaring, reading and writing its settings.

A key is a tuple of names that starts with its TOML table, so `alpha.1.2` is
`("parameters", "alpha", "1", "2")`. Its first two names are the key of a *whole* setting, and any
further ones are species that pick an *entry* of that vector or matrix. The key of a disturbance has
the disturbance's number as well, after the table.
"""

import dataclasses
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import diffrax
import equinox as eqx
import numpy as np
import tomli_w
from jaxtyping import Float

from .._checks import as_floats, as_scalar, check_bounds, per_pair, per_species
from .._errors import InputError, short_repr, unknown_name_error
from .._keys import Key, format_key

_T = TypeVar("_T")

SCENARIO_VERSION = 1
Settings = dict[Key, Any]
"""The values of a scenario, as TOML gave them, by their keys."""
CasesOf = Callable[[Key], list[Any]]
"""A function from any key to the values that it takes in a scenario: none, one, or a sweep's."""
# As tomli_w writes a list of numbers or names: one on each line.
_FLAT_LIST = re.compile(r'\[\n((?: +(?:[-+\w.]+|".*"),\n)+) *\]')


class NotBuiltIn(Exception):
    """Raised for something that no scenario can express, such as a user's own model class.

    The message is a noun phrase that names it.
    """


class TomlTable(dict[str, Any]):
    """A dict that is ready to be written as a TOML table, and that `toml_value` lets through."""


class TomlString(str):
    """A string that is meant as a TOML string, and that `toml_value` lets through."""


class Setting(NamedTuple):
    """The declaration of one key of a scenario."""

    axes: int = 0
    """How many species name one entry: 0 for a single value, 1 for a vector, 2 for a matrix."""
    default: float | None = None
    """The value of each entry that is not given. With None, `resolve_numbers` needs them all."""
    whole: bool = False
    """Whether a TOML table under this key is one value, and not more keys."""
    replaces: tuple[str, ...] = ()
    """The keys in its table that `--set` drops when it sets this one."""
    read: Callable[[Any, Settings], Any] | None = None
    """What reads its value from a file, if that is no vector or matrix over the species."""


class Schema(NamedTuple):
    """The keys that a scenario of one model may have."""

    tables: Mapping[str, Mapping[str, Setting]]
    """The declarations, by table and name."""
    named: bool = False
    """Whether the model has named species, and its parameters can follow a schedule."""
    species: tuple[str, ...] | None = None
    """The names of the species, for a scenario that does not list them."""
    completed: "Callable[[Schema, Settings, set[Key]], Schema] | None" = None
    """For a model whose keys depend on the scenario, a function that returns the full schema. It
    takes this one, the settings, and the keys that were given by `--set`."""

    def setting(self, key: Key) -> Setting:
        """Return the declaration of a key, or of the whole setting of which it is an entry."""
        whole, _ = split_key(key)
        return self.tables[key[0]][whole[-1]]


def declare(names: str, **options: Any) -> dict[str, Setting]:
    """Declare several settings alike, from `names` between spaces and `options` of `Setting`."""
    return dict.fromkeys(names.split(), Setting(**options))


RUN_KEYS = declare("time runs seed snapshots solver tolerance")
# For `simulate` and `spread`, whose steps a user can control.
STEPPED_RUN_KEYS = RUN_KEYS | declare("step max_step max_steps")
# The solvers that a scenario can name: those that diffrax can build with no argument.
SOLVERS = {
    name: solver
    for name, solver in vars(diffrax).items()
    if isinstance(solver, type)
    and issubclass(solver, diffrax.AbstractSolver)
    and not name.startswith(("Abstract", "Half"))
}


def split_key(key: Key) -> tuple[Key, Key]:
    """Split a key into that of the whole setting, and the species that pick an entry of it."""
    length = 3 if key[0] == "disturbance" else 2
    return key[:length], key[length:]


def choose_by_name(what: str, name: object, choices: Mapping[str, _T]) -> _T:
    """Return the choice of that name, in any letter case; or raise an error about `what`."""
    for known, choice in choices.items():
        if isinstance(name, str) and name.lower() == known.lower():
            return choice
    raise unknown_name_error(what, name, choices)


def short_key(key: Key) -> str:
    """Return a key as users write it: joined by dots, and without the table `parameters`."""
    if key[0] in ("sweep", "schedule") and key[1:]:
        return f"{key[0]}.{short_key(key[1:])}"
    return format_key(key[1:] if key[0] == "parameters" and key[1:] else key)


def table_values(settings: Settings, name: str, but: tuple[str, ...] = ()) -> dict[str, Any]:
    """Return the whole settings of one table by name, without single entries or those in `but`."""
    return {
        key[1]: value
        for key, value in settings.items()
        if key[0] == name and len(key) == 2 and key[1] not in but
    }


def run_options(settings: Settings, time: float | None = None) -> dict[str, Any]:
    """Return the table [run] as the options of a verb. `time` is the default length, if any."""
    options = {"time": time} | table_values(settings, "run", but=("runs", "seed"))
    if "solver" in options:
        options["solver"] = choose_by_name("solver", options["solver"], SOLVERS)()
    if options["time"] is None:
        raise InputError("run.time is missing: the length of the run.")
    return options


def resolve_numbers(schema: Schema, settings: Settings, whole: Key) -> Float[np.ndarray, "..."]:
    """Return a setting as an array, with an axis of species for each of its `axes`.

    It starts from the whole setting, or else from the default. Any single entries are then written
    over that. An entry that none of these gives is an error.
    """
    setting = schema.setting(whole)
    species = settings.get(("species",), ())
    name = short_key(whole)
    default = 1 if name == "alpha" and len(species) == 1 else setting.default
    value = settings.get(whole, default)
    entries = [key for key in settings if key != whole and split_key(key)[0] == whole]
    if value is None and not entries:
        raise InputError(f"{name} is missing from the scenario.")
    # NaN marks what is not given yet.
    array = np.asarray(np.nan) if value is None else check_bounds(as_floats(value, name), name)
    if not setting.axes:
        return array

    # One number for α stands for the effects between species. That of each on itself is 1.
    unit_diagonal = name == "alpha" and not array.ndim
    broadcast = per_pair if setting.axes == 2 else per_species
    array = broadcast(array, name, len(species))
    if unit_diagonal:
        np.fill_diagonal(array, 1)
    for key in entries:
        index = tuple(map(species.index, split_key(key)[1]))
        array[index] = check_bounds(as_scalar(settings[key], short_key(key)), short_key(key))
    if np.isnan(array).any():
        missing = [species[i] for i in np.argwhere(np.isnan(array))[0]]
        raise InputError(f"{short_key((*whole, *missing))} is missing from the scenario.")
    return array


def build_from_table(cls: type[_T], table: object, name: str) -> _T:
    """Return `cls(**table)`. Errors speak of the scenario, in which the table is called `name`."""
    _self, *parameters = inspect.signature(cls.__init__).parameters.values()
    fields = [parameter.name for parameter in parameters]
    required = [parameter.name for parameter in parameters if parameter.default is parameter.empty]
    if isinstance(table, dict):
        for field in table:
            if field not in fields:
                raise unknown_name_error(f"key in {name}:", field, fields)
    if not isinstance(table, dict) or not set(required) <= set(table):
        form = ", ".join(f"{field} = [...]" for field in required)
        raise InputError(f"{name} must be {{ {form} }}, but is {short_repr(table)}.")
    try:
        return cls(**table)
    except InputError as error:
        raise InputError(f"In {name}: {error}") from None


def toml_value(value: Any, key: Key) -> Any:
    """Return numbers as TOML holds them: nested lists, or a dict for a record like `Founders`.

    Anything else raises `NotBuiltIn`, which names `key`.
    """
    if isinstance(value, TomlTable):
        return dict(value)
    if isinstance(value, TomlString):
        return str(value)
    if getattr(value, "_is_table", False):
        return {name: toml_value(v, key) for name, v in vars(value).items() if v is not None}
    if isinstance(value, Mapping | eqx.Module) or np.asarray(value).dtype.kind not in "biuf":
        raise NotBuiltIn(f"this value of {format_key(key)}")
    return np.asarray(value).tolist()


def fields_as_settings(module: Any, *table: str, but: tuple[str, ...] = ()) -> Settings:
    """Return a module's fields as the settings of a table, but for those in `but` or None."""
    names = (field.name for field in dataclasses.fields(module) if field.name not in but)
    values = {name: getattr(module, name) for name in names}
    return {
        (*table, name): toml_value(value, (name,))
        for name, value in values.items()
        if value is not None
    }


def solver_name(solver: object) -> str:
    """Return a solver's name in a scenario. One with options of its own raises `NotBuiltIn`."""
    name = type(solver).__name__
    if SOLVERS.get(name) is not type(solver) or not eqx.tree_equal(solver, SOLVERS[name]()):
        raise NotBuiltIn(f"this {name} solver")
    return name


def scenario_toml(settings: Settings) -> str:
    """Return the text of a TOML scenario that reads back as the same settings."""
    document: dict[str, Any] = {}
    for key, value in settings.items():
        if len(key) == 1:
            document[key[0]] = value
        else:
            name = short_key(key[1:]) if key[0] in ("sweep", "schedule") else format_key(key[1:])
            document.setdefault(key[0], {})[name] = value
    return _FLAT_LIST.sub(_on_one_line, tomli_w.dumps(document))


def _on_one_line(match: re.Match[str]) -> str:
    """Rewrite a match of `_FLAT_LIST` on one line."""
    items = (line.strip().removesuffix(",") for line in match[1].split("\n")[:-1])
    return f"[{', '.join(items)}]"
