"""Counts of some species in some series, laid out by series, time and species."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import _limits
from ..._errors import InputError
from ..._types import Numbers
from .logs import from_logs, to_logs

# Rows are padded to a multiple of this, so that tables of similar length share a program.
_ROWS = 16


class Jump(NamedTuple):
    """Just after `time` in one series, abundances become n × `factor` + `addition`."""

    series: int
    time: float
    factor: np.ndarray
    addition: np.ndarray


@dataclasses.dataclass(frozen=True)
class Observations:
    """Only the counts of species that are above 0 at some time in their series, or are signed.

    A signed variable's `count` is as it was read. Its abundances are those of its stand-in.
    """

    species: tuple[str, ...]
    series: tuple[str, ...]
    time: np.ndarray
    """By series and row, ascending. A series is padded with its last time."""
    dose: np.ndarray | None
    """By series, row and dose. Each holds from its row's time until the next."""
    place: tuple[np.ndarray, ...]
    """The series, row and species of each count, in that order."""
    count: np.ndarray
    present: np.ndarray
    """By series and species: who is there at some time, whether counted or not."""
    entry: np.ndarray
    """Alike: when each takes its own starting value. ∞ if it only comes by a jump or an inflow."""
    doses: tuple[str, ...] = ()
    jumps: tuple[Jump, ...] = ()
    relative: bool = False
    """Whether a count means something only beside the others of its sample."""
    total: np.ndarray | None = None
    """For each relative count, the abundance of its whole sample; NaN if that was not measured."""
    level: float = 1.0
    """What is guessed in its place, if no total was measured."""
    units: np.ndarray | None = None
    """If any species is signed, the unit of each one's stand-in; and 0 for the others."""

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.series), self.time.shape[1], len(self.species)

    @property
    def shares(self) -> bool:
        """Whether nothing is known of the total abundance."""
        return self.relative and self.total is None

    @property
    def signed(self) -> np.ndarray:
        """By species."""
        return np.zeros(len(self.species), bool) if self.units is None else self.units > 0

    def from_logs(self, logs: Numbers) -> Numbers:
        """The model's variables, from the logarithms that a fit works with. Species come last."""
        return from_logs(logs, self.units)

    def to_logs(self, values: Numbers) -> Numbers:
        """The reverse."""
        return to_logs(values, self.units)

    def of_counts(self, logs: Numbers) -> Numbers:
        """`from_logs`, of one for each count."""
        return from_logs(logs, None if self.units is None else self.units[self.place[2]])

    @functools.cached_property
    def repeats(self) -> np.ndarray:
        """How many counts each cell has."""
        return self.totals(np.ones(len(self.count)))

    @functools.cached_property
    def uncounted(self) -> np.ndarray:
        """By series and species."""
        return self.present & ~self.seen.any(axis=1)

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        """How many rows each series has, without its padding."""
        return 1 + (np.diff(self.time) > 0).sum(axis=1)

    @functools.cached_property
    def enters(self) -> np.ndarray:
        """The cell, if any, in which each species of each series takes its starting value."""
        begun = (self.time[..., None] >= self.entry[:, None]) & self.present[:, None]
        return begun & (np.cumsum(begun, axis=1) == 1)

    @functools.cached_property
    def log_start(self) -> np.ndarray:
        """By series and species, the starting value that the counts suggest; or 0."""
        return (self.log_filled * self.enters).sum(axis=1)

    @functools.cached_property
    def sample(self) -> np.ndarray:
        """For each count, the number of its sample, among those that have any."""
        return np.unique(self.place[0] * self.shape[1] + self.place[1], return_inverse=True)[1]

    @functools.cached_property
    def depth(self) -> np.ndarray:
        """For each count, the sum of its sample."""
        return self.totals(self.count).sum(axis=2)[self.place[:2]]

    @functools.cached_property
    def abundance(self) -> np.ndarray:
        """What each count says of its species' abundance."""
        if (signed := self.signed[self.place[2]]).any() and self.units is not None:
            return np.where(
                signed, np.exp(to_logs(self.count, self.units[self.place[2]])), self.count
            )
        if not self.relative:
            return self.count
        total = np.full(self.time.shape, np.nan)
        if self.total is not None:
            total[self.place[:2]] = np.log(self.total)
        usual = np.log(self.level) if self.total is None else np.nanmean(total)
        for time, logs in zip(self.time, total, strict=True):
            known = ~np.isnan(logs)
            logs[:] = np.interp(time, time[known], logs[known]) if known.any() else usual
        return self.count / self.depth * np.exp(total[self.place[:2]])

    @functools.cached_property
    def comparable(self) -> np.ndarray:
        """What a model's curve is held against: the abundances, or else the shares."""
        if not self.relative:
            return self.count
        return self.count / self.depth if self.shares else self.abundance

    @property
    def zeros(self) -> int:
        """How many counts of abundances are 0."""
        return int(((self.count == 0) & ~self.signed[self.place[2]]).sum())

    @property
    def duration(self) -> float:
        """That of the longest series."""
        return float(np.ptp(self.time, axis=1).max())

    def totals(self, values: np.ndarray) -> np.ndarray:
        """One value for each count, summed in each cell."""
        cells = np.ravel_multi_index(self.place, self.shape)
        return np.bincount(cells, values, int(np.prod(self.shape))).reshape(self.shape)

    def means(self, values: np.ndarray) -> np.ndarray:
        """One value for each count, averaged in each cell; 0 in an empty one."""
        return self.totals(values) / np.maximum(self.repeats, 1)

    @functools.cached_property
    def mean_abundance(self) -> np.ndarray:
        """By cell; 0 in an empty one."""
        return self.means(self.abundance)

    @functools.cached_property
    def log_filled(self) -> np.ndarray:
        """Log abundances, interpolated over gaps and zeros, and level beyond the ends."""
        mean, filled = self.mean_abundance, np.zeros(self.shape)
        counted = self.seen.sum(axis=1) > 0
        for series, species in np.argwhere(counted):
            time, column = self.time[series], mean[series, :, species]
            filled[series, :, species] = np.interp(
                time, time[column > 0], np.log(column[column > 0])
            )
        # A species that was not counted is guessed to start as it does elsewhere, or as others do.
        for series, species in np.argwhere(self.uncounted & (counted.any(axis=0) | ~self.signed)):
            alike = counted[:, species]
            others = filled[alike, 0, species] if alike.any() else filled[:, 0][counted]
            filled[series, :, species] = others.mean()
        return filled

    @functools.cached_property
    def seen(self) -> np.ndarray:
        """Which cells have a count above 0, or any of a signed variable."""
        return np.where(self.signed, self.repeats, self.totals(self.count)) > 0

    @functools.cached_property
    def effects(self) -> tuple[np.ndarray, np.ndarray]:
        """By cell, the factor and the addition that follow it."""
        factor, addition = np.ones(self.shape), np.zeros(self.shape)
        for jump in self.jumps:
            cells = jump.series, np.searchsorted(self.time[jump.series], jump.time)
            factor[cells] *= jump.factor
            addition[cells] = addition[cells] * jump.factor + jump.addition
        return factor, addition

    @functools.cached_property
    def log_change(self) -> np.ndarray:
        """From each row to the next, by growth alone."""
        if not self.jumps:
            return np.diff(self.log_filled, axis=1)
        after = self.disturbed(np.exp(self.log_filled))[:, :-1]
        return self.log_filled[:, 1:] - np.log(np.where(after > 0, after, 1))

    def disturbed(self, abundance: np.ndarray) -> np.ndarray:
        """By cell, after the jumps that follow it."""
        factor, addition = self.effects
        if self.units is None:
            return np.maximum(abundance * factor + addition, 0)
        values = self.from_logs(np.log(abundance)) * factor + addition
        return np.exp(self.to_logs(np.where(self.signed, values, np.maximum(values, 0))))

    @property
    def spanned(self) -> np.ndarray:
        """Which steps from one row to the next lie between two counts above 0."""
        before = np.logical_or.accumulate(self.seen, axis=1)
        after = np.logical_or.accumulate(self.seen[:, ::-1], axis=1)[:, ::-1]
        spanned = before[:, :-1] & after[:, 1:]
        if not self.jumps:
            return spanned
        # What was interpolated across a jump is no guide.
        stretch = np.cumsum(self.seen, axis=1)[:, :-1]
        jumping = ((self.effects[0] != 1) | (self.effects[1] != 0))[:, :-1]
        direct = self.seen[:, :-1] & self.seen[:, 1:] & (self.effects[0][:, :-1] > 0)
        for series, species in np.argwhere(jumping.any(axis=1)):
            own, cells = stretch[series, :, species], (series, slice(None), species)
            spanned[cells] &= direct[cells] | ~np.isin(own, own[jumping[cells]])
        return spanned

    def only(self, kept: np.ndarray) -> "Observations":
        """The same, with some of the counts."""
        place = tuple(index[kept] for index in self.place)
        total = None if self.total is None else self.total[kept]
        return dataclasses.replace(self, place=place, count=self.count[kept], total=total)

    def of_series(self, chosen: np.ndarray) -> "Observations":
        """Only these series, whose numbers ascend."""
        some, number = (
            self.only(np.isin(self.place[0], chosen)),
            {s: i for i, s in enumerate(chosen)},
        )
        return dataclasses.replace(
            some,
            series=tuple(self.series[i] for i in number),
            time=self.time[chosen],
            dose=None if self.dose is None else self.dose[chosen],
            place=(np.searchsorted(chosen, some.place[0]), *some.place[1:]),
            present=self.present[chosen],
            entry=self.entry[chosen],
            jumps=tuple(
                j._replace(series=number[j.series]) for j in self.jumps if j.series in number
            ),
        )

    def arrived(self) -> "Observations":
        """The same, with each species starting at its first count above 0, if it has one."""
        first = np.where(self.seen, self.time[..., None], np.inf).min(axis=1)
        known = (first < np.inf) & (self.entry < np.inf)
        return dataclasses.replace(self, entry=np.where(known, first, self.entry))

    def reversed(self) -> "Observations":
        """The same, with the species in the opposite order."""
        return dataclasses.replace(
            self,
            species=self.species[::-1],
            place=(*self.place[:2], len(self.species) - 1 - self.place[2]),
            present=self.present[:, ::-1],
            entry=self.entry[:, ::-1],
            jumps=tuple(Jump(*j[:2], j.factor[::-1], j.addition[::-1]) for j in self.jumps),
        )

    def with_rows(self, times: Sequence[np.ndarray]) -> "Observations":
        """The same, with rows at these times too, for each series."""
        rows = [np.union1d(old, new) for old, new in zip(self.time, times, strict=True)]
        time = _padded(rows)
        pairs = list(zip(self.time, time, strict=True))
        moved = np.array([np.searchsorted(new, old) for old, new in pairs])
        dose = self.dose
        if dose is not None:
            latest = np.array([np.searchsorted(old, new, "right") - 1 for old, new in pairs])
            dose = np.take_along_axis(dose, np.maximum(latest, 0)[..., None], axis=1)
        place = (self.place[0], moved[self.place[:2]], self.place[2])
        return dataclasses.replace(self, time=time, dose=dose, place=place)


