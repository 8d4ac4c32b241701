"""An `Equations` model: from a scenario's settings, and back."""

from .._errors import InputError, comma_list
from .._keys import Key
from ..models import Equations, names_in
from ._settings import Schema, Setting, Settings, table_values, toml_value


def equations_schema(schema: Schema, settings: Settings, overridden: set[Key]) -> Schema:
    """Complete the schema with the scenario's own species, definitions and parameters.

    A name that is only swept, scheduled or `overridden` by `--set` must appear in a formula. So a
    misspelt one is refused, and does not become a new parameter.
    """
    formulas = table_values(settings, "equations")
    if not formulas:
        raise InputError(
            "The equations model needs a table [equations], with a formula for each species: "
            'N = "r * N * (1 - N)".'
        )
    listed = settings.get(("species",), list(formulas))
    if not isinstance(listed, list) or sorted(map(str, listed)) != sorted(formulas):
        raise InputError(
            f"species must list those under [equations], {comma_list(formulas)}; or leave it out."
        )
    definitions = table_values(settings, "definitions")
    all_formulas = {**definitions, **formulas}
    mentioned = names_in(all_formulas.values())
    used_parameters = [name for name in mentioned if name not in all_formulas]
    defined = [n for n in definitions if n in mentioned or ("definitions", n) not in overridden]
    written_parameters = [
        n for n in table_values(settings, "parameters") if ("parameters", n) not in overridden
    ]
    names = {
        "equations": formulas,
        "definitions": defined,
        "parameters": [*written_parameters, *used_parameters],
    }
    tables = {table: dict.fromkeys(each, Setting()) for table, each in names.items()}
    return schema._replace(tables={**schema.tables, **tables}, species=tuple(formulas))


def read_equations(settings: Settings) -> Equations:
    """Build the `Equations` of a scenario."""
    formulas = {name: settings["equations", name] for name in settings["species",]}
    parameters = table_values(settings, "parameters")
    definitions = table_values(settings, "definitions")
    options = {"period": settings.get(("period",)), "signed": settings.get(("signed",), ())}
    return Equations(formulas, parameters, definitions=definitions, **options)


def equations_settings(model: Equations) -> Settings:
    """Return the settings from which `read_equations` builds this model."""
    settings: Settings = {("model",): "equations", ("species",): list(model.equations)}
    if model.period is not None:
        settings["period",] = toml_value(model.period, ("period",))
    if model.signed:
        settings["signed",] = list(model.signed)
    settings |= {("equations", name): text for name, text in model.equations.items()}
    settings |= {("definitions", name): text for name, text in model.definitions.items()}
    return settings | {("parameters", n): toml_value(v, (n,)) for n, v in model.parameters.items()}
