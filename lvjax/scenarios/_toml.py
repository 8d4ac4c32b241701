"""A scenario's text and its overrides, as a flat mapping from keys to values."""

import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

from .._errors import InputError, short_repr
from .._keys import Key, format_key, parse_key
from ..kinds import KINDS, Setting, Settings, all_schemas, short_key
from ._sizes import refuse_deep, refuse_oversized

TOP_LEVEL_KEYS = ("model", "species", "period", "signed", "format_version")
# [sweep] and [schedule] hold other keys. Under them, a table with any of these fields is one value.
_WRAPPER_FIELDS = {"sweep": {"from", "to", "count", "scale"}, "schedule": {"time", "value"}}
# Characters that a word processor puts in place of those of TOML, each with what to write.
_LOOKALIKES = {
    **dict.fromkeys("\xa0\u2002\u2003\u2007\u2009\u200a\u202f\u3000", "a plain space"),
    **dict.fromkeys("\u200b\ufeff", "nothing"),
    **dict.fromkeys("“”„‘’", 'a straight quote, ",'),
    **dict.fromkeys("−–—", "a hyphen, -,"),
}


def table_names() -> tuple[str, ...]:
    """Return the names of all the TOML tables that some kind of run has."""
    return (
        *dict.fromkeys(name for each in all_schemas() for name in each.tables),
        *_WRAPPER_FIELDS,
    )


def _declarations(key: Key) -> list[Setting]:
    """Return the `Setting` of each schema that has this key: a table and a name, with no entry."""
    if len(key) != 2:
        return []
    tables = (schema.tables.get(key[0], {}) for schema in all_schemas())
    return [table[key[1]] for table in tables if key[1] in table]


def is_setting(key: Key) -> bool:
    """Whether some kind of run has this key, or the one that it is an entry of."""
    return bool(_declarations(key[:2]))


def full_key(key: Key) -> Key:
    """Return a KEY as users write it, with its table in front: alpha is parameters.alpha.

    A disturbance with no number is the first.
    """
    if key[0] in _WRAPPER_FIELDS and key[1:]:
        # Under [sweep], a dotted KEY may have been quoted as one name.
        inner = parse_key(key[1]) if len(key) == 2 else key[1:]
        return (key[0], *full_key(inner))
    if key[0] == "disturbance" and key[1:] and not key[1].isdecimal():
        return (key[0], "1", *key[1:])
    return key if key[0] in table_names() + TOP_LEVEL_KEYS else ("parameters", *key)


def prefer_parameter(key: Key, settings: Settings) -> Key:
    """Return the key of the scenario's parameter with this name, if it has one; or else `key`.

    A parameter of typed equations may have a name, such as `period`, that is a top-level key too.
    """
    if key[0] in _WRAPPER_FIELDS and key[1:]:
        return (key[0], *prefer_parameter(key[1:], settings))
    return ("parameters", *key) if len(key) == 1 and ("parameters", *key) in settings else key


def parse_settings(text: str, source: str) -> Settings:
    """Return the settings in a TOML document. `source` is what messages call it."""
    refuse_oversized(text, source)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = _syntax_hint(text, error)
        raise InputError(f"{source} is not valid TOML: {error}.{hint}") from None
    refuse_deep(document, source)
    settings: Settings = {}
    for name, content in document.items():
        top = _split_name(name)
        # A stray name at the top is kept as it is, so that the message about it can quote it.
        is_known = top[0] in table_names() + TOP_LEVEL_KEYS
        for key, value in _flatten(top, content) if is_known else [(top[:1], content)]:
            if key in settings:
                raise InputError(f"{source} gives {short_key(key)} twice.")
            settings[key] = value
    return settings


def _split_name(name: str) -> Key:
    """Return one name of a TOML table as a key, parsed as a user's KEY would be."""
    return parse_key(format_key((name,)))


def _syntax_hint(text: str, error: Exception) -> str:
    """Return a sentence on what a word processor, a keyboard or Windows did to the TOML, if any."""
    lines = text.split("\n")
    position = re.search(r"line (\d+), column (\d+)", str(error))
    if position:
        line = lines[int(position[1]) - 1]
        column = int(position[2]) - 1
    else:  # the parser stopped at the end of the document
        line = lines[-1]
        column = len(line)
    character = line[column : column + 1]
    if character in _LOOKALIKES:
        return (
            f" The character there is U+{ord(character):04X}, "
            f"{unicodedata.name(character).lower()}. Write {_LOOKALIKES[character]} in its place."
        )
    if re.match(r"\d,\d", line[max(column - 1, 0) :]):  # as in 0,5
        return " Write a number with a decimal point, and no mark between thousands."
    return " In a path, write / for each backslash." if "\\" in line else ""


