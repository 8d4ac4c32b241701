"""Declared events, as jumps, entries and doses of the observations.

A count at the very time of an event is taken to come before a dilution and after an addition,
unless the counts show otherwise. What comes after an event is one rounding step later.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._errors import InputError, comma_list, unknown_name_error
from ..._text import with_count
from ...tables import JOINT, CultureEvent, normalised_name
from .observations import Jump, Observations
from .undeclared import established


def _later(time: float) -> float:
    """Never so near 0 that a processor would round it there."""
    return float(np.nextafter(time, np.inf)) if time else 1e-100


def sides_of_events(counts: Any, events: Sequence[CultureEvent]) -> np.ndarray:
    """The counts' times. Of two at an event that plainly differ by it, one comes after it."""
    time = counts.time.copy()
    for moment, event in {event.time: event for event in events if not event.dose}.items():
        falls = event.factor < 1 or event.addition < 0
        here = (counts.time == moment) & ~np.isnan(counts.value)
        pair = counts.pairs[here]
        order = np.flatnonzero(here)[np.argsort(pair, kind="stable")]
        twice = np.flatnonzero(np.diff(np.sort(pair)) == 0)
        if not len(twice) or (np.diff(twice) == 1).any():
            continue
        first, second = (counts.value[order[twice + i]].sum() for i in (0, 1))
        if max(first, second) > _least_change(event) * min(first, second):
            time[order[twice + ((second < first) == falls)]] = _later(moment)
    return time


def _least_change(event: CultureEvent) -> float:
    factor = max(event.factor, 1e-4)
    return max(np.sqrt(max(factor, 1 / factor)), 1.1)


def with_events(
    data: Observations, events: Sequence[CultureEvent], notes: list[str]
) -> Observations:
    """`notes` gains what was assumed."""
    if not events:
        return data
    data = _with_doses(data, [event for event in events if event.dose])
    jumps, entry, rows = [], data.entry.copy(), [[] for _ in data.series]
    earlier, idle, settled = set(), [], established(data)
    for event in sorted((each for each in events if not each.dose), key=lambda each: each.time):
        who = ~data.signed  # a dilution leaves a trait as it is
        who = np.arange(len(who)) == _species(event, data) if event.species else who
        series = [s for s in _series(event, data) if (data.present[s] & who).any()]
        series = [s for s in series if data.time[s, 0] <= event.time <= data.time[s, -1]]
        idle += [event.place] * (not series)
        before = bool(series) and _counted_before(data, event, series, who)
        usual = event.addition <= 0
        if before != usual and any(event.time in data.time[s] for s in series):
            earlier.add(f"{'before' if before else 'after'} the event at {event.time:g}")
        for s in series:
            counted_then = event.time in data.time[s] and _later(event.time) not in data.time[s]
            time = -_later(-event.time) if counted_then and not before else event.time
            if time < data.time[s, 0]:
                continue  # the first counts have it already
            own = who & data.present[s]
            # Before an introduction of unknown size, a few stray reads do not count.
            there = settled[s] if np.isnan(event.addition) else data.seen[s]
            known = there[data.time[s] <= time].any(axis=0) | data.signed
            new = own & ~known & (entry[s] == -np.inf)
            if np.isnan(event.addition):
                _require_new(event, data, s, own, new)
                entry[s, own] = time = _later(time)
            else:
                entry[s, new & (event.addition > 0) & ~_in_doubt(data, s, time)] = np.inf
                jumps.append(Jump(s, time, np.where(own, event.factor, 1), own * event.addition))
            rows[s].append(time)
    if idle:
        notes.append(
            f"{with_count(len(idle), 'event')} left out, outside the times of the counts or for a "
            f"species that is absent: {comma_list(idle, 3)}."
        )
    if earlier:
        notes.append(f"The counts at that time show that they were made {comma_list(earlier, 4)}.")
    data = data.with_rows([np.array(each) for each in rows])
    # Until a species is introduced, its counts say nothing of the model.
    begins = entry.copy()
    for jump in jumps:
        comes = (jump.addition > 0) & (begins[jump.series] == np.inf)
        begins[jump.series, comes] = _later(jump.time)
    kept = data.time[data.place[:2]] >= begins[data.place[0], data.place[2]]
    if early := int((~kept).sum()):
        notes.append(
            f"{with_count(early, 'count')} left out, from before a species was introduced."
        )
    return dataclasses.replace(data, jumps=tuple(jumps), entry=entry).only(kept)