def _padded(rows: Sequence[np.ndarray]) -> np.ndarray:
    longest = max(map(len, rows))
    length = 4 if longest <= 4 else -(-longest // _ROWS) * _ROWS
    return np.array([row[np.minimum(np.arange(length), len(row) - 1)] for row in rows])


def observations(
    species: Sequence[str],
    series: Sequence[str],
    *,
    of_species: np.ndarray,
    of_series: np.ndarray,
    time: np.ndarray,
    count: np.ndarray,
    doses: dict[str, np.ndarray],
    total: np.ndarray | None,
    signed: np.ndarray | None = None,
) -> Observations:
    """From a list of counts, NaN where missing. A series with nobody in it is left out.

    A species whose every count in a series is missing is there, but was not counted.
    """
    _limits.check_limit(len(species), _limits.FIT_SPECIES, "species in a fit")
    _limits.check_limit(len(count), _limits.FIT_COUNTS, "counts in a fit", "Select fewer rows.")
    pair = of_series * len(species) + of_species
    signed = np.zeros(len(species), bool) if signed is None else signed
    used = ~np.isnan(count) & (np.isin(pair, pair[count > 0]) | signed[of_species])
    greatest = np.zeros(len(species))
    np.maximum.at(greatest, of_species[used], np.abs(count[used]))
    if not used.any():
        raise InputError("No count is above 0, so there is nothing to fit.")
    present = np.zeros((len(series), len(species)), bool)
    present.flat[pair[used | ~np.isin(pair, pair[~np.isnan(count)])]] = True
    dose = np.column_stack([*doses.values()]) if doses else None
    first, last = np.full(len(series), np.inf), np.full(len(series), -np.inf)
    np.minimum.at(first, of_series[used], time[used])
    np.maximum.at(last, of_series[used], time[used])
    # A row with no count may still change the dose.
    kept = used if dose is None else (time >= first[of_series]) & (time <= last[of_series])
    order = np.flatnonzero(kept)[np.lexsort((of_species[kept], time[kept], of_series[kept]))]
    labels, number = np.unique(of_series[order], return_inverse=True)
    time, used = time[order], used[order]
    fresh = np.append(True, (np.diff(time) != 0) | (np.diff(number) != 0))
    lengths = np.bincount(number[fresh])
    _limits.check_limit(
        len(labels) * lengths.max() * len(species),
        _limits.FIT_CELLS,
        "series × times × species in a fit",
        "Select fewer rows, or average them over time.",
    )
    if lengths.max() < 2:
        raise InputError("Too few points: no series has counts at two different times.")
    ends = np.cumsum(lengths)
    row = np.cumsum(fresh) - 1 - (ends - lengths)[number]
    return Observations(
        tuple(species),
        tuple(series[i] for i in map(int, labels)),
        _padded(np.split(time[fresh], ends[:-1])),
        None if dose is None else _padded(np.split(dose[order][fresh], ends[:-1])),
        (number[used], row[used], of_species[order][used]),
        count[order][used],
        present[labels] | signed,
        np.full((len(labels), len(species)), -np.inf),
        tuple(doses),
        total=None if total is None else total[order][used],
        units=signed * np.where(greatest > 0, greatest, 1) if signed.any() else None,
    )
