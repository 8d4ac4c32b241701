"""What is not a plain count: a negative reading, and a species that was never counted."""

import re

import numpy as np

from .._errors import listing, unknown, warn
from ._columns import Columns
from ._counts import Counts, only, solitary_labels
from ._faults import BadCells, bad_cells
from ._headings import folded
from ._roles import Roles

UNCOUNTED = ("present", "absent")
# Under the default error, a reading may be below 0 by this many typical bends of its column.
_BENDS = 4


def readings(table: Columns, columns: list[int], advice: str, error: str | None) -> np.ndarray:
    """By row and column. Normal error takes negative readings, if they can be noise about 0."""
    try:
        values = table.numbers(columns, advice, optional=True)
    except BadCells:
        # One message lists the negative cells with the rest.
        return table.numbers(columns, advice, signed=error == "normal", optional=True)
    below = values[values < 0]
    if not len(below):
        return values
    small, code = -below.min() < np.nanmax(values), below[0] % 1 == 0 and not np.ptp(below)
    if small and error == "normal" and not (code and below[0] <= -99):
        return values
    if small and error is None and not code and all(map(_is_noise, values.T)):
        return values
    try:
        return table.numbers(columns, advice, signed=False, optional=True)
    except BadCells as bad:
        option = table.reading.option("error", "normal")
        more = [f"If they are noise about 0, as after a blank, give {option}."]
        remarks = [*bad.advice, *more * bool(small and not code)]
        raise bad_cells(bad.faults, bad.count, table.reading, bad.words, remarks) from None


def _is_noise(column: np.ndarray) -> bool:
    column = column[~np.isnan(column)]
    if len(column) < 3 or column.min() >= 0:
        return len(column) == 0 or column.min() >= 0
    return bool(-column.min() <= _BENDS * np.median(np.abs(np.diff(column, 2))))


def without_the_absent(counts: Counts, table: Columns, roles: Roles) -> Counts:
    """A species whose every cell in a series is missing was there, unless something says not."""
    if roles.uncounted not in (None, *UNCOUNTED):
        raise unknown("meaning of uncounted", roles.uncounted, UNCOUNTED)
    species, series = counts.species.names, counts.series.names
    pair = counts.series.codes * len(species) + counts.species.codes
    listed, counted, living = (
        np.bincount(pair, chosen, len(series) * len(species)).reshape(len(series), -1) > 0
        for chosen in (np.ones(len(pair)), ~np.isnan(counts.value), counts.value > 0)
    )
    blank = listed & ~counted & living.any(axis=1, keepdims=True)
    if not blank.any() or roles.uncounted == "present":
        return counts
    absent = blank.copy()
    if roles.uncounted is None:
        alone = solitary_labels(series, roles) & (living.sum(axis=1) == 1)
        named = [
            _names_all(label, species, each) for label, each in zip(series, living, strict=True)
        ]
        absent &= np.reshape(alone, (-1, 1)) | np.array(named)
        # A table of many cultures that never writes 0 for the absent leaves them blank.
        habit = len(series) >= 5 and blank.mean() > 1 / 4 and not (counted & ~living).any()
        if habit and (blank & ~absent).any():
            warn(
                f"In {table.source}, many series have no count of some species: "
                f"{listing(np.array(species)[blank.any(axis=0)], 4)}. They are taken as absent. If "
                f"they were there, give {table.reading.option('uncounted', 'present')}."
            )
            absent = blank
    return only(counts, ~absent.ravel()[pair])


def _names_all(label: str, species: list[str], living: np.ndarray) -> np.ndarray:
    """Whom a label leaves out, if it lists those who were counted, as A+B or mono_A do."""
    words = {folded(word) for word in re.split(r"[\W_]+|(?i:monocultures?)", label)}
    named = np.array([not name.isdecimal() and folded(name) in words for name in species])
    return ~named & named[living].all()
