"""A model of typed equations: from a scenario's settings, and back."""

from .._errors import InputError, listing
from .._keys import Key
from ..models import Equations, names_in
from ._settings import Schema, Setting, Settings, plain, section


def typed_schema(schema: Schema, settings: Settings, overridden: set[Key]) -> Schema:
    """Its keys are its species and its parameters. One that is swept, scheduled or `--set` must
    stand in a formula, so that a slip of the finger is caught."""
    formulas = section(settings, "equations")
    if not formulas:
        raise InputError(
            "The equations model needs a table [equations], with a formula for each species: "
            'N = "r * N * (1 - N)".'
        )
    given = settings.get(("species",), list(formulas))
    if not isinstance(given, list) or sorted(map(str, given)) != sorted(formulas):
        raise InputError(
            f"species must list those under [equations], {listing(formulas)}; or leave it out."
        )
    used = [name for name in names_in(formulas.values()) if name not in formulas]
    written = [n for n in section(settings, "parameters") if ("parameters", n) not in overridden]
    names = {"equations": formulas, "parameters": [*written, *used]}
    tables = {table: dict.fromkeys(each, Setting()) for table, each in names.items()}
    return schema._replace(tables={**schema.tables, **tables}, species=tuple(formulas))


def typed_model(settings: Settings) -> Equations:
    formulas = {name: settings["equations", name] for name in settings["species",]}
    return Equations(formulas, section(settings, "parameters"), period=settings.get(("period",)))


def typed_settings(model: Equations) -> Settings:
    """The reverse."""
    settings: Settings = {("model",): "equations", ("species",): list(model.equations)}
    if model.period is not None:
        settings["period",] = plain(model.period, ("period",))
    settings |= {("equations", name): text for name, text in model.equations.items()}
    return settings | {("parameters", n): plain(v, (n,)) for n, v in model.parameters.items()}
