"""From a table, wide or long, to a list of counts in time; and a record of what was used."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, comma_list, warn
from .._cells.faults import gathered
from .._cells.headings import words_of
from .._cells.options import ReadOptions
from .._reading.columns import HOURS, Columns, Labels
from .._reading.times import check_midnight, shared_time, times_in
from .counts import Counts, apart, chosen, counts_in, only, tidied
from .events import CultureEvent, events_in
from .labels import joined, places_of, series_of
from .metadata import with_metadata
from .odd_counts import check_signs, readings, signed_among, without_the_absent
from .repeats import separated, warn_of_vessels
from .roles import Assignment, ColumnRoles, assign
from .species_columns import count_columns
from .totals import common_sum, others_in, totals_in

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
    reading: ReadOptions
    """For naming options as the caller would write them."""
    time_name: str
    time_unit: str
    """A sentence, if the table says."""


class TimeSeries(NamedTuple):
    """Each count with its doses and its sample's total, and how the table was read."""

    counts: Counts
    doses: dict[str, np.ndarray]
    total: np.ndarray | None
    """Of the fitted species together. NaN where it was not measured."""
    whole: float | None
    """What every sample sums to, if they are shares."""
    solitary: set[str]
    """The labels of the series in which one species grew by itself."""
    events: list[CultureEvent]
    usage: Usage


def time_series_in(
    table: Columns,
    roles: ColumnRoles,
    expected: Sequence[str] | None,
    events: Columns | None = None,
    label: str = "",
) -> TimeSeries:
    """`expected` names species to look for, in order, if the user names none.

    `label` goes before that of each series.
    """
    of_reads = bool({"otu", "asv"} & set(words_of(" ".join(table.headings[:1]))))
    table = with_metadata(table, roles.metadata or ())
    table = table if roles.where is None else table.where(roles.where)
    if not len(table):
        raise InputError(f"There are no rows of data in {table.source}.")
    used, spare, own = columns_used = assign(table, roles, expected)
    guessed = bool(used["species"]) and roles.species is None and roles.value is None
    time, unit, values, dose = _read(table, columns_used, guessed, roles)
    notes = list(table.notes)
    if own:
        pairs = (f"{table.title(i)} at {table.title(clock)}" for i, clock in own.items())
        notes.append(f"Each species has its own times: {comma_list(pairs)}.")
    series = series_of(table, used["series"])
    if unit == HOURS and not own:
        check_midnight(table, used["time"][0], time[:, 0], series.codes)
    done = [] if events is None else events_in(events, unit, [*map(table.title, used["series"])])

    named = places_of(expected, [table.headings[i] for i in used["species"]]) is not None
    every = counts_in(table, used, series, time, values, roles, guessed=guessed and not named)
    every = every._replace(series=joined(Labels(0 * every.row, [label]), every.series))
    every = tidied(only(every, ~np.isnan(every.time)))
    counts, ordered = chosen(every, table, roles, used, expected, notes)
    signed = signed_among(counts.species.names, roles)
    if roles.signed:
        check_signs(counts, signed, table, roles)
    rest = count_columns(table, spare, series.codes) if used["species"] and not guessed else []
    whole, share = _parts_of_whole(every, counts, others_in(table, rest))
    whole = None if signed.any() else whole
    offered, total = used["total"], _totals(table, used, roles, counts, share, whole, notes)
    if of_reads and total is None and whole is None:
        warn(
            f"If {table.source} holds reads, their number says nothing of abundance. Give totals "
            f"with {table.reading.option('metadata')}, or {table.reading.option('relative', True)}."
        )
    counts, solitary = apart(without_the_absent(counts, table, roles), roles, notes)
    candidates = spare + used["species"] * (roles.species is None)
    jumps = np.array([event.time for event in done if not event.dose])
    counts = separated(table, counts, candidates, used, roles, jumps)
    warn_of_vessels(table, counts, spare, roles)
    doses = {
        table.title(i): _doses(table, i, counts, dose[:, j]) for j, i in enumerate(used["dose"])
    }

    pair = counts.pairs
    present = np.isin(pair, pair[(counts.value > 0) | signed[counts.species.codes]])
    missing = int((np.isnan(counts.value) & present).sum())
    absent = int(((counts.value <= 0) & ~present).sum())
    columns = {r: [*map(table.title, each)] for r, each in used.items() if each or r != "total"}
    columns["unused"] = [table.title(i) for i in sorted({*spare, *offered} - {*used["total"]})]
    notes = [*_described(columns) * (table.source != ARRAY), *[unit] * bool(unit), *notes]
    time_name = unit.removeprefix("Time is in ").rstrip(".")
    time_name = time_name or table.headings[used["time"][0]] * (len(used["time"]) == 1)
    usage = Usage(
        columns, notes, missing, absent, ordered, table.reading, time_name or "time", unit
    )
    total = None if total is None else total[counts.row]
    return TimeSeries(counts, doses, total, whole, solitary, done, usage)


