"""Which columns hold the time: one for all the species, or one for each."""

import contextlib
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from ..._errors import InputError, comma_list
from .._cells.dates import is_date
from .._cells.faults import BadCells
from .._cells.headings import (
    TimeHeading,
    bare_heading,
    has_letter_of_time,
    is_label_heading,
    is_time_heading,
    split_time_heading,
    suggests_time,
    tokens_of,
    words_of,
)
from .._cells.numerals import is_number
from .._reading.columns import Columns
from .._reading.times import dates_as_days, time_from_parts

# Two columns keep the same time if their difference changes by less than this.
_SAME_TIME_ATOL = 1e-9


def best_time_columns(table: Columns, spare: Sequence[int]) -> list[int]:
    """Return the columns with the best claim to be the time. Refuse a table that has none."""
    numeric = [i for i in spare if table.content(i) in ("numbers", "dates")]
    varied = [i for i in numeric if len(table.labels(i).names) > 1] or numeric
    possible = possible_time_columns(table, varied)
    strongest_first = (
        [i for i in varied if is_time_heading(table.headings[i])],
        [i for i in varied if table.content(i) == "dates"],
        [i for i in varied if bare_heading(table.headings[i]) == "t"],
        [i for i in varied if suggests_time(table.headings[i])],
        [i for i in spare if is_time_heading(table.headings[i])],
        possible if len(possible) > 1 else [],
        [i for i in varied if _is_mdsine_time(table, i)],
        [i for i in varied[:1] if _is_unheaded_time(table, i)],
    )
    for columns in strongest_first:
        if columns:
            return columns
    raise _no_time_error(table)


def possible_time_columns(table: Columns, columns: Sequence[int]) -> list[int]:
    """Return the columns that may be a time, also of one species, as t_prey is.

    Beside a plain "day", a column such as "day gecko" is one only if its numbers rise.
    """
    split = {i: split_time_heading(table.headings[i]) for i in columns}
    owners = {
        i: heading.owner
        for i, heading in split.items()
        if heading is not None and table.content(i) in ("numbers", "dates")
    }
    if all(owners.values()):
        return [*owners]
    return [i for i in owners if suggests_time(table.headings[i]) or _mostly_rises(table, i)]


def _is_mdsine_time(table: Columns, column: int) -> bool:
    """Whether a column is MDSINE's measurementid, and holds days and not 1, 2, 3, …."""
    if bare_heading(table.headings[column]) != "measurementid":
        return False
    steps = np.diff(np.unique(table.numbers([column])))
    return bool((steps[~np.isnan(steps)] != 1).any())


def _is_unheaded_time(table: Columns, column: int) -> bool:
    """Whether a first column, with only a unit or no heading, rises and is no index of the rows."""
    heading = table.headings[column]
    if has_letter_of_time(heading):
        return _mostly_rises(table, column)
    # In a transposed table, the corner over the times may be the heading of the species' names.
    is_corner = table.reading.transpose and is_label_heading(heading)
    if column > 0 or (heading and not is_corner):
        return False
    if not any(table.headings):
        return _mostly_rises(table, column)
    names = table.labels(column).names
    if not all(map(is_number, names)) or not _mostly_rises(table, column):
        return False
    values = table.numbers([column])[:, 0]
    if not table.reading.transpose:
        has_repeats = len(names) < len(table)
        return bool((values % 1 != 0).any() or has_repeats or _is_sampling_schedule(values))
    headed_as_ids = {"id", "otu", "asv", "sample"} & set(words_of(heading))
    return values[0] == 0 or not (headed_as_ids or (np.diff(values) == 1).all())


def _is_sampling_schedule(values: np.ndarray) -> bool:
    """Whether whole numbers start at 0 and seldom step by 1, unlike what is left of an index."""
    return bool(values[0] == 0 and (np.diff(values) > 1).mean() > 0.5)


def _mostly_rises(table: Columns, column: int) -> bool:
    """Whether a column falls in at most a quarter of its steps, as where a new series begins."""
    steps = np.diff(table.numbers([column])[:, 0])
    return bool((steps < 0).sum() <= len(steps) / 4)


def _no_time_error(table: Columns) -> InputError:
    """Return the error for a table with no times, with the remedy that suits its layout."""
    reading, source = table.reading, table.source
    for column, heading in enumerate(table.headings):
        if is_time_heading(heading):
            return InputError(
                f"The times are missing: the column {table.title(column)!r} of {source} has been "
                f"given another role. If it is the time too, name it with {reading.option('time')}."
            )
    option = "--metadata FILE" if reading.caller == "shell" else "metadata="
    give_metadata = f"give {option}, a table with each sample's name and time"
    name_column = None if reading.transpose else table.row_name_column()
    if name_column is not None:
        corner = table.headings[name_column]
        transpose = ("transpose", True)
        samples = [text for i, text in enumerate(table.headings) if i != name_column]
        has_row_of_times = any(map(suggests_time, table.labels(name_column).names))
        if name_column == 0 and (has_row_of_times or (samples and all(map(is_date, samples)))):
            return InputError(
                f"The times in {source} are a row, so its samples are columns. "
                f"Give {reading.options(transpose)}."
            )
        if samples and all(samples) and (is_label_heading(corner) or not corner):
            advice = (
                f"If its samples are the columns, {comma_list(samples, 3)}, then {give_metadata}."
            )
            if all(map(is_number, samples)) and name_column == 0 and "id" not in words_of(corner):
                time = ("time", corner or f"line {table.header_line}")
                advice += f" If those numbers are times, give {reading.options(transpose, time)}."
            return InputError(f"The times are missing from {source}. {advice}")
    metadata_first = sorted(range(len(table.headings)), key=lambda i: i not in table.from_metadata)
    titles = comma_list(map(table.title, metadata_first))
    or_metadata = " or its metadata" if table.from_metadata else ""
    elsewhere = "" if table.from_metadata else f" If the times are elsewhere, {give_metadata}."
    return InputError(
        f"The times are missing: no column of {source}{or_metadata} "
        f"is headed like a time, or holds dates. There is: {titles}. "
        f"If one of these is the time, name it with {reading.option('time')}.{elsewhere}"
    )


