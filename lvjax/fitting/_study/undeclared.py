"""Detect events that the counts plainly show, though nobody declared them.

There are two kinds: dilutions of a whole culture, and species that were added late. The rules are
heuristics, and their thresholds are empirical: each trades missed events against false alarms.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import stdtr

from ..._errors import comma_list
from ...tables import LABEL_SEPARATOR
from .observations import Observations, observations

# A dilution takes at least this much from every logarithm.
_LEAST_FALL = np.log(2.5)
# A species that had been there, growing this many e-folds, would have been seen.
_UNSEEN_GROWTH = 15
# The significance level of a fall in the logarithms, for a whole series.
_SIGNIFICANCE = 0.01
# A fall in the counts themselves must exceed this many standard deviations.
_LEAST_Z_SCORE = 3.5
# A count below this share of its species' greatest may be a few stray reads.
_STRAY = 0.01


class Dilution(NamedTuple):
    """In one series, all species fall by about `factor` after `row`."""

    series: int
    row: int
    factor: float


def find_dilutions(data: Observations) -> list[Dilution]:
    """Return the points at which all species of a series suddenly fall.

    They must fall by about the same factor, far more than at other times or by chance, and then
    grow again.
    """
    return [cut for series in range(len(data.series)) for cut in _dilutions_in(data, series)]


def _dilutions_in(data: Observations, series: int) -> list[Dilution]:
    """Return the dilutions of one series, from the log changes between its samples."""
    rows = np.flatnonzero(data.seen[series, : data.lengths[series]].any(axis=1))
    at_both_ends = data.seen[series, rows[:-1]] & data.seen[series, rows[1:]]
    if len(rows) < 5 or not at_both_ends.any(axis=1).all():
        return []
    logs = data.log_filled[series, rows]
    steps = np.where(at_both_ends, np.diff(logs, axis=0), np.nan)
    highest = np.nanmax(steps, axis=1)
    lowest = np.nanmin(steps, axis=1)
    median = np.nanmedian(steps, axis=1)
    explained = _steps_with_a_cause(data, series, rows)
    sudden = (highest < -_LEAST_FALL) & (lowest > 2.5 * highest) & ~explained
    ordinary = median[~sudden & ~explained]
    if not len(ordinary):
        return []
    sudden &= median < 4 * min(ordinary.min(), 0)
    # Transfers at a fixed interval bear each other out.
    gaps = np.diff(np.flatnonzero(sudden))
    regular = len(gaps) > 1 and gaps.min() == gaps.max() > 2
    if sudden.any() and not regular:
        sudden &= _is_significant(logs, steps, sudden, explained)

    cuts = []
    time = data.time[series, rows]
    for step in np.flatnonzero(sudden[1:-1]) + 1:
        # One low sample is followed by a leap back, and not by growth as it is seen elsewhere.
        others = np.delete(median, step + 1)
        dip = median[step + 1] > max(-0.8 * median[step], 1.5 * others.max())
        if median[step + 1] > 0 and not dip:
            # The culture also grew during this step, at about the rate of the next.
            growth = median[step + 1] * (time[step + 1] - time[step])
            growth /= time[step + 2] - time[step + 1]
            cuts.append(Dilution(series, int(rows[step]), float(np.exp(median[step] - growth))))
    return cuts


def _steps_with_a_cause(
    data: Observations, series: int, rows: Int[np.ndarray, " rows"]
) -> Bool[np.ndarray, " _"]:
    """Return which steps between these rows hold a declared event or a dose."""
    factor, addition = data.effects
    causes = ((factor[series] != 1) | (addition[series] != 0)).any(axis=1)
    if data.dose is not None:
        causes |= data.dose[series].any(axis=1)
    explained = np.zeros(len(rows) - 1, bool)
    for row in np.flatnonzero(causes[rows[0] : rows[-1]]) + rows[0]:
        explained[np.searchsorted(rows, row, "right") - 1] = True
    return explained


def _is_significant(
    logs: np.ndarray, steps: np.ndarray, sudden: np.ndarray, explained: np.ndarray
) -> np.ndarray:
    """Return which steps fall too far for the noise, as second differences elsewhere show it.

    One species has no other to bear it out. Its error may be in proportion or of one size, so a
    fall must stand out both in the logarithms and in the counts.
    """
    ordinary, counted = ~(sudden | explained), ~np.isnan(steps)
    pairs = (ordinary[1:] & ordinary[:-1])[:, None] & counted[1:] & counted[:-1]
    if not pairs.any():
        return counted.sum(axis=1) > 1
    changes = np.where(counted, np.diff(np.exp(logs), axis=0), np.nan)
    falls = []
    for each in (steps, changes / np.nanmax(np.abs(changes), axis=0, initial=1e-300)):
        # For independent errors, a second difference has three times the variance of a step.
        variance = np.mean(np.diff(each, axis=0)[pairs] ** 2) / 3
        falls.append(-np.nansum(each, axis=1) / np.sqrt(variance * counted.sum(axis=1) + 1e-300))
    in_logs, in_counts = falls
    # Student's t test, with Bonferroni's correction for the number of steps.
    threshold = _SIGNIFICANCE * np.where(counted.sum(axis=1) > 1, 10, 1) / len(steps)
    return (stdtr(pairs.sum(), -in_logs) < threshold) & (in_counts > _LEAST_Z_SCORE)


def split_at_dilutions(data: Observations, cuts: list[Dilution]) -> Observations:
    """Return the data with each stretch between dilutions as a series of its own."""
    stretch = np.zeros(data.time.shape, int)
    for series, row, _ in cuts:
        stretch[series, row + 1 :] += 1
    series, row, species = data.cell_index
    _, first, number = np.unique(
        series * data.time.shape[1] + stretch[series, row], return_index=True, return_inverse=True
    )
    labels = []
    for old, first_row in zip(series[first], row[first], strict=True):
        since = f"from {data.time[old, first_row]:g}" if stretch[old, -1] else ""
        labels.append(LABEL_SEPARATOR.join(filter(None, (data.series[old], since))))
    return observations(
        data.species,
        labels,
        of_species=species,
        of_series=number,
        time=data.time[series, row],
        count=data.count,
        doses={},
        total=data.total,
    )


def late_arrivals(
    data: Observations,
) -> tuple[Float[np.ndarray, "series species"], Bool[np.ndarray, "series species"]]:
    """Return when each species that begins with zeros is first there, and whether that is certain.

    The time is −∞ for any other species. An arrival is certain if the species would otherwise have
    been seen in the sample before, or long ago. Stray reads are ignored.
    """
    time = np.full(data.present.shape, -np.inf)
    certain = np.zeros(data.present.shape, bool)
    lengths = np.diff(data.time)[..., None]
    direct = data.seen[:, :-1] & data.seen[:, 1:] & (lengths > 0)
    rates = np.where(direct, data.log_change / np.where(direct, lengths, 1), 0)
    floor = data.abundance[data.abundance > 0].min()
    early_zero = (data.repeats > 0) & (data.mean_abundance == 0) & ~established_cells(data)
    for series, species in np.argwhere(early_zero.any(axis=1) & (data.entry == -np.inf)):
        cells = series, slice(None), species
        times = data.time[series]
        zeros = np.flatnonzero(early_zero[cells])
        seen = np.flatnonzero(data.seen[cells])
        later = seen[seen > zeros[-1]]
        if not len(later):
            continue
        strays = len(seen) - len(later)
        first = later[0]
        fastest = rates[series, first:, species].max(initial=0)
        # Its log abundance at the last zero, even if it grew twice as fast as it is seen to.
        at_last_zero = data.log_filled[cells][first] - 2 * fastest * (
            times[first] - times[zeros[-1]]
        )
        lasting = len(later) > max(0.7 * np.count_nonzero(data.repeats[cells][first:]), 1)
        sudden = at_last_zero > np.log(floor) and lasting and len(zeros) > 1 and not strays
        long_ago = fastest * (times[first] - times[0]) > _UNSEEN_GROWTH and len(zeros) >= 4
        long_ago &= len(zeros) >= strays and data.mean_abundance[cells].max() > floor / _STRAY
        if sudden or long_ago or not strays:
            time[series, species] = times[first]
            certain[series, species] = sudden or long_ago
    # What was plainly added to most series was added to the others in which it was rare till then.
    in_most_series = 2 * certain.sum(axis=0) > np.maximum(data.present.sum(axis=0), 2)
    for species in np.flatnonzero(in_most_series):
        added = time[certain[:, species], species].min()
        later = data.seen[..., species] & (data.time >= added)
        others = ~certain[:, species] & later.any(axis=1) & (data.entry[:, species] == -np.inf)
        others &= ~(established_cells(data)[..., species] & (data.time < added)).any(axis=1)
        time[others, species] = np.where(later, data.time, np.inf).min(axis=1)[others]
        certain[others, species] = True
    return time, certain


def established_cells(data: Observations) -> Bool[np.ndarray, "series rows species"]:
    """Return the cells from each species' first count that is more than a few stray reads."""
    mean = data.mean_abundance
    return np.logical_or.accumulate(mean > _STRAY * mean.max(axis=1, keepdims=True), axis=1)


def with_entries(
    data: Observations,
    time: Float[np.ndarray, "series species"],
    chosen: Bool[np.ndarray, "series species"],
) -> Observations:
    """Return the data with the chosen species entering at `time`, less their earlier counts."""
    entry = np.where(chosen, time, data.entry)
    series, row, species = data.cell_index
    early = chosen[series, species] & (data.time[series, row] < entry[series, species])
    return dataclasses.replace(data, entry=entry).only(~early)


def describe_arrivals(data: Observations, time: np.ndarray, chosen: np.ndarray) -> str:
    """Who enters when, in words."""
    phrases = []
    for species in np.flatnonzero(chosen.any(axis=0)):
        series = np.flatnonzero(chosen[:, species])
        first, last = time[series, species].min(), time[series, species].max()
        when = f"{first:g}" if first == last else f"{first:g} to {last:g}"
        labels = comma_list((data.series[i] for i in series), 5)
        where = f" in series {labels}" if len(data.series) > 1 else ""
        phrases.append(f"{data.species[species]} at time {when}{where}")
    more = f"; and {len(phrases) - 4} more" if len(phrases) > 4 else ""
    return "; ".join(phrases[:4]) + more
