"""The options that settle what a table leaves open, and how a message names them."""

import dataclasses
import json
import shlex
from typing import Any, Literal

from .._errors import InputError, brief, unknown
from ._numerals import is_missing

DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclasses.dataclass(frozen=True)
class Reading:
    sheet: str | None = None
    transpose: bool = False
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dates: str | None = None
    missing: tuple[str, ...] = ()
    caller: Literal["python", "shell", "scenario"] = "python"

    def __post_init__(self) -> None:
        for name in ("sheet", "encoding", "separator", "decimal", "dates"):
            if not isinstance(value := getattr(self, name), str | None):
                raise InputError(f"{self.option(name)} must be text, but is {brief(value)}.")
        if not isinstance(self.transpose, bool):
            raise InputError(f"transpose must be true or false, but is {brief(self.transpose)}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{self.option('decimal')} takes . or , but not {self.decimal!r}.")
        if self.dates not in (None, *DATE_ORDERS):
            raise unknown("order of dates", self.dates, DATE_ORDERS)
        words = {"tab": "\t", "\\t": "\t", "space": " "}
        separator = words.get(self.separator or "", self.separator)
        if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
            raise InputError(
                f"{self.option('separator')} takes one character, tab or space, not {separator!r}."
            )
        listed = self.missing if isinstance(self.missing, list | tuple) else [self.missing]
        object.__setattr__(self, "separator", separator)
        object.__setattr__(self, "missing", tuple(str(each).strip().casefold() for each in listed))

    def is_missing(self, text: str) -> bool:
        return is_missing(text) or text.casefold() in self.missing

    @property
    def decimal_advice(self) -> str:
        return " or ".join(self.option("decimal", mark) for mark in ".,")

    def option(self, name: str, *values: Any) -> str:
        """An option as the caller would write it. A value of True stands for a switch."""
        if self.caller == "shell":
            given = [f"--{name} {shlex.quote(value)}" for value in values if value is not True]
            return " ".join(given) or f"--{name}"
        if not values:
            return f"the option {name}"
        value = values[0] if len(values) == 1 else list(values)
        if self.caller == "python":
            return f"{name}={value!r}"
        return f"{{ file = …, {name} = {json.dumps(value, ensure_ascii=False)} }}"
