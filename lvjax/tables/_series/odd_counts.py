"""What is not a plain count: a negative reading, and a species that was never counted."""

import re
from collections.abc import Sequence

import numpy as np

from ..._errors import InputError, comma_list, unknown_name_error, warn
from .._cells.faults import BadCells, bad_cells
from .._cells.headings import normalised_name
from .._reading.columns import Columns
from .counts import Counts, only, solitary_labels
from .roles import ColumnRoles

UNCOUNTED = ("present", "absent")
# Under the default error, a reading may be below 0 by this many typical bends of its column.
_BENDS = 4
_BASES = {"10": 10.0, "2": 2.0, "e": np.e}
_LOGARITHM = re.compile(
    r"(?:(?<![A-Za-z])|(?=L[a-z]))(?:[Ll]og|LOG|[Ll]g|(?P<ln>[Ll]n|LN))(?:arithm|ged)?"
    r"(?:[ _]?(?P<base>10|2|e\b)|(?<=[a-z])(?![a-z])|(?![A-Za-z]))"
)
_CODES = (-99, -999, -9999, -99999)


def readings(table: Columns, columns: list[int], advice: str, roles: ColumnRoles) -> np.ndarray:
    """By row and column. Normal error takes negative readings, if they can be noise about 0."""
    if roles.logarithm is not None:
        if (base := _BASES.get(str(roles.logarithm).removesuffix(".0"))) is None:
            raise unknown_name_error("base of logarithms", roles.logarithm, _BASES)
        values = table.numbers(columns, advice, optional=True)
        for column, each in zip(columns, values.T, strict=True):
            table.refuse(each * np.log10(base) > 100, column, "a logarithm")
        return base**values
    if roles.signed:
        return table.numbers(columns, advice, optional=True)
    said = {i: " ".join([table.headings[i], *table.units[i : i + 1]]) for i in columns}
    if logs := {i: found for i in columns if (found := _LOGARITHM.search(said[i]))}:
        found = next(iter(logs.values()))
        option = table.reading.option("logarithm", found["base"] or ("e" if found["ln"] else "10"))
        warn(
            f"In {table.source}, these are read as abundances, though they are headed like "
            f"logarithms: {comma_list(map(table.title, logs), 4)}. If they are, give {option}."
        )
    error = roles.error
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
        logs = table.reading.option("logarithm", "10")
        trait = [
            f"No count can be negative. If they are logarithms, give {logs}. If they are of a "
            "trait or the like, list it in the model's signed."
        ]
        remarks = [*bad.advice, *trait * (not code), *more * bool(small and not code)]
        raise bad_cells(bad.faults, bad.count, table.reading, bad.words, remarks) from None


def signed_among(names: Sequence[str], roles: ColumnRoles) -> np.ndarray:
    """Which of the data's species are the model's signed variables: by name, or else in order."""
    if not roles.signed:
        return np.zeros(len(names), bool)
    for spell in (str, normalised_name):
        by_name = {spell(name): signed for name, signed in roles.signed.items()}
        if by_name.keys() >= set(map(spell, names)):
            return np.array([by_name[spell(name)] for name in names])
    # With another number of species, the fit is refused for that.
    in_order = [*roles.signed.values()]
    return np.array(in_order if len(in_order) == len(names) else [True] * len(names))


def check_signs(counts: Counts, signed: np.ndarray, table: Columns, roles: ColumnRoles) -> None:
    """For a model with signed variables, whose table was read with any sign."""
    for number, name in enumerate(counts.species.names):
        own = only(counts, (counts.species.codes == number) & ~np.isnan(counts.value))
        if not len(own.value) or (least := own.value.min()) >= 0:
            continue
        others = np.abs(own.value[own.value != least]).max(initial=0)
        if least in _CODES and (least < -3 * others or not signed[number]):
            advice = f"If that means missing, give {table.reading.option('missing', f'{least:g}')}."
        elif signed[number] or (
            -least < others and (roles.error == "normal" or _is_noise(own.value))
        ):
            continue
        else:
            advice = "An abundance cannot be negative. If this is none, list it in signed."
        line = table.lines[own.row[own.value.argmin()]]
        raise InputError(
            f"In {table.source}, {table.unit} {line} has {least:g} for {name}. {advice}"
        )


def _is_noise(column: np.ndarray) -> bool:
    column = column[~np.isnan(column)]
    if len(column) < 3 or column.min() >= 0:
        return len(column) == 0 or column.min() >= 0
    return bool(-column.min() <= _BENDS * np.median(np.abs(np.diff(column, 2))))


def without_the_absent(counts: Counts, table: Columns, roles: ColumnRoles) -> Counts:
    """A species whose every cell in a series is missing was there, unless something says not."""
    if roles.uncounted not in (None, *UNCOUNTED):
        raise unknown_name_error("meaning of uncounted", roles.uncounted, UNCOUNTED)
    species, series = counts.species.names, counts.series.names
    pair = counts.pairs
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
                f"{comma_list(np.array(species)[blank.any(axis=0)], 4)}. They are taken as absent. If "
                f"they were there, give {table.reading.option('uncounted', 'present')}."
            )
            absent = blank
    return only(counts, ~absent.ravel()[pair])


def _names_all(label: str, species: list[str], living: np.ndarray) -> np.ndarray:
    """Whom a label leaves out, if it lists those who were counted, as A+B or mono_A do."""
    words = {normalised_name(word) for word in re.split(r"[\W_]+|(?i:monocultures?)", label)}
    named = np.array([not name.isdecimal() and normalised_name(name) in words for name in species])
    return ~named & named[living].all()
