"""From one table, wide or long, to a list of counts in time, with a record of what was used."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._errors import InputError, comma_list, warn
from .._cells.faults import run_collecting_bad_cells
from .._cells.headings import words_of
from .._cells.options import ReadOptions
from .._reading.columns import IN_HOURS, Columns, Labels
from .._reading.times import read_shared_time, read_times
from .counts import Counts, choose_species, list_counts, merge_spellings, split_monocultures
from .events import CultureEvent, read_events
from .labels import find_species, join_labels, series_labels
from .metadata import with_metadata
from .odd_counts import check_signs, drop_absent_species, read_abundances, signed_among
from .repeats import separate_series, warn_of_vessels
from .roles import RoleAssignment, StatedRoles, assign_roles
from .species_columns import count_columns
from .time_columns import check_midnight
from .totals import common_sum, read_totals, sum_of_columns

ARRAY_SOURCE = "the array"
"""The `source` of a table that was made from a user's array. Its columns need no description."""
# A share that is below 1 by less than this is the whole, but for rounding.
_SHARE_ATOL = 1e-9


@dataclasses.dataclass(frozen=True)
class TableUsage:
    """How a table was read, for the report of a fit."""

    columns: dict[str, list[str]]
    """The headings in each role; and under "unused", those with none."""
    notes: list[str]
    """Sentences for the user."""
    missing: int
    """How many counts are missing, of species that are present in their series."""
    absent_zeros: int
    """How many zeros are of species that are never above 0 in their series."""
    ordered: bool
    """Whether the user, or the model's names, set the order of the species."""
    reading: ReadOptions
    """For naming options as the caller would write them."""
    time_name: str
    """What to call the time: its unit, such as "hours", or else its heading."""
    time_unit: str
    """A sentence such as "Time is in hours.", if the table gives a unit."""


class TimeSeries(NamedTuple):
    """All that a fit takes from its tables: the counts, with their doses, totals and events."""

    counts: Counts
    doses: dict[str, Float[np.ndarray, " counts"]]
    """By the heading of each column of doses, its level at each count."""
    total: Float[np.ndarray, " counts"] | None
    """The abundance of all fitted species in each count's sample. NaN where it was not measured."""
    whole: float | None
    """What every sample sums to, if the counts are shares."""
    monocultures: set[str]
    """The labels of the series that were split off so that each species grew by itself."""
    events: list[CultureEvent]
    usage: TableUsage


