"""KEYs: dotted names, such as `alpha.1.2`, written as TOML writes them."""

import json
import re
import tomllib

Key = tuple[str, ...]


def parse_key(text: str) -> Key:
    """The parts of a KEY. Quoting the whole KEY changes nothing."""
    try:
        table = tomllib.loads(f"{text} = 0") if {'"', "'"} & set(text) else None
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
    """A KEY as TOML writes it."""
    return ".".join(
        part if re.fullmatch(r"[A-Za-z0-9_-]+", part) else json.dumps(part, ensure_ascii=False)
        for part in key
    ).replace("\x7f", r"\u007f")  # the one control character that JSON leaves bare


def plain_spaces(text: str) -> str:
    """With a plain space for each no-break one, which looks the same and is hard to type."""
    return text if text.isascii() else re.sub("[\xa0\u2007\u2009\u202f]", " ", text)
