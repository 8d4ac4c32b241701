"""Refusing TOML that is past a limit, before the parser spends a minute on it."""

import re
from typing import Any

from .. import _limits
from ..kinds import all_schemas

_PART = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"[\n{{][ \t\[]*+((?:{_PART}\.[ \t]*+){{{_limits.KEY_DEPTH},}}+)")
_LEVELS = "levels of keys and lists in {}"


def refuse_oversized(text: str, source: str) -> None:
    """A key with too many parts, or a matrix with too many species."""
    if deep := _DEEP_KEY.search("\n" + text):
        _limits.check_limit(
            len(re.findall(_PART, deep[1])) + 1, _limits.KEY_DEPTH, _LEVELS.format(source)
        )
    tables = (table for schema in all_schemas() for table in schema.tables.values())
    matrices = {name for table in tables for name, each in table.items() if each.axes == 2}
    for name in matrices:
        for found in re.finditer(
            rf"""{name}["']?[ \t]*=(?:(?:\s|#.*)*+\[){{2,}}+([^\[\]]*)""", text
        ):
            before = text[text.rfind("\n", 0, found.start()) + 1 : found.start()]
            if "#" not in before and not re.search(r"[\w-]$", before):
                row = re.sub(r"#.*", "", found[1]).rstrip(", \t\n")
                _limits.check_limit(row.count(",") + 1, _limits.SPECIES, f"species in {name}")


def refuse_deep(document: Any, source: str) -> None:
    """Tables and lists within each other, past what could be walked through."""
    level, depth = [document], 0
    while level:
        contents = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for each in contents for item in each if type(item) in (dict, list)]
        depth += 1
    _limits.check_limit(depth, _limits.KEY_DEPTH, _LEVELS.format(source))
