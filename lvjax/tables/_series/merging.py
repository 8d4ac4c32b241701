"""Several tables of counts as one experiment, such as monocultures and mixtures."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from ..._errors import InputError, comma_list
from .._cells.headings import normalised_name, split_time_heading
from .._reading.columns import Columns, Labels
from .._reading.times import first_date
from .counts import Counts, check_alone
from .metadata import with_metadata
from .roles import StatedRoles, as_list
from .time_series import TableUsage, TimeSeries, read_time_series

_UNIT_NAMES = {"d": "day", "h": "hour", "hr": "hour", "min": "minute", "sec": "second"}
_UNIT_NAMES |= {"wk": "week"}


def read_experiment(
    tables: Mapping[str, Columns],
    roles: StatedRoles,
    expected: Sequence[str] | None,
    events: Columns | None,
) -> TimeSeries:
    """Read one or more tables of counts as the time series of one experiment.

    Args:
        tables: The tables, by name. With several, each one's name begins the labels of its series.
        roles: What the user has said about them. Its `metadata` are `Columns`, in a list.
        expected: The model's species, which are looked for, in order, if the user names none.
        events: A table of what was done to the cultures, or None.
    """
    if len(tables) == 1:
        experiment = read_time_series(next(iter(tables.values())), roles, expected, events)
    else:
        tables = {name: with_metadata(each, roles.metadata or ()) for name, each in tables.items()}
        own_roles = _roles_for_each([*tables.values()], roles._replace(metadata=None))
        parts = {
            name: read_time_series(table, each, expected, events, name)
            for (name, table), each in zip(tables.items(), own_roles, strict=True)
        }
        experiment = _merge(parts, [*map(str, as_list(roles.species))])
    check_alone(experiment.counts.series.names, roles)
    return experiment


def _has_column(table: Columns, heading: object) -> bool:
    try:
        table.find(heading)
    except InputError:
        return False
    return True


def _roles_for_each(tables: list[Columns], roles: StatedRoles) -> list[StatedRoles]:
    """Return each table's roles, with only the columns and species that it has.

    A name that no table has is refused.
    """

    def applies(table: Columns, role: str, name: object) -> bool:
        of_text = (i for i in range(len(table.headings)) if table.content(i) == "text")
        is_label = role == "species" and any(str(name) in table.labels(i).names for i in of_text)
        return is_label or _has_column(table, name)

    own_roles = [roles] * len(tables)
    for role in ("time", "species", "name", "value", "series", "dose", "total", "where"):
        given = getattr(roles, role)
        names = [*(given or ())] if role == "where" else as_list(given)
        if not names:
            continue
        by_table = [[name for name in names if applies(table, role, name)] for table in tables]
        for name in names:
            if not any(name in each for each in by_table):
                tables[0].find(name)  # raises the error for an unknown column
        for i, kept in enumerate(by_table):
            if role == "species" and not kept:
                raise InputError(f"{tables[i].source} has none of the species {comma_list(names)}.")
            value = {name: given[name] for name in kept} if role == "where" else kept
            own_roles[i] = own_roles[i]._replace(**{role: value or None})
    return own_roles


def _merge(parts: dict[str, TimeSeries], order: list[str]) -> TimeSeries:
    """Return the tables' series as one list, with one set of species and one origin of time.

    `order` has the species that the user named, if any.
    """
    every = [*parts.values()]
    _check_compatible(parts)
    # A species keeps its first spelling, unless spelling is all that tells two of a table apart.
    spelling: dict[str, str] = {}
    for part in every:
        names = part.counts.species.names
        stay_distinct = len(set(map(normalised_name, names))) == len(names)
        for name in names:
            earlier = (each for each in spelling if stay_distinct and _same_species(each, name))
            spelling.setdefault(name, next(earlier, name))
    species = sorted(
        dict.fromkeys(spelling.values()),
        key=lambda name: next((i for i, each in enumerate(order) if _same_species(each, name)), 0),
    )
    # Either every table has dates, or none has.
    starts = [first_date(part.usage.time_unit) for part in every]
    dates = np.array([start for start in starts if start is not None])
    if len(dates):
        earliest = int(np.argmin(dates))
        shifts = (dates - dates[earliest]) / np.timedelta64(1, "D")
    else:
        earliest = 0
        shifts = np.zeros(len(every))

    times, species_codes, series_codes, series_names = [], [], [], []
    for part, shift in zip(every, shifts, strict=True):
        own = part.counts
        new_codes = np.array([species.index(spelling[name]) for name in own.species.names])
        times.append(own.time + shift)
        species_codes.append(new_codes[own.species.codes])
        series_codes.append(own.series.codes + len(series_names))
        series_names += own.series.names
    counts = Counts(
        row=np.concatenate([part.counts.row for part in every]),
        time=np.concatenate(times),
        value=np.concatenate([part.counts.value for part in every]),
        species=Labels(np.concatenate(species_codes), species),
        series=Labels(np.concatenate(series_codes), series_names),
    )
    doses = {
        name: np.concatenate([part.doses.get(name, 0 * part.counts.time) for part in every])
        for name in dict.fromkeys(name for part in every for name in part.doses)
    }
    totals = [part.total for part in every if part.total is not None]
    return TimeSeries(
        counts,
        doses,
        total=np.concatenate(totals) if totals else None,
        whole=every[0].whole if all(part.whole for part in every) else None,
        monocultures=set().union(*(part.monocultures for part in every)),
        events=every[earliest].events,
        usage=_merge_usage(parts, every[earliest].usage),
    )


def _same_species(first: str, second: str) -> bool:
    """Whether two names differ only in spelling. A plus counts, since lac+ is not lac-."""
    same_signs = first.count("+") == second.count("+")
    return normalised_name(first) == normalised_name(second) and same_signs


def _check_compatible(parts: dict[str, TimeSeries]) -> None:
    """Refuse tables that keep time in different units, or that measure different things."""
    undated = {first_date(part.usage.time_unit) is None for part in parts.values()}
    units = set()
    for part in parts.values():
        heading = split_time_heading(part.usage.time_name.partition(" since ")[0])
        words = heading.time_words - {"time", "t", "timepoint"} if heading else ()
        if words:
            units.add(frozenset(_UNIT_NAMES.get(word, word) for word in words))
    if len(undated) > 1 or len(units) > 1:
        each = (f"{name} in {part.usage.time_name}" for name, part in parts.items())
        raise InputError(
            f"The tables keep time in different ways: {comma_list(each)}. Convert one."
        )
    measures = {name: _describe_measure(part) for name, part in parts.items()}
    if len(set(measures.values())) > 1:
        each = (f"{name} has {measure}" for name, measure in measures.items())
        raise InputError(
            f"The tables measure different things: {comma_list(each)}. Give the shares their "
            "totals, and multiply them out; or fit the tables apart."
        )


def _describe_measure(part: TimeSeries) -> str:
    if part.total is not None:
        return "parts of measured totals"
    return "shares" if part.whole else "abundances"


def _merge_usage(parts: dict[str, TimeSeries], earliest: TableUsage) -> TableUsage:
    """Return the usage of all the tables together, with the time of the `earliest`."""
    usages = [part.usage for part in parts.values()]
    roles = dict.fromkeys(role for usage in usages for role in usage.columns)
    return dataclasses.replace(
        earliest,
        columns={
            role: [*dict.fromkeys(name for usage in usages for name in usage.columns.get(role, ()))]
            for role in roles
        },
        notes=[f"{name}: {note}" for name, part in parts.items() for note in part.usage.notes],
        missing=sum(usage.missing for usage in usages),
        absent_zeros=sum(usage.absent_zeros for usage in usages),
        ordered=all(usage.ordered for usage in usages),
    )
