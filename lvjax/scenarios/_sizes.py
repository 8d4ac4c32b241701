"""Refusing TOML that is past a limit, before the parser spends a minute on it.

The patterns use possessive quantifiers, `++` and `*+`, which never backtrack.
"""

import re
from typing import Any

from .. import _limits
from ..kinds import all_schemas

# One part of a dotted key, with any blanks after it: alpha, "E. coli" or 'E. coli'.
_KEY_PART = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+"""
# A key with too many dots, such as a.b.c.…: at the start of a line, of a [table] or of a { table }.
_DEEP_KEY = re.compile(rf"[\n{{][ \t\[]*+((?:{_KEY_PART}\.[ \t]*+){{{_limits.KEY_DEPTH},}}+)")
# What follows a matrix's name, up to the end of its first row: the ` = [[1, 0.5` of alpha.
_FIRST_ROW = r"""["']?[ \t]*=(?:(?:\s|#.*)*+\[){2,}+([^\[\]]*)"""
_LEVELS = "levels of keys and lists in {}"


def refuse_oversized(text: str, source: str) -> None:
    """Refuse unparsed TOML with a key of too many parts, or a matrix of too many species."""
    deep = _DEEP_KEY.search("\n" + text)
    if deep:
        parts = len(re.findall(_KEY_PART, deep[1])) + 1
        _limits.check_limit(parts, _limits.KEY_DEPTH, _LEVELS.format(source))
    tables = (table for schema in all_schemas() for table in schema.tables.values())
    matrices = {name for table in tables for name, each in table.items() if each.axes == 2}
    for name in matrices:
        for match in re.finditer(name + _FIRST_ROW, text):
            line_start = text.rfind("\n", 0, match.start()) + 1
            before = text[line_start : match.start()]
            # The name must not be in a comment, or be the end of a longer name.
            if "#" not in before and not re.search(r"[\w-]$", before):
                row = re.sub(r"#.*", "", match[1]).rstrip(", \t\n")
                _limits.check_limit(row.count(",") + 1, _limits.SPECIES, f"species in {name}")


def refuse_deep(document: dict[str, Any], source: str) -> None:
    """Refuse parsed TOML whose tables and lists nest too deeply to be walked by recursion."""
    level: list[Any] = [document]
    depth = 0
    while level:
        contents = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for each in contents for item in each if type(item) in (dict, list)]
        depth += 1
    _limits.check_limit(depth, _limits.KEY_DEPTH, _LEVELS.format(source))