def read_time_series(
    table: Columns,
    roles: StatedRoles,
    expected: Sequence[str] | None,
    events: Columns | None = None,
    label: str = "",
) -> TimeSeries:
    """Read one table of counts.

    Args:
        table: The counts.
        roles: What the user has said about the table.
        expected: The model's species, which are looked for, in order, if the user names none.
        events: A table of what was done to the cultures.
        label: What goes before the label of each series.
    """
    may_hold_reads = bool({"otu", "asv"} & set(words_of(" ".join(table.headings[:1]))))
    table = with_metadata(table, roles.metadata or ())
    if roles.where is not None:
        table = table.where(roles.where)
    if not len(table):
        raise InputError(f"There are no rows of data in {table.source}.")

    # Find the columns, and parse them.
    assignment = assign_roles(table, roles, expected)
    used, spare, own_times = assignment
    guessed = bool(used["species"]) and roles.species is None and roles.value is None
    time, unit, values, dose = _parse_columns(table, assignment, guessed, roles)
    notes = list(table.notes)
    if own_times:
        pairs = (f"{table.title(i)} at {table.title(j)}" for i, j in own_times.items())
        notes.append(f"Each species has its own times: {comma_list(pairs)}.")
    series = series_labels(table, used["series"])
    if unit == IN_HOURS and not own_times:
        check_midnight(table, used["time"][0], time[:, 0], series.codes)
    series_headings = [*map(table.title, used["series"])]
    culture_events = [] if events is None else read_events(events, unit, series_headings)

    # List the counts, and keep those of the species to fit.
    as_in_model = find_species(expected, [table.headings[i] for i in used["species"]]) is not None
    every = list_counts(
        table, used, series, time, values, roles, guessed=guessed and not as_in_model
    )
    prefix = Labels(np.zeros_like(every.row), [label])
    every = every._replace(series=join_labels(prefix, every.series))
    every = merge_spellings(every.select(~np.isnan(every.time)))
    counts, ordered = choose_species(every, table, roles, used, expected, notes)
    signed = signed_among(counts.species.names, roles)
    if roles.signed:
        check_signs(counts, signed, table, roles)

    # See whether they are parts of a whole.
    unfitted = count_columns(table, spare, series.codes) if used["species"] and not guessed else []
    whole, share = _whole_and_share(every, counts, sum_of_columns(table, unfitted))
    if signed.any():
        whole = None
    # Columns that were only guessed to be totals are for shares, or for whole numbers of reads.
    if used["total"] and roles.total is None and whole is None and _has_fractions(counts):
        unused = sorted({*spare, *used["total"]})
        used["total"] = []
    else:
        unused = spare
    total = _fitted_totals(table, used["total"], counts, share, notes) if used["total"] else None
    if may_hold_reads and total is None and whole is None:
        warn(
            f"If {table.source} holds reads, their number says nothing of abundance. Give totals "
            f"with {table.reading.option('metadata')}, or {table.reading.option('relative', True)}."
        )

    # Settle which counts belong to one series.
    counts = drop_absent_species(counts, table, roles)
    counts, monocultures = split_monocultures(counts, roles, notes)
    label_candidates = spare + used["species"] if roles.species is None else spare
    jump_times = np.array([event.time for event in culture_events if not event.dose])
    counts = separate_series(table, counts, label_candidates, used, roles, jump_times)
    warn_of_vessels(table, counts, spare, roles)
    doses = {
        table.title(column): _dose_of_each_count(table, column, counts, dose[:, j])
        for j, column in enumerate(used["dose"])
    }

    # Record what was used.
    population = counts.populations
    present = np.isin(population, population[(counts.value > 0) | signed[counts.species.codes]])
    columns = {
        role: [*map(table.title, each)] for role, each in used.items() if each or role != "total"
    }
    columns["unused"] = [*map(table.title, unused)]
    description = [] if table.source == ARRAY_SOURCE else _describe_columns(columns)
    if unit:
        description.append(unit)
    time_heading = table.headings[used["time"][0]] if len(used["time"]) == 1 else ""
    usage = TableUsage(
        columns=columns,
        notes=description + notes,
        missing=int((np.isnan(counts.value) & present).sum()),
        absent_zeros=int(((counts.value <= 0) & ~present).sum()),
        ordered=ordered,
        reading=table.reading,
        time_name=unit.removeprefix("Time is in ").rstrip(".") or time_heading or "time",
        time_unit=unit,
    )
    total = None if total is None else total[counts.row]
    return TimeSeries(counts, doses, total, whole, monocultures, culture_events, usage)


def _has_fractions(counts: Counts) -> bool:
    return bool((np.nan_to_num(counts.value) % 1).any())


def _whole_and_share(
    every: Counts, fitted: Counts, unlisted: Float[np.ndarray, " rows"]
) -> tuple[float | None, Float[np.ndarray, " rows"]]:
    """Return what all samples sum to, if anything; and the fitted species' share of each sample.

    `every` has the counts of all species that were read. `unlisted` is the sum of any further
    columns of counts.
    """
    rows = len(unlisted)
    if len(every.row) > rows:
        # In a wide table each row is a sample, even if another has the same time.
        sample = np.arange(rows)
    else:
        _, time_index = np.unique(every.time, return_inverse=True)
        keys = every.series.codes * len(time_index) + time_index
        sample = np.zeros(rows, int)
        sample[every.row] = np.unique(keys, return_inverse=True)[1]

    def sum_by_sample(counts: Counts, values: np.ndarray) -> np.ndarray:
        return np.bincount(sample[counts.row], values, rows)

    fitted_sums = sum_by_sample(fitted, np.nan_to_num(fitted.value))
    listed_sums = sum_by_sample(every, np.nan_to_num(every.value))
    full_sums = listed_sums + np.bincount(sample, unlisted, rows)
    # Only samples with several species, and no missing count, can show a common sum.
    richness = sum_by_sample(every, every.value > 0) + (full_sums > listed_sums)
    telling = (richness > 1) & (sum_by_sample(every, np.isnan(every.value)) == 0)
    whole_numbers = not _has_fractions(every)
    whole = common_sum(listed_sums[telling], whole_numbers=whole_numbers)
    whole = whole or common_sum(full_sums[telling], whole_numbers=whole_numbers)
    return whole, (fitted_sums / np.where(full_sums > 0, full_sums, 1))[sample]


