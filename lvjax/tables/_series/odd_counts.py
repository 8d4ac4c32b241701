"""What is not a plain count: a logarithm, a negative reading, and a species never counted."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from ..._errors import InputError, comma_list, unknown_name_error, warn
from .._cells.faults import BadCells, bad_cells_error
from .._cells.headings import normalised_name
from .._reading.columns import Columns
from .counts import Counts, marks_monocultures
from .roles import StatedRoles

_UNCOUNTED_MEANINGS = ("present", "absent")
# A reading may be below 0, as noise, by this many median second differences of its column.
_NOISE_WIDTHS = 4
_LOGARITHM_BASES = {"10": 10.0, "2": 2.0, "e": np.e}
# A word for a logarithm, with any base: in "log10 CFU", "ln(N)" or "meanLog2"; not "Loggerhead".
_LOGARITHM = re.compile(
    r"(?:(?<![A-Za-z])|(?=L[a-z]))(?:[Ll]og|LOG|[Ll]g|(?P<ln>[Ll]n|LN))(?:arithm|ged)?"
    r"(?:[ _]?(?P<base>10|2|e\b)|(?<=[a-z])(?![a-z])|(?![A-Za-z]))"
)
_MISSING_CODES = (-99, -999, -9999, -99999)


def read_abundances(
    table: Columns, columns: list[int], advice: str, roles: StatedRoles
) -> Float[np.ndarray, "rows columns"]:
    """Return the columns of counts as numbers, with logarithms undone if the user says so.

    Negative numbers are refused, unless the model has signed variables or they can be noise about
    0. `advice` ends the message about a column that is largely not numbers.
    """
    if roles.logarithm is not None:
        base = _LOGARITHM_BASES.get(str(roles.logarithm).removesuffix(".0"))
        if base is None:
            raise unknown_name_error("base of logarithms", roles.logarithm, _LOGARITHM_BASES)
        values = table.numbers(columns, advice, optional=True)
        for column, each in zip(columns, values.T, strict=True):
            table.refuse(each * np.log10(base) > 100, column, "a logarithm")  # past 10¹⁰⁰
        return base**values
    if roles.signed:
        return table.numbers(columns, advice, optional=True)  # `check_signs` follows
    _warn_of_logarithms(table, columns)
    try:
        values = table.numbers(columns, advice, optional=True)
    except BadCells:
        # Read again, so that one message lists the negative cells with the rest.
        return table.numbers(columns, advice, signed=roles.error == "normal", optional=True)
    negatives = values[values < 0]
    if not len(negatives):
        return values
    are_small = -negatives.min() < np.nanmax(values)
    # One whole number throughout, such as -1 or -999, is likely a code for "missing".
    are_a_code = negatives[0] % 1 == 0 and np.ptp(negatives) == 0
    if are_small and roles.error == "normal" and not (are_a_code and negatives[0] <= -99):
        return values
    if are_small and roles.error is None and not are_a_code and all(map(_is_noise, values.T)):
        return values
    try:
        return table.numbers(columns, advice, signed=False, optional=True)
    except BadCells as bad:
        option = table.reading.option
        remarks = list(bad.advice)
        if not are_a_code:
            remarks.append(
                "No count can be negative. If they are logarithms, give "
                f"{option('logarithm', '10')}. If they are of a trait or the like, list it in the "
                "model's signed."
            )
        if are_small and not are_a_code:
            remarks.append(
                f"If they are noise about 0, as after a blank, give {option('error', 'normal')}."
            )
        raise bad_cells_error(bad.faults, bad.count, table.reading, bad.words, remarks) from None


def _warn_of_logarithms(table: Columns, columns: list[int]) -> None:
    """Warn of columns whose heading or unit says that they are logarithms."""
    texts = {i: " ".join([table.headings[i], *table.units[i : i + 1]]) for i in columns}
    matches = {i: match for i in columns if (match := _LOGARITHM.search(texts[i]))}
    if matches:
        first = next(iter(matches.values()))
        option = table.reading.option("logarithm", first["base"] or ("e" if first["ln"] else "10"))
        warn(
            f"In {table.source}, these are read as abundances, though they are headed like "
            f"logarithms: {comma_list(map(table.title, matches), 4)}. If they are, give {option}."
        )


def signed_among(names: Sequence[str], roles: StatedRoles) -> Bool[np.ndarray, " species"]:
    """Mark the data's species that are the model's signed variables: by name, or else in order."""
    if not roles.signed:
        return np.zeros(len(names), bool)
    for simplify in (str, normalised_name):
        by_name = {simplify(name): signed for name, signed in roles.signed.items()}
        if by_name.keys() >= set(map(simplify, names)):
            return np.array([by_name[simplify(name)] for name in names])
    # With another number of species, the fit is refused for that, so no sign need be.
    in_order = [*roles.signed.values()]
    return np.array(in_order if len(in_order) == len(names) else [True] * len(names))


def check_signs(
    counts: Counts, signed: Bool[np.ndarray, " species"], table: Columns, roles: StatedRoles
) -> None:
    """Refuse a negative abundance, or a code such as -999, where the table was read with any sign.

    So it is read for a model with signed variables, before it is known which columns those are.
    """
    for index, name in enumerate(counts.species.names):
        own = counts.select((counts.species.codes == index) & ~np.isnan(counts.value))
        if not len(own.value) or own.value.min() >= 0:
            continue
        least = own.value.min()
        largest_other = np.abs(own.value[own.value != least]).max(initial=0)
        may_be_noise = -least < largest_other and (roles.error == "normal" or _is_noise(own.value))
        if least in _MISSING_CODES and (least < -3 * largest_other or not signed[index]):
            advice = f"If that means missing, give {table.reading.option('missing', f'{least:g}')}."
        elif signed[index] or may_be_noise:
            continue
        else:
            advice = "An abundance cannot be negative. If this is none, list it in signed."
        line = table.lines[own.row[own.value.argmin()]]
        raise InputError(
            f"In {table.source}, {table.row_noun} {line} has {least:g} for {name}. {advice}"
        )


def _is_noise(column: np.ndarray) -> bool:
    """Whether any negative readings are within the column's scatter, by its second differences."""
    column = column[~np.isnan(column)]
    if len(column) == 0 or column.min() >= 0:
        return True
    if len(column) < 3:
        return False
    return bool(-column.min() <= _NOISE_WIDTHS * np.median(np.abs(np.diff(column, 2))))


