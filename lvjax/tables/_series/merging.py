"""Several tables of counts as one experiment, such as monocultures and mixtures."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._errors import InputError, comma_list
from .._cells.headings import clock_parts, normalised_name
from .._reading.columns import Columns, Labels
from .._reading.times import first_date
from .counts import Counts, check_alone
from .metadata import with_metadata
from .roles import ColumnRoles, listed
from .time_series import TimeSeries, Usage, time_series_in

_UNITS = {"d": "day", "h": "hour", "hr": "hour", "min": "minute", "sec": "second", "wk": "week"}


def read_experiment(
    tables: Mapping[str, Columns],
    roles: ColumnRoles,
    expected: Sequence[str] | None,
    events: Columns | None,
) -> TimeSeries:
    """With several tables, each one's name begins the labels of its series."""
    if len(tables) == 1:
        found = time_series_in(next(iter(tables.values())), roles, expected, events)
    else:
        joined = {name: with_metadata(each, roles.metadata or ()) for name, each in tables.items()}
        own = _own_roles([*joined.values()], roles._replace(metadata=None))
        parts = {
            name: time_series_in(table, each, expected, events, name)
            for (name, table), each in zip(joined.items(), own, strict=True)
        }
        found = _merged(parts, [*map(str, listed(roles.species))])
    check_alone(found.counts.series.names, roles)
    return found


def _has(table: Columns, heading: Any) -> bool:
    with contextlib.suppress(InputError):
        return table.find(heading) >= 0
    return False


def _own_roles(tables: list[Columns], roles: ColumnRoles) -> list[ColumnRoles]:
    """An option that names a column holds for the tables that have it. Some table must."""

    def holds(table: Columns, role: str, name: Any) -> bool:
        texts = (i for i in range(len(table.headings)) if table.holds(i) == "text")
        named = role == "species" and any(str(name) in table.labels(i).names for i in texts)
        return named or _has(table, name)

    found = [roles] * len(tables)
    for role in ("time", "species", "name", "value", "series", "dose", "total", "where"):
        given = getattr(roles, role)
        names = [*(given or ())] if role == "where" else listed(given)
        kept = [[name for name in names if holds(table, role, name)] for table in tables]
        for name in (name for name in names if not any(name in each for each in kept)):
            tables[0].find(name)
        for i, each in enumerate(kept if names else ()):
            if role == "species" and not each:
                raise InputError(f"{tables[i].source} has none of the species {comma_list(names)}.")
            value = {name: given[name] for name in each} if role == "where" else each
            found[i] = found[i]._replace(**{role: value or None})
    return found


def _merged(parts: dict[str, TimeSeries], order: list[str]) -> TimeSeries:
    every = [*parts.values()]
    _check_alike(parts)
    # A species keeps its first spelling, and the place that the user gave it.
    names: dict[str, str] = {}
    for part in every:
        own = part.counts.species.names
        distinct = len(set(map(normalised_name, own))) == len(own)
        for name in own:
            names.setdefault(name, next((n for n in names if distinct and _same(n, name)), name))
    species = sorted(
        dict.fromkeys(names.values()),
        key=lambda name: next((i for i, n in enumerate(order) if _same(n, name)), 0),
    )
    firsts = np.cumsum([0, *(len(part.counts.series.names) for part in every)])
    dates = [first_date(part.usage.time_unit) for part in every]
    earliest = int(np.argmin(dates)) if dates[0] is not None else 0  # pyright: ignore
    shifts = [0 if d is None else (d - dates[earliest]) / np.timedelta64(1, "D") for d in dates]  # pyright: ignore

    def renumbered(part: TimeSeries, shift: float, first: int) -> tuple[np.ndarray, ...]:
        row, time, value, (codes, own), series = part.counts
        places = np.array([species.index(names[name]) for name in own])
        return row, time + shift, value, places[codes], series.codes + first

    each = map(renumbered, every, shifts, firsts)
    row, time, value, who, where = map(np.concatenate, zip(*each, strict=True))
    labels = [name for part in every for name in part.counts.series.names]
    counts = Counts(row, time, value, Labels(who, species), Labels(where, labels))
    doses = {
        name: np.concatenate([part.doses.get(name, 0 * part.counts.time) for part in every])
        for name in dict.fromkeys(name for part in every for name in part.doses)
    }
    totals = [part.total for part in every if part.total is not None]
    return TimeSeries(
        counts,
        doses,
        np.concatenate(totals) if totals else None,
        every[0].whole if all(part.whole for part in every) else None,
        set().union(*(part.solitary for part in every)),
        every[earliest].events,
        _usage(parts, every[earliest].usage),
    )


def _same(first: str, second: str) -> bool:
    """Signs count, since lac+ is not lac-."""
    return normalised_name(first) == normalised_name(second) and first.count("+") == second.count(
        "+"
    )


def _check_alike(parts: dict[str, TimeSeries]) -> None:
    dated = {first_date(part.usage.time_unit) is None for part in parts.values()}
    units = {
        frozenset(_UNITS.get(word, word) for word in found[1] - {"time", "t", "timepoint"})
        for part in parts.values()
        if (found := clock_parts(part.usage.time_name.partition(" since ")[0]))
    }
    if len(dated) > 1 or len(units - {frozenset()}) > 1:
        each = (f"{name} in {part.usage.time_name}" for name, part in parts.items())
        raise InputError(
            f"The tables keep time in different ways: {comma_list(each)}. Convert one."
        )
    kinds = {
        name: "parts of measured totals"
        if part.total is not None
        else "shares"
        if part.whole
        else "abundances"
        for name, part in parts.items()
    }
    if len(set(kinds.values())) > 1:
        each = (f"{name} has {kind}" for name, kind in kinds.items())
        raise InputError(
            f"The tables measure different things: {comma_list(each)}. Give the shares their totals, "
            "and multiply them out; or fit the tables apart."
        )


def _usage(parts: dict[str, TimeSeries], first: Usage) -> Usage:
    usages = [part.usage for part in parts.values()]
    roles = dict.fromkeys(role for usage in usages for role in usage.columns)
    return dataclasses.replace(
        first,
        columns={
            role: [*dict.fromkeys(name for usage in usages for name in usage.columns.get(role, ()))]
            for role in roles
        },
        notes=[f"{name}: {note}" for name, part in parts.items() for note in part.usage.notes],
        missing=sum(usage.missing for usage in usages),
        absent_zeros=sum(usage.absent_zeros for usage in usages),
        ordered=all(usage.ordered for usage in usages),
    )
