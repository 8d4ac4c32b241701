"""From a table, wide or long, to a list of counts in time; and a record of what was used."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import InputError, listing
from ._columns import Columns
from ._counts import Counts, apart, check_repeats, chosen, counts_in, only, tidied
from ._faults import Gathering
from ._labels import series_of
from ._metadata import with_metadata
from ._roles import Assignment, Roles, assign
from ._species_columns import counting_columns
from ._times import HOURS, check_midnight, composed, times_in

ARRAY = "the array"


@dataclasses.dataclass(frozen=True)
class Usage:
    columns: dict[str, list[str]]
    """The headings in each role, and those that were not used."""
    notes: list[str]
    missing: int
    absent_zeros: int
    """Zeros of species that are never above 0 in their series."""
    ordered: bool
    """Whether the user or the names set the species' order."""
    species_option: str
    time_name: str


class TimeSeries(NamedTuple):
    """Each count with its time and dose, and how the table was read."""

    counts: Counts
    time: np.ndarray
    dose: np.ndarray | None
    solitary: set[str]
    """The labels of the series in which one species grew by itself."""
    usage: Usage


def time_series_in(table: Columns, roles: Roles, expected: Sequence[str] | None) -> TimeSeries:
    """`expected` names species to look for, in order, if the user names none."""
    table = with_metadata(table, roles.metadata or ())
    table = table if roles.where is None else table.where(roles.where)
    if not len(table):
        raise InputError(f"There are no rows of data in {table.source}.")
    used, spare, own = columns_used = assign(table, roles, expected)
    guessed = bool(used["species"]) and roles.species is None and roles.value is None
    time, unit, values, dose = _read(table, columns_used, guessed)
    notes = list(table.notes)
    if own:
        pairs = (f"{table.title(i)} at {table.title(clock)}" for i, clock in own.items())
        notes.append(f"Each species has its own times: {listing(pairs)}.")
    series = series_of(table, used["series"]).codes
    if unit == HOURS and not own:
        check_midnight(table, used["time"][0], time[:, 0], series)
    if guessed and not own:
        others = counting_columns(table, used["species"], values, time[:, 0], series)
        kept = ~np.isin(used["species"], others)
        time, values, spare = time[:, kept], values[:, kept], sorted(spare + others)
        used["species"] = [i for i in used["species"] if i not in others]

    counts = counts_in(table, used, time, values)
    counts = tidied(only(counts, ~np.isnan(counts.time)))
    counts, ordered = chosen(counts, table, roles, used, expected, notes)
    counts, solitary = apart(counts, roles, notes)
    check_repeats(table, counts, spare + used["species"] * (roles.species is None), used, roles)
    if dose is not None:
        dose = _doses(table, used["dose"][0], counts, dose)
    pair = counts.series.codes * len(counts.species.names) + counts.species.codes
    present = np.isin(pair, pair[counts.value > 0])
    missing = int((np.isnan(counts.value) & present).sum())
    absent = int(((counts.value == 0) & ~present).sum())
    columns = {role: [table.title(i) for i in each] for role, each in used.items()}
    columns["unused"] = [table.title(i) for i in spare]
    notes = [*_described(columns) * (table.source != ARRAY), *[unit] * bool(unit), *notes]
    time_name = unit.removeprefix("Time is in ").rstrip(".")
    time_name = time_name or table.headings[used["time"][0]] * (len(used["time"]) == 1)
    option = table.reading.option("species")
    usage = Usage(columns, notes, missing, absent, ordered, option, time_name or "time")
    return TimeSeries(counts, counts.time, dose, solitary, usage)


def _read(
    table: Columns, columns: Assignment, guessed: bool
) -> tuple[np.ndarray, str, np.ndarray, np.ndarray | None]:
    """Each count's time, their unit, the counts, and each row's dose; or all the bad cells."""
    used, _, own = columns
    counted, clocks = used["species"] or used["value"], used["time"]
    if own and used["dose"]:
        raise InputError(
            f"Each species in {table.source} has its own times, so the time of a dose is unclear. "
            "Give a long table, with a row for each count."
        )
    option = table.reading.option("species")
    advice = f"If the column is not a species, name those that are with {option}." * guessed
    time, values, unit, dose = np.empty(0), np.empty(0), "", None
    gathering = Gathering(table.reading)
    with gathering.part():
        time, unit = (None if own else composed(table, clocks)) or times_in(table, clocks)
    with gathering.part():
        values = table.numbers(counted, advice, signed=False, optional=True)
    with gathering.part():
        dose = table.numbers(used["dose"])[:, 0] if used["dose"] else None
    gathering.report()

    time = time[:, [clocks.index(own[i]) if own else 0 for i in counted]]
    untimed = np.isnan(time) & ~np.isnan(values)
    for clock in clocks:
        gaps = untimed[:, [own.get(i, clock) == clock for i in counted]].any(axis=1)
        gaps &= (
            np.array([*map(table.reading.is_missing, table.texts(clock))]) if gaps.any() else gaps
        )
        table.complete(np.where(gaps, np.nan, 0), clock)
    table.refuse(untimed.sum(axis=1) > 0, clocks[0], "a time")
    return time, unit, values, dose


def _doses(table: Columns, column: int, counts: Counts, dose: np.ndarray) -> np.ndarray:
    """Each count's dose, from each row's."""
    needed = np.isin(np.arange(len(table)), counts.row)
    dose = table.complete(np.where(needed, dose, 0), column, "Write 0 for no dose.")[counts.row]
    order = np.lexsort((counts.time, counts.series.codes))
    together = (np.diff(counts.time[order]) == 0) & (np.diff(counts.series.codes[order]) == 0)
    if (clash := together & (np.diff(dose[order]) != 0)).any():
        first, second = order[np.argmax(clash) + np.arange(2)].tolist()
        raise InputError(
            f"{table.place(int(counts.row[second]), column).full} is {dose[second]:g}, but the "
            f"same series has the dose {dose[first]:g} at that time."
        )
    return dose


def _described(columns: dict[str, list[str]]) -> list[str]:
    roles = {"name": "species", "value": "counts", "where": "selection"}
    parts = [
        f"{listing(each)} as {roles.get(role, role)}"
        for role, each in columns.items()
        if each and role != "unused"
    ]
    unused = [f"Columns left out: {listing(columns['unused'])}."] * bool(columns["unused"])
    return [f"Columns used: {'; '.join(parts)}.", *unused]
