"""Parsing and printing a KEY: the dotted name of a parameter or a setting, such as `alpha.1.2`.

A KEY is written as TOML writes one, with quotes round a part that holds spaces or dots. It has
nothing to do with JAX's random keys.
"""

import json
import re
import tomllib

Key = tuple[str, ...]


def parse_key(text: str) -> Key:
    """Split a KEY into its parts. Quotes round the whole KEY change nothing."""
    has_quotes = '"' in text or "'" in text
    try:
        table = tomllib.loads(f"{text} = 0") if has_quotes else None
    except tomllib.TOMLDecodeError:
        table = None
    if table is None:
        # A shell strips the quotes from capacity."C. difficile". The parts are rejoined when
        # they are matched with the species.
        return tuple(text.strip().split("."))
    parts = []
    while isinstance(table, dict) and table:
        part, table = next(iter(table.items()))
        parts.append(part)
    if len(parts) == 1 and "." in parts[0] and parts[0] != text:
        return parse_key(parts[0])
    return tuple(parts) or (text,)


def format_key(key: Key) -> str:
    """Join the parts of a KEY with dots, quoting those that TOML would."""
    return ".".join(
        part if re.fullmatch(r"[A-Za-z0-9_-]+", part) else json.dumps(part, ensure_ascii=False)
        for part in key
    ).replace("\x7f", r"\u007f")  # the one control character that JSON leaves bare


def plain_spaces(text: str) -> str:
    """Replace no-break and thin spaces, which look like plain ones and are hard to type."""
    return text if text.isascii() else re.sub("[\xa0\u2007\u2009\u202f]", " ", text)
