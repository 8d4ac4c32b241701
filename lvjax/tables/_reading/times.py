"""Columns of times as numbers on one scale. Dates become days since the first of them.

The unit goes with the numbers as a sentence for the user, such as "Time is in hours.". It is empty
for plain numbers.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._errors import InputError, comma_list
from .._cells.faults import run_collecting_bad_cells
from .._cells.headings import bare_heading
from .columns import IN_HOURS, Columns

_DAY = np.timedelta64(1, "D")
_CALENDAR_HEADINGS = ("year", "month", "day")
_IN_DAYS_SINCE = "Time is in days since "


def read_times(
    table: Columns, columns: Sequence[int]
) -> tuple[Float[np.ndarray, "rows columns"], str]:
    """Return columns of times on one scale, with NaN where missing; and their unit."""
    steps = (partial(table.times, column) for column in columns)
    read = run_collecting_bad_cells(table.reading, *steps)
    if len({(times.dtype.kind, unit) for times, unit in read}) > 1:
        titles = comma_list(map(table.title, columns))
        raise InputError(f"In {table.source}, {titles} must all be dates, clock times or numbers.")
    _, unit = read[0]
    return dates_as_days(np.column_stack([times for times, _ in read]), unit)


def first_date(unit: str) -> np.datetime64 | None:
    """Return the date from which times are counted, if the sentence for their unit names one."""
    if not unit.startswith(_IN_DAYS_SINCE):
        return None
    return pd.Timestamp(unit.removeprefix(_IN_DAYS_SINCE).rstrip(".")).to_datetime64()


def dates_as_days(times: np.ndarray, unit: str) -> tuple[Float[np.ndarray, "..."], str]:
    """Return dates as days since the first, with that unit. Other times are left as they are."""
    if times.dtype.kind != "M":
        return times, unit
    first = pd.Series(times.ravel()).min()
    since = str(first).removesuffix(" 00:00:00")
    return (times - first.to_datetime64()) / _DAY, f"{_IN_DAYS_SINCE}{since}."


def read_shared_time(
    table: Columns, columns: Sequence[int]
) -> tuple[Float[np.ndarray, "rows _"], str]:
    """Return the one time of each row, which may be in parts, as a column; and its unit."""
    return time_from_parts(table, columns) or read_times(table, columns)


def time_from_parts(
    table: Columns, columns: Sequence[int]
) -> tuple[Float[np.ndarray, "rows 1"], str] | None:
    """Join a year, a month and perhaps a day, or a date and a time of day, into days and a unit.

    Return None if the columns are no such parts.
    """
    parts = {bare_heading(table.headings[i]): i for i in columns}
    if 1 < len(columns) == len(parts) and set(parts) == set(_CALENDAR_HEADINGS[: len(parts)]):
        numbers = dict(zip(parts, table.numbers([*parts.values()]).T, strict=True))
        given = pd.DataFrame({"day": 1} | numbers)
        whole = given.where((given % 1 == 0) & (given < 10_000))
        dates = pd.to_datetime(whole, errors="coerce").to_numpy()
        is_no_date = np.isnat(dates) & given.notna().all(axis=1).to_numpy()
        return None if is_no_date.any() else dates_as_days(dates[:, None], "")
    if len(columns) != 2:
        return None
    dates_last = sorted(map(table.times, columns), key=lambda each: each[0].dtype.kind == "M")
    (hours, unit), (dates, _) = dates_last
    headed_hour = hours.dtype.kind == "f" and "hour" in parts
    if dates.dtype.kind != "M" or not (unit == IN_HOURS or headed_hour):
        return None
    days = dates.astype("M8[D]")
    if (hours >= 24).any() or (dates > days).any():
        return None
    time_of_day = pd.to_timedelta(hours, "h").round("ms").to_numpy()
    return dates_as_days((days + time_of_day)[:, None], "")
