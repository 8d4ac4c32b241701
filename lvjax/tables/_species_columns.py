"""Which columns count species, and which name them, on the evidence of headings and numbers."""

import re
from collections.abc import Sequence

import numpy as np

from .._errors import InputError, listing, warn
from ._columns import Columns
from ._headings import COUNT, MEASURE, NAME, bare, is_about_the_sample, is_clock, parts_of, words_of

# From days to weeks, hours, minutes and seconds, and between those.
_TIME_RATIOS = (1, 7, 24, 60, 168, 1440, 3600, 86_400)
_ENOUGH = 5


def name_column(table: Columns, spare: Sequence[int]) -> int | None:
    """That which names the species in a long table."""
    found = [i for i in spare if bare(table.headings[i]) in NAME and i not in table.joined]
    for column in sorted(found, key=lambda i: bare(table.headings[i]) in ("name", "variable")):
        labels = len(table.labels(column).names)
        if table.holds(column) == "text":
            if 1 < labels <= len(table) / 2 or bare(table.headings[column]) != "name":
                return column
        elif bare(table.headings[column]) in ("species", "strain") and labels <= len(table) / 3:
            return column
    return None


def numeric_columns(table: Columns, spare: Sequence[int]) -> list[int]:
    """Those of numbers, but for any whose heading shows that it only describes the sample."""
    numeric = [i for i in spare if i not in table.joined and table.holds(i) == "numbers"]
    named = [i for i in numeric if table.headings[i]] or numeric
    return [
        i
        for i in named
        if not is_about_the_sample(table.headings[i]) and not is_clock(table.headings[i])
    ]


def count_columns(table: Columns, spare: Sequence[int], series: np.ndarray) -> list[int]:
    """Those of `numeric_columns` that change within a series."""
    likely = numeric_columns(table, spare)
    return [i for i in likely if _varies(table, i, series)] or likely


def _varies(table: Columns, column: int, series: np.ndarray) -> bool:
    """Whether a column changes within a series, and is more than a switch between 0 and 1."""
    codes, names = table.labels(column)
    given = np.array([not table.reading.is_missing(name) for name in names])[codes]
    pairs = np.unique(series[given] * len(names) + codes[given])
    switch = set(names) <= {"0", "1", "0.0", "1.0", "0,0", "1,0"}
    return len(pairs) > len(np.unique(series[given])) and not switch


def of_one_measure(table: Columns, columns: list[int]) -> list[int]:
    """If most headings name one measure, as A_OD and B_OD do, those that name none are left out."""
    measures = {i: (MEASURE | COUNT) & set(words_of(table.headings[i])) for i in columns}
    shared = max(sum(word in each for each in measures.values()) for word in MEASURE)
    others = [i for i in columns if not measures[i]]
    if not others or 2 * shared <= len(columns):
        return columns
    _warn_left_out(table, others, "the other headings name a measure of abundance")
    return [i for i in columns if measures[i]]


def _warn_left_out(table: Columns, columns: Sequence[int], why: str) -> None:
    warn(
        f"Not taken for species in {table.source}, since {why}: "
        f"{listing(map(table.title, columns))}. "
        f"To choose otherwise, name each species with {table.reading.option('species')}."
    )


def counting_columns(
    table: Columns, columns: list[int], values: np.ndarray, time: np.ndarray, series: np.ndarray
) -> list[int]:
    """Those that their numbers show to be clocks or row numbers, whatever they are headed."""
    found = [
        column
        for column, each in zip(columns, values.T, strict=True)
        if _keeps_time(each, time, series) or (len(each) >= _ENOUGH and _counts_rows(each))
    ]
    if found and len(found) < len(columns):
        _warn_left_out(table, found, "the numbers only keep time or count the rows")
        return found
    fractional = (np.nan_to_num(values) % 1 != 0).any()
    for column, each in zip(columns, values.T, strict=True):
        if fractional and _numbers_stages(each, time, series):
            rest = [table.title(i) for i in columns if i != column]
            raise InputError(
                f"In {table.source}, {table.title(column)} goes up by one now and then, as the "
                "number of a passage does. Name the species, as in "
                f"{table.reading.option('species', *rest)}."
            )
    return []


