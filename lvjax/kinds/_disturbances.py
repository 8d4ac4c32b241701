"""Disturbances: from a scenario's settings, and back."""

from typing import Any

from .._built import rechecked
from .._errors import InputError
from ..solving import Disturbance
from ._settings import NotBuiltIn, Schema, Setting, Settings, fields_of, resolve


def disturbance_keys(axes: int) -> dict[str, Setting]:
    """Those of one table. With one of `axes`, a species' name picks an entry."""
    cause = {"time": Setting(), "when": Setting()}
    return cause | {"factor": Setting(axes, 1), "addition": Setting(axes, 0)}


def disturbances_in(schema: Schema, settings: Settings) -> list[Disturbance]:
    """Those of a scenario."""
    found, tables, species = [], {}, {("species",): settings.get(("species",), ())}
    for key, value in settings.items():
        if key[0] == "disturbance":
            tables.setdefault(key[1], dict(species))[key] = value
    for number, table in tables.items():
        time, when = (table.get(("disturbance", number, name)) for name in ("time", "when"))
        if (time is None) == (when is None):
            raise InputError(
                f"Disturbance {number} needs a time, or a list of times; or else a when, such as "
                '"N > 100".'
            )
        names = "factor", "addition"
        effect = {n: resolve(schema, table, ("disturbance", number, n)) for n in names}
        found.append(Disturbance(time, when=when, **effect))
    return found


def disturbance_settings(given: Any) -> Settings:
    """The reverse, from one or a list."""
    settings: Settings = {}
    for number, each in enumerate(given if isinstance(given, list | tuple) else [given], 1):
        each = rechecked(each)
        settings |= fields_of(each, "disturbance", str(number), but=("when",))
        if callable(each.when):
            raise NotBuiltIn("a function as a disturbance's when")
        if each.when is not None:
            settings["disturbance", str(number), "when"] = each.when
    return settings
