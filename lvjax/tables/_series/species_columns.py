"""In a wide table, which columns count species.

A heading such as pH, Col or Day may describe the sample, or may stand for a species. The heading
only raises the question, and the numbers under it settle it.
"""

import enum
import itertools
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from ... import _limits
from ..._errors import InputError, comma_list, warn
from .._cells.headings import (
    COUNT_WORDS,
    ERROR_WORDS,
    MEASURE_WORDS,
    bare_heading,
    is_about_the_sample,
    suggests_time,
    words_of,
)
from .._reading.columns import Columns
from .labels import find_species

# From days to weeks, hours, minutes and seconds, and between those.
_TIME_RATIOS = np.array([1, 7, 24, 60, 168, 1440, 3600, 86_400])
# A column keeps time if its rate against the time is constant to this relative tolerance.
_TIME_RTOL = 0.01
# A column is the total of the others if it is their sum to this relative tolerance.
_TOTAL_RTOL = 0.02
# With fewer rows than this, a species could rise evenly by chance.
_MIN_ROWS = 5
# Two or three letters, such as Col or Se, may stand for a species; but id, day or dpi may not.
_ABBREVIATION = re.compile(r"(?i)(?!id|day|doy|[dh]pi)[^\W\d]{2,3}\.?")


class _ColumnVerdict(enum.Enum):
    """What the numbers say of a column that is headed like a description of the sample."""

    SPECIES = enum.auto()
    LIKELY_SPECIES = enum.auto()
    LIKELY_DESCRIPTION = enum.auto()
    DESCRIPTION = enum.auto()


def _numeric_columns(table: Columns, spare: Sequence[int]) -> list[int]:
    """Return the table's own columns of numbers: those with headings, if any has one."""
    numeric = [i for i in spare if i not in table.from_metadata and table.content(i) == "numbers"]
    return [i for i in numeric if table.headings[i]] or numeric


def plain_columns(table: Columns, spare: Sequence[int]) -> list[int]:
    """Return the columns of numbers whose headings suggest neither time nor a description."""
    return [
        i
        for i in _numeric_columns(table, spare)
        if not (is_about_the_sample(table.headings[i]) or suggests_time(table.headings[i]))
    ]


def count_columns(
    table: Columns, spare: Sequence[int], series: Int[np.ndarray, " rows"]
) -> list[int]:
    """Return the `plain_columns` that change within a series; or all of them, if none does."""
    plain = plain_columns(table, spare)
    return [i for i in plain if _varies(table, i, series)] or plain


def _varies(table: Columns, column: int, series: Int[np.ndarray, " rows"]) -> bool:
    """Whether a column changes within a series, and is more than a switch between 0 and 1."""
    codes, names = table.labels(column)
    given = ~table.missing(column)
    pairs = np.unique(series[given] * len(names) + codes[given])
    is_switch = set(names) <= {"0", "1", "0.0", "1.0", "0,0", "1,0"}
    return len(pairs) > len(np.unique(series[given])) and not is_switch


def refuse_too_wide(table: Columns) -> None:
    """Refuse a table as soon as far more columns of counts are seen than a fit could take."""
    width = len(table.headings)
    far_too_many = 5 * _limits.FIT_SPECIES
    if width <= far_too_many:
        return
    one_series = np.zeros(len(table), int)
    counts = (
        i for i in range(width) if plain_columns(table, [i]) and _varies(table, i, one_series)
    )
    if len([*itertools.islice(counts, far_too_many)]) == far_too_many:
        advice = f"Choose the species with {table.reading.option('species')}."
        _limits.check_limit(width, _limits.FIT_SPECIES, "columns, and so species,", advice)


