"""Counts that seem to be of one series, but may be of several.

The signs are a **repeat**, which is a second count of one species at one time; a time that starts
again further down the table; and a column of flasks or plots that was given no role.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..._errors import InputError, warn
from .._cells.headings import is_about_the_sample, is_vessel_heading
from .._reading.columns import Columns, Labels
from .counts import Counts, observation_keys
from .labels import join_labels
from .roles import ColumnsByRole, StatedRoles


def separate_series(
    table: Columns,
    counts: Counts,
    candidates: list[int],
    used: ColumnsByRole,
    roles: StatedRoles,
    event_times: Float[np.ndarray, " times"],
) -> Counts:
    """Return the counts, with more series if the order of the rows shows them.

    Repeats are refused if one of the `candidates` for a column of labels tells them apart, and are
    otherwise kept, with a warning. At one of the `event_times`, two counts may be from before and
    after the event, and are no repeat.
    """
    if roles.pool:
        return counts
    option = table.reading.option
    time_column = used["time"][0]
    comparable = _comparable_counts(counts, event_times)
    repeat = _describe_first_repeat(table, comparable)
    if not repeat:
        return _split_where_time_restarts(table, counts, time_column, repeats_differ=False)
    labels = [i for i in candidates if i not in used["species"] or _may_be_labels(table, i)]
    labels += used["where"] + used["dose"]
    keys = observation_keys(comparable)
    separating = _separating_columns(table, labels, keys, comparable.row)
    if separating:
        titles = [table.title(i) for i in used["series"] + separating]
        raise InputError(
            f"{repeat}. If they are separate series, give {option('series', *titles)}, or select "
            f"one with {option('where')}. If they are repeats, give {option('pool', True)}."
        )
    order = np.argsort(keys)
    differ = bool(np.diff(comparable.value[order])[np.diff(keys[order]) == 0].any())
    counts = _split_where_time_restarts(table, counts, time_column, repeats_differ=differ)
    repeat = _describe_first_repeat(table, _comparable_counts(counts, event_times))
    if repeat:
        warn(
            f"{repeat}. Such counts are taken as repeats within one series. If they are not, add a "
            f"column that tells the series apart, and name it with {option('series')}."
        )
    return counts


def _comparable_counts(counts: Counts, event_times: np.ndarray) -> Counts:
    """Return the counts that could be repeats: neither missing, nor at the time of an event."""
    return counts.select(~np.isnan(counts.value) & ~np.isin(counts.time, event_times))


def _describe_first_repeat(table: Columns, counts: Counts) -> str:
    """Return words that point to the two rows of a repeat, or nothing if there is none."""
    keys = observation_keys(counts)
    distinct, sizes = np.unique(keys, return_counts=True)
    if len(distinct) == len(keys):
        return ""
    repeated = counts.select(keys == distinct[np.argmax(sizes > 1)])
    first, second = table.lines[repeated.row[:2]]
    noun = "column" if table.reading.transpose else table.row_noun
    where = f"In {table.source}, {noun}s {first} and {second}"
    return f"{where} both count a species at time {repeated.time[0]:g}"


def _split_where_time_restarts(
    table: Columns, counts: Counts, time_column: int, *, repeats_differ: bool
) -> Counts:
    """Deal with rows that go back in time, as cultures do that stand one under another.

    Each population's counts are cut into **stretches** in which the time runs one way. Many short
    stretches are only shuffled rows. A few long ones become series if `repeats_differ`, which is
    whether they share times but not counts. Otherwise the user is asked, or warned.
    """
    # Within each population, the counts stay in the order of the rows.
    order = np.argsort(counts.populations, kind="stable")
    population = counts.populations[order]
    row = counts.row[order]
    same_population = np.diff(population) == 0
    direction = np.sign(np.diff(counts.time[order])) * same_population
    direction *= np.sign(direction.sum()) or 1  # a table may list its latest time first
    goes_back = direction < 0
    stretch = np.cumsum(np.r_[0, goes_back | ~same_population])
    # The number of distinct times in each stretch, of the populations that ever go back.
    lengths = 1 + np.bincount(stretch, np.r_[0, direction > 0])
    restarting = population[1:][goes_back]
    lengths = lengths[np.unique(stretch[np.isin(population, restarting)])]
    if not len(lengths):
        return counts
    only_starts_and_ends = repeats_differ and (lengths == 2).all()
    if lengths.mean() < 3 and not only_starts_and_ends:
        return counts
    texts = table.texts(time_column)[row]
    if (texts[1:] >= texts[:-1])[same_population].all():
        return counts  # they were sorted as text, with 10 before 2

    option = table.reading.option
    location = table.locate(int(row[1:][goes_back].min()), time_column).full
    # For each count, the number of its stretch within its population, from 0.
    culture = np.empty_like(order)
    culture[order] = stretch - stretch[np.searchsorted(population, population)]
    by_series = np.argsort(counts.series.codes, kind="stable")
    stacked = (np.diff(culture[by_series]) >= 0) | (np.diff(counts.series.codes[by_series]) > 0)
    if repeats_differ and stacked.all() and lengths.min() > 1:
        warn(
            f"{location} starts the time again, with other counts, so each such stretch of rows is "
            f"a series of its own. If they are repeats within one, give {option('pool', True)}."
        )
        numbers = Labels(culture, [str(i + 1) for i in range(culture.max() + 1)])
        return counts._replace(series=join_labels(counts.series, numbers))

    remedy = f"add a column that tells them apart, and name it with {option('series')}"
    question = (
        f"{location} goes back in time. If the rows are of several cultures, {remedy}. If the time "
        "comes round, as months do, give whole dates. If they are one series, out of order, give "
        f"{option('pool', True)}."
    )
    has_no_repeats = len(np.unique(observation_keys(counts))) == len(population)
    if has_no_repeats or repeats_differ:
        # With one step back, from the last time to the first, the time may have come round.
        own = population == restarting[0]
        rotated = np.roll(counts.time[order][own], -1 - np.argmax(goes_back[own[:-1]]))
        comes_round = abs(np.sign(np.diff(rotated)).sum()) == len(rotated) - 1
        if lengths.min() >= (2 if repeats_differ or comes_round else 4):
            raise InputError(question)
        warn(f"{question} That last is taken.")
    return counts


def _separating_columns(
    table: Columns,
    candidates: list[int],
    keys: Int[np.ndarray, " counts"],
    row: Int[np.ndarray, " counts"],
) -> list[int]:
    """Return columns of labels that tell apart counts with the same key.

    They are chosen greedily: each time that which separates most, until none helps.
    """
    most_labels = max(len(table) / 2, 2)
    labels = {i: table.labels(i) for i in candidates}
    labels = {i: each for i, each in labels.items() if 1 < len(each.names) <= most_labels}
    chosen: list[int] = []
    while labels:
        _, keys = np.unique(keys, return_inverse=True)
        finer = {i: keys * len(each.names) + each.codes[row] for i, each in labels.items()}
        distinct = {i: len(np.unique(each)) for i, each in finer.items()}
        best = max(labels, key=lambda i: (distinct[i], -len(labels[i].names)))
        if distinct[best] == keys.max() + 1:
            break
        chosen.append(best)
        keys = finer[best]
        del labels[best]
    return chosen


def _may_be_labels(table: Columns, column: int) -> bool:
    """Whether a column of a supposed species has a suspect heading, or each value three times."""
    repeats = np.bincount(table.labels(column).codes)
    return is_about_the_sample(table.headings[column]) or repeats.min() >= 3


def warn_of_vessels(table: Columns, counts: Counts, spare: list[int], roles: StatedRoles) -> None:
    """Warn if an unused column names several vessels whose spans of time overlap.

    If they were sampled at different times they give no repeat, and would pass for one series.
    """
    if roles.pool or roles.series is not None or len(counts.series.names) > 1:
        return
    for column in (i for i in spare if is_vessel_heading(table.headings[i])):
        times = pd.Series(counts.time).groupby(table.labels(column).codes[counts.row])
        if len(times) > 1 and np.array(times.min()).max() < np.array(times.max()).min():
            option = table.reading.option
            warn(
                f"The rows of {table.source} differ in {table.title(column)}, but are taken as one "
                f"series. If they are separate, give {option('series', table.title(column))}; "
                f"if not, {option('pool', True)}."
            )
            return
