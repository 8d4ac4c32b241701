"""Which column of a table has which role, where the user has not said.

A wide table has a column for each `species`. A long one has the `name` of a species in one column,
and its count, the `value`, in another. A column with no role so far is **spare**.
"""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _limits
from ..._errors import InputError, comma_list
from .._cells.faults import BadCells
from .._cells.headings import bare_heading
from .._reading.columns import Columns
from .._reading.times import read_shared_time
from .labels import find_species, series_labels
from .long_format import name_column, paired_name_columns, value_column
from .species_columns import plain_columns, refuse_too_wide, species_columns
from .time_columns import (
    best_time_columns,
    own_time_columns,
    possible_time_columns,
    reduce_to_one_time,
)
from .totals import total_columns

_ROLES = ("time", "species", "name", "value", "series", "dose", "where", "total")
_SUBJECTS = ("subject", "subjectid", "hostsubjectid", "mouse", "mouseid", "patient", "patientid")

ColumnsByRole = dict[str, list[int]]
"""For each of time, species, name, value, series, dose, where and total: its columns, if any."""


class StatedRoles(NamedTuple):
    """What the user has said about a table: the arguments of `fit` that have these names.

    Those from `time` to `dose`, and `total`, name columns. They are None where nothing was said,
    and arrays must have been turned into columns before a table is read with them.

    The others say how to read the counts. `alone` labels the series of monocultures. `pool` makes
    repeats of counts that share a time. `uncounted` says whether a species with no count is absent.
    `logarithm` is the base, if the table holds logarithms. See `fit` for the rest.
    """

    time: Any
    species: Any
    name: Any
    value: Any
    series: Any
    where: Any
    dose: Any
    alone: Any
    pool: bool
    metadata: Any = None
    total: Any = None
    uncounted: str | None = None
    error: str | None = None
    logarithm: int | str | None = None
    replicates: bool = False
    signed: Mapping[str, bool] | None = None
    """If some of the model's variables may be negative: for each of its names, whether it may."""


def as_list(given: Any) -> list[Any]:
    """Return an argument that may be None, one value or several, as a list."""
    if given is None:
        return []
    return list(given) if np.ndim(given) else [given]


class RoleAssignment(NamedTuple):
    """The role that each column of a table has."""

    used: ColumnsByRole
    spare: list[int]
    """The columns that have none."""
    own_times: dict[int, int]
    """For each column of counts, that of its times. It is empty if they all share one time."""