def _parts_of_whole(
    every: Counts, fitted: Counts, rest: np.ndarray
) -> tuple[float | None, np.ndarray]:
    """What all samples sum to, if anything; and by row, the fitted species' share of the sum.

    `rest` is by row too: the sum of any columns of counts that are in neither list.
    """
    moments = np.unique(every.time, return_inverse=True)[1]
    cells = np.unique(every.series.codes * len(moments) + moments, return_inverse=True)[1]
    sample = np.zeros(len(rest), int)
    sample[every.row] = cells
    # In a wide table each row is a sample, even if another has the same time.
    sample = np.arange(len(rest)) if len(every.row) > len(rest) else sample
    ours, listed = (
        np.bincount(sample[each.row], np.nan_to_num(each.value), len(rest))
        for each in (fitted, every)
    )
    sums = listed + np.bincount(sample, rest, len(rest))
    several = np.bincount(sample[every.row], every.value > 0, len(rest)) + (sums > listed) > 1
    complete = np.bincount(sample[every.row], np.isnan(every.value), len(rest)) == 0
    counted = not (np.nan_to_num(every.value) % 1).any()
    found = (common_sum(s[several & complete], whole_numbers=counted) for s in (listed, sums))
    return next(filter(None, found), None), (ours / np.where(sums > 0, sums, 1))[sample]


def _totals(
    table: Columns,
    used: dict[str, list[int]],
    roles: ColumnRoles,
    counts: Counts,
    share: np.ndarray,
    whole: float | None,
    notes: list[str],
) -> np.ndarray | None:
    """By row. Columns that were only guessed to be totals are for reads or shares alone."""
    if not used["total"]:
        return None
    if roles.total is None and whole is None and (np.nan_to_num(counts.value) % 1).any():
        used["total"] = []
        return None
    if (share[counts.row][counts.value > 0] < 1 - 1e-9).any():
        notes.append("The totals are reduced by the share of the taxa that were left out.")
    return totals_in(table, used["total"]) * np.where(share > 0, share, np.nan)


def _read(
    table: Columns, columns: Assignment, guessed: bool, roles: ColumnRoles
) -> tuple[np.ndarray, str, np.ndarray, np.ndarray]:
    """Each count's time, their unit, the counts, and each row's doses; or all the bad cells."""
    used, _, own = columns
    counted, clocks = used["species"] or used["value"], used["time"]
    if own and used["dose"]:
        raise InputError(
            f"Each species in {table.source} has its own times, so the time of a dose is unclear. "
            "Give a long table, with a row for each count."
        )
    option = table.reading.option("species")
    advice = f"If the column is not a species, name those that are with {option}." * guessed
    (time, unit), values, dose = gathered(
        table.reading,
        lambda: times_in(table, clocks) if own else shared_time(table, clocks),
        lambda: readings(table, counted, advice, roles),
        lambda: table.numbers(used["dose"]),
    )
    time = time[:, [clocks.index(own[i]) if own else 0 for i in counted]]
    untimed = np.isnan(time) & ~np.isnan(values)
    for clock in clocks:
        lacking = untimed[:, [own.get(i, clock) == clock for i in counted]].any(axis=1)
        if lacking.any():
            table.refuse_gaps(lacking & table.gaps(clock), clock)
    table.refuse(untimed.sum(axis=1) > 0, clocks[0], "a time")
    return time, unit, values, dose


def _doses(table: Columns, column: int, counts: Counts, dose: np.ndarray) -> np.ndarray:
    """Each count's dose, from each row's."""
    needed = np.isin(np.arange(len(table)), counts.row)
    table.refuse_gaps(needed & np.isnan(dose), column, "Write 0 for no dose.")
    dose = dose[counts.row]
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
        f"{comma_list(each)} as {roles.get(role, role)}"
        for role, each in columns.items()
        if each and role != "unused"
    ]
    unused = [f"Columns left out: {comma_list(columns['unused'])}."] * bool(columns["unused"])
    return [f"Columns used: {'; '.join(parts)}.", *unused]
