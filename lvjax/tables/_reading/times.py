"""Which columns keep the time, and the times in them."""

import contextlib
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from ..._errors import InputError, comma_list
from .._cells.dates import is_date
from .._cells.faults import BadCells, gathered
from .._cells.headings import (
    bare,
    clock_parts,
    has_unit_of_time,
    is_clock,
    is_label_heading,
    is_time,
    parts_of,
    words_of,
)
from .._cells.numerals import is_number
from .columns import HOURS, Columns

_DAY = np.timedelta64(1, "D")
_CALENDAR = ("year", "month", "day")
_SINCE = "Time is in days since "


def times_in(table: Columns, columns: Sequence[int]) -> tuple[np.ndarray, str]:
    """By row and column, on one scale; NaN where missing. Also a sentence that gives its unit."""
    read = gathered(table.reading, *(partial(table.times, column) for column in columns))
    if len({(each.dtype.kind, unit) for each, unit in read}) > 1:
        titles = comma_list(map(table.title, columns))
        raise InputError(f"In {table.source}, {titles} must all be dates, clock times or numbers.")
    return _from_start(np.column_stack([each for each, _ in read]), read[0][1])


def first_date(unit: str) -> np.datetime64 | None:
    """That from which times are counted, in the sentence that gives their unit."""
    since = unit.removeprefix(_SINCE).rstrip(".")
    return pd.Timestamp(since).to_datetime64() if unit.startswith(_SINCE) else None


def _from_start(times: np.ndarray, unit: str) -> tuple[np.ndarray, str]:
    if times.dtype.kind != "M":
        return times, unit
    first = pd.Series(times.ravel()).min()
    since = str(first).removesuffix(" 00:00:00")
    return (times - first.to_datetime64()) / _DAY, f"{_SINCE}{since}."


def shared_time(table: Columns, columns: Sequence[int]) -> tuple[np.ndarray, str]:
    """As `times_in`, for the one time of each row, which may be in parts."""
    return _composed(table, columns) or times_in(table, columns)


def _composed(table: Columns, columns: Sequence[int]) -> tuple[np.ndarray, str] | None:
    """As `times_in`, for one time in parts: a date and a time of day, or a year, month and day."""
    parts = {bare(table.headings[i]): i for i in columns}
    if 1 < len(columns) == len(parts) and set(parts) == set(_CALENDAR[: len(parts)]):
        numbers = dict(zip(parts, table.numbers([*parts.values()]).T, strict=True))
        given = pd.DataFrame({"day": 1} | numbers)
        whole = given.where((given % 1 == 0) & (given < 10_000))
        dates = pd.to_datetime(whole, errors="coerce").to_numpy()
        wrong = np.isnat(dates) & given.notna().all(axis=1).to_numpy()
        return None if wrong.any() else _from_start(dates[:, None], "")
    if len(columns) != 2:
        return None
    (hours, unit), (dates, _) = sorted(
        map(table.times, columns), key=lambda each: each[0].dtype.kind == "M"
    )
    if dates.dtype.kind != "M" or not (unit == HOURS or _is_hour_of_day(table, columns, hours)):
        return None
    days = dates.astype("M8[D]")
    if (hours >= 24).any() or (dates > days).any():
        return None
    return _from_start((days + pd.to_timedelta(hours, "h").round("ms").to_numpy())[:, None], "")


def _is_hour_of_day(table: Columns, columns: Sequence[int], hours: np.ndarray) -> bool:
    return hours.dtype.kind == "f" and any(bare(table.headings[i]) == "hour" for i in columns)


def clocks_in(table: Columns, spare: Sequence[int]) -> list[int]:
    """The columns with the best claim to be the time."""
    timed = [i for i in spare if table.holds(i) in ("numbers", "dates")]
    varied = [i for i in timed if len(table.labels(i).names) > 1] or timed
    for found in (
        [i for i in varied if is_time(table.headings[i])],
        [i for i in varied if table.holds(i) == "dates"],
        [i for i in varied if bare(table.headings[i]) == "t"],
        [i for i in varied if is_clock(table.headings[i])],
        [i for i in spare if is_time(table.headings[i])],
        several if len(several := possible_clocks(table, varied)) > 1 else [],
        [i for i in varied if _is_mdsine_time(table, i)],
        [i for i in varied[:1] if _is_unheaded_time(table, i)],
    ):
        if found:
            return found
    raise _no_time(table)


def possible_clocks(table: Columns, columns: Sequence[int]) -> list[int]:
    """Those that may be one species' own, such as t_prey; but not day gecko beside day."""
    parts = {i: found for i in columns if (found := clock_parts(table.headings[i]))}
    timed = [i for i in parts if table.holds(i) in ("numbers", "dates")]
    owned = all(parts[i][0] for i in timed)
    return [i for i in timed if owned or is_clock(table.headings[i]) or _rises(table, i)]


def _is_mdsine_time(table: Columns, column: int) -> bool:
    """MDSINE's metadata keep the day under measurementid. Whole numbers in a row are only an id."""
    if bare(table.headings[column]) != "measurementid":
        return False
    steps = np.diff(np.unique(table.numbers([column])))
    return bool((steps[~np.isnan(steps)] != 1).any())


def _is_unheaded_time(table: Columns, column: int) -> bool:
    """A first column with a unit or no heading, which rises and does not count the rows."""
    heading = table.headings[column]
    if has_unit_of_time(heading):
        return _rises(table, column)
    if column or (heading and not (table.reading.transpose and is_label_heading(heading))):
        return False
    if not any(table.headings):
        return _rises(table, column)
    names = table.labels(column).names
    if not all(map(is_number, names)) or not _rises(table, column):
        return False
    values = table.numbers([column])[:, 0]
    if not table.reading.transpose:
        return bool((values % 1 != 0).any() or len(names) < len(table) or _is_sampled(values))
    numbered = {"id", "otu", "asv", "sample"} & set(words_of(heading))
    return values[0] == 0 or not (numbered or (np.diff(values) == 1).all())


