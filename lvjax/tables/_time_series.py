"""From a table, wide or long, to a list of counts in time; and a record of what was used."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import InputError, listing
from ._columns import Columns
from ._counts import Counts, apart, check_repeats, chosen, counts_in, only, tidied
from ._roles import Roles, assign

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
    table = table if roles.where is None else table.where(roles.where)
    if not len(table):
        raise InputError(f"There are no rows of data in {table.source}.")
    used, spare = assign(table, roles, expected)
    notes = list(table.notes)

    time, unit = table.times(used["time"][0])
    counts = counts_in(table, used, roles, notes)
    given = ~np.isnan(counts.value)
    has_counts = np.isin(np.arange(len(table)), counts.row[given])
    table.complete(np.where(has_counts, time, 0), used["time"][0])
    counts = only(counts, ~np.isnan(time[counts.row]))
    counts = tidied(counts, time)
    counts, ordered = chosen(counts, table, roles, used, expected, notes)
    counts, solitary = apart(counts, roles, notes)
    guessed = used["species"] * (roles.species is None)
    check_repeats(table, counts, time, spare + guessed, used, roles)
    dose = _doses(table, used["dose"][0], counts, time) if used["dose"] else None
    pair = counts.series.codes * len(counts.species.names) + counts.species.codes
    present = np.isin(pair, pair[counts.value > 0])
    missing = int((np.isnan(counts.value) & present).sum())
    absent = int(((counts.value == 0) & ~present).sum())
    columns = {role: [table.title(i) for i in each] for role, each in used.items()}
    columns["unused"] = [table.title(i) for i in spare]
    notes = [*_described(columns) * (table.source != ARRAY), *[unit] * bool(unit), *notes]
    time_name = unit.removeprefix("Time is in ").rstrip(".") or table.headings[used["time"][0]]
    option = table.reading.option("species")
    usage = Usage(columns, notes, missing, absent, ordered, option, time_name or "time")
    return TimeSeries(counts, time[counts.row], dose, solitary, usage)


def _doses(table: Columns, column: int, counts: Counts, time: np.ndarray) -> np.ndarray:
    dose = np.where(np.isnan(time), 0, table.numbers([column])[:, 0])
    dose = table.complete(dose, column, " Write 0 for no dose.")[counts.row]
    order = np.lexsort((time[counts.row], counts.series.codes))
    together = (np.diff(time[counts.row][order]) == 0) & (np.diff(counts.series.codes[order]) == 0)
    if (clash := together & (np.diff(dose[order]) != 0)).any():
        first, second = order[np.argmax(clash) + np.arange(2)].tolist()
        raise InputError(
            f"{table.place(int(counts.row[second]), column)} is {dose[second]:g}, but the same "
            f"series has the dose {dose[first]:g} at that time."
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
