"""Which column of a table is the time, and which are counts, where the user has not said."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _limits
from ..._errors import InputError, comma_list
from .._cells.faults import BadCells
from .._cells.headings import bare
from .._reading.columns import Columns
from .._reading.times import clocks_in, one_time, own_clocks, possible_clocks, shared_time
from .labels import places_of, series_of
from .long_format import name_column, named_in_columns, value_column
from .species_columns import plain_columns, refuse_too_wide, species_columns
from .totals import total_columns

_ROLES = ("time", "species", "name", "value", "series", "dose", "where", "total")
_SUBJECTS = ("subject", "subjectid", "hostsubjectid", "mouse", "mouseid", "patient", "patientid")


class ColumnRoles(NamedTuple):
    """As the arguments of `fit`."""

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
    uncounted: Any = None
    error: Any = None
    logarithm: Any = None
    replicates: bool = False
    signed: Mapping[str, bool] | None = None
    """If some of the model's variables may be negative: by the model's names, which."""


def listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if np.ndim(given) else [given]


class Assignment(NamedTuple):
    used: dict[str, list[int]]
    """The columns in each role."""
    spare: list[int]
    own: dict[int, int]
    """For each column of counts, that of its times, if they do not all share one."""


def assign(table: Columns, roles: ColumnRoles, expected: Sequence[str] | None) -> Assignment:
    given = roles._asdict() | {"species": None, "where": list(roles.where or ())}
    used = {role: [table.find(each) for each in listed(given[role])] for role in _ROLES}

    if roles.species is None and not used["value"] and not places_of(expected, table.headings):
        refuse_too_wide(table)

    def spare() -> list[int]:
        taken = {i for each in used.values() for i in each}
        return [i for i in range(len(table.headings)) if i not in taken]

    wanted = {str(each) for each in listed(roles.species)}
    naming, values = used["name"], used["value"]
    if not naming and not (wanted and wanted <= set(table.headings)):
        # A column that selects rows may name the species too.
        pairs = named_in_columns(table, spare() + used["where"], values)
        naming, values = [*pairs], [*pairs.values()] or values
    naming = naming or listed(name_column(table, spare() + used["where"]))
    names = {name for i in naming for name in table.labels(i).names}
    if used["name"] or used["value"] or (naming and wanted <= names):
        used["name"], used["value"] = naming, values
    else:
        used["species"] = [table.find(each) for each in listed(roles.species)]

    clocks = possible_clocks(table, used["time"] + spare())
    counts = used["species"] + used["value"] + plain_columns(table, spare())
    counts = sorted(set(counts) - set(clocks))
    own = own_clocks(table, used["time"] if len(used["time"]) > 1 else clocks, counts)
    own = own if set(used["time"]) <= set(own.values()) else {}
    used["time"] = sorted(set(own.values())) or used["time"] or clocks_in(table, spare())
    used["total"] = used["total"] or total_columns(table, spare())
    used["series"] = used["series"] or _series_columns(table, spare())
    if not own and len(used["time"]) > 1:
        try:
            used["time"] = one_time(table, used["time"], given=roles.time is not None)
        except InputError:
            counts = used["species"] + used["value"]
            if roles.time is None or roles.species is None or len(used["time"]) != len(counts):
                raise
            own = dict(zip(counts, used["time"], strict=True))
    if not used["species"]:
        _find_counts(table, used, [i for i in spare() if not own or i in own], expected, own)
    _check_roles(table, used, spare())
    counts = used["species"] + used["value"]
    if own:
        own = {i: own[i] for i in counts}
        used["time"] = list(dict.fromkeys(own.values()))
    return Assignment(used, spare(), own)


def _series_columns(table: Columns, spare: list[int]) -> list[int]:
    """That headed series; or, in metadata, that of the subjects."""
    subjects = [i for i in spare if i in table.joined and bare(table.headings[i]) in _SUBJECTS]
    return [i for i in spare if bare(table.headings[i]) == "series"] or subjects[:1]


def _find_counts(
    table: Columns,
    used: dict[str, list[int]],
    spare: list[int],
    expected: Sequence[str] | None,
    own: dict[int, int],
) -> None:
    series = series_of(table, used["series"]).codes
    if len(used["name"]) > 1:
        if len(used["value"]) != len(used["name"]):
            raise InputError(
                f"{_titles(table, used['name'])} name the species, so each needs its column of "
                f"counts. Give those in the same order, with {table.reading.option('value')}."
            )
    elif used["name"]:
        used["value"] = used["value"] or [value_column(table, spare, series, used["name"][0])]
    elif used["value"]:
        used["species"], used["value"] = used["value"], []
    else:
        time = np.zeros(len(table))
        with contextlib.suppress(BadCells):  # they are reported with those of the counts
            time = time if own else shared_time(table, used["time"])[0][:, 0]
        used["species"] = species_columns(table, spare, series, time, expected)


def _check_roles(table: Columns, used: dict[str, list[int]], spare: list[int]) -> None:
    if not used["species"] + used["value"]:
        raise InputError(
            f"No column of counts was found in {table.source}. Name them with "
            f"{table.reading.option('species')}. There is: {_titles(table, spare) or 'no other'}."
        )
    _limits.check_limit(len(used["species"]), _limits.FIT_SPECIES, "species in a fit")
    taken = [
        i for role in ("time", "species", "value", "dose", "name", "total") for i in used[role]
    ]
    if twice := [i for i in taken if taken.count(i) > 1]:
        raise InputError(f"The column {table.title(twice[0])!r} is given twice.")
    for column in used["species"]:
        table.find(table.title(column))  # refuses a heading that stands twice


def _titles(table: Columns, columns: Sequence[int]) -> str:
    return comma_list(table.title(i) for i in columns)
