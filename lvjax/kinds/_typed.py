"""A model of typed equations: from a scenario's settings, and back."""

from .._errors import InputError, comma_list
from .._keys import Key
from ..models import Equations, names_in
from ._settings import Schema, Setting, Settings, plain, section


def typed_schema(schema: Schema, settings: Settings, overridden: set[Key]) -> Schema:
    """Its keys are its species, definitions and parameters. One that is swept, scheduled or `--set`
    must stand in a formula, so that a slip of the finger is caught."""
    formulas = section(settings, "equations")
    if not formulas:
        raise InputError(
            "The equations model needs a table [equations], with a formula for each species: "
            'N = "r * N * (1 - N)".'
        )
    given = settings.get(("species",), list(formulas))
    if not isinstance(given, list) or sorted(map(str, given)) != sorted(formulas):
        raise InputError(
            f"species must list those under [equations], {comma_list(formulas)}; or leave it out."
        )
    definitions = section(settings, "definitions")
    every = {**definitions, **formulas}
    named = names_in(every.values())
    used = [name for name in named if name not in every]
    defined = [n for n in definitions if n in named or ("definitions", n) not in overridden]
    written = [n for n in section(settings, "parameters") if ("parameters", n) not in overridden]
    names = {"equations": formulas, "definitions": defined, "parameters": [*written, *used]}
    tables = {table: dict.fromkeys(each, Setting()) for table, each in names.items()}
    return schema._replace(tables={**schema.tables, **tables}, species=tuple(formulas))


def typed_model(settings: Settings) -> Equations:
    formulas = {name: settings["equations", name] for name in settings["species",]}
    parameters, definitions = section(settings, "parameters"), section(settings, "definitions")
    options = {"period": settings.get(("period",)), "signed": settings.get(("signed",), ())}
    return Equations(formulas, parameters, definitions=definitions, **options)


def typed_settings(model: Equations) -> Settings:
    """The reverse."""
    settings: Settings = {("model",): "equations", ("species",): list(model.equations)}
    if model.period is not None:
        settings["period",] = plain(model.period, ("period",))
    if model.signed:
        settings["signed",] = list(model.signed)
    settings |= {("equations", name): text for name, text in model.equations.items()}
    settings |= {("definitions", name): text for name, text in model.definitions.items()}
    return settings | {("parameters", n): plain(v, (n,)) for n, v in model.parameters.items()}
