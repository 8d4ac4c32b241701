"""Turn whatever `fit` is given into tables, and read those into `Observations`."""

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
    ARRAY_SOURCE,
    Columns,
    StatedRoles,
    TimeSeries,
    from_frame,
    read_experiment,
    signed_among,
)
from .events import times_around_events
from .observations import Observations, observations


class ParsedTable(NamedTuple):
    """The counts, and all else that was read with them: events, totals, and the columns used."""

    counts: Observations
    read: TimeSeries


def arrange(
    data: object,
    roles: StatedRoles,
    expected: Sequence[str] | None,
    events: object = None,
    columns: Sequence[str] = (),
) -> ParsedTable:
    """Read the `data` and `events` of `fit`.

    If the user names no species, `expected` names those to look for, in order; and `columns` names
    the columns of an array, if there are as many.
    """
    roles = roles._replace(
        metadata=[_as_columns(each, "metadata") for each in _as_list(roles.metadata)]
    )
    events = None if events is None else _as_columns(events, "events")
    named = _named_tables(data, roles)
    if named is None:
        table, roles = _as_table(data, roles, columns)
        named = {"": table}
    read = read_experiment(named, roles, expected, events)
    counts = read.counts
    observed = observations(
        counts.species.names,
        counts.series.names,
        of_species=counts.species.codes,
        of_series=counts.series.codes,
        time=times_around_events(read),
        count=counts.value,
        doses=read.doses,
        total=read.total,
        signed=signed_among(counts.species.names, roles),
    )
    notes = read.usage.notes + _notes_on_absences(observed, counts.series.names, read.monocultures)
    return ParsedTable(observed, read._replace(usage=dataclasses.replace(read.usage, notes=notes)))


def _as_list(given: object) -> list[object]:
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def _named_tables(data: object, roles: StatedRoles) -> dict[str, Columns] | None:
    """Return the tables by name, if `data` is a list or a dict of tables; or else None.

    With an array of times, a list is an array of counts.
    """
    if isinstance(data, list | tuple) and _is_heading(roles.time):
        data = {str(number): each for number, each in enumerate(data, 1)}
    if not isinstance(data, Mapping) or not data:
        return None
    if not all(isinstance(each, pd.DataFrame | Columns | Mapping) for each in data.values()):
        return None
    return {str(name): _as_columns(each, f"table {name}") for name, each in data.items()}


def _is_heading(given: object) -> bool:
    """Whether a role is left open or given by headings, and not by an array of values."""
    return given is None or all(isinstance(each, str) for each in _as_list(given))


def _notes_on_absences(
    data: Observations, series: Sequence[str], monocultures: set[str]
) -> list[str]:
    """Return notes on empty series, and on species that are absent from some."""
    notes = []
    kept = set(data.series)
    empty = [name for name in series if name not in kept]
    if empty:
        notes.append(f"Series left out, with no count above 0: {comma_list(empty)}.")
    absent = ~data.present & ~np.isin(data.series, list(monocultures))[:, None]
    some = np.flatnonzero(absent.any(axis=0))
    for i in some[:3]:
        where = comma_list(np.array(data.series)[absent[:, i]], 6)
        where = f"series {where}" if data.present[:, i].any() else "every series"
        notes.append(f"{data.species[i]} is never above 0, and so absent, in {where}.")
    others = comma_list(data.species[i] for i in some[3:])
    if others:
        notes.append(f"Also absent from some series: {others}.")
    return notes


def _as_table(data: Any, roles: StatedRoles, columns: Sequence[str]) -> tuple[Columns, StatedRoles]:
    """Return one table and its roles. Arrays become columns, so that every role is a heading."""
    if isinstance(data, Columns):
        return data, roles
    if isinstance(data, str | os.PathLike):
        raise InputError(f"To fit a file, pass lvjax.read_table({str(data)!r}).")
    source = "the table"
    if isinstance(data, Mapping):
        data = _mapping_as_frame(data)
    elif not isinstance(data, pd.DataFrame):
        source = ARRAY_SOURCE
        data, roles = _array_as_frame(data, roles, columns)
    doses = roles.dose
    if isinstance(doses, Mapping) or np.ndim(doses) == 2:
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
    """Return the columns of an array by numbered headings, such as "dose 1"."""
    return {f"{stem} {number}": column for number, column in enumerate(array.T, 1)}


def _with_column(data: pd.DataFrame, name: str, given: Any) -> tuple[pd.DataFrame, str]:
    """Return the frame with one more column, and the heading that it got."""
    if np.shape(given) != (len(data),):
        raise InputError(
            f"{name} is {describe_shape(np.asarray(given))}, but there are {len(data)} rows."
        )
    heading = name if name not in data.columns else f"{name} given"
    return data.assign(**{heading: pd.Series(given).array}), heading


def _mapping_as_frame(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """Return a dict of columns as a frame. A single value fills its column."""
    try:
        arrays = {name: np.asarray(column) for name, column in columns.items()}
        one_row = not any(array.ndim for array in arrays.values())
        values = {name: array if array.ndim else array.item() for name, array in arrays.items()}
        return pd.DataFrame(values, index=[0] if one_row else None)
    except ValueError as error:
        raise InputError(f"The columns do not make a table: {error}.") from None


def _as_columns(given: object, what: str) -> Columns:
    """Return a DataFrame or a dict as `Columns`. Messages call it `what`."""
    if isinstance(given, str | os.PathLike):
        raise InputError(f"For {what} in a file, pass lvjax.read_table({str(given)!r}).")
    table = _mapping_as_frame(given) if isinstance(given, Mapping) else given
    if not isinstance(table, pd.DataFrame | Columns):
        raise InputError(f"{what} takes DataFrames or dicts of columns, not {short_repr(given)}.")
    source = what if what.startswith("table") else f"the {what}"
    return table if isinstance(table, Columns) else from_frame(table, source)


def _are_headings(given: object, frame: pd.DataFrame) -> bool:
    """Whether a list names columns, and is not a label for each row."""
    if not (isinstance(given, list | tuple) and all(isinstance(each, str) for each in given)):
        return False
    return len(given) != len(frame) or set(given) <= set(frame.columns)


def _array_as_frame(
    data: Any, roles: StatedRoles, columns: Sequence[str]
) -> tuple[pd.DataFrame, StatedRoles]:
    """Return an array as a wide table. Its axes are (times, species), perhaps after series."""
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
            role: by_row(getattr(roles, role))
            for role in ("time", "dose", "total")
            if getattr(roles, role) is not None
        }
        roles = roles._replace(series=np.repeat(labels, times), **shared)
        array = array.reshape(replicates * times, -1)
    _limits.check_limit(array.shape[1], _limits.FIT_SPECIES, "columns, and so species,")
    unnamed = roles.species is None and len(columns) == array.shape[1]
    names = species_names(columns if unnamed else roles.species, array.shape[1])
    return pd.DataFrame(array, columns=list(names)), roles._replace(species=list(names))
