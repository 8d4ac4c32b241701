"""A table that a scenario points to, with the options for reading it."""

import dataclasses
import sys
from pathlib import Path
from typing import Any

from ..._errors import InputError, short_repr, unknown_name_error
from .._cells.options import READ_OPTIONS, ReadOptions
from .._reading.files import RawTable, read_rows
from .._reading.header import select_where

_SOURCE_OPTIONS = ("file", *READ_OPTIONS, "where", "value", "fill")


@dataclasses.dataclass(frozen=True)
class TableSource:
    """A file, and the options beside it in a scenario, as in `{ file = "a.csv", fill = 0 }`."""

    path: Path
    options: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in self.options:
            if name not in _SOURCE_OPTIONS:
                raise unknown_name_error(f"option for {self.path}:", name, _SOURCE_OPTIONS)
        if not isinstance(self.value, str | None):
            raise InputError(f"value must be a column's heading, but is {short_repr(self.value)}.")

    @property
    def value(self) -> str | None:
        """The heading of the column to read, if the scenario gives one."""
        return self.options.get("value")

    def read(self, topic: str, *, square: bool = False, one_column: bool = False) -> RawTable:
        """Return the file's rows, as `read_rows` does, with `where` and `fill` applied."""
        given = {name: self.options[name] for name in READ_OPTIONS if name in self.options}
        reading = ReadOptions(**given, caller="scenario")
        table = read_rows(self.path, topic, reading, square=square, one_column=one_column)
        if "where" in self.options:
            table = select_where(table, self.options["where"])
        if "fill" in self.options:
            fill = self.options["fill"]
            if type(fill) not in (int, float) or not abs(fill) <= sys.float_info.max:
                raise InputError(f"fill must be a finite number, but is {short_repr(fill)}.")
            table = dataclasses.replace(table, fill=float(fill))
        return table
