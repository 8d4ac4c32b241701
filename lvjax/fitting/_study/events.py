"""Add the declared events to the observations, as jumps, entries and doses.

A count at the very time of an event is taken to come before a dilution and after an addition,
unless the counts show otherwise. What comes after an event is put one rounding step later.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from ..._errors import InputError, comma_list, unknown_name_error
from ..._text import with_count
from ...tables import LABEL_SEPARATOR, CultureEvent, TimeSeries, normalised_name
from .observations import Jump, Observations
from .undeclared import established_cells

# Where a factor's logarithm or reciprocal is needed, one of 0 is taken as this.
_LEAST_FACTOR = 1e-4


def _just_after(time: float) -> float:
    """Return the next float after `time`; but after 0, one that no processor flushes to 0."""
    return float(np.nextafter(time, np.inf)) if time else 1e-100


def times_around_events(table: TimeSeries) -> Float[np.ndarray, " counts"]:
    """Return the time of each count, with those made just after an event moved past it.

    That applies where a species has two counts at an event's time, which plainly differ by it.
    """
    counts, events = table.counts, table.events
    time = counts.time.copy()
    for moment, event in {event.time: event for event in events if not event.dose}.items():
        falls = event.factor < 1 or event.addition < 0
        here = (counts.time == moment) & ~np.isnan(counts.value)
        pair = counts.populations[here]
        order = np.flatnonzero(here)[np.argsort(pair, kind="stable")]
        twice = np.flatnonzero(np.diff(np.sort(pair)) == 0)
        if not len(twice) or (np.diff(twice) == 1).any():
            continue
        first, second = (counts.value[order[twice + i]].sum() for i in (0, 1))
        if max(first, second) > _least_change(event) * min(first, second):
            second_is_after = (second < first) == falls
            time[order[twice + 1 if second_is_after else twice]] = _just_after(moment)
    return time


def _least_change(event: CultureEvent) -> float:
    """Return the ratio by which two counts must differ to lie on either side of an event."""
    factor = max(event.factor, _LEAST_FACTOR)
    return max(np.sqrt(max(factor, 1 / factor)), 1.1)


def with_events(
    data: Observations, events: Sequence[CultureEvent], notes: list[str]
) -> Observations:
    """Return the data with these events. `notes` gains what was assumed."""
    if not events:
        return data
    data = _with_doses(data, [event for event in events if event.dose])
    jumps = []
    entry = data.entry.copy()
    new_rows = [[] for _ in data.series]
    unusual_sides = []
    unused = []
    settled = established_cells(data)
    for event in sorted((each for each in events if not each.dose), key=lambda each: each.time):
        who = ~data.signed  # a dilution leaves a trait as it is
        who = np.arange(len(who)) == _species(event, data) if event.species else who
        series = [s for s in _series(event, data) if (data.present[s] & who).any()]
        series = [s for s in series if data.time[s, 0] <= event.time <= data.time[s, -1]]
        if not series:
            unused.append(event.location)
            continue
        before = _counted_before(data, event, series, who)
        usually_before = event.addition <= 0
        if before != usually_before and any(event.time in data.time[s] for s in series):
            unusual_sides.append(f"{'before' if before else 'after'} the event at {event.time:g}")
        unknown_amount = np.isnan(event.addition)
        for s in series:
            counted_then = (
                event.time in data.time[s] and _just_after(event.time) not in data.time[s]
            )
            # If the counts come after the event, it moves to one rounding step before them.
            time = -_just_after(-event.time) if counted_then and not before else event.time
            if time < data.time[s, 0]:
                continue  # the first counts have it already
            affected = who & data.present[s]
            # Before an introduction of unknown size, a few stray reads do not count.
            there = settled[s] if unknown_amount else data.seen[s]
            already_there = there[data.time[s] <= time].any(axis=0) | data.signed
            new = affected & ~already_there & (entry[s] == -np.inf)
            if unknown_amount:
                _require_new(event, data, s, affected, new)
                time = _just_after(time)
                entry[s, affected] = time
            else:
                entry[s, new & (event.addition > 0) & ~_perhaps_present(data, s, time)] = np.inf
                factor = np.where(affected, event.factor, 1)
                jumps.append(Jump(s, time, factor, affected * event.addition))
            new_rows[s].append(time)
    if unused:
        notes.append(
            f"{with_count(len(unused), 'event')} left out, outside the times of the counts or for "
            f"a species that is absent: {comma_list(unused, 3)}."
        )
    if unusual_sides:
        sides = comma_list(dict.fromkeys(unusual_sides), 4)
        notes.append(f"The counts at that time show that they were made {sides}.")
    data = data.with_rows([np.array(each) for each in new_rows])
    data = dataclasses.replace(data, jumps=tuple(jumps), entry=entry)
    return _without_early_counts(data, notes)


def _without_early_counts(data: Observations, notes: list[str]) -> Observations:
    """Leave out the counts from before a species is introduced, which say nothing of the model."""
    begins = data.entry.copy()
    for jump in data.jumps:
        introduced = (jump.addition > 0) & (begins[jump.series] == np.inf)
        begins[jump.series, introduced] = _just_after(jump.time)
    kept = data.time[data.sample_index] >= begins[data.series_index, data.species_index]
    early = int((~kept).sum())
    if early:
        notes.append(
            f"{with_count(early, 'count')} left out, from before a species was introduced."
        )
    return data.only(kept)


def _perhaps_present(data: Observations, series: int, time: float) -> Bool[np.ndarray, " species"]:
    """Return who may have been there before an addition: they were never counted, others were."""
    return data.uncounted[series] & (time > data.time[series, 0])


def _require_new(
    event: CultureEvent, data: Observations, series: int, affected: np.ndarray, new: np.ndarray
) -> None:
    """Refuse an addition of unknown size to a species that is already there."""
    if (affected & ~new).any():
        where = f" in series {data.series[series]}" if len(data.series) > 1 else ""
        raise InputError(
            f"{event.location} adds an unknown amount of {event.species}, which is already there"
            f"{where}. Give the addition: only a first introduction can be estimated."
        )


def _counted_before(
    data: Observations, event: CultureEvent, series: list[int], who: np.ndarray
) -> bool:
    """Whether the counts at an event's time were made before it."""
    # The log changes into and out of the event's row, and the abundance in it.
    into, out, at_event = [], [], []
    for s in series:
        rows = np.flatnonzero(data.repeats[s][:, who].any(axis=1))
        sums = data.mean_abundance[s, rows][:, who].sum(axis=1)
        for i in np.flatnonzero(data.time[s, rows] == event.time):
            at_event.append(sums[i])
            if 0 < i < len(rows) - 1 and (sums[i - 1 : i + 2] > 0).all():
                into.append(np.log(sums[i] / sums[i - 1]))
                out.append(np.log(sums[i + 1] / sums[i]))
    if not event.addition <= 0:  # an addition, perhaps of unknown size (NaN)
        least = 0 if np.isnan(event.addition) or data.relative else event.addition * who.sum() / 4
        rise = np.mean(out) > 0.5 > 2 * np.mean(into) if into else False
        return bool(at_event and (np.mean(at_event) <= least or rise))
    # They came after a dilution if half of its fall shows already, and growth follows.
    half = np.log(max(event.factor, _LEAST_FACTOR)) / 2
    return not (into and half < 0 and np.mean(into) < half and np.mean(out) > 0)


def _species(event: CultureEvent, data: Observations) -> int:
    """Return the index of the species that an event names, exactly or else loosely."""
    for spell in (str, normalised_name):
        matches = [i for i, name in enumerate(data.species) if spell(name) == spell(event.species)]
        if len(matches) == 1:
            return matches[0]
    raise unknown_name_error(f"species in {event.location}:", event.species, data.species)


def _series(event: CultureEvent, data: Observations) -> list[int]:
    """Return the series whose label is the event's, or has it among its parts."""
    if not event.series:
        return list(range(len(data.series)))
    for spell in (str, lambda text: text.casefold().removesuffix(".0")):
        wanted = {*map(spell, event.series.split(LABEL_SEPARATOR))}
        matches = [
            i
            for i, name in enumerate(data.series)
            if wanted <= {*map(spell, name.split(LABEL_SEPARATOR))}
        ]
        if matches:
            return matches
    if not any(data.series):
        raise InputError(
            f"{event.location} is for the series {event.series}, but the data have one."
        )
    raise unknown_name_error(f"series in {event.location}:", event.series, data.series)


def _with_doses(data: Observations, windows: Sequence[CultureEvent]) -> Observations:
    """Return the data with these windows of doses, and with a row at each of their ends."""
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