def species_columns(
    table: Columns,
    spare: Sequence[int],
    series: Int[np.ndarray, " rows"],
    time: Float[np.ndarray, " rows"],
    expected: Sequence[str] | None,
) -> list[int]:
    """Return the columns of species, among those that are `spare`. Warn of any unsure choice.

    If the model's `expected` species are all there, they are the answer, in its order.
    """
    numeric = _numeric_columns(table, spare)
    changing = [i for i in numeric if _varies(table, i, series)]
    for columns in (count_columns(table, spare, series), numeric):
        order = find_species(expected, [table.headings[i] for i in columns])
        if order is not None:
            return [columns[i] for i in order]
    plain = plain_columns(table, spare)
    # Constant columns are candidates only if no plain one changes.
    candidates = changing if set(changing) & set(plain) else [*changing, *plain]
    values = {i: table.rough_numbers(i) for i in sorted(set(candidates))}
    order = np.lexsort((time, series))
    within_series = np.diff(series[order]) == 0
    time_steps = np.diff(time[order])[within_series]
    steps = {i: np.diff(each[order])[within_series] for i, each in values.items()}

    def warn_of(columns: list[int], what: str) -> None:
        if columns:
            warn(
                f"In {table.source}, {what}: {comma_list(map(table.title, columns))}. To choose "
                f"otherwise, name each species with {table.reading.option('species')}."
            )

    # Drop what only keeps time or numbers the rows, unless no plain column would be left.
    counters = {
        i
        for i in values
        if _keeps_time(steps[i], time_steps, headed=suggests_time(table.headings[i]))
    }
    counters |= {i for i in values if _numbers_the_rows(values[i])}
    if set(plain) & values.keys() <= counters:
        counters -= set(plain)
    warn_of(
        sorted(counters & set(plain)), "columns that only keep time or count the rows are left out"
    )
    kept = [i for i in values if i not in counters]

    # Drop what describes the samples.
    verdicts = {i: _judge_column(table, i, values, plain) for i in kept if i not in plain}

    def judged(verdict: _ColumnVerdict) -> list[int]:
        return [i for i in verdicts if verdicts[i] is verdict]

    unlikely = judged(_ColumnVerdict.LIKELY_DESCRIPTION)
    dropped = {*unlikely, *judged(_ColumnVerdict.DESCRIPTION)}
    kept = [i for i in kept if i not in dropped]
    if kept:
        warn_of(unlikely, "these are taken to describe the samples, but could be species")
        unsure = judged(_ColumnVerdict.LIKELY_SPECIES)
    else:
        kept = unsure = unlikely
    warn_of(unsure, "these are taken for species, but could describe the samples")

    # If most headings share a word such as "density", drop those with no word of the kind.
    measures = {i: (MEASURE_WORDS | COUNT_WORDS) & set(words_of(table.headings[i])) for i in kept}
    commonest = max(sum(word in each for each in measures.values()) for word in MEASURE_WORDS)
    if 2 * commonest > len(kept):
        unlike = [i for i in kept if not measures[i]]
        warn_of(unlike, "columns that lack the others' measure of abundance are left out")
        kept = [i for i in kept if measures[i]]

    has_fractions = any((np.nan_to_num(values[i]) % 1).any() for i in kept)
    for column in kept:
        if has_fractions and _numbers_passages(values[column], steps[column]):
            rest = [table.title(i) for i in kept if i != column]
            raise InputError(
                f"In {table.source}, {table.title(column)} goes up by one now and then, as the "
                "number of a passage does. Name the species, as in "
                f"{table.reading.option('species', *rest)}."
            )
    return kept


def _judge_column(
    table: Columns, column: int, values: dict[int, np.ndarray], plain: list[int]
) -> _ColumnVerdict:
    """Judge from its numbers whether a column with a suspect heading counts a species."""
    heading = table.headings[column]
    own = values[column]
    given = own[~np.isnan(own)]
    others = [values[i] for i in plain if i in values]
    levels, repeats = np.unique(given, return_counts=True)
    is_numbering = len(levels) > 2 and (np.diff(levels) == 1).all() and np.ptp(repeats) <= 1
    is_total = len(others) > 1 and np.allclose(
        own, np.nansum(others, axis=0), rtol=_TOTAL_RTOL, atol=0, equal_nan=True
    )
    if not len(given) or repeats.min() > 1 or is_numbering or is_total:
        return _ColumnVerdict.DESCRIPTION
    # A standard error stands after its mean, and is seldom half as large.
    often_large = (own > np.abs(values.get(column - 1, 0)) / 2).sum() > (own > 0).sum() / 10
    is_error = not often_large and not ERROR_WORDS.isdisjoint(words_of(heading)[-1:])
    is_ph = bare_heading(heading) == "ph" and levels[-1] <= 14
    if is_ph or not _ABBREVIATION.fullmatch(heading) or table.headings.count(heading) > 1:
        # A temperature or a pH stays within a narrow range.
        is_steady = 0 < levels[-1] <= min(1.5 * levels[0], 100)
        if is_error or is_steady:
            return _ColumnVerdict.DESCRIPTION
        return _ColumnVerdict.LIKELY_DESCRIPTION
    # The heading could be a species' initials, the more so if the one before it is too.
    before = table.headings[column - 1]
    follows_a_mean = (
        not _ABBREVIATION.fullmatch(before) or bare_heading(before) in COUNT_WORDS | MEASURE_WORDS
    )
    if is_error and follows_a_mean:
        return _ColumnVerdict.LIKELY_DESCRIPTION
    if is_error or not (given % 1).any():
        return _ColumnVerdict.LIKELY_SPECIES
    return _ColumnVerdict.SPECIES


def _keeps_time(steps: np.ndarray, time_steps: np.ndarray, *, headed: bool) -> bool:
    """Whether a column moves with the time: in a usual unit, or in any if `headed` like a time."""
    usable = (time_steps > 0) & ~np.isnan(steps)
    if usable.sum() < (2 if headed else _MIN_ROWS - 1):
        return False
    slopes = steps[usable] / time_steps[usable]
    ratios = slopes[:1] if headed else (*_TIME_RATIOS, *1 / _TIME_RATIOS)
    return any(np.allclose(slopes, ratio, rtol=_TIME_RTOL, atol=0) for ratio in ratios)


def _numbers_the_rows(values: np.ndarray) -> bool:
    return bool(len(values) >= _MIN_ROWS and values[0] in (0, 1) and (np.diff(values) == 1).all())


def _numbers_passages(values: np.ndarray, steps: np.ndarray) -> bool:
    """Whether a column starts at 0 or 1 and goes up by one, in at most half of its steps."""
    is_staircase = np.isin(steps, (0, 1)).all() and 2 <= steps.sum() <= len(steps) / 2
    return bool(is_staircase and values.min() in (0, 1))
