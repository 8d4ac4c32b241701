"""The counts of an experiment, laid out by series, row and species.

These words are used throughout a fit:

    series   one culture, or one time series, with initial abundances of its own
    row      one time in a series: that of a count, an event, or a change of dose
    sample   the counts in one row of one series
    cell     one species in one row of one series. It may hold no count, or several repeats
    start    the abundance with which a species enters a series
    path     log abundances in every cell, of shape (series, rows, species)
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ... import _limits
from ..._errors import InputError
from ..._types import Numbers
from .logs import from_logs, to_logs

# Rows are padded to a multiple of this, so that tables of similar length share a program.
_ROW_MULTIPLE = 16
# Cultures with no more rows than this are padded only to this.
_FEWEST_ROWS = 4


class Jump(NamedTuple):
    """Just after `time` in one series, abundances become n × `factor` + `addition`."""

    series: int
    time: float
    factor: np.ndarray
    """By species."""
    addition: np.ndarray
    """By species."""


@dataclasses.dataclass(frozen=True)
class Observations:
    """A flat list of counts, the cell that each falls in, and the design of the experiment.

    It holds only the counts of species that are above 0 at some time in their series, or are
    signed. A signed variable's `count` is as it was read. Its abundances are those of its positive
    stand-in: see `logs`.
    """

    species: tuple[str, ...]
    series: tuple[str, ...]
    time: Float[np.ndarray, "series rows"]
    """The time of each row, ascending. A series is padded with its last time."""
    dose: Float[np.ndarray, "series rows doses"] | None
    """Each dose holds from its row's time until the next."""
    cell_index: tuple[Int[np.ndarray, " counts"], ...]
    """The series, row and species of each count. `path[cell_index]` picks each count's cell."""
    count: Float[np.ndarray, " counts"]
    present: Bool[np.ndarray, "series species"]
    """Which species are there at some time, whether counted or not."""
    entry: Float[np.ndarray, "series species"]
    """When each species takes its start: −∞ for the first row, and ∞ if it only comes by a jump
    or an inflow."""
    doses: tuple[str, ...] = ()
    """The names of the doses."""
    jumps: tuple[Jump, ...] = ()
    relative: bool = False
    """Whether a count means something only beside the others of its sample."""
    total: Float[np.ndarray, " counts"] | None = None
    """For each relative count, the abundance of its whole sample; NaN if that was not measured."""
    level: float = 1.0
    """The total abundance that is assumed if none was measured."""
    units: Float[np.ndarray, " species"] | None = None
    """If any species is signed, the unit of each one's stand-in; and 0 for the others."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of series, rows and species."""
        return len(self.series), self.time.shape[1], len(self.species)

    @property
    def series_index(self) -> Int[np.ndarray, " counts"]:
        """The series of each count."""
        return self.cell_index[0]

    @property
    def species_index(self) -> Int[np.ndarray, " counts"]:
        """The species of each count."""
        return self.cell_index[2]

    @property
    def sample_index(self) -> tuple[Int[np.ndarray, " counts"], ...]:
        """The series and row of each count, to index an array of shape (series, rows)."""
        return self.cell_index[:2]

    @property
    def shares(self) -> bool:
        """Whether nothing is known of the total abundance."""
        return self.relative and self.total is None

    @property
    def signed(self) -> Bool[np.ndarray, " species"]:
        """Which variables may be negative."""
        return np.zeros(len(self.species), bool) if self.units is None else self.units > 0

    def from_logs(self, logs: Numbers) -> Numbers:
        """Return the model's variables, from the logarithms of a fit. Species come last."""
        return from_logs(logs, self.units)

    def to_logs(self, values: Numbers) -> Numbers:
        """Return the logarithms of the model's variables: the inverse of `from_logs`."""
        return to_logs(values, self.units)

    def counts_from_logs(
        self, logs: Float[Numbers, "*batch counts"]
    ) -> Float[Numbers, "*batch counts"]:
        """Apply `from_logs` to an array that has one value for each count."""
        return from_logs(logs, None if self.units is None else self.units[self.species_index])

    @functools.cached_property
    def repeats(self) -> Float[np.ndarray, "series rows species"]:
        """How many counts each cell has."""
        return self.cell_sums(np.ones(len(self.count)))

    @functools.cached_property
    def uncounted(self) -> Bool[np.ndarray, "series species"]:
        """Which species are present in a series, but have no count above 0 there."""
        return self.present & ~self.seen.any(axis=1)

    @functools.cached_property
    def lengths(self) -> Int[np.ndarray, " series"]:
        """How many rows each series has, without its padding."""
        return 1 + (np.diff(self.time) > 0).sum(axis=1)

    @functools.cached_property
    def enters(self) -> Bool[np.ndarray, "series rows species"]:
        """The cell, if any, in which each species of each series takes its starting value."""
        begun = (self.time[..., None] >= self.entry[:, None]) & self.present[:, None]
        return begun & (np.cumsum(begun, axis=1) == 1)

    @functools.cached_property
    def log_start(self) -> Float[np.ndarray, "series species"]:
        """The log start that the counts suggest; 0 for a species that takes no start."""
        return (self.log_filled * self.enters).sum(axis=1)

    @functools.cached_property
    def sample(self) -> Int[np.ndarray, " counts"]:
        """For each count, the number of its sample, among those that have any."""
        return np.unique(
            self.series_index * self.shape[1] + self.cell_index[1], return_inverse=True
        )[1]

    @functools.cached_property
    def depth(self) -> Float[np.ndarray, " counts"]:
        """For each count, the sum of its sample: for reads, the sequencing depth."""
        return self.cell_sums(self.count).sum(axis=2)[self.sample_index]

    @functools.cached_property
    def abundance(self) -> Float[np.ndarray, " counts"]:
        """What each count says of its species' abundance.

        A share is multiplied by its sample's total, which is interpolated where it is missing.
        """
        signed = self.signed[self.species_index]
        if signed.any() and self.units is not None:
            stand_in = np.exp(to_logs(self.count, self.units[self.species_index]))
            return np.where(signed, stand_in, self.count)
        if not self.relative:
            return self.count
        log_total = np.full(self.time.shape, np.nan)
        if self.total is not None:
            log_total[self.sample_index] = np.log(self.total)
        typical = np.log(self.level) if self.total is None else np.nanmean(log_total)
        for time, logs in zip(self.time, log_total, strict=True):
            known = ~np.isnan(logs)
            logs[:] = np.interp(time, time[known], logs[known]) if known.any() else typical
        return self.count / self.depth * np.exp(log_total[self.sample_index])

    @functools.cached_property
    def comparable(self) -> Float[np.ndarray, " counts"]:
        """The values to compare with a model's curves: the abundances, or else the shares."""
        if not self.relative:
            return self.count
        return self.count / self.depth if self.shares else self.abundance

    @property
    def zeros(self) -> int:
        """How many counts of abundances are 0."""
        return int(((self.count == 0) & ~self.signed[self.species_index]).sum())

    @property
    def duration(self) -> float:
        """The time that the longest series spans."""
        return float(np.ptp(self.time, axis=1).max())

    def cell_sums(self, values: np.ndarray) -> Float[np.ndarray, "series rows species"]:
        """Return the sum in each cell of `values`, which has one value for each count."""
        cells = np.ravel_multi_index(self.cell_index, self.shape)
        return np.bincount(cells, values, int(np.prod(self.shape))).reshape(self.shape)

    def cell_means(
        self, values: Float[np.ndarray, " counts"]
    ) -> Float[np.ndarray, "series rows species"]:
        """Return the mean of `values` in each cell; 0 in an empty one."""
        return self.cell_sums(values) / np.maximum(self.repeats, 1)

    @functools.cached_property
    def mean_abundance(self) -> Float[np.ndarray, "series rows species"]:
        """The mean of `abundance` in each cell; 0 in an empty one."""
        return self.cell_means(self.abundance)

    @functools.cached_property
    def log_filled(self) -> Float[np.ndarray, "series rows species"]:
        """Log abundances, interpolated over gaps and zeros, and constant beyond the ends."""
        mean, filled = self.mean_abundance, np.zeros(self.shape)
        counted = self.seen.sum(axis=1) > 0
        for series, species in np.argwhere(counted):
            time, column = self.time[series], mean[series, :, species]
            filled[series, :, species] = np.interp(
                time, time[column > 0], np.log(column[column > 0])
            )
        # A species that was not counted is guessed to start as it does elsewhere, or as others do.
        for series, species in np.argwhere(self.uncounted & (counted.any(axis=0) | ~self.signed)):
            counted_in = counted[:, species]
            others = filled[counted_in, 0, species] if counted_in.any() else filled[:, 0][counted]
            filled[series, :, species] = others.mean()
        return filled

    @functools.cached_property
    def seen(self) -> Bool[np.ndarray, "series rows species"]:
        """Which cells have a count above 0, or any of a signed variable."""
        return np.where(self.signed, self.repeats, self.cell_sums(self.count)) > 0

    @functools.cached_property
    def effects(
        self,
    ) -> tuple[Float[np.ndarray, "series rows species"], Float[np.ndarray, "series rows species"]]:
        """The factor and the addition that follow each cell, with all its jumps composed."""
        factor, addition = np.ones(self.shape), np.zeros(self.shape)
        for jump in self.jumps:
            cells = jump.series, np.searchsorted(self.time[jump.series], jump.time)
            factor[cells] *= jump.factor
            addition[cells] = addition[cells] * jump.factor + jump.addition
        return factor, addition

    @functools.cached_property
    def log_change(self) -> Float[np.ndarray, "series _ species"]:
        """The change in log abundance from each row to the next, without that of any jump."""
        if not self.jumps:
            return np.diff(self.log_filled, axis=1)
        after = self.disturbed(np.exp(self.log_filled))[:, :-1]
        return self.log_filled[:, 1:] - np.log(np.where(after > 0, after, 1))

    def disturbed(
        self, abundance: Float[np.ndarray, "series rows species"]
    ) -> Float[np.ndarray, "series rows species"]:
        """Return the abundance in each cell after the jumps that follow it."""
        factor, addition = self.effects
        if self.units is None:
            return np.maximum(abundance * factor + addition, 0)
        values = self.from_logs(np.log(abundance)) * factor + addition
        return np.exp(self.to_logs(np.where(self.signed, values, np.maximum(values, 0))))

    @property
    def spanned(self) -> Bool[np.ndarray, "series _ species"]:
        """Which steps from one row to the next lie between two counts above 0."""
        seen_before = np.logical_or.accumulate(self.seen, axis=1)
        seen_after = np.logical_or.accumulate(self.seen[:, ::-1], axis=1)[:, ::-1]
        spanned = seen_before[:, :-1] & seen_after[:, 1:]
        if not self.jumps:
            return spanned
        # What was interpolated across a jump is no guide. Steps between the same two counts share
        # the number of their gap.
        factor, addition = self.effects
        gap = np.cumsum(self.seen, axis=1)[:, :-1]
        jumping = ((factor != 1) | (addition != 0))[:, :-1]
        direct = self.seen[:, :-1] & self.seen[:, 1:] & (factor[:, :-1] > 0)
        for series, species in np.argwhere(jumping.any(axis=1)):
            steps = series, slice(None), species
            spanned[steps] &= direct[steps] | ~np.isin(gap[steps], gap[steps][jumping[steps]])
        return spanned

    def only(self, kept: Bool[np.ndarray, " counts"]) -> "Observations":
        """Return these observations with only the `kept` counts, and the same rows."""
        cells = tuple(index[kept] for index in self.cell_index)
        total = None if self.total is None else self.total[kept]
        return dataclasses.replace(self, cell_index=cells, count=self.count[kept], total=total)

    def of_series(self, chosen: Int[np.ndarray, " _"]) -> "Observations":
        """Return the observations of the chosen series, whose numbers must ascend."""
        subset = self.only(np.isin(self.series_index, chosen))
        new_number = {old: new for new, old in enumerate(chosen)}
        return dataclasses.replace(
            subset,
            series=tuple(self.series[i] for i in new_number),
            time=self.time[chosen],
            dose=None if self.dose is None else self.dose[chosen],
            cell_index=(np.searchsorted(chosen, subset.series_index), *subset.cell_index[1:]),
            present=self.present[chosen],
            entry=self.entry[chosen],
            jumps=tuple(
                jump._replace(series=new_number[jump.series])
                for jump in self.jumps
                if jump.series in new_number
            ),
        )

    def from_first_counts(self) -> "Observations":
        """Return a copy in which each species enters at its first count above 0, if it has one."""
        first = np.where(self.seen, self.time[..., None], np.inf).min(axis=1)
        known = (first < np.inf) & (self.entry < np.inf)
        return dataclasses.replace(self, entry=np.where(known, first, self.entry))

    def reversed(self) -> "Observations":
        """Return a copy with the species in the opposite order."""
        return dataclasses.replace(
            self,
            species=self.species[::-1],
            cell_index=(*self.sample_index, len(self.species) - 1 - self.species_index),
            present=self.present[:, ::-1],
            entry=self.entry[:, ::-1],
            jumps=tuple(
                Jump(jump.series, jump.time, jump.factor[::-1], jump.addition[::-1])
                for jump in self.jumps
            ),
        )

    def with_rows(self, times: Sequence[np.ndarray]) -> "Observations":
        """Return a copy with rows at these times too. There is one array for each series."""
        rows = [np.union1d(old, new) for old, new in zip(self.time, times, strict=True)]
        time = _pad_rows(rows)
        pairs = list(zip(self.time, time, strict=True))
        new_row = np.array([np.searchsorted(new, old) for old, new in pairs])
        dose = self.dose
        if dose is not None:
            latest = np.array([np.searchsorted(old, new, "right") - 1 for old, new in pairs])
            dose = np.take_along_axis(dose, np.maximum(latest, 0)[..., None], axis=1)
        cells = (self.series_index, new_row[self.sample_index], self.species_index)
        return dataclasses.replace(self, time=time, dose=dose, cell_index=cells)