def _fitted_totals(
    table: Columns,
    columns: list[int],
    counts: Counts,
    share: Float[np.ndarray, " rows"],
    notes: list[str],
) -> Float[np.ndarray, " rows"]:
    """Return each row's measured total, times the fitted species' `share`. Note any reduction."""
    if (share[counts.row][counts.value > 0] < 1 - _SHARE_ATOL).any():
        notes.append("The totals are reduced by the share of the taxa that were left out.")
    return read_totals(table, columns) * np.where(share > 0, share, np.nan)


def _parse_columns(
    table: Columns, assignment: RoleAssignment, guessed: bool, roles: StatedRoles
) -> tuple[
    Float[np.ndarray, "rows columns"],
    str,
    Float[np.ndarray, "rows columns"],
    Float[np.ndarray, "rows doses"],
]:
    """Return each count's time, the unit of time, the counts, and each row's doses.

    The bad cells of all these columns are refused in one message.
    """
    used, _, own_times = assignment
    of_counts = used["species"] or used["value"]
    of_times = used["time"]
    if own_times and used["dose"]:
        raise InputError(
            f"Each species in {table.source} has its own times, so the time of a dose is unclear. "
            "Give a long table, with a row for each count."
        )
    option = table.reading.option("species")
    advice = (
        f"If the column is not a species, name those that are with {option}." if guessed else ""
    )
    (time, unit), values, dose = run_collecting_bad_cells(
        table.reading,
        lambda: read_times(table, of_times) if own_times else read_shared_time(table, of_times),
        lambda: read_abundances(table, of_counts, advice, roles),
        lambda: table.numbers(used["dose"]),
    )
    time = time[:, [of_times.index(own_times[i]) if own_times else 0 for i in of_counts]]
    untimed = np.isnan(time) & ~np.isnan(values)
    for column in of_times:
        its_counts = [own_times.get(i, column) == column for i in of_counts]
        lacking = untimed[:, its_counts].any(axis=1)
        if lacking.any():
            table.refuse_missing(lacking & table.missing(column), column)
    table.refuse(untimed.sum(axis=1) > 0, of_times[0], "a time")
    return time, unit, values, dose


def _dose_of_each_count(
    table: Columns, column: int, counts: Counts, dose: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " counts"]:
    """Return each count's dose. Refuse a missing one, and two in one series at one time."""
    needed = np.isin(np.arange(len(table)), counts.row)
    table.refuse_missing(needed & np.isnan(dose), column, "Write 0 for no dose.")
    dose = dose[counts.row]
    order = np.lexsort((counts.time, counts.series.codes))
    same_sample = (np.diff(counts.time[order]) == 0) & (np.diff(counts.series.codes[order]) == 0)
    conflict = same_sample & (np.diff(dose[order]) != 0)
    if conflict.any():
        first, second = order[np.argmax(conflict) + np.arange(2)].tolist()
        raise InputError(
            f"{table.locate(int(counts.row[second]), column).full} is {dose[second]:g}, but the "
            f"same series has the dose {dose[first]:g} at that time."
        )
    return dose


def _describe_columns(columns: dict[str, list[str]]) -> list[str]:
    """Return a sentence on the columns that were used, and one on any that were not."""
    in_words = {"name": "species", "value": "counts", "where": "selection"}
    parts = [
        f"{comma_list(each)} as {in_words.get(role, role)}"
        for role, each in columns.items()
        if each and role != "unused"
    ]
    sentences = [f"Columns used: {'; '.join(parts)}."]
    if columns["unused"]:
        sentences.append(f"Columns left out: {comma_list(columns['unused'])}.")
    return sentences
