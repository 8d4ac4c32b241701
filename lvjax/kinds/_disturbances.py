"""Disturbances: from a scenario's settings, and back."""

from collections.abc import Sequence
from typing import Any

from .._built import rechecked
from .._errors import InputError
from ..solving import Disturbance
from ._settings import NotBuiltIn, Schema, Setting, Settings, fields_as_settings, resolve_numbers


def disturbance_keys(axes: int) -> dict[str, Setting]:
    """Declare the keys of one disturbance. `axes` is 1 if species have names, and else 0."""
    cause = {"time": Setting(), "when": Setting()}
    return cause | {"factor": Setting(axes, default=1), "addition": Setting(axes, default=0)}


def read_disturbances(schema: Schema, settings: Settings) -> list[Disturbance]:
    """Build the disturbances of a scenario."""
    # Each gets settings of its own, with the species' names, which `resolve_numbers` needs.
    species = {("species",): settings.get(("species",), ())}
    tables: dict[str, Settings] = {}
    for key, value in settings.items():
        if key[0] == "disturbance":
            tables.setdefault(key[1], dict(species))[key] = value
    disturbances = []
    for number, table in tables.items():
        time = table.get(("disturbance", number, "time"))
        when = table.get(("disturbance", number, "when"))
        if (time is None) == (when is None):
            raise InputError(
                f"Disturbance {number} needs a time, or a list of times; or else a when, such as "
                '"N > 100".'
            )
        factor = resolve_numbers(schema, table, ("disturbance", number, "factor"))
        addition = resolve_numbers(schema, table, ("disturbance", number, "addition"))
        disturbances.append(Disturbance(time, when=when, factor=factor, addition=addition))
    return disturbances


def disturbance_settings(disturbances: Disturbance | Sequence[Disturbance]) -> Settings:
    """Return the settings from which `read_disturbances` builds one disturbance, or a list."""
    listed: list[Any] = (
        list(disturbances) if isinstance(disturbances, list | tuple) else [disturbances]
    )
    settings: Settings = {}
    for number, disturbance in enumerate(map(rechecked, listed), 1):
        settings |= fields_as_settings(disturbance, "disturbance", str(number), but=("when",))
        if callable(disturbance.when):
            raise NotBuiltIn("a function as a disturbance's when")
        if disturbance.when is not None:
            settings["disturbance", str(number), "when"] = disturbance.when
    return settings