def _flatten(key: Key, value: Any) -> Iterator[tuple[Key, Any]]:
    """Yield the full key and the value of each setting in `value`, which stands under `key`."""
    if key == ("disturbance",) and isinstance(value, list):
        value = {str(number): table for number, table in enumerate(value, 1)}
    if not isinstance(value, dict) or _is_one_value(full_key(key), value):
        yield full_key(key), value
        return
    if not value:
        for kind in KINDS:
            if key == (kind.marker,):
                # An empty table still picks its kind, by way of a key at its default.
                table = next(iter(kind.schemas.values())).tables[key[0]]
                name = next(name for name, each in table.items() if each.default is not None)
                yield (*key, name), table[name].default
        if key[1:]:
            raise InputError(f"{short_key(full_key(key))} is an empty table.")
    # Directly under a table, a quoted name is a whole KEY. Further down it is a species.
    is_one_disturbance = key[0] == "disturbance" and len(key) == 2 and key[1].isdecimal()
    names_are_keys = len(key) == 1 or is_one_disturbance
    for name, content in value.items():
        yield from _flatten(key + (_split_name(name) if names_are_keys else (name,)), content)


def file_of(value: object) -> str | None:
    """Return the path in a value that is text, or is `{ file = … }` with options; or else None."""
    path = value.get("file") if isinstance(value, Mapping) else value
    return path if isinstance(path, str) else None


def _is_one_value(key: Key, table: Mapping[str, Any]) -> bool:
    """Whether a TOML table, such as `{ from, to, count }`, is a value and not more keys."""
    if file_of(table) and key[1:]:
        return True
    if key[0] in _WRAPPER_FIELDS:
        return len(key) > 2 and bool(_WRAPPER_FIELDS[key[0]] & set(table))
    return any(setting.whole for setting in _declarations(key))


def with_setting(settings: Settings, key: Key, value: object) -> Settings:
    """Return the settings with `key` set, in place of what set, swept or scheduled it or a part."""
    is_field = key[-1] in _WRAPPER_FIELDS.get(key[0], ())
    if is_field and isinstance(settings.get(key[:-1]), dict):  # as in sweep.growth.count=5
        return settings | {key[:-1]: settings[key[:-1]] | {key[-1]: value}}
    replaced = [key, ("sweep", *key), ("schedule", *key)]
    replaced += [(key[0], rival) for setting in _declarations(key) for rival in setting.replaces]
    new = dict(_flatten(key, value))
    # A key that is set again keeps its position, which for a sweep is the order of the axes.
    kept = {
        old: content
        for old, content in settings.items()
        if old in new or not any(_is_within(old, each) for each in replaced)
    }
    return kept | new


def _is_within(key: Key, whole: Key) -> bool:
    """Whether `key` is `whole`, or a part of it.

    They are compared as text, since a name with dots arrives in pieces if it was not quoted.
    """
    text = ".".join(whole)
    return any(".".join(key[: length + 1]) == text for length in range(len(key)))


def parse_assignment(
    text: str, flag: str = "--set", example: str = "run.time=50"
) -> tuple[Key, Any]:
    """Return the full key and the value of KEY=VALUE. The value is TOML, or else a bare string.

    `flag` and `example` are for the message about a text that is no assignment.
    """
    # The first = that is not within a quoted name.
    equals = next(
        (i for i, sign in enumerate(text) if sign == "=" and text[:i].count('"') % 2 == 0), 0
    )
    name = text[:equals].strip()
    value = text[equals + 1 :].strip()
    if not name or not value:
        raise InputError(f"{flag} takes KEY=VALUE, such as {example}, but got {short_repr(text)}.")
    refuse_oversized(f"{name} = {value}", flag)
    key = full_key(parse_key(name))
    try:
        document = tomllib.loads(f"value = {value}")
    except (ValueError, RecursionError) as error:
        hint = _syntax_hint(f"value = {value}", error)
    else:
        refuse_deep(document, flag)
        return key, document["value"]
    try:
        return key, float(value)  # .5 and 1. are not TOML
    except ValueError:
        if value[0] in "[{":
            raise InputError(
                f"The value of {name} is not valid TOML: {short_repr(value)}."
                + (hint or " Close each bracket, write 0.5 for .5, and put text in quotes.")
            ) from None
        return key, value
