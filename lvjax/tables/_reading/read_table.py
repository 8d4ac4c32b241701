"""A user's file as a DataFrame."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import warn
from .._cells.faults import BadCells
from .._cells.headings import is_time
from .._cells.numerals import Formula, Typed
from .._cells.options import ReadOptions
from .columns import Columns
from .files import read_rows
from .header import columns_of


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    cells: str | None = None,
    transpose: bool = False,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    missing: Any = (),
) -> pd.DataFrame:
    """A CSV, TSV or xlsx file, as people save them, with each row's line as its index.

    A column of numbers becomes floats, one of dates becomes dates, and one of clock times becomes
    hours. Any other stays text, so that `fit` can name the cells at fault.

    Args:
        path: The file.
        sheet: Which sheet of a workbook.
        cells: One block of the sheet or the file, such as `"A20:M40"`.
        transpose: Whether the samples are columns.
        encoding: Such as `"cp1251"`, if the file is not Unicode.
        separator: If it is not a comma, a semicolon, a tab, a bar or blanks.
        decimal: `"."` or `","`, if the numbers leave it open.
        dates: The order of day, month and year, such as `"dmy"` or `"my"`, if the dates leave it
            open; or `"none"`, for numbers that only look like dates.
        missing: Further ways to write a missing value, such as -999.
    """
    reading = ReadOptions(
        sheet, transpose, encoding, separator, decimal, dates, missing, cells=cells
    )
    table = columns_of(read_rows(Path(path), "", reading))
    for note in table.notes:
        warn(f"In {table.source}: {note}")
    index = pd.Index(table.lines, name="column" if transpose else "line")
    found: dict[int, Any] = {}
    numeric, clocks = [], []
    for i, heading in enumerate(table.headings):
        plain = table.has_only_numbers(i)
        timed = is_time(heading) or (not plain and table.holds(i) == "dates")
        if timed and (clock := _unless_bad(table.clock, i)) is not None:
            found[i] = clock
            clocks.append(heading)
        elif timed and (moments := _unless_bad(table.moments, i)) is not None:
            found[i] = moments
        elif plain:
            numeric.append(i)
        else:
            found[i] = _mixed(table, i, index)
    found |= dict(zip(numeric, table.numbers(numeric).T, strict=True))
    frame = pd.DataFrame(dict(sorted(found.items())), index=index).set_axis(table.headings, axis=1)
    if len(numeric) < len(found) or dates == "none":
        commas = any("," in text for i in numeric for text in table.cells[i][:500])
        usual = table.reading.point_is_usual and not commas
        known = {"decimal": decimal, "dates": dates, "clocks": clocks}
        frame.attrs["lvjax"] = known | {"point_is_usual": usual}
    return frame


def _unless_bad(read: Callable[[int], np.ndarray | None], column: int) -> np.ndarray | None:
    try:
        return read(column)
    except BadCells:
        return None


def _mixed(table: Columns, column: int, index: pd.Index) -> Any:
    """Text; but among a workbook's numbers, each number stays one."""
    cells = [
        "" if text.casefold() in table.reading.missing else text for text in table.cells[column]
    ]
    if table.holds(column) == "numbers" and {Typed, Formula} & set(map(type, cells)):
        return pd.Series([float(c) if type(c) is Typed else c for c in cells], index, object)
    return np.array([*map(str, cells)], object)
