"""Counts that seem to be of one series, but may not be: repeats, and a time that starts again."""

import numpy as np
import pandas as pd

from ..._errors import InputError, warn
from .._cells.headings import is_about_the_sample, is_vessel
from .._reading.columns import Columns, Labels
from .counts import Counts, cells_of, only
from .labels import joined
from .roles import ColumnRoles


def separated(
    table: Columns,
    counts: Counts,
    candidates: list[int],
    used: dict[str, list[int]],
    roles: ColumnRoles,
    events: np.ndarray,
) -> Counts:
    """Counts that share a cell are repeats, unless a column or the rows' order shows otherwise.

    At the time of one of the `events`, they may be from before and after it.
    """
    if roles.pool:
        return counts
    option = table.reading.option
    fault, given = _first_repeat(table, counts, events)
    if not fault:
        return _restarted(table, counts, used["time"][0], shared=False)
    labels = [i for i in candidates if i not in used["species"] or _is_label(table, i)]
    labels += used["where"] + used["dose"]
    cell = cells_of(given)
    if columns := _separating(table, labels, cell, given.row):
        titles = [table.title(i) for i in used["series"] + columns]
        raise InputError(
            f"{fault}. If they are separate series, give {option('series', *titles)}, or select "
            f"one with {option('where')}. If they are repeats, give {option('pool', True)}."
        )
    order = np.argsort(cell)
    differing = bool(np.diff(given.value[order])[np.diff(cell[order]) == 0].any())
    counts = _restarted(table, counts, used["time"][0], shared=differing)
    if fault := _first_repeat(table, counts, events)[0]:
        warn(
            f"{fault}. Such counts are taken as repeats within one series. If they are not, add a "
            f"column that tells the series apart, and name it with {option('series')}."
        )
    return counts


def _first_repeat(table: Columns, counts: Counts, events: np.ndarray) -> tuple[str, Counts]:
    """In words, if there is one; and the counts that could be."""
    counts = only(counts, ~np.isnan(counts.value) & ~np.isin(counts.time, events))
    distinct, sizes = np.unique(cell := cells_of(counts), return_counts=True)
    if len(distinct) == len(cell):
        return "", counts
    shared = only(counts, cell == distinct[np.argmax(sizes > 1)])
    first, second = table.lines[shared.row[:2]]
    unit = "column" if table.reading.transpose else table.unit
    where = f"In {table.source}, {unit}s {first} and {second}"
    return f"{where} both count a species at time {shared.time[0]:g}", counts


def _restarted(table: Columns, counts: Counts, clock: int, *, shared: bool) -> Counts:
    """Rows in a few stretches of time are cultures, one under another, if times are `shared`."""
    order = np.argsort(counts.pairs, kind="stable")
    pair, row = counts.pairs[order], counts.row[order]
    same = np.diff(pair) == 0
    step = np.sign(np.diff(counts.time[order])) * same
    step *= np.sign(step.sum()) or 1
    stretch = np.cumsum(np.r_[0, (step < 0) | ~same])
    lengths = 1 + np.bincount(stretch, np.r_[0, step > 0])
    lengths = lengths[np.unique(stretch[np.isin(pair, pair[1:][step < 0])])]
    if not len(lengths) or (lengths.mean() < 3 and not (shared and (lengths == 2).all())):
        return counts
    texts = table.texts(clock)[row]
    if (texts[1:] >= texts[:-1])[same].all():
        return counts  # they were sorted as text
    option, place = table.reading.option, table.place(int(row[1:][step < 0].min()), clock).full
    remedy = f"add a column that tells them apart, and name it with {option('series')}"
    culture = np.empty_like(order)
    culture[order] = stretch - stretch[np.searchsorted(pair, pair)]
    by_series = np.argsort(counts.series.codes, kind="stable")
    stacked = (np.diff(culture[by_series]) >= 0) | (np.diff(counts.series.codes[by_series]) > 0)
    if shared and stacked.all() and lengths.min() > 1:
        warn(
            f"{place} starts the time again, with other counts, so each such stretch of rows is a "
            f"series of its own. If they are repeats within one, give {option('pool', True)}."
        )
        numbers = Labels(culture, [str(i + 1) for i in range(culture.max() + 1)])
        return counts._replace(series=joined(counts.series, numbers))
    question = (
        f"{place} goes back in time. If the rows are of several cultures, {remedy}. If the time "
        "comes round, as months do, give whole dates. If they are one series, out of order, give "
        f"{option('pool', True)}."
    )
    if len(np.unique(cells_of(counts))) == len(pair) or shared:
        # With one step back, from the last time to the first, the time may have come round.
        own = pair == pair[1:][step < 0][0]
        rotated = np.roll(counts.time[order][own], -1 - np.argmax(step[own[:-1]] < 0))
        round_again = abs(np.sign(np.diff(rotated)).sum()) == len(rotated) - 1
        if lengths.min() >= (2 if shared or round_again else 4):
            raise InputError(question)
        warn(f"{question} That last is taken.")
    return counts


def _separating(table: Columns, spare: list[int], cell: np.ndarray, row: np.ndarray) -> list[int]:
    """Columns of labels that tell apart counts of one `cell`, as many as help."""
    few = max(len(table) / 2, 2)
    labels = {i: found for i in spare if 1 < len((found := table.labels(i)).names) <= few}
    chosen: list[int] = []
    while labels:
        cell = np.unique(cell, return_inverse=True)[1]
        split = {i: cell * len(found.names) + found.codes[row] for i, found in labels.items()}
        sizes = {i: len(np.unique(each)) for i, each in split.items()}
        best = max(labels, key=lambda i: (sizes[i], -len(labels[i].names)))
        if sizes[best] == cell.max() + 1:
            break
        chosen.append(best)
        cell = split[best]
        del labels[best]
    return chosen


def _is_label(table: Columns, column: int) -> bool:
    """Whether a column that was taken for a species has only a few values, each as often."""
    sizes = np.bincount(table.labels(column).codes)
    return is_about_the_sample(table.headings[column]) or sizes.min() >= 3


def warn_of_vessels(table: Columns, counts: Counts, spare: list[int], roles: ColumnRoles) -> None:
    """Vessels that were sampled at different times share no cell, and so would pass for one."""
    if roles.pool or roles.series is not None or len(counts.series.names) > 1:
        return
    for column in (i for i in spare if is_vessel(table.headings[i])):
        times = pd.Series(counts.time).groupby(table.labels(column).codes[counts.row])
        if len(times) > 1 and np.array(times.min()).max() < np.array(times.max()).min():
            option = table.reading.option
            warn(
                f"The rows of {table.source} differ in {table.title(column)}, but are taken as one "
                f"series. If they are separate, give {option('series', table.title(column))}; "
                f"if not, {option('pool', True)}."
            )
            return
