"""The keys that a scenario may hold, for each built-in model."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import diffrax

from .. import kernels
from .._errors import InputError, brief, listing, unknown
from .._keys import Key
from ..models._linear import Community, Competition
from ..models._predation import HollingTanner, PredatorPrey
from ._toml import TABLES, TOP_LEVEL, Settings, short_key

SCENARIO_VERSION = 1
_WELL_MIXED = (("run", "noise"), ("run", "extinction_threshold"))


class Setting(NamedTuple):
    axes: int = 0
    """How many species name one entry of it."""
    default: float | None = None


class Kind(NamedTuple):
    """A built-in model."""

    build: Callable[..., Any] | None
    tables: Mapping[str, Mapping[str, Setting]]
    species: tuple[str, ...] | None = None
    field: bool = False

    @property
    def assembles(self) -> bool:
        """Whether species come and go, so that there is no fixed set of them."""
        return self.build is None and not self.field


def _plain(names: str, **options: Any) -> dict[str, Setting]:
    return dict.fromkeys(names.split(), Setting(**options))


_RUN = _plain("time runs seed snapshots solver tolerance")
_FIELD_RUN = _RUN | _plain("step max_steps early_stop")
_NICHE_KERNEL = _plain("kernel exponent range self_limitation")


def _simulated(
    build: Callable[..., Any], species: tuple[str, ...] | None = None, **parameters: Setting
) -> Kind:
    tables = {
        "parameters": parameters,
        "initial": _plain("abundance", axes=1),
        "run": _RUN
        | _plain("step max_steps")
        | _plain("noise extinction_threshold", axes=1, default=0),
        "disturbance": {"time": Setting(), "factor": Setting(1, 1), "addition": Setting(1, 0)},
    }
    return Kind(build, tables, species)


def _in_space(kind: Kind) -> Kind:
    tables = {
        "parameters": kind.tables["parameters"],
        "space": _plain("length spacing kernel exponent")
        | _plain("range supply", axes=1, default=0)
        | {"diffusion": Setting(1, 1)},
        "initial": _plain("mean abundance period", axes=1)
        | _plain("amplitude noise", axes=1, default=0)
        | _plain("density"),
        "run": _FIELD_RUN,
    }
    return kind._replace(tables=tables, field=True)


KINDS = {
    "community": _simulated(
        Community,
        growth=Setting(1),
        interactions=Setting(2),
        susceptibility=Setting(1, 0),
        dose=Setting(0, 0),
    ),
    "competition": _simulated(
        Competition,
        growth=Setting(1, 1),
        capacity=Setting(1, 1),
        alpha=Setting(2),
        harvest=Setting(1, 0),
    ),
    "predator-prey": _simulated(
        PredatorPrey,
        ("prey", "predator"),
        **_plain("prey_growth predation mortality conversion"),
    ),
    "holling-tanner": _simulated(
        HollingTanner,
        ("prey", "predator"),
        **_plain("predation saturation predator_growth"),
    ),
    "niche": Kind(
        None,
        {
            "parameters": _NICHE_KERNEL | _plain("strength spread extinction_threshold dimensions"),
            "initial": _plain("founders founder_abundance"),
            "immigration": _plain("rate size until arrivals"),
            "run": _RUN | _plain("max_species"),
        },
    ),
    "niche-field": Kind(
        None,
        {
            "parameters": _NICHE_KERNEL | _plain("strength supply diffusion cells"),
            "initial": _plain("mean amplitude period noise density"),
            "run": _FIELD_RUN,
        },
        field=True,
    ),
}

KERNELS: dict[str, tuple[Callable[..., kernels.Kernel], tuple[str, ...]]] = {
    "stretched": (kernels.Stretched, ("exponent", "range")),
    "exponential": (kernels.Exponential, ("range",)),
    "gaussian": (kernels.Gaussian, ("range",)),
    "top-hat": (kernels.TopHat, ("range",)),
    "constant": (kernels.Constant, ()),
}

# Those that diffrax can build with no argument.
SOLVERS = {
    name: solver
    for name, solver in vars(diffrax).items()
    if isinstance(solver, type)
    and issubclass(solver, diffrax.AbstractSolver)
    and not name.startswith(("Abstract", "Half"))
}


def choose(what: str, name: Any, choices: Mapping[str, Any]) -> Any:
    """The choice of that name, in any letter case."""
    for known, choice in choices.items():
        if isinstance(name, str) and name.lower() == known.lower():
            return choice
    raise unknown(what, name, choices)


def split(key: Key) -> tuple[Key, Key]:
    """The key of a whole setting, and the species that pick an entry of it."""
    length = 3 if key[0] == "disturbance" else 2
    return key[:length], key[length:]


def setting_of(kind: Kind, key: Key) -> Setting:
    """What a checked key names."""
    return kind.tables[key[0]][split(key)[0][-1]]


def check_keys(settings: Settings) -> Kind:
    """The scenario's model, if that model knows all its keys."""
    version = settings.get(("format_version",), SCENARIO_VERSION)
    if version != SCENARIO_VERSION:
        raise InputError(
            f"format_version is {brief(version)}, but this lvjax reads only {SCENARIO_VERSION}."
        )
    for key in settings:
        if key[0] not in TABLES + TOP_LEVEL:
            if any(key[0] in table for kind in KINDS.values() for table in kind.tables.values()):
                raise InputError(
                    f"{key[0]} must stand under a table, such as [parameters] or [run]."
                )
            raise unknown("key", key[0], TOP_LEVEL + TABLES)
    if ("model",) not in settings:
        raise InputError(f"The scenario's first line must name a model: {listing(KINDS)}.")
    kind = choose("model", settings["model",], KINDS)
    if any("space" in key[: 1 + (key[0] == "sweep")] for key in settings):
        if kind.build is None:
            raise InputError("A niche model takes no [space]: it has a ring of its own.")
        kind = _in_space(kind)
    for key in settings:
        if key[0] in TOP_LEVEL and len(key) == 1:
            if key == ("species",) and kind.build is None:
                raise InputError("A niche model has no named species.")
        elif key[0] in TABLES and len(key) == 1:
            raise InputError(f"{key[0]} must be a table, but is {brief(settings[key])}.")
        elif key[0] == "schedule" and kind.build is None:
            raise InputError("A niche model takes no [schedule]: its parameters are constant.")
        elif key[0] == "schedule" and key[1] != "parameters":
            raise InputError(f"Only parameters can follow a schedule, not {short_key(key[1:])}.")
        elif key[0] == "sweep" and (key[1] in TOP_LEVEL or key[1:] == ("run", "runs")):
            raise InputError(f"{short_key(key[1:])} cannot be swept.")
        else:
            _check_key(kind, key[1:] if key[0] in ("sweep", "schedule") else key, settings)
    return kind


