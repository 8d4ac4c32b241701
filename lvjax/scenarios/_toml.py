"""A scenario's text and its overrides, as a flat mapping from KEYs to values."""

import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

from .._errors import InputError, short_repr
from .._keys import Key, format_key, parse_key
from ..kinds import KINDS, Setting, Settings, all_schemas, short_key
from ._sizes import refuse_deep, refuse_oversized

TOP_LEVEL = ("model", "species", "period", "signed", "format_version")
# A table with any of these keys is one value, and is not flattened further.
_VALUE_KEYS = {"sweep": {"from", "to", "count", "scale"}, "schedule": {"time", "value"}}
_LOOKALIKES = {
    **dict.fromkeys("\xa0\u2002\u2003\u2007\u2009\u200a\u202f\u3000", "a plain space"),
    **dict.fromkeys("\u200b\ufeff", "nothing"),
    **dict.fromkeys("“”„‘’", 'a straight quote, ",'),
    **dict.fromkeys("−–—", "a hyphen, -,"),
}


def table_names() -> tuple[str, ...]:
    """Those that some kind of run has."""
    return (*dict.fromkeys(name for each in all_schemas() for name in each.tables), *_VALUE_KEYS)


def _declared(key: Key) -> list[Setting]:
    """What each kind of run that has this whole key says of it."""
    tables = (schema.tables.get(key[0], {}) for schema in all_schemas() if len(key) == 2)
    return [table[key[1]] for table in tables if key[1] in table]


def is_setting(key: Key) -> bool:
    """Whether some kind of run has this key, or the one that it is an entry of."""
    return bool(_declared(key[:2]))


def full_key(key: Key) -> Key:
    """A KEY as users write it, with its table in front."""
    if key[0] in _VALUE_KEYS and key[1:]:
        return (key[0], *full_key(parse_key(key[1]) if len(key) == 2 else key[1:]))
    if key[0] == "disturbance" and key[1:] and not key[1].isdecimal():
        return (key[0], "1", *key[1:])
    return key if key[0] in table_names() + TOP_LEVEL else ("parameters", *key)


def own_key(key: Key, settings: Settings) -> Key:
    """A parameter of typed equations may have a name, such as `period`, that is a key too."""
    if key[0] in _VALUE_KEYS and key[1:]:
        return (key[0], *own_key(key[1:], settings))
    return ("parameters", *key) if len(key) == 1 and ("parameters", *key) in settings else key


def parse(text: str, source: str) -> Settings:
    """The settings in a TOML document."""
    refuse_oversized(text, source)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid TOML: {error}.{_cause(text, error)}") from None
    refuse_deep(document, source)
    settings: Settings = {}
    for name, content in document.items():
        first = parse_key(format_key((name,)))
        # A stray name at the top is kept as it is, so that the message about it can quote it.
        known = first[0] in table_names() + TOP_LEVEL
        for key, value in _flatten(first, content) if known else [(first[:1], content)]:
            if key in settings:
                raise InputError(f"{source} gives {short_key(key)} twice.")
            settings[key] = value
    return settings


def _cause(text: str, error: Exception) -> str:
    """What a word processor, a keyboard or Windows has put where the parser stopped."""
    lines = text.split("\n")
    at = re.search(r"line (\d+), column (\d+)", str(error))
    line, column = (lines[int(at[1]) - 1], int(at[2]) - 1) if at else (lines[-1], len(lines[-1]))
    if plain := _LOOKALIKES.get(sign := line[column : column + 1]):
        name = unicodedata.name(sign).lower()
        return f" The character there is U+{ord(sign):04X}, {name}. Write {plain} in its place."
    if re.match(r"\d,\d", line[max(column - 1, 0) :]):
        return " Write a number with a decimal point, and no mark between thousands."
    return " In a path, write / for each backslash." * ("\\" in line)


def _flatten(key: Key, value: Any) -> Iterator[tuple[Key, Any]]:
    if key == ("disturbance",) and isinstance(value, list):
        value = {str(number): table for number, table in enumerate(value, 1)}
    if not isinstance(value, dict) or _is_one_value(full_key(key), value):
        yield full_key(key), value
        return
    for kind in () if value else KINDS:
        if key == (kind.marker,):
            # An empty table still picks its kind, by way of a key at its default.
            table = next(iter(kind.schemas.values())).tables[key[0]]
            name = next(name for name, setting in table.items() if setting.default is not None)
            yield (*key, name), table[name].default
    if not value and key[1:]:
        raise InputError(f"{short_key(full_key(key))} is an empty table.")
    for name, content in value.items():
        quoted_whole = len(key) == 1 or (
            key[0] == "disturbance" and len(key) == 2 and key[1].isdecimal()
        )
        yield from _flatten(
            key + (parse_key(format_key((name,))) if quoted_whole else (name,)), content
        )


def file_of(value: Any) -> str | None:
    """The path that a value is, alone or as { file = …, } with options."""
    path = value.get("file") if isinstance(value, Mapping) else value
    return path if isinstance(path, str) else None


def _is_one_value(key: Key, table: Mapping[str, Any]) -> bool:
    if file_of(table) and key[1:]:
        return True
    if key[0] in _VALUE_KEYS:
        return len(key) > 2 and bool(_VALUE_KEYS[key[0]] & set(table))
    return any(setting.whole for setting in _declared(key))


def assigned(settings: Settings, key: Key, value: Any) -> Settings:
    """The settings with `key` set, in place of whatever set, swept or scheduled it or its parts."""
    if key[-1] in _VALUE_KEYS.get(key[0], ()) and isinstance(settings.get(key[:-1]), dict):
        return settings | {key[:-1]: settings[key[:-1]] | {key[-1]: value}}
    replaced = [key, ("sweep", *key), ("schedule", *key)]
    replaced += [(key[0], rival) for setting in _declared(key) for rival in setting.replaces]
    new = dict(_flatten(key, value))
    kept = {
        old: content
        for old, content in settings.items()
        if old in new or not any(_within(old, each) for each in replaced)
    }
    return kept | new


def _within(key: Key, whole: Key) -> bool:
    """Names that hold dots arrive in pieces if they were not quoted, so compare the text."""
    text = ".".join(whole)
    return any(".".join(key[: length + 1]) == text for length in range(len(key)))


def parse_assignment(
    text: str, flag: str = "--set", example: str = "run.time=50"
) -> tuple[Key, Any]:
    """The key and the value of KEY=VALUE. The value is TOML, or else a bare string."""
    place = next(
        (i for i, sign in enumerate(text) if sign == "=" and text[:i].count('"') % 2 == 0), 0
    )
    name, value = text[:place].strip(), text[place + 1 :].strip()
    if not name or not value:
        raise InputError(f"{flag} takes KEY=VALUE, such as {example}, but got {short_repr(text)}.")
    refuse_oversized(f"{name} = {value}", flag)
    key = full_key(parse_key(name))
    try:
        document = tomllib.loads(f"value = {value}")
    except (ValueError, RecursionError) as error:
        cause = _cause(f"value = {value}", error)
    else:
        refuse_deep(document, flag)
        return key, document["value"]
    try:
        return key, float(value)  # .5 and 1. are not TOML
    except ValueError:
        if value[0] in "[{":
            raise InputError(
                f"The value of {name} is not valid TOML: {short_repr(value)}."
                + (cause or " Close each bracket, write 0.5 for .5, and put text in quotes.")
            ) from None
        return key, value
