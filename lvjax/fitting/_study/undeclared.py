"""Events that the counts plainly show, though nobody declared them."""

import dataclasses

import numpy as np
from scipy.special import stdtr

from ..._errors import comma_list
from ...tables import JOINT
from .observations import Observations, observations

# A dilution takes at least this much from every logarithm.
_LEAST_FALL = np.log(2.5)
# A species that had been there, growing this many e-folds, would have been seen.
_UNSEEN_GROWTH = 15
_CHANCE, _IN_COUNTS = 0.01, 3.5
_STRAY = 0.01


def dilutions(data: Observations) -> list[tuple[int, int, float]]:
    """The series, the row after which, and the factor by which all species suddenly fall.

    They must fall by about the same factor, far more than at other times or by chance, and then
    grow again.
    """
    found = []
    for series, length in enumerate(data.lengths):
        rows = np.flatnonzero(data.seen[series, :length].any(axis=1))
        both = data.seen[series, rows[:-1]] & data.seen[series, rows[1:]]
        if len(rows) < 5 or not both.any(axis=1).all():
            continue
        steps = np.where(both, np.diff(data.log_filled[series, rows], axis=0), np.nan)
        most, least, middle = (f(steps, axis=1) for f in (np.nanmax, np.nanmin, np.nanmedian))
        explained = np.zeros(len(rows) - 1, bool)
        causes = (data.effects[0][series] != 1) | (data.effects[1][series] != 0)
        causes = causes.any(axis=1) | (
            False if data.dose is None else data.dose[series].any(axis=1)
        )
        for row in np.flatnonzero(causes[rows[0] : rows[-1]]) + rows[0]:
            explained[np.searchsorted(rows, row, "right") - 1] = True
        sudden = (most < -_LEAST_FALL) & (least > 2.5 * most) & ~explained
        calm = middle[~sudden & ~explained]
        if not len(calm):
            continue
        sudden &= middle < 4 * min(calm.min(), 0)
        # Transfers at a fixed interval bear each other out.
        gaps = np.diff(np.flatnonzero(sudden))
        if sudden.any() and not (len(gaps) > 1 and gaps.min() == gaps.max() > 2):
            sudden &= _past_chance(data.log_filled[series, rows], steps, sudden, explained)
        for step in np.flatnonzero(sudden[1:-1]) + 1:
            # One low sample is followed by a leap back, and not by growth as it is seen elsewhere.
            others = np.delete(middle, step + 1)
            dip = middle[step + 1] > max(-0.8 * middle[step], 1.5 * others.max())
            if middle[step + 1] > 0 and not dip:
                time = data.time[series, rows]
                growth = middle[step + 1] * (time[step + 1] - time[step])
                growth /= time[step + 2] - time[step + 1]
                found.append((series, int(rows[step]), float(np.exp(middle[step] - growth))))
    return found


def _past_chance(
    logs: np.ndarray, steps: np.ndarray, sudden: np.ndarray, explained: np.ndarray
) -> np.ndarray:
    """Which steps are too large for the noise, which shows in the bends between other steps.

    One species has no other to bear it out. Its error may be in proportion or of one size, so a
    fall must stand out both in the logarithms and in the counts.
    """
    calm, counted = ~(sudden | explained), ~np.isnan(steps)
    pairs = (calm[1:] & calm[:-1])[:, None] & counted[1:] & counted[:-1]
    if not pairs.any():
        return counted.sum(axis=1) > 1
    changes = np.where(counted, np.diff(np.exp(logs), axis=0), np.nan)
    falls = []
    for each in (steps, changes / np.nanmax(np.abs(changes), axis=0, initial=1e-300)):
        # For independent errors, a bend has three times the variance of a step.
        variance = np.mean(np.diff(each, axis=0)[pairs] ** 2) / 3
        falls.append(-np.nansum(each, axis=1) / np.sqrt(variance * counted.sum(axis=1) + 1e-300))
    chance = _CHANCE * np.where(counted.sum(axis=1) > 1, 10, 1) / len(steps)
    return (stdtr(pairs.sum(), -falls[0]) < chance) & (falls[1] > _IN_COUNTS)