def _check_key(kind: Kind, key: Key, settings: Settings) -> None:
    whole, entry = split(key)
    name = whole[-1]
    if kind.field and (key[0] == "disturbance" or whole in _WELL_MIXED):
        what = "[disturbance]" if key[0] == "disturbance" else short_key(whole)
        raise InputError(f"A field takes no {what}: that is for models without space.")
    if len(whole) == 1 or name not in kind.tables.get(key[0], ()):
        known = [short_key((table, each)) for table in kind.tables for each in kind.tables[table]]
        if meant := [each for each in known if each.rpartition(".")[2] == name]:
            shown = short_key(whole) if key[0] == "parameters" else ".".join(whole)
            home = meant[0].rpartition(".")[0] or "parameters"
            raise InputError(f"Unknown key {shown!r}. Did you mean {meant[0]!r}, under [{home}]?")
        if kind.build and not kind.field and name in _in_space(kind).tables.get(key[0], ()):
            raise InputError(f"{short_key(whole)} is for fields. Add a [space] table.")
        where = " in space" if kind.build and kind.field else ""
        raise unknown(f"key for the {settings['model',]} model{where}:", short_key(key), known)
    if entry and not setting_of(kind, key).axes:
        raise InputError(f"{short_key(key)} names no entry. {short_key(whole)} takes no species.")