def assign_roles(
    table: Columns, roles: StatedRoles, expected: Sequence[str] | None
) -> RoleAssignment:
    """Give each column its role: as the user says, or else from its heading and its content.

    `expected` are the model's species, which are looked for if the user names none.
    """
    # The user's species may be columns, or labels in a column of names. That is settled below.
    given = roles._asdict() | {"species": None, "where": list(roles.where or ())}
    used = {role: [table.find(each) for each in as_list(given[role])] for role in _ROLES}

    if roles.species is None and not used["value"] and not find_species(expected, table.headings):
        refuse_too_wide(table)

    def spare() -> list[int]:
        taken = {i for each in used.values() for i in each}
        return [i for i in range(len(table.headings)) if i not in taken]

    # Is the table long or wide? With species=["hare"], "day,hare,lynx" is wide, since a heading
    # matches; and "day,taxon,count" is long, if "hare" is among the labels in its column of names.
    # A column that selects rows may name the species too.
    wanted = {str(each) for each in as_list(roles.species)}
    of_names, of_values = used["name"], used["value"]
    if not of_names and not (wanted and wanted <= set(table.headings)):
        pairs = paired_name_columns(table, spare() + used["where"], of_values)
        of_names = [*pairs]
        of_values = [*pairs.values()] or of_values
    of_names = of_names or as_list(name_column(table, spare() + used["where"]))
    names = {name for i in of_names for name in table.labels(i).names}
    if used["name"] or used["value"] or (of_names and wanted <= names):
        used["name"] = of_names
        used["value"] = of_values
    else:
        used["species"] = [table.find(each) for each in as_list(roles.species)]

    # Has each species its own times, or do all share one?
    possible_times = possible_time_columns(table, used["time"] + spare())
    counts = used["species"] + used["value"] + plain_columns(table, spare())
    counts = sorted(set(counts) - set(possible_times))
    times = used["time"] if len(used["time"]) > 1 else possible_times
    own_times = own_time_columns(table, times, counts)
    if not set(used["time"]) <= set(own_times.values()):
        own_times = {}
    if own_times:
        used["time"] = sorted(set(own_times.values()))
    used["time"] = used["time"] or best_time_columns(table, spare())
    used["total"] = used["total"] or total_columns(table, spare())
    used["series"] = used["series"] or _series_columns(table, spare())
    if not own_times and len(used["time"]) > 1:
        try:
            used["time"] = reduce_to_one_time(table, used["time"], given=roles.time is not None)
        except InputError:
            # If the user has named as many times as species, they go together in that order.
            counts = used["species"] + used["value"]
            if roles.time is None or roles.species is None or len(used["time"]) != len(counts):
                raise
            own_times = dict(zip(counts, used["time"], strict=True))

    if not used["species"]:
        candidates = [i for i in spare() if not own_times or i in own_times]
        _assign_counts(table, used, candidates, expected, own_times)
    _check_roles(table, used, spare())
    if own_times:
        own_times = {i: own_times[i] for i in used["species"] + used["value"]}
        used["time"] = list(dict.fromkeys(own_times.values()))
    return RoleAssignment(used, spare(), own_times)


def _series_columns(table: Columns, spare: list[int]) -> list[int]:
    """Return the columns headed "series"; or else that of the subjects, in the metadata."""
    headings = {i: bare_heading(table.headings[i]) for i in spare}
    subjects = [i for i in spare if i in table.from_metadata and headings[i] in _SUBJECTS]
    return [i for i in spare if headings[i] == "series"] or subjects[:1]


def _assign_counts(
    table: Columns,
    used: ColumnsByRole,
    spare: list[int],
    expected: Sequence[str] | None,
    own_times: dict[int, int],
) -> None:
    """Put the columns of counts in `used`: as its value if the table is long, or its species."""
    series = series_labels(table, used["series"]).codes
    if len(used["name"]) > 1:
        if len(used["value"]) != len(used["name"]):
            raise InputError(
                f"{_titles(table, used['name'])} name the species, so each needs its column of "
                f"counts. Give those in the same order, with {table.reading.option('value')}."
            )
    elif used["name"]:
        used["value"] = used["value"] or [value_column(table, spare, series, used["name"][0])]
    elif used["value"]:
        used["species"] = used["value"]
        used["value"] = []
    else:
        time = np.zeros(len(table))
        if not own_times:
            with contextlib.suppress(BadCells):  # they are reported with those of the counts
                time = read_shared_time(table, used["time"])[0][:, 0]
        used["species"] = species_columns(table, spare, series, time, expected)


def _check_roles(table: Columns, used: ColumnsByRole, spare: list[int]) -> None:
    """Refuse a table with no counts or too many species, and a column with two roles."""
    if not used["species"] + used["value"]:
        raise InputError(
            f"No column of counts was found in {table.source}. Name them with "
            f"{table.reading.option('species')}. There is: {_titles(table, spare) or 'no other'}."
        )
    _limits.check_limit(len(used["species"]), _limits.FIT_SPECIES, "species in a fit")
    taken = [
        i for role in ("time", "species", "value", "dose", "name", "total") for i in used[role]
    ]
    twice = [i for i in taken if taken.count(i) > 1]
    if twice:
        raise InputError(f"The column {table.title(twice[0])!r} is given twice.")
    for column in used["species"]:
        table.find(table.title(column))  # refuses a heading that stands twice


def _titles(table: Columns, columns: Sequence[int]) -> str:
    return comma_list(table.title(i) for i in columns)