def _pad_rows(rows: Sequence[np.ndarray]) -> np.ndarray:
    """Stack arrays of different lengths, repeating the last row of each to a common length."""
    longest = max(map(len, rows))
    length = (
        _FEWEST_ROWS
        if longest <= _FEWEST_ROWS
        else math.ceil(longest / _ROW_MULTIPLE) * _ROW_MULTIPLE
    )
    return np.array([row[np.minimum(np.arange(length), len(row) - 1)] for row in rows])


def observations(
    species: Sequence[str],
    series: Sequence[str],
    *,
    of_species: Int[np.ndarray, " counts"],
    of_series: Int[np.ndarray, " counts"],
    time: Float[np.ndarray, " counts"],
    count: Float[np.ndarray, " counts"],
    doses: dict[str, np.ndarray],
    total: np.ndarray | None,
    signed: Bool[np.ndarray, " species"] | None = None,
) -> Observations:
    """Build `Observations` from a list of counts, which are NaN where missing.

    `of_species` and `of_series` give each count's index in `species` and `series`. A series with
    nobody in it is left out. A species whose every count in a series is missing is there, but was
    not counted.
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
    never_counted = ~np.isin(pair, pair[~np.isnan(count)])
    present.flat[pair[used | never_counted]] = True
    dose = np.column_stack([*doses.values()]) if doses else None

    # Sort what is kept by series, time and species, and give each distinct time a row.
    first, last = np.full(len(series), np.inf), np.full(len(series), -np.inf)
    np.minimum.at(first, of_series[used], time[used])
    np.maximum.at(last, of_series[used], time[used])
    # A row with no count may still change the dose.
    kept = used if dose is None else (time >= first[of_series]) & (time <= last[of_series])
    order = np.flatnonzero(kept)[np.lexsort((of_species[kept], time[kept], of_series[kept]))]
    kept_series, series_number = np.unique(of_series[order], return_inverse=True)
    time, used = time[order], used[order]
    new_row = np.append(True, (np.diff(time) != 0) | (np.diff(series_number) != 0))
    lengths = np.bincount(series_number[new_row])
    _limits.check_limit(
        len(kept_series) * lengths.max() * len(species),
        _limits.FIT_CELLS,
        "series × times × species in a fit",
        "Select fewer rows, or average them over time.",
    )
    if lengths.max() < 2:
        raise InputError("Too few points: no series has counts at two different times.")
    ends = np.cumsum(lengths)
    row = np.cumsum(new_row) - 1 - (ends - lengths)[series_number]
    return Observations(
        species=tuple(species),
        series=tuple(series[i] for i in map(int, kept_series)),
        time=_pad_rows(np.split(time[new_row], ends[:-1])),
        dose=None if dose is None else _pad_rows(np.split(dose[order][new_row], ends[:-1])),
        cell_index=(series_number[used], row[used], of_species[order][used]),
        count=count[order][used],
        present=present[kept_series] | signed,
        entry=np.full((len(kept_series), len(species)), -np.inf),
        doses=tuple(doses),
        total=None if total is None else total[order][used],
        units=signed * np.where(greatest > 0, greatest, 1) if signed.any() else None,
    )
