"""Whatever `fit` is given, as a table."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._checks import numbers, shape_of
from .._errors import InputError
from ..models._base import species_names
from ..tables._columns import Columns, from_frame
from ..tables._roles import Roles

ARRAY = "the array"


def as_table(data: Any, roles: Roles) -> tuple[Columns, Roles]:
    """Arrays become columns, so that every role is a heading."""
    if isinstance(data, Columns):
        return data, roles
    if isinstance(data, str | os.PathLike):
        raise InputError(f"To fit a file, pass lvjax.read_table({str(data)!r}).")
    source = "the table"
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame({name: np.asarray(column) for name, column in data.items()})
        except ValueError as error:
            raise InputError(f"The columns do not make a table: {error}.") from None
    elif not isinstance(data, pd.DataFrame):
        source, (data, roles) = ARRAY, _array_as_frame(data, roles)
    for role in ("time", "series", "dose"):
        given = getattr(roles, role)
        if np.ndim(given) == 0 or (role == "series" and _are_headings(given, data)):
            continue
        if np.shape(given) != (len(data),):
            raise InputError(
                f"{role} is {shape_of(np.asarray(given))}, but there are {len(data)} rows."
            )
        heading = role if role not in data.columns else f"{role} given"
        column = pd.Series(given).array
        data, roles = data.assign(**{heading: column}), roles._replace(**{role: heading})
    return from_frame(data, source), roles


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
