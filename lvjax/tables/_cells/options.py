"""The options that settle what a table leaves open, and how a message names them."""

import dataclasses
import datetime
import json
import os
import re
import shlex
from typing import Any, Literal

from ..._errors import InputError, short_repr, unknown_name_error
from .dates import ORDERS
from .numerals import is_missing

OPTIONS = ("sheet", "cells", "transpose", "encoding", "separator", "decimal", "dates", "missing")
_RANGE = re.compile(r"([A-Z]{0,3})([1-9]\d{0,8})?:([A-Z]{0,3})([1-9]\d{0,8})?")
_FAR = 10**9


def column_letters(column: int) -> str:
    """A spreadsheet's name for a column: A for 0, and AA for 26."""
    before, last = divmod(column, 26)
    return (column_letters(before - 1) if before else "") + chr(ord("A") + last)


def _column_number(letters: str) -> int:
    return sum(26**i * (ord(sign) - ord("A") + 1) for i, sign in enumerate(reversed(letters)))


def quoted(text: str) -> str:
    """A word as cmd.exe, PowerShell and a POSIX shell all take it, where that can be."""
    if re.fullmatch(r"[\w.:/+=-]+", text):
        return text
    if os.name != "nt" and re.search(r"[$`\\]|!(?!$)", text):
        return shlex.quote(text)
    return '"' + text.replace('"', '\\"') + '"'


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    sheet: str | None = None
    transpose: bool = False
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dates: str | None = None
    missing: tuple[str, ...] = ()
    caller: Literal["python", "frame", "shell", "scenario"] = "python"
    cells: str | None = None
    secondary: bool = False
    """Whether the file only describes another, whose sheet and cells the options choose."""
    point_is_usual: bool = True
    """Whether a decimal point is to be expected. Between semicolons it is not."""
    epoch: datetime.datetime = datetime.datetime(1899, 12, 30)
    """The day from which a spreadsheet counts its dates."""
    start: Any = None
    """Dates with no year are in the twelve months from that before this one."""

    def __post_init__(self) -> None:
        for name in ("sheet", "cells", "encoding", "separator", "decimal", "dates"):
            if not isinstance(value := getattr(self, name), str | None):
                raise InputError(f"{self.option(name)} must be text, but is {short_repr(value)}.")
        if not isinstance(self.transpose, bool):
            raise InputError(
                f"transpose must be true or false, but is {short_repr(self.transpose)}."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{self.option('decimal')} takes . or , but not {self.decimal!r}.")
        if self.dates not in (None, *ORDERS, "none"):
            raise unknown_name_error("order of dates", self.dates, (*ORDERS, "none"))
        words = {"tab": "\t", "\\t": "\t", "space": " "}
        separator = words.get(self.separator or "", self.separator)
        if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
            raise InputError(
                f"{self.option('separator')} takes one character, tab or space, not {separator!r}."
            )
        self.window()
        listed = self.missing if isinstance(self.missing, list | tuple) else [self.missing]
        object.__setattr__(self, "separator", separator)
        object.__setattr__(self, "missing", tuple(str(each).strip().casefold() for each in listed))

    def is_missing(self, text: str) -> bool:
        return is_missing(text) or text.casefold() in self.missing

    def window(self) -> tuple[range, range]:
        """The lines, from 1, and the columns, from 0, that `cells` picks."""
        if self.cells is None:
            return range(1, _FAR), range(_FAR)
        match = _RANGE.fullmatch(re.sub(r"[$\s]", "", self.cells).upper())
        if match and any(match.groups()):
            left, top, right, bottom = match.groups()
            lines = range(int(top or 1), int(bottom or _FAR) + 1)
            columns = range(_column_number(left or "A") - 1, _column_number(right) or _FAR)
            if lines and columns:
                return lines, columns
        raise InputError(
            f"{self.option('cells')} takes a range from top left to bottom right, such as "
            f"A20:M40, but got {short_repr(self.cells)}."
        )

    def option(self, name: str, *values: Any) -> str:
        """An option as the caller would write it. A value of True stands for a switch."""
        if self.caller == "shell":
            given = [f"--{name} {quoted(value)}" for value in values if value is not True]
            return " ".join(given) or f"--{name}"
        if not values:
            return f"the option {name}"
        value = values[0] if len(values) == 1 else list(values)
        if self.caller == "scenario":
            return f"{{ file = …, {name} = {_toml(value)} }}"
        written = f"{name}={value!r}"
        return (
            f"read_table(…, {written})" if self.caller == "frame" and name in OPTIONS else written
        )

    def options(self, *given: tuple[Any, ...]) -> str:
        """Several options, each a name and its values, for the shell or for Python."""
        return (" " if self.caller == "shell" else ", ").join(self.option(*each) for each in given)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        keys = (key if re.fullmatch(r"(?a)[\w-]+", key) else _toml(key) for key in value)
        pairs = (f"{key} = {_toml(each)}" for key, each in zip(keys, value.values(), strict=True))
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False)