def drop_absent_species(counts: Counts, table: Columns, roles: StatedRoles) -> Counts:
    """Drop a species from a series in which all its cells are missing, if it was absent.

    It is taken to have been there, uncounted, unless the user's `uncounted`, the label of the
    series, or the habit of the table says otherwise.
    """
    if roles.uncounted not in (None, *_UNCOUNTED_MEANINGS):
        raise unknown_name_error("meaning of uncounted", roles.uncounted, _UNCOUNTED_MEANINGS)
    species, series = counts.species.names, counts.series.names
    population = counts.populations

    def any_by_population(marked: np.ndarray) -> np.ndarray:
        """Return, by series and species, whether any count is marked."""
        sums = np.bincount(population, marked, len(series) * len(species))
        return sums.reshape(len(series), -1) > 0

    listed = any_by_population(np.ones(len(population)))
    counted = any_by_population(~np.isnan(counts.value))
    seen = any_by_population(counts.value > 0)
    blank = listed & ~counted & seen.any(axis=1, keepdims=True)
    if not blank.any() or roles.uncounted == "present":
        return counts
    absent = blank.copy()
    if roles.uncounted is None:
        is_monoculture = marks_monocultures(series, roles) & (seen.sum(axis=1) == 1)
        unnamed = [
            _left_out_of_label(label, species, each)
            for label, each in zip(series, seen, strict=True)
        ]
        absent &= np.reshape(is_monoculture, (-1, 1)) | np.array(unnamed)
        # A table of many cultures that never writes 0 for the absent leaves them blank.
        blank_by_habit = len(series) >= 5 and blank.mean() > 1 / 4 and not (counted & ~seen).any()
        if blank_by_habit and (blank & ~absent).any():
            warn(
                f"In {table.source}, many series have no count of some species: "
                f"{comma_list(np.array(species)[blank.any(axis=0)], 4)}. They are taken as absent. "
                f"If they were there, give {table.reading.option('uncounted', 'present')}."
            )
            absent = blank
    return counts.select(~absent.ravel()[population])


def _left_out_of_label(
    label: str, species: list[str], seen: Bool[np.ndarray, " species"]
) -> Bool[np.ndarray, " species"]:
    """Mark the species that a label leaves out, if it names all those seen, as A+B or mono_A do."""
    words = {normalised_name(word) for word in re.split(r"[\W_]+|(?i:monocultures?)", label)}
    named = np.array([not name.isdecimal() and normalised_name(name) in words for name in species])
    return ~named & named[seen].all()