def _keeps_time(values: np.ndarray, time: np.ndarray, series: np.ndarray) -> bool:
    order = np.lexsort((time, series))
    rise, run = np.diff(values[order]), np.diff(time[order])
    steps = (np.diff(series[order]) == 0) & (run > 0) & ~np.isnan(rise)
    if steps.sum() < _ENOUGH - 1:
        return False
    slopes = rise[steps] / run[steps]
    ratios = (each for ratio in _TIME_RATIOS for each in (ratio, 1 / ratio))
    return any(np.allclose(slopes, ratio, rtol=0.01, atol=0) for ratio in ratios)


def _counts_rows(values: np.ndarray) -> bool:
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def _numbers_stages(values: np.ndarray, time: np.ndarray, series: np.ndarray) -> bool:
    order = np.lexsort((time, series))
    steps = np.diff(values[order])[np.diff(series[order]) == 0]
    rises = np.isin(steps, (0, 1)).all() and 2 <= steps.sum() <= len(steps) / 2
    return bool(rises and values.min() in (0, 1))


def value_column(table: Columns, spare: list[int], series: np.ndarray, name: int) -> int:
    """That of the counts in a long table."""
    found = count_columns(table, spare, series)
    if len(found) > 1:
        found = [i for i in found if COUNT & set(words_of(table.headings[i]))] or found
    if len(found) != 1:
        option, titles = table.reading.option, listing(map(table.title, found))
        choice = f"could be any of {titles}" if found else "were not found"
        raise InputError(
            f"In {table.source}, {table.title(name)} names the species, but their counts {choice}. "
            f"Choose with {option('value')}; or, if the table is wide, with {option('species')}."
        )
    return found[0]


def named_in_columns(table: Columns, spare: list[int], values: list[int]) -> dict[int, int]:
    """Columns such as Strain_1, each with that of its counts, such as CFU_Strain_1.

    `values` are the columns of counts, if the user has named them. Where every row has the same
    strains, the table is simply wide, and there are none.
    """
    parts = {i: set(parts_of(table.headings[i])) for i in (*spare, *values)}
    tags = {i: parts[i] - NAME - {"id"} for i in spare if i not in table.joined}

    def is_naming(i: int) -> bool:
        if len(tags[i]) != 1 or parts[i] & (COUNT | MEASURE):
            return False
        names = table.labels(i).names
        if table.holds(i) == "text":
            return bool(parts[i] & NAME) or not is_about_the_sample(table.headings[i])
        return (
            bool(parts[i] & NAME)
            and 2 * len(names) <= len(table)
            and not any(map(_is_fraction, names))
        )

    naming = sorted(filter(is_naming, tags), key=lambda i: sorted(tags[i]))
    counts = values or numeric_columns(table, [i for i in spare if i not in naming])
    pairs = {}
    for i in naming:
        found = [j for j in counts if tags[i] <= parts[j]]
        measured = [j for j in found if parts[j] & (COUNT | MEASURE)]
        found = measured or found * (table.holds(i) == "text")
        if len(found) == 1:
            pairs[i] = found[0]
    headed = [i for i in naming if parts[i] & NAME and (i in pairs or table.holds(i) == "text")]
    if not any(len(table.labels(i).names) > 1 for i in (*pairs, *headed)):
        return {}
    if len(set(pairs.values())) == len(pairs) > 1 and set(headed) <= set(pairs):
        return pairs
    if 1 < len(headed) <= len(counts) and len({frozenset(parts[i] & NAME) for i in headed}) == 1:
        names, example = (
            [table.title(i) for i in each[: len(headed)]] for each in (headed, counts)
        )
        raise InputError(
            f"In {table.source}, {listing(names)} name the species of each row, but it is not "
            "clear which column counts which. Give them in one order, as in "
            f"{table.reading.options(('name', *names), ('value', *example))}."
        )
    if len(headed) > max(len(counts), 1) and pairs and not values:
        lacking = listing(table.title(i) for i in headed if i not in pairs)
        raise InputError(f"In {table.source}, no column counts the species that {lacking} names.")
    return {}


def _is_fraction(text: str) -> bool:
    return bool(re.search(r"[.,]\d*[1-9]", text))
