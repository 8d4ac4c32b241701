"""A DataFrame as columns."""

import numpy as np
import pandas as pd

from .._cells.options import ReadOptions
from .columns import Columns, text_of


def from_frame(frame: pd.DataFrame, source: str = "the table") -> Columns:
    """An index of dates or of text, or one with a name, counts as a column.

    `read_table` leaves in `attrs` what it knew of the file: fields of its `ReadOptions`, and the
    headings of the `clocks`, whose times became hours.
    """
    known = dict(frame.attrs.get("lvjax", {}))
    clocks, reading = known.pop("clocks", ()), ReadOptions(**known, caller="frame")
    unit, lines = "row", np.arange(len(frame))
    if frame.index.name in ("line", "column"):
        unit, lines = str(frame.index.name), frame.index.to_numpy()
    elif any(frame.index.names) or frame.index.dtype.kind in "mM":
        frame = frame.reset_index(
            names=[name or "time" for name in frame.index.names], allow_duplicates=True
        )
    elif pd.api.types.is_string_dtype(frame.index):
        lines, frame = frame.index.to_numpy(), frame.reset_index(names="", allow_duplicates=True)
    else:
        lines = frame.index.to_numpy()
    cells, dated = [], any(kind.kind == "M" for kind in frame.dtypes)
    for name, column in frame.items():
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            column = column.dt.tz_convert(None)
        if name in clocks and column.dtype.kind == "f" and dated:
            durations = pd.to_timedelta(column, "h").dt.round("ms")
            cells.append(np.array([*map(text_of, durations)], object))
        elif column.dtype.kind in "iufb":
            cells.append(column.to_numpy(float, na_value=np.nan))
        elif column.dtype.kind in "mM":
            cells.append(column.to_numpy())
        else:
            cells.append(np.array([text_of(value) for value in column], object))
    headings = [str(text_of(name)) for name in frame.columns]
    return Columns(source, headings, cells, lines, reading, unit)
