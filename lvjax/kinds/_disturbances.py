"""Disturbances: from a scenario's settings, and back."""

from typing import Any

from .._built import as_built
from .._errors import InputError
from ..solving import Disturbance
from ._settings import Schema, Setting, Settings, fields_of, resolve


def disturbance_keys(axes: int) -> dict[str, Setting]:
    """Those of one table. With one of `axes`, a species' name picks an entry."""
    return {"time": Setting(), "factor": Setting(axes, 1), "addition": Setting(axes, 0)}


def disturbances_in(schema: Schema, settings: Settings) -> list[Disturbance]:
    """Those of a scenario."""
    found = []
    for number in dict.fromkeys(key[1] for key in settings if key[0] == "disturbance"):
        if (time := settings.get(("disturbance", number, "time"))) is None:
            raise InputError(f"Disturbance {number} needs a time, or a list of times.")
        names = "factor", "addition"
        effect = {n: resolve(schema, settings, ("disturbance", number, n)) for n in names}
        found.append(Disturbance(time, **effect))
    return found


def disturbance_settings(given: Any) -> Settings:
    """The reverse, from one or a list."""
    settings: Settings = {}
    for number, each in enumerate(given if isinstance(given, list | tuple) else [given], 1):
        settings |= fields_of(as_built(each), "disturbance", str(number))
    return settings
