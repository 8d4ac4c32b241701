"""Whatever `fit` is given, as a table, and then as observations."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._checks import numbers, shape_of
from .._errors import InputError, brief, listing
from .._species import species_names
from ..tables import ARRAY, Columns, Roles, Usage, from_frame, time_series_in
from ._observations import Observations, observations


def arrange(data: Any, roles: Roles, expected: Sequence[str] | None) -> tuple[Observations, Usage]:
    """`expected` names species to look for, in order, if the user names none."""
    roles = roles._replace(metadata=_metadata(roles.metadata))
    counts, time, dose, solitary, usage = time_series_in(*_as_table(data, roles), expected)
    found = observations(
        counts.species.names,
        counts.series.names,
        of_species=counts.species.codes,
        of_series=counts.series.codes,
        time=time,
        count=counts.value,
        dose=dose,
    )
    notes = usage.notes + _absences(found, counts.series.names, solitary)
    return found, dataclasses.replace(usage, notes=notes)


def _absences(data: Observations, series: Sequence[str], solitary: set[str]) -> list[str]:
    kept, notes = set(data.series), []
    if empty := [name for name in series if name not in kept]:
        notes.append(f"Series left out, with no count above 0: {listing(empty)}.")
    absent = ~data.present & ~np.isin(data.series, list(solitary))[:, None]
    some = np.flatnonzero(absent.any(axis=0))
    for i in some[:3]:
        where = listing(np.array(data.series)[absent[:, i]], 6)
        place = f"series {where}" if data.present[:, i].any() else "every series"
        notes.append(f"{data.species[i]} is never above 0, and so absent, in {place}.")
    if others := listing(data.species[i] for i in some[3:]):
        notes.append(f"Also absent from some series: {others}.")
    return notes


def _as_table(data: Any, roles: Roles) -> tuple[Columns, Roles]:
    """Arrays become columns, so that every role is a heading."""
    if isinstance(data, Columns):
        return data, roles
    if isinstance(data, str | os.PathLike):
        raise InputError(f"To fit a file, pass lvjax.read_table({str(data)!r}).")
    source = "the table"
    if isinstance(data, Mapping):
        data = _mapping_as_frame(data)
    elif not isinstance(data, pd.DataFrame):
        source, (data, roles) = ARRAY, _array_as_frame(data, roles)
    for role in ("time", "series", "dose"):
        given = getattr(roles, role)
        if np.ndim(given) == 0 or (role != "dose" and _are_headings(given, data)):
            continue
        if np.shape(given) != (len(data),):
            raise InputError(
                f"{role} is {shape_of(np.asarray(given))}, but there are {len(data)} rows."
            )
        heading = role if role not in data.columns else f"{role} given"
        column = pd.Series(given).array
        data, roles = data.assign(**{heading: column}), roles._replace(**{role: heading})
    return from_frame(data, source), roles


def _mapping_as_frame(columns: Mapping[Any, Any]) -> pd.DataFrame:
    try:
        return pd.DataFrame({name: np.asarray(column) for name, column in columns.items()})
    except ValueError as error:
        raise InputError(f"The columns do not make a table: {error}.") from None


def _metadata(given: Any) -> list[Columns]:
    """One table or several."""
    tables = []
    for each in given if isinstance(given, list | tuple) else [] if given is None else [given]:
        if isinstance(each, str | os.PathLike):
            raise InputError(f"For metadata in a file, pass lvjax.read_table({str(each)!r}).")
        table = _mapping_as_frame(each) if isinstance(each, Mapping) else each
        if not isinstance(table, pd.DataFrame | Columns):
            raise InputError(f"metadata takes DataFrames or dicts of columns, not {brief(each)}.")
        tables.append(table if isinstance(table, Columns) else from_frame(table, "the metadata"))
    return tables


def _are_headings(given: Any, frame: pd.DataFrame) -> bool:
    names = isinstance(given, list | tuple) and all(isinstance(each, str) for each in given)
    return names and (len(given) != len(frame) or set(given) <= set(frame.columns))


def _array_as_frame(data: Any, roles: Roles) -> tuple[pd.DataFrame, Roles]:
    array = numbers(np.ma.filled(data.astype(float), np.nan) if np.ma.isMA(data) else data, "data")
    if np.ndim(roles.time) == 0 or not 1 <= array.ndim <= 3:
        raise InputError(
            "Give a DataFrame; or an array with a row for each time and a column for each "
            "species, and time=, the array of times."
        )
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim == 3:
        replicates, times, _ = array.shape
        labels = np.arange(1, replicates + 1) if roles.series is None else roles.series
        shared = {
            role: np.tile(given, replicates) if np.shape(given) == (times,) else np.ravel(given)
            for role in ("time", "dose")
            if (given := getattr(roles, role)) is not None
        }
        roles = roles._replace(series=np.repeat(labels, times), **shared)
        array = array.reshape(replicates * times, -1)
    _limits.at_most(array.shape[1], _limits.FIT_SPECIES, "columns, and so species,")
    names = species_names(roles.species, array.shape[1])
    return pd.DataFrame(array, columns=list(names)), roles._replace(species=list(names))