def _in_doubt(data: Observations, series: int, time: float) -> np.ndarray:
    """Who may have been there before an addition: they were never counted, and others were."""
    return data.uncounted[series] & (time > data.time[series, 0])


def _require_new(
    event: CultureEvent, data: Observations, series: int, own: np.ndarray, new: np.ndarray
) -> None:
    if (own & ~new).any():
        where = f" in series {data.series[series]}" * (len(data.series) > 1)
        raise InputError(
            f"{event.place} adds an unknown amount of {event.species}, which is already there"
            f"{where}. Give the addition: only a first introduction can be estimated."
        )


def _counted_before(
    data: Observations, event: CultureEvent, series: list[int], who: np.ndarray
) -> bool:
    """Whether the counts at an event's time were made before it."""
    into, out, found = [], [], []
    for s in series:
        rows = np.flatnonzero(data.repeats[s][:, who].any(axis=1))
        sums = data.mean_abundance[s, rows][:, who].sum(axis=1)
        for at in np.flatnonzero(data.time[s, rows] == event.time):
            found.append(sums[at])
            if 0 < at < len(rows) - 1 and (sums[at - 1 : at + 2] > 0).all():
                into.append(np.log(sums[at] / sums[at - 1]))
                out.append(np.log(sums[at + 1] / sums[at]))
    if not event.addition <= 0:
        least = 0 if np.isnan(event.addition) or data.relative else event.addition * who.sum() / 4
        rise = np.mean(out) > 0.5 > 2 * np.mean(into) if into else False
        return bool(found and (np.mean(found) <= least or rise))
    half = np.log(max(event.factor, 1e-4)) / 2
    return not (into and half < 0 and np.mean(into) < half and np.mean(out) > 0)


def _species(event: CultureEvent, data: Observations) -> int:
    for spell in (str, normalised_name):
        found = [i for i, name in enumerate(data.species) if spell(name) == spell(event.species)]
        if len(found) == 1:
            return found[0]
    raise unknown_name_error(f"species in {event.place}:", event.species, data.species)


def _series(event: CultureEvent, data: Observations) -> list[int]:
    """Those whose label is the event's, or has it among its parts."""
    if not event.series:
        return list(range(len(data.series)))
    for spell in (str, lambda text: text.casefold().removesuffix(".0")):
        wanted = {*map(spell, event.series.split(JOINT))}
        found = [
            i for i, name in enumerate(data.series) if wanted <= {*map(spell, name.split(JOINT))}
        ]
        if found:
            return found
    if not any(data.series):
        raise InputError(f"{event.place} is for the series {event.series}, but the data have one.")
    raise unknown_name_error(f"series in {event.place}:", event.series, data.series)


def _with_doses(data: Observations, windows: Sequence[CultureEvent]) -> Observations:
    if not windows:
        return data
    ends: list[list[float]] = [[] for _ in data.series]
    for window in windows:
        for series in _series(window, data):
            first, last = data.time[series, [0, -1]]
            ends[series] += [time for time in (window.time, window.end) if first < time < last]
    data = data.with_rows([np.array(each) for each in ends])
    names = tuple(dict.fromkeys([*data.doses, *(window.dose for window in windows)]))
    dose = np.zeros((*data.time.shape, len(names)))
    if data.dose is not None:
        dose[..., : len(data.doses)] = data.dose
    for window in windows:
        series = _series(window, data)
        during = (data.time[series] >= window.time) & (data.time[series] < window.end)
        dose[series, :, names.index(window.dose)] += window.level * during
    return dataclasses.replace(data, dose=dose, doses=names)
