"""A table that a scenario points to, with the options for reading it."""

import dataclasses
import sys
from pathlib import Path
from typing import Any

from ..._errors import InputError, short_repr, unknown_name_error
from .._cells.options import OPTIONS as _READING
from .._cells.options import ReadOptions
from .._reading.files import Table, read_rows
from .._reading.header import selected

OPTIONS = ("file", *_READING, "where", "value", "fill")


@dataclasses.dataclass(frozen=True)
class TableSource:
    path: Path
    options: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in self.options:
            if name not in OPTIONS:
                raise unknown_name_error(f"option for {self.path}:", name, OPTIONS)
        if not isinstance(self.value, str | None):
            raise InputError(f"value must be a column's heading, but is {short_repr(self.value)}.")

    @property
    def value(self) -> str | None:
        """The heading of the column to read."""
        return self.options.get("value")

    def read(self, topic: str, **shape: bool) -> Table:
        """`shape` is as for `read_rows`."""
        given = {name: self.options[name] for name in _READING if name in self.options}
        reading = ReadOptions(**given, caller="scenario")
        table = read_rows(self.path, topic, reading, **shape)
        if "where" in self.options:
            table = selected(table, self.options["where"])
        if "fill" in self.options:
            fill = self.options["fill"]
            if type(fill) not in (int, float) or not abs(fill) <= sys.float_info.max:
                raise InputError(f"fill must be a finite number, but is {short_repr(fill)}.")
            table = dataclasses.replace(table, fill=float(fill))
        return table