def _is_sampled(values: np.ndarray) -> bool:
    """Whether whole numbers start at 0 and seldom step by 1, unlike what is left of an index."""
    return bool(values[0] == 0 and (np.diff(values) > 1).mean() > 0.5)


def _rises(table: Columns, column: int) -> bool:
    steps = np.diff(table.numbers([column])[:, 0])
    return bool((steps < 0).sum() <= len(steps) / 4)


def _no_time(table: Columns) -> InputError:
    reading, source = table.reading, table.source
    where = "--metadata FILE" if reading.caller == "shell" else "metadata="
    metadata = f"give {where}, a table with each sample's name and time"
    naming = None if reading.transpose else table.names_across()
    if naming is not None:
        corner, turn = table.headings[naming], ("transpose", True)
        names = [text for i, text in enumerate(table.headings) if i != naming]
        timed = any(map(is_clock, table.labels(naming).names))
        if naming == 0 and (timed or (names and all(map(is_date, names)))):
            return InputError(
                f"The times in {source} are a row, so its samples are columns. "
                f"Give {reading.options(turn)}."
            )
        if names and all(names) and (is_label_heading(corner) or not corner):
            advice = f"If its samples are the columns, {comma_list(names, 3)}, then {metadata}."
            if all(map(is_number, names)) and not naming and "id" not in words_of(corner):
                time = "time", corner or f"line {table.header_line}"
                advice += f" If those numbers are times, give {reading.options(turn, time)}."
            return InputError(f"The times are missing from {source}. {advice}")
    titles = [table.title(i) for i in range(len(table.headings))]
    shown = sorted(range(len(titles)), key=lambda i: i not in table.joined)
    return InputError(
        f"The times are missing: no column of {source}{' or its metadata' * bool(table.joined)} "
        f"is headed like a time, or holds dates. There is: {comma_list(titles[i] for i in shown)}. "
        f"If one of these is the time, name it with {reading.option('time')}."
        + f" If the times are elsewhere, {metadata}."
        * (not table.joined)
    )


def own_clocks(table: Columns, clocks: Sequence[int], counts: Sequence[int]) -> dict[int, int]:
    """For each column of counts, its own column of times, if each clock has some. Else nothing."""
    if not 1 < len(clocks) <= len(counts):
        return {}
    parts = {i: clock_parts(table.headings[i]) or (frozenset(), frozenset()) for i in clocks}
    stems = {i: stem for i, (stem, _) in parts.items()}

    def by_name(column: int) -> int | None:
        words = parts_of(table.headings[column])
        found = [
            clock
            for clock, stem in stems.items()
            if all(any(_abbreviates(part, word) for word in words) for part in stem)
        ]
        longest = max((len(stems[i]) for i in found), default=0)
        found = [i for i in found if len(stems[i]) == longest]
        return found[0] if len(found) == 1 else None

    named = {i: by_name(i) for i in counts}
    left = {i: max((c for c in clocks if c < i), default=None) for i in counts}
    right = {i: min((c for c in clocks if c > i), default=None) for i in counts}
    # A number after a heading may only be a program's way to keep two alike apart.
    worded = [any(not part.isdecimal() for part in stem) for stem in stems.values()]
    alike = len({unit for _, unit in parts.values()}) == 1
    placed = [left, right] * (alike and len(set(worded)) == 1)
    for found in [named, *placed] if any(worded) or all(stems.values()) else [*placed, named]:
        if set(found.values()) == set(clocks):
            if len({unit - {"time", "t"} for _, unit in parts.values()} - {frozenset()}) > 1:
                raise InputError(
                    f"In {table.source}, the species have times in different units: "
                    f"{comma_list(map(table.title, clocks))}. Convert them to one."
                )
            return {i: clock for i, clock in found.items() if clock is not None}
    return {}


def _abbreviates(part: str, word: str) -> bool:
    return part == word or (
        min(len(part), len(word)) > 2
        and part.isalpha()
        and (word.startswith(part) or part.startswith(word))
    )


def one_time(table: Columns, clocks: list[int], *, given: bool) -> list[int]:
    """Of several columns, the parts of one time; or the first, if they keep the same time."""
    with contextlib.suppress(*[] if given else [BadCells]):
        if _composed(table, clocks) is not None:
            return clocks
        apart = np.diff([_from_start(*table.times(i))[0] for i in clocks], axis=0)
        if not given and not np.isnan(apart).any() and np.ptp(apart, axis=1).max() < 1e-9:
            return clocks[:1]
    titles = [table.title(i) for i in clocks]
    best = max(clocks, key=lambda i: len(table.labels(i).names))
    raise InputError(
        f"Several columns of {table.source} could be the time: {comma_list(titles)}. "
        f"Choose one, as in {table.reading.option('time', table.title(best))}."
    )


def check_midnight(table: Columns, column: int, hours: np.ndarray, series: np.ndarray) -> None:
    """Times of day, with no date, that run on past midnight would be read out of order."""
    order = np.argsort(series, kind="stable")
    steps = np.diff(hours[order])[np.diff(series[order]) == 0]
    if (hours < 24).all() and (steps < -12).any() and (steps % 24 < 12).all():
        raise InputError(
            f"In {table.source}, {table.title(column)} falls back as a clock does at midnight. "
            "Add a column of dates, or count on, as in 25:00. If all is one day, sort the rows."
        )
