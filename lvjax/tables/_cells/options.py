"""The options that settle what a table leaves open, and how a message writes them for the user."""

import dataclasses
import datetime
import json
import os
import re
import shlex
from typing import Any, Literal

import numpy as np

from ..._errors import InputError, short_repr, unknown_name_error
from .dates import DATE_ORDERS
from .numerals import is_missing

READ_OPTIONS = (
    "sheet",
    "cells",
    "transpose",
    "encoding",
    "separator",
    "decimal",
    "dates",
    "missing",
)
# A spreadsheet's range, such as A20:M40, B:D or 20:40. The groups are left, top, right and bottom.
_CELL_RANGE = re.compile(r"([A-Z]{0,3})([1-9]\d{0,8})?:([A-Z]{0,3})([1-9]\d{0,8})?")
# The end of a range of lines or columns that the user has left open. No file reaches it.
OPEN_END = 10**9


def column_letters(column: int) -> str:
    """Return a spreadsheet's name for a column: A for 0, and AA for 26."""
    before, last = divmod(column, 26)
    return (column_letters(before - 1) if before else "") + chr(ord("A") + last)


def _column_number(letters: str) -> int:
    """Return the number of a spreadsheet's column: 1 for A, 27 for AA, and 0 for no letters."""
    return sum(26**i * (ord(letter) - ord("A") + 1) for i, letter in enumerate(reversed(letters)))


def _quote_for_shell(text: str) -> str:
    """Return a word as cmd.exe, PowerShell and a POSIX shell all take it, where that can be."""
    if re.fullmatch(r"[\w.:/+=-]+", text):  # such as A20:M40, which no shell changes
        return text
    # Within double quotes, a POSIX shell still expands $, `, \ and any ! but a last one.
    if os.name != "nt" and re.search(r"[$`\\]|!(?!$)", text):
        return shlex.quote(text)
    return '"' + text.replace('"', '\\"') + '"'


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """How to read one table. The fields in `READ_OPTIONS` are the arguments of `read_table`.

    The others say who is asking, and what has been learnt of the file.
    """

    sheet: str | None = None
    transpose: bool = False
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dates: str | None = None
    missing: tuple[str, ...] = ()
    caller: Literal["python", "frame", "shell", "scenario"] = "python"
    """Where the user gives options. "frame" is Python, after the file has become a DataFrame."""
    cells: str | None = None
    secondary: bool = False
    """Whether the file only describes another, whose sheet and cells the options choose."""
    point_is_usual: bool = True
    """Whether a decimal point is to be expected. Between semicolons it is not."""
    epoch: datetime.datetime = datetime.datetime(1899, 12, 30)
    """The day from which a spreadsheet counts its dates."""
    start: np.datetime64 | None = None
    """If given, dates with no year begin within twelve months, counted from the month before it."""

    def __post_init__(self) -> None:
        for name in ("sheet", "cells", "encoding", "separator", "decimal", "dates"):
            value = getattr(self, name)
            if not isinstance(value, str | None):
                raise InputError(f"{self.option(name)} must be text, but is {short_repr(value)}.")
        if not isinstance(self.transpose, bool):
            raise InputError(
                f"transpose must be true or false, but is {short_repr(self.transpose)}."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{self.option('decimal')} takes . or , but not {self.decimal!r}.")
        if self.dates not in (None, *DATE_ORDERS, "none"):
            raise unknown_name_error("order of dates", self.dates, (*DATE_ORDERS, "none"))
        named_separators = {"tab": "\t", "\\t": "\t", "space": " "}
        separator = named_separators.get(self.separator or "", self.separator)
        if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
            raise InputError(
                f"{self.option('separator')} takes one character, tab or space, not {separator!r}."
            )
        self.window()  # refuses a malformed range
        missing = self.missing if isinstance(self.missing, list | tuple) else [self.missing]
        object.__setattr__(self, "separator", separator)
        object.__setattr__(self, "missing", tuple(str(each).strip().casefold() for each in missing))

    def is_missing(self, text: str) -> bool:
        """Whether a cell means "no value", in a usual way or in one that the user has given."""
        return is_missing(text) or text.casefold() in self.missing

    def window(self) -> tuple[range, range]:
        """Return the lines, from 1, and the columns, from 0, that `cells` picks."""
        if self.cells is None:
            return range(1, OPEN_END), range(OPEN_END)
        # A range that is copied from a spreadsheet may be written $A$20:$M$40.
        match = _CELL_RANGE.fullmatch(re.sub(r"[$\s]", "", self.cells).upper())
        if match and any(match.groups()):
            left, top, right, bottom = match.groups()
            lines = range(int(top or 1), int(bottom or OPEN_END) + 1)
            columns = range(_column_number(left or "A") - 1, _column_number(right) or OPEN_END)
            if lines and columns:
                return lines, columns
        raise InputError(
            f"{self.option('cells')} takes a range from top left to bottom right, such as "
            f"A20:M40, but got {short_repr(self.cells)}."
        )

    def option(self, name: str, *values: Any) -> str:
        """Return an option as the caller would write it, for a message.

        `option("decimal", ".")` gives `--decimal .` for the shell, and `decimal='.'` for Python.
        A value of True stands for a switch. With no value, the option is only named.
        """
        if self.caller == "shell":
            flags = [f"--{name} {_quote_for_shell(value)}" for value in values if value is not True]
            return " ".join(flags) or f"--{name}"
        if not values:
            return f"the option {name}"
        value = values[0] if len(values) == 1 else list(values)
        if self.caller == "scenario":
            return f"{{ file = …, {name} = {_as_toml(value)} }}"
        argument = f"{name}={value!r}"
        if self.caller == "frame" and name in READ_OPTIONS:
            return f"read_table(…, {argument})"
        return argument

    def options(self, *given: tuple[Any, ...]) -> str:
        """Return several options, each a name and its values, as the shell or Python takes them."""
        between = " " if self.caller == "shell" else ", "
        return between.join(self.option(*each) for each in given)


def _as_toml(value: object) -> str:
    """Return a value as inline TOML, which is JSON for all but a table."""
    if isinstance(value, dict):
        # A key needs no quotes if it has only ASCII letters, digits, _ and -.
        keys = (key if re.fullmatch(r"(?a)[\w-]+", key) else _as_toml(key) for key in value)
        pairs = zip(keys, map(_as_toml, value.values()), strict=True)
        return f"{{ {', '.join(f'{key} = {text}' for key, text in pairs)} }}"
    return json.dumps(value, ensure_ascii=False)