def own_time_columns(table: Columns, times: Sequence[int], counts: Sequence[int]) -> dict[int, int]:
    """Map each column of `counts` to its own column of `times`, by heading or by position.

    The result is empty unless there are several columns of times, and every one gets some counts.
    """
    if not 1 < len(times) <= len(counts):
        return {}
    blank = TimeHeading(frozenset(), frozenset())
    headings = {i: split_time_heading(table.headings[i]) or blank for i in times}
    owners = {i: heading.owner for i, heading in headings.items()}
    time_words = [heading.time_words for heading in headings.values()]

    def time_by_name(column: int) -> int | None:
        """Return the one time whose owner has most words, all of them in this column's heading."""
        tokens = tokens_of(table.headings[column])
        matches = [
            time
            for time, owner in owners.items()
            if all(any(_abbreviates(word, token) for token in tokens) for word in owner)
        ]
        longest = max((len(owners[i]) for i in matches), default=0)
        matches = [i for i in matches if len(owners[i]) == longest]
        return matches[0] if len(matches) == 1 else None

    by_name = {i: time_by_name(i) for i in counts}
    to_the_left = {i: max((t for t in times if t < i), default=None) for i in counts}
    to_the_right = {i: min((t for t in times if t > i), default=None) for i in counts}
    # A number after a heading may only be a program's way to keep two alike apart.
    owner_is_a_word = [any(not word.isdecimal() for word in owner) for owner in owners.values()]
    headed_alike = len(set(time_words)) == 1 and len(set(owner_is_a_word)) == 1
    by_position = [to_the_left, to_the_right] if headed_alike else []
    names_are_telling = any(owner_is_a_word) or all(owners.values())
    pairings = [by_name, *by_position] if names_are_telling else [*by_position, by_name]
    for pairing in pairings:
        if set(pairing.values()) == set(times):
            units = {words - {"time", "t"} for words in time_words} - {frozenset()}
            if len(units) > 1:
                raise InputError(
                    f"In {table.source}, the species have times in different units: "
                    f"{comma_list(map(table.title, times))}. Convert them to one."
                )
            return {i: time for i, time in pairing.items() if time is not None}
    return {}


def _abbreviates(first: str, second: str) -> bool:
    """Whether two words are the same, or one is three or more first letters of the other."""
    return first == second or (
        min(len(first), len(second)) > 2
        and first.isalpha()
        and (second.startswith(first) or first.startswith(second))
    )


def reduce_to_one_time(table: Columns, columns: list[int], *, given: bool) -> list[int]:
    """Return the columns if they are parts of one time, and refuse them if they are rivals.

    Unless the user has `given` them, columns that differ only by a constant become the first.
    """
    # A bad cell in a column that was only guessed is not worth a message of its own.
    with contextlib.nullcontext() if given else contextlib.suppress(BadCells):
        if time_from_parts(table, columns) is not None:
            return columns
        offsets = np.diff([dates_as_days(*table.times(i))[0] for i in columns], axis=0)
        is_complete = not np.isnan(offsets).any()
        if not given and is_complete and np.ptp(offsets, axis=1).max() < _SAME_TIME_ATOL:
            return columns[:1]
    titles = [table.title(i) for i in columns]
    finest = max(columns, key=lambda i: len(table.labels(i).names))
    raise InputError(
        f"Several columns of {table.source} could be the time: {comma_list(titles)}. "
        f"Choose one, as in {table.reading.option('time', table.title(finest))}."
    )


def check_midnight(
    table: Columns,
    column: int,
    hours: Float[np.ndarray, " rows"],
    series: Int[np.ndarray, " rows"],
) -> None:
    """Refuse times of day, with no date, that run on past midnight. They would be sorted wrong."""
    order = np.argsort(series, kind="stable")
    steps = np.diff(hours[order])[np.diff(series[order]) == 0]
    if (hours < 24).all() and (steps < -12).any() and (steps % 24 < 12).all():
        raise InputError(
            f"In {table.source}, {table.title(column)} falls back as a clock does at midnight. "
            "Add a column of dates, or count on, as in 25:00. If all is one day, sort the rows."
        )