def parted(data: Observations, cuts: list[tuple[int, int, float]]) -> Observations:
    """Each stretch between cuts is a series, with a start of its own."""
    stretch = np.zeros(data.time.shape, int)
    for series, row, _ in cuts:
        stretch[series, row + 1 :] += 1
    series, row, species = data.place
    _, first, number = np.unique(
        series * data.time.shape[1] + stretch[series, row], return_index=True, return_inverse=True
    )
    labels = [
        JOINT.join(
            filter(None, (data.series[s], f"from {data.time[s, r]:g}" * bool(stretch[s, -1])))
        )
        for s, r in zip(series[first], row[first], strict=True)
    ]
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


def late_arrivals(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """By series and species: when one that starts with zeros is first there, or else −∞; and
    whether it plainly cannot have been there before.

    That is so if it would have been seen in the sample before, or long ago. Stray reads aside.
    """
    time, plain = np.full(data.present.shape, -np.inf), np.zeros(data.present.shape, bool)
    lengths = np.diff(data.time)[..., None]
    direct = data.seen[:, :-1] & data.seen[:, 1:] & (lengths > 0)
    rates = np.where(direct, data.log_change / np.where(direct, lengths, 1), 0)
    floor = data.abundance[data.abundance > 0].min()
    early = (data.repeats > 0) & (data.mean_abundance == 0) & ~established(data)
    for series, species in np.argwhere(early.any(axis=1) & (data.entry == -np.inf)):
        own, clock = (series, slice(None), species), data.time[series]
        zeros, seen = np.flatnonzero(early[own]), np.flatnonzero(data.seen[own])
        if not len(later := seen[seen > zeros[-1]]):
            continue
        strays, first = len(seen) - len(later), later[0]
        rate = rates[series, first:, species].max(initial=0)
        back = data.log_filled[own][first] - 2 * rate * (clock[first] - clock[zeros[-1]])
        lasting = len(later) > max(0.7 * np.count_nonzero(data.repeats[own][first:]), 1)
        sudden = back > np.log(floor) and lasting and len(zeros) > 1 and not strays
        long_ago = rate * (clock[first] - clock[0]) > _UNSEEN_GROWTH and len(zeros) >= 4
        long_ago &= len(zeros) >= strays and data.mean_abundance[own].max() > floor / _STRAY
        if sudden or long_ago or not strays:
            time[series, species], plain[series, species] = clock[first], sudden or long_ago
    # What was plainly added to most series was added to the others in which it was rare till then.
    for species in np.flatnonzero(2 * plain.sum(axis=0) > np.maximum(data.present.sum(axis=0), 2)):
        added = time[plain[:, species], species].min()
        later = data.seen[..., species] & (data.time >= added)
        like = ~plain[:, species] & later.any(axis=1) & (data.entry[:, species] == -np.inf)
        like &= ~(established(data)[..., species] & (data.time < added)).any(axis=1)
        time[like, species] = np.where(later, data.time, np.inf).min(axis=1)[like]
        plain[like, species] = True
    return time, plain


def established(data: Observations) -> np.ndarray:
    """The cells from a species' first count that is more than a few stray reads."""
    mean = data.mean_abundance
    return np.logical_or.accumulate(mean > _STRAY * mean.max(axis=1, keepdims=True), axis=1)


def entering(data: Observations, time: np.ndarray, chosen: np.ndarray) -> Observations:
    """The chosen species enter at these times, and their earlier counts are left out."""
    entry = np.where(chosen, time, data.entry)
    series, row, species = data.place
    early = chosen[series, species] & (data.time[series, row] < entry[series, species])
    return dataclasses.replace(data, entry=entry).only(~early)


def places(data: Observations, time: np.ndarray, chosen: np.ndarray) -> str:
    """Who enters when, in words."""
    phrases = []
    for species in np.flatnonzero(chosen.any(axis=0)):
        series = np.flatnonzero(chosen[:, species])
        first, last = time[series, species].min(), time[series, species].max()
        when = f"{first:g}" if first == last else f"{first:g} to {last:g}"
        where = f" in series {comma_list((data.series[i] for i in series), 5)}" * (
            len(data.series) > 1
        )
        phrases.append(f"{data.species[species]} at time {when}{where}")
    return "; ".join(phrases[:4]) + f"; and {len(phrases) - 4} more" * (len(phrases) > 4)
