"""In a wide table, which columns count species. A heading raises a doubt; the numbers settle it."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from .. import _limits
from .._errors import InputError, listing, warn
from ._columns import Columns
from ._headings import COUNT, ERRORS, MEASURE, bare, is_about_the_sample, is_clock, words_of
from ._labels import places_of

# From days to weeks, hours, minutes and seconds, and between those.
_TIME_RATIOS = np.array([1, 7, 24, 60, 168, 1440, 3600, 86_400])
_ENOUGH = 5
# So short a heading, such as Col or Se, may stand for a species.
_SHORT = re.compile(r"(?i)(?!id|day|doy|[dh]pi)[^\W\d]{2,3}\.?")


def _numeric(table: Columns, spare: Sequence[int]) -> list[int]:
    numeric = [i for i in spare if i not in table.joined and table.holds(i) == "numbers"]
    return [i for i in numeric if table.headings[i]] or numeric


def _is_doubted(heading: str) -> bool:
    return is_about_the_sample(heading) or is_clock(heading)


def plain_columns(table: Columns, spare: Sequence[int]) -> list[int]:
    """Those of numbers whose heading does not suggest that they only describe the sample."""
    return [i for i in _numeric(table, spare) if not _is_doubted(table.headings[i])]


def count_columns(table: Columns, spare: Sequence[int], series: np.ndarray) -> list[int]:
    """Those of `plain_columns` that change within a series."""
    likely = plain_columns(table, spare)
    return [i for i in likely if _varies(table, i, series)] or likely


def _varies(table: Columns, column: int, series: np.ndarray) -> bool:
    """Whether a column changes within a series, and is more than a switch between 0 and 1."""
    codes, names = table.labels(column)
    given = np.array([not table.reading.is_missing(name) for name in names])[codes]
    pairs = np.unique(series[given] * len(names) + codes[given])
    switch = set(names) <= {"0", "1", "0.0", "1.0", "0,0", "1,0"}
    return len(pairs) > len(np.unique(series[given])) and not switch


def refuse_too_wide(table: Columns) -> None:
    """As soon as far more columns of counts have been seen than a fit could take."""
    one, most = np.zeros(len(table), int), 5 * _limits.FIT_SPECIES
    columns = range(len(table.headings) * (len(table.headings) > most))
    counts = (i for i in columns if plain_columns(table, [i]) and _varies(table, i, one))
    if len([*itertools.islice(counts, most)]) == most:
        advice = f"Choose the species with {table.reading.option('species')}."
        _limits.at_most(len(columns), _limits.FIT_SPECIES, "columns, and so species,", advice)


def species_columns(
    table: Columns,
    spare: Sequence[int],
    series: np.ndarray,
    time: np.ndarray,
    expected: Sequence[str] | None,
) -> list[int]:
    """Those that the model `expected`, if all are there. A choice in any doubt gets a warning."""
    numeric = _numeric(table, spare)
    changing = [i for i in numeric if _varies(table, i, series)]
    for columns in (count_columns(table, spare, series), numeric):
        if (order := places_of(expected, [table.headings[i] for i in columns])) is not None:
            return [columns[i] for i in order]
    constant = not set(changing) & set(plain := plain_columns(table, spare))
    values = {i: table.rough(i) for i in sorted({*changing, *plain * constant})}
    order = np.lexsort((time, series))
    within = np.diff(series[order]) == 0
    run, rises = (
        np.diff(time[order])[within],
        {i: np.diff(v[order])[within] for i, v in values.items()},
    )

    clocks = [
        i
        for i in values
        if _keeps_time(rises[i], run, headed=is_clock(table.headings[i])) or _counts_rows(values[i])
    ]
    clocks = clocks if set(plain) & values.keys() - set(clocks) else [*set(clocks) - set(plain)]
    kept = [i for i in values if i not in clocks]
    doubts = {i: _doubt(table, i, values, plain) for i in kept if i not in plain}
    kept = [i for i in kept if doubts.get(i, "") in ("", "taken")]
    kept = kept or [i for i in doubts if doubts[i] == "left"]
    measures = {i: (MEASURE | COUNT) & set(words_of(table.headings[i])) for i in kept}
    shared = max(sum(word in each for each in measures.values()) for word in MEASURE)
    unlike = [i for i in kept if not measures[i] and 2 * shared > len(kept)]
    kept = [i for i in kept if i not in unlike]

    choose = f"To choose otherwise, name each species with {table.reading.option('species')}."
    for what, columns in {
        "Not taken for species in {}, since the numbers only keep time or count the rows": [
            i for i in clocks if i in plain
        ],
        "Not taken for species in {}, since the other headings name a measure of abundance": unlike,
        "Taken to describe the samples of {}, though the numbers could be a species'": [
            i for i in doubts if doubts[i] == "left" and i not in kept
        ],
        "Taken for species in {}, though the headings could describe the samples": [
            i for i in kept if doubts.get(i)
        ],
    }.items():
        if columns:
            warn(f"{what.format(table.source)}: {listing(map(table.title, columns))}. {choose}")
    fractional = any((np.nan_to_num(values[i]) % 1).any() for i in kept)
    for column in (i for i in kept if fractional and _numbers_stages(values[i], rises[i])):
        rest = [table.title(i) for i in kept if i != column]
        raise InputError(
            f"In {table.source}, {table.title(column)} goes up by one now and then, as the number "
            f"of a passage does. Name the species, as in {table.reading.option('species', *rest)}."
        )
    return kept


def _doubt(table: Columns, column: int, values: dict[int, np.ndarray], plain: list[int]) -> str:
    """For a column that is headed like a description of the sample.

    Its numbers show it to be `"none"`, or a species, `""`. Or they leave it open, and it is
    `"taken"` or `"left"`, whichever is likelier.
    """
    heading, own = table.headings[column], values[column]
    given, others = own[~np.isnan(own)], [values[i] for i in plain if i in values]
    levels, repeats = np.unique(given, return_counts=True)
    numbered = len(levels) > 2 and (np.diff(levels) == 1).all() and np.ptp(repeats) <= 1
    total = len(others) > 1 and np.allclose(own, np.nansum(others, axis=0), 0.02, 0, True)
    if not len(given) or repeats.min() > 1 or numbered or total:
        return "none"
    beside = np.abs(values.get(column - 1, np.zeros(len(own))))
    error = (
        words_of(heading)[-1:]
        and words_of(heading)[-1] in ERRORS
        and np.mean(own > beside / 2) <= 0.1
    )
    acid = bare(heading) == "ph" and levels[-1] <= 14
    if acid or not _SHORT.fullmatch(heading) or table.headings.count(heading) > 1:
        return "none" if error or 0 < levels[-1] <= min(1.5 * levels[0], 100) else "left"
    before = table.headings[column - 1]
    if error and (not _SHORT.fullmatch(before) or bare(before) in COUNT | MEASURE):
        return "left"
    return "taken" if error or not (given % 1).any() else ""


def _keeps_time(rise: np.ndarray, run: np.ndarray, *, headed: bool) -> bool:
    """In a usual unit; or in any, if the column is `headed` like a time."""
    steps = (run > 0) & ~np.isnan(rise)
    if steps.sum() < (2 if headed else _ENOUGH - 1):
        return False
    slopes = rise[steps] / run[steps]
    ratios = slopes[:1] if headed else (*_TIME_RATIOS, *1 / _TIME_RATIOS)
    return any(np.allclose(slopes, ratio, rtol=0.01, atol=0) for ratio in ratios)


def _counts_rows(values: np.ndarray) -> bool:
    return bool(len(values) >= _ENOUGH and values[0] in (0, 1) and (np.diff(values) == 1).all())


def _numbers_stages(values: np.ndarray, rise: np.ndarray) -> bool:
    steps = np.isin(rise, (0, 1)).all() and 2 <= rise.sum() <= len(rise) / 2
    return bool(steps and values.min() in (0, 1))
