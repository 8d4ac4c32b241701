"""The public `read_table`: a user's file as a DataFrame."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import warn
from .._cells.faults import BadCells
from .._cells.headings import is_time_heading
from .._cells.numerals import StoredNumber, UnstoredFormula
from .._cells.options import ReadOptions
from .columns import SAMPLED_CELLS, Columns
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
    """Read a CSV, TSV or xlsx file, as people save them, into a DataFrame that `fit` takes.

    It finds the separator, the decimal mark, the order of dates and the header by itself. Titles,
    comments, a row of units and totals at the foot are left out. Where the file leaves a choice
    open, it raises an `InputError` that names the argument which settles it. Where one reading is
    far likelier, it takes that one, with a warning.

    Args:
        path: The file.
        sheet: The name of a sheet in a workbook. By default its only visible sheet with data.
        cells: One block of the sheet or the file, with its header, such as `"A20:M40"`. By default
            the file must hold one table.
        transpose: Whether the samples are the file's columns. By default they are its rows.
        encoding: The encoding of a text file, such as `"cp1251"`. By default UTF-8, UTF-16 and
            UTF-32 are recognised, and any other is guessed, with a warning.
        separator: One character, `"tab"` or `"space"`. By default the first of a tab, a semicolon,
            a bar, a comma and blanks that most lines hold.
        decimal: `"."` or `","`, for numbers such as 2.000 that can be read in two ways. By default
            the other cells decide.
        dates: The order of day, month and year: `"dmy"`, `"mdy"`, `"ymd"`, `"my"`, `"ym"`, `"md"`
            or `"dm"`; or `"none"`, for numbers that only look like dates. By default the order
            that fits the whole column.
        missing: One further way to write a missing value, such as -999, or a list of them. An
            empty cell, NA, NaN, a dash and the like are always missing. By default there is none.

    Returns:
        A DataFrame with a column for each of the table's. Its index, `line`, is each row's line in
        the file, from 1; with `transpose` it is `column`. Numbers become floats, with NaN where
        missing. Dates become `datetime64`, and clock times become hours. Any other column stays
        text, so that `fit` can name the cells at fault.

    Examples:
        A file with a title, semicolons, decimal commas and a code for missing:

        >>> import lvjax as lv
        >>> from pathlib import Path
        >>> lines = ["Plot 3", "day;hare;lynx", "0;12,5;4", "7;20,25;-999"]
        >>> _ = Path("lvjax_example.csv").write_text("\\n".join(lines))
        >>> table = lv.read_table("lvjax_example.csv", missing=-999)
        >>> table.to_dict("list")
        {'day': [0.0, 7.0], 'hare': [12.5, 20.25], 'lynx': [4.0, nan]}
        >>> table.index.tolist()
        [3, 4]
    """
    reading = ReadOptions(
        sheet, transpose, encoding, separator, decimal, dates, missing, cells=cells
    )
    table = columns_of(read_rows(Path(path), "", reading))
    for note in table.notes:
        warn(f"In {table.source}: {note}")
    index = pd.Index(table.lines, name="column" if transpose else "line")
    data: dict[int, np.ndarray | pd.Series] = {}
    numeric, clock_headings = [], []
    for i, heading in enumerate(table.headings):
        is_numbers = table.has_only_numbers(i)
        if is_time_heading(heading) or (not is_numbers and table.content(i) == "dates"):
            times = _none_if_bad(table.clock_times, i)
            if times is not None:
                clock_headings.append(heading)
            else:
                times = _none_if_bad(table.dates, i)
            if times is not None:
                data[i] = times
                continue
        if is_numbers:
            numeric.append(i)
        else:
            data[i] = _as_text(table, i, index)
    # The numbers are read together, since one column is evidence for the decimal mark of another.
    data |= dict(zip(numeric, table.numbers(numeric).T, strict=True))
    frame = pd.DataFrame(dict(sorted(data.items())), index=index).set_axis(table.headings, axis=1)
    if len(numeric) < len(data) or dates == "none":
        # `from_frame` needs these to read the remaining columns as the file would be read.
        has_commas = any("," in text for i in numeric for text in table.cells[i][:SAMPLED_CELLS])
        frame.attrs["lvjax"] = {
            "decimal": decimal,
            "dates": dates,
            "clocks": clock_headings,
            "point_is_usual": table.reading.point_is_usual and not has_commas,
        }
    return frame


def _none_if_bad(read: Callable[[int], np.ndarray | None], column: int) -> np.ndarray | None:
    try:
        return read(column)
    except BadCells:
        return None


def _as_text(table: Columns, column: int, index: pd.Index) -> np.ndarray | pd.Series:
    """Return a column as text. In a workbook's column of mostly numbers, each number stays one."""
    cells = [
        "" if text.casefold() in table.reading.missing else text for text in table.cells[column]
    ]
    if table.content(column) == "numbers" and {StoredNumber, UnstoredFormula} & {*map(type, cells)}:
        values = [float(each) if type(each) is StoredNumber else each for each in cells]
        return pd.Series(values, index, object)
    return np.array([*map(str, cells)], object)
