"""A DataFrame as `Columns`, so that it is read by the same code as a file."""

import numpy as np
import pandas as pd

from .._cells.options import ReadOptions
from .columns import Columns, text_of


def from_frame(frame: pd.DataFrame, source: str = "the table") -> Columns:
    """Return a DataFrame's columns. An index of dates or text, or one with a name, is one of them.

    `source` is what messages call it. `read_table` leaves in `attrs["lvjax"]` what it knew of the
    file: fields of its `ReadOptions`, and under `clocks` the headings of the clock times that
    became hours.
    """
    known = dict(frame.attrs.get("lvjax", {}))
    clock_headings = known.pop("clocks", ())
    reading = ReadOptions(**known, caller="frame")
    row_noun = "row"
    if frame.index.name in ("line", "column"):  # as `read_table` names it
        row_noun = str(frame.index.name)
        lines = frame.index.to_numpy()
    elif any(frame.index.names) or frame.index.dtype.kind in "mM":
        lines = np.arange(len(frame))
        names = [name or "time" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    else:
        lines = frame.index.to_numpy()
        if pd.api.types.is_string_dtype(frame.index):
            frame = frame.reset_index(names="", allow_duplicates=True)

    has_dates = any(dtype.kind == "M" for dtype in frame.dtypes)
    cells = []
    for name, column in frame.items():
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            column = column.dt.tz_convert(None)
        if name in clock_headings and column.dtype.kind == "f" and has_dates:
            # As clock times again, they can be known for the time of day that goes with a date.
            durations = pd.to_timedelta(column, "h").dt.round("ms")
            cells.append(np.array([*map(text_of, durations)], object))
        elif column.dtype.kind in "iufb":
            cells.append(column.to_numpy(float, na_value=np.nan))
        elif column.dtype.kind in "mM":
            cells.append(column.to_numpy())
        else:
            cells.append(np.array([text_of(value) for value in column], object))
    headings = [str(text_of(name)) for name in frame.columns]
    return Columns(source, headings, cells, lines, reading, row_noun)
