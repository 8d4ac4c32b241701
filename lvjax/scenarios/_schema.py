"""Which kind of run a scenario is, and whether that kind knows all its keys."""

from .._errors import InputError, comma_list, short_repr, unknown_name_error
from .._keys import Key
from ..kinds import (
    KINDS,
    SCENARIO_VERSION,
    Kind,
    Schema,
    Settings,
    all_schemas,
    choose_by_name,
    is_moment,
    short_key,
    split_key,
)
from ..models import cannot_schedule_message
from ._toml import TOP_LEVEL_KEYS, table_names


def check_keys(settings: Settings, overridden: set[Key]) -> tuple[str, Kind, Schema]:
    """Return the name of the scenario's model, its kind of run, and the schema of its keys.

    A key that the schema lacks is refused, with a hint at what was meant.
    """
    version = settings.get(("format_version",), SCENARIO_VERSION)
    if version != SCENARIO_VERSION:
        raise InputError(
            f"format_version is {short_repr(version)}, but this lvjax reads only "
            f"{SCENARIO_VERSION}."
        )
    tables = table_names()
    for key in settings:
        if key[0] not in tables + TOP_LEVEL_KEYS:
            if any(key[0] in table for schema in all_schemas() for table in schema.tables.values()):
                raise InputError(
                    f"{key[0]} must stand under a table, such as [parameters] or [run]."
                )
            raise unknown_name_error("key", key[0], TOP_LEVEL_KEYS + tables)
    names = {name: name for kind in KINDS for name in kind.schemas}
    if ("model",) not in settings:
        raise InputError(f"The scenario's first line must name a model: {comma_list(names)}.")
    model = choose_by_name("model", settings["model",], names)
    kind = _choose_kind(model, settings)
    schema = kind.schemas[model]
    if schema.completed is not None:
        schema = schema.completed(schema, settings, overridden)
    for key in settings:
        if key[0] in tables and len(key) == 1:
            raise InputError(f"{key[0]} must be a table, but is {short_repr(settings[key])}.")
        if key[0] in ("species", "schedule", "period") and not schema.named:
            raise InputError(kind.refusal(schema, key) or f"The {model} model takes no {key[0]}.")
        if key[0] == "signed" and model != "equations":
            raise InputError(f'The {model} model takes no signed: that is for model = "equations".')
        if key[:2] == ("schedule", "space"):
            raise InputError(cannot_schedule_message(short_key(key[1:])))
        if key[0] == "schedule" and key[1] != "parameters":
            raise InputError(f"Only parameters can follow a schedule, not {short_key(key[1:])}.")
        if key == ("sweep", "period") and schema.named:
            continue
        if key[0] == "sweep" and (key[1] in TOP_LEVEL_KEYS or key[1:] == ("run", "runs")):
            raise InputError(f"{short_key(key[1:])} cannot be swept.")
        if key[0] not in TOP_LEVEL_KEYS or len(key) > 1:
            _check_key(model, kind, schema, key[1:] if key[0] in ("sweep", "schedule") else key)
    return model, kind, schema


def _choose_kind(model: str, settings: Settings) -> Kind:
    """Return the kind whose marker, such as [space], the scenario has; or else that with none."""
    tables = {key[1] if key[0] == "sweep" and key[1:] else key[0] for key in settings}
    kinds = [kind for kind in KINDS if model in kind.schemas]
    return max(kinds, key=lambda kind: (kind.marker in tables, kind.marker is None))


def _check_key(model: str, kind: Kind, schema: Schema, key: Key) -> None:
    """Refuse a key that the schema lacks. Say if it belongs in another table or kind of run."""
    whole, entry = split_key(key)
    name = whole[-1]
    if len(whole) > 1 and name in schema.tables.get(key[0], ()):
        if entry and not schema.setting(key).axes and not is_moment(key):
            raise InputError(
                f"{short_key(key)} names no entry. {short_key(whole)} takes no species."
            )
        return
    refusal = kind.refusal(schema, whole)
    if refusal:
        raise InputError(refusal)
    known = [short_key((table, each)) for table, names in schema.tables.items() for each in names]
    namesakes = [each for each in known if each.rpartition(".")[2] == name]
    if namesakes:
        shown = short_key(whole) if key[0] == "parameters" else ".".join(whole)
        table = namesakes[0].rpartition(".")[0] or "parameters"
        raise InputError(f"Unknown key {shown!r}. Did you mean {namesakes[0]!r}, under [{table}]?")
    for other in KINDS:
        if other.marker and name in other.schemas.get(model, schema).tables.get(key[0], ()):
            raise InputError(
                f"{short_key(whole)} is for {other.noun}. Add a [{other.marker}] table."
            )
    where = f" in {kind.marker}" if kind.marker in schema.tables else ""
    raise unknown_name_error(f"key for the {model} model{where}:", short_key(key), known)
