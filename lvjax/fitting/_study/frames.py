"""Whatever `fit` is given, as a table, and then as observations."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ... import _limits
from ..._checks import as_floats, describe_shape
from ..._errors import InputError, comma_list, short_repr
from ..._species import species_names
from ...tables import (
    ARRAY,
    ColumnRoles,
    Columns,
    TimeSeries,
    from_frame,
    read_experiment,
    signed_among,
)
from .events import sides_of_events
from .observations import Observations, observations


class Table(NamedTuple):
    """The counts, and all else that was read with them."""

    counts: Observations
    read: TimeSeries


def arrange(
    data: Any,
    roles: ColumnRoles,
    expected: Sequence[str] | None,
    events: Any = None,
    columns: Sequence[str] = (),
) -> Table:
    """`expected` names species to look for, in order, if the user names none.

    `columns` then names those of an array, if there are as many.
    """
    roles = roles._replace(
        metadata=[_described(each, "metadata") for each in _list(roles.metadata)]
    )
    events = None if events is None else _described(events, "events")
    if (named := _named_tables(data, roles)) is None:
        table, roles = _as_table(data, roles, columns)
        named = {"": table}
    read = read_experiment(named, roles, expected, events)
    counts = read.counts
    found = observations(
        counts.species.names,
        counts.series.names,
        of_species=counts.species.codes,
        of_series=counts.series.codes,
        time=sides_of_events(counts, read.events),
        count=counts.value,
        doses=read.doses,
        total=read.total,
        signed=signed_among(counts.species.names, roles),
    )
    notes = read.usage.notes + _absences(found, counts.series.names, read.solitary)
    return Table(found, read._replace(usage=dataclasses.replace(read.usage, notes=notes)))


def _list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]


def _named_tables(data: Any, roles: ColumnRoles) -> dict[str, Columns] | None:
    """A list of tables, or a dict of them by name. With an array of times, a list is an array."""
    if isinstance(data, list | tuple) and _is_heading(roles.time):
        data = {str(number): each for number, each in enumerate(data, 1)}
    if not isinstance(data, Mapping) or not data:
        return None
    if not all(isinstance(each, pd.DataFrame | Columns | Mapping) for each in data.values()):
        return None
    return {str(name): _described(each, f"table {name}") for name, each in data.items()}


def _is_heading(given: Any) -> bool:
    return given is None or all(isinstance(each, str) for each in _list(given))


def _absences(data: Observations, series: Sequence[str], solitary: set[str]) -> list[str]:
    kept, notes = set(data.series), []
    if empty := [name for name in series if name not in kept]:
        notes.append(f"Series left out, with no count above 0: {comma_list(empty)}.")
    absent = ~data.present & ~np.isin(data.series, list(solitary))[:, None]
    some = np.flatnonzero(absent.any(axis=0))
    for i in some[:3]:
        where = comma_list(np.array(data.series)[absent[:, i]], 6)
        place = f"series {where}" if data.present[:, i].any() else "every series"
        notes.append(f"{data.species[i]} is never above 0, and so absent, in {place}.")
    if others := comma_list(data.species[i] for i in some[3:]):
        notes.append(f"Also absent from some series: {others}.")
    return notes


def _as_table(data: Any, roles: ColumnRoles, columns: Sequence[str]) -> tuple[Columns, ColumnRoles]:
    """Arrays become columns, so that every role is a heading."""
    if isinstance(data, Columns):
        return data, roles
    if isinstance(data, str | os.PathLike):
        raise InputError(f"To fit a file, pass lvjax.read_table({str(data)!r}).")
    source = "the table"
    if isinstance(data, Mapping):
        data = _mapping_as_frame(data)
    elif not isinstance(data, pd.DataFrame):
        source, (data, roles) = ARRAY, _array_as_frame(data, roles, columns)
    if isinstance(doses := roles.dose, Mapping) or np.ndim(doses) == 2:
        doses = doses if isinstance(doses, Mapping) else _by_column(np.asarray(doses), "dose")
        for name, given in doses.items():
            data, _ = _with_column(data, str(name), given)
        roles = roles._replace(dose=list(data.columns[-len(doses) :]))
    for role in ("time", "series", "dose", "total"):
        given = getattr(roles, role)
        if np.ndim(given) and not _are_headings(given, data):
            data, heading = _with_column(data, role, given)
            roles = roles._replace(**{role: heading})
    return from_frame(data, source), roles


def _by_column(array: np.ndarray, stem: str) -> dict[str, np.ndarray]:
    return {f"{stem} {number}": column for number, column in enumerate(array.T, 1)}


def _with_column(data: pd.DataFrame, name: str, given: Any) -> tuple[pd.DataFrame, str]:
    if np.shape(given) != (len(data),):
        raise InputError(
            f"{name} is {describe_shape(np.asarray(given))}, but there are {len(data)} rows."
        )
    heading = name if name not in data.columns else f"{name} given"
    return data.assign(**{heading: pd.Series(given).array}), heading


def _mapping_as_frame(columns: Mapping[Any, Any]) -> pd.DataFrame:
    try:
        arrays = {name: np.asarray(column) for name, column in columns.items()}
        single = not any(array.ndim for array in arrays.values())
        return pd.DataFrame(
            {n: a.item() if not a.ndim else a for n, a in arrays.items()}, [0] if single else None
        )
    except ValueError as error:
        raise InputError(f"The columns do not make a table: {error}.") from None


def _described(given: Any, what: str) -> Columns:
    if isinstance(given, str | os.PathLike):
        raise InputError(f"For {what} in a file, pass lvjax.read_table({str(given)!r}).")
    table = _mapping_as_frame(given) if isinstance(given, Mapping) else given
    if not isinstance(table, pd.DataFrame | Columns):
        raise InputError(f"{what} takes DataFrames or dicts of columns, not {short_repr(given)}.")
    source = what if what.startswith("table") else f"the {what}"
    return table if isinstance(table, Columns) else from_frame(table, source)


def _are_headings(given: Any, frame: pd.DataFrame) -> bool:
    names = isinstance(given, list | tuple) and all(isinstance(each, str) for each in given)
    return names and (len(given) != len(frame) or set(given) <= set(frame.columns))


def _array_as_frame(
    data: Any, roles: ColumnRoles, columns: Sequence[str]
) -> tuple[pd.DataFrame, ColumnRoles]:
    array = as_floats(
        np.ma.filled(data.astype(float), np.nan) if np.ma.isMA(data) else data, "data"
    )
    if np.ndim(roles.time) == 0 or not 1 <= array.ndim <= 3:
        raise InputError(
            "Give a DataFrame; or an array with a row for each time and a column for each "
            "species, and time=, the array of times."
        )
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim == 3:
        replicates, times, _ = array.shape
        labels = np.arange(1, replicates + 1) if roles.series is None else roles.series

        def by_row(given: Any) -> Any:
            if isinstance(given, Mapping):
                return {name: by_row(each) for name, each in given.items()}
            return np.tile(given, replicates) if np.shape(given) == (times,) else np.ravel(given)

        shared = {
            role: by_row(given)
            for role in ("time", "dose", "total")
            if (given := getattr(roles, role)) is not None
        }
        roles = roles._replace(series=np.repeat(labels, times), **shared)
        array = array.reshape(replicates * times, -1)
    _limits.check_limit(array.shape[1], _limits.FIT_SPECIES, "columns, and so species,")
    unnamed = roles.species is None and len(columns) == array.shape[1]
    names = species_names(columns if unnamed else roles.species, array.shape[1])
    return pd.DataFrame(array, columns=list(names)), roles._replace(species=list(names))
