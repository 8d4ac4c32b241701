"""In a wide table, which columns count species. A heading raises a doubt; the numbers settle it."""

import enum
import itertools
import re
from collections.abc import Sequence

import numpy as np

from ... import _limits
from ..._errors import InputError, comma_list, warn
from .._cells.headings import COUNT, ERRORS, MEASURE, bare, is_about_the_sample, is_clock, words_of
from .._reading.columns import Columns
from .labels import places_of

# From days to weeks, hours, minutes and seconds, and between those.
_TIME_RATIOS = np.array([1, 7, 24, 60, 168, 1440, 3600, 86_400])
_ENOUGH = 5
# So short a heading, such as Col or Se, may stand for a species.
_SHORT = re.compile(r"(?i)(?!id|day|doy|[dh]pi)[^\W\d]{2,3}\.?")


class _Verdict(enum.Enum):
    """What the numbers say of a column that is headed like a description of the sample."""

    SPECIES = enum.auto()
    LIKELY = enum.auto()
    UNLIKELY = enum.auto()
    DESCRIPTION = enum.auto()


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
    given = ~table.gaps(column)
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
        _limits.check_limit(len(columns), _limits.FIT_SPECIES, "columns, and so species,", advice)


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
    run = np.diff(time[order])[within]
    rises = {i: np.diff(each[order])[within] for i, each in values.items()}

    def tell(columns: list[int], what: str) -> None:
        if columns:
            warn(
                f"In {table.source}, {what}: {comma_list(map(table.title, columns))}. To choose "
                f"otherwise, name each species with {table.reading.option('species')}."
            )

    clocks = {i for i in values if _keeps_time(rises[i], run, headed=is_clock(table.headings[i]))}
    clocks |= {i for i in values if _counts_rows(values[i])}
    if set(plain) & values.keys() <= clocks:
        clocks -= set(plain)
    tell(sorted(clocks & set(plain)), "columns that only keep time or count the rows are left out")
    kept = [i for i in values if i not in clocks]
    verdicts = {i: _verdict(table, i, values, plain) for i in kept if i not in plain}
    unlikely = [i for i in verdicts if verdicts[i] is _Verdict.UNLIKELY]
    kept = [i for i in kept if i not in unlikely and verdicts.get(i) is not _Verdict.DESCRIPTION]
    tell(unlikely if kept else [], "these are taken to describe the samples, but could be species")
    doubtful = [i for i in kept if verdicts.get(i) is _Verdict.LIKELY] if kept else unlikely
    tell(doubtful, "these are taken for species, but could describe the samples")
    kept = kept or unlikely

    measures = {i: (MEASURE | COUNT) & set(words_of(table.headings[i])) for i in kept}
    if 2 * max(sum(word in each for each in measures.values()) for word in MEASURE) > len(kept):
        unlike = [i for i in kept if not measures[i]]
        tell(unlike, "columns that lack the others' measure of abundance are left out")
        kept = [i for i in kept if measures[i]]
    fractional = any((np.nan_to_num(values[i]) % 1).any() for i in kept)
    for column in (i for i in kept if fractional and _numbers_stages(values[i], rises[i])):
        rest = [table.title(i) for i in kept if i != column]
        raise InputError(
            f"In {table.source}, {table.title(column)} goes up by one now and then, as the number "
            f"of a passage does. Name the species, as in {table.reading.option('species', *rest)}."
        )
    return kept


def _verdict(
    table: Columns, column: int, values: dict[int, np.ndarray], plain: list[int]
) -> _Verdict:
    heading, own = table.headings[column], values[column]
    given, others = own[~np.isnan(own)], [values[i] for i in plain if i in values]
    levels, repeats = np.unique(given, return_counts=True)
    numbered = len(levels) > 2 and (np.diff(levels) == 1).all() and np.ptp(repeats) <= 1
    total = len(others) > 1 and np.allclose(own, np.nansum(others, axis=0), 0.02, 0, True)
    if not len(given) or repeats.min() > 1 or numbered or total:
        return _Verdict.DESCRIPTION
    # A standard error stands after its mean, and is seldom half as large.
    large = (own > np.abs(values.get(column - 1, 0)) / 2).sum() > (own > 0).sum() / 10
    error = not large and not ERRORS.isdisjoint(words_of(heading)[-1:])
    acid = bare(heading) == "ph" and levels[-1] <= 14
    if acid or not _SHORT.fullmatch(heading) or table.headings.count(heading) > 1:
        steady = 0 < levels[-1] <= min(1.5 * levels[0], 100)
        return _Verdict.DESCRIPTION if error or steady else _Verdict.UNLIKELY
    before = table.headings[column - 1]
    if error and (not _SHORT.fullmatch(before) or bare(before) in COUNT | MEASURE):
        return _Verdict.UNLIKELY
    return _Verdict.LIKELY if error or not (given % 1).any() else _Verdict.SPECIES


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
