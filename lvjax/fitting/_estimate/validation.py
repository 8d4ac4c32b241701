"""Cross-validation: forecasts of counts that a fit did not see, beside two that need no model."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._problem.paths import Timeline, timeline_of
from .._problem.problem import Problem
from .._study.errors import log_sum

# No more folds are run once this many series have been left out.
_ENOUGH_SERIES = 125
# A forecast is unbounded past this multiple of the greatest count.
_UNBOUNDED = 1e6
# No forecast is scored as more than this multiple of the greatest count.
_CEILING = 10
# Forecasts are solved to this relative error, with up to so many steps for each row.
_FORECAST_TOLERANCE = 1e-6
_FORECAST_STEPS = 100


class Skill(NamedTuple):
    """How well one way of forecasting does.

    Attributes:
        r: Pearson's r within each species, averaged over them by their numbers of counts.
        error: The root mean square error.
    """

    r: float
    error: float


class Score(NamedTuple):
    """How well the simulated model forecasts counts that it was not fitted to.

    Attributes:
        model: The `Skill` of the model: its `r` and its `error`.
        mean: That of forecasting the mean of the fitted counts, by species; and by time too, if
            whole series are left out.
        no_change: That of repeating the last count that was known.
        left_out: `"series"`, each forecast from its first counts; or the `"end"` of every series.
        scale: What is compared: `"abundance"`, `"share"`, `"log abundance"` or `"log share"`.
        counts: How many counts were forecast.
        failed: How many series had forecasts that grew without bound.
    """

    model: Skill
    mean: Skill
    no_change: Skill
    left_out: str
    scale: str
    counts: int
    failed: int


class HeldOut(NamedTuple):
    """Root mean square errors in log abundance, on series that the fit did not see.

    They are NaN if only shares are known.

    Attributes:
        error: The error of forecasting each series from its first counts.
        no_change_error: That of repeating those first counts.
        step_error: That of forecasting each count from the one before.
        no_change_step_error: That of repeating the count before.
        failed: How many series had a forecast that grew without bound. All four leave them out.
    """

    error: float
    no_change_error: float
    step_error: float
    no_change_step_error: float
    failed: int


class Forecasts(NamedTuple):
    """The species, the observed value and the forecast of every count that is scored."""

    species: Int[np.ndarray, " counts"]
    observed: Float[np.ndarray, " counts"]
    forecast: Float[np.ndarray, " counts"]


class Correlations(NamedTuple):
    """Pearson's r between the model's forecasts and the counts that were left out.

    Attributes:
        by_species: r by name. It is NaN with fewer than three such counts, or if nothing varies.
        pooled: r over all species at once. Differences in size alone can make it high.
    """

    by_species: dict[str, float]
    pooled: float


class Validation:
    """The folds of a problem, and the scoring of their forecasts.

    Attributes:
        whole: Whether each fold leaves out whole series. If not, there is one fold, which leaves
            out the last quarter of every series.
        kept: For each fold, the rows that it is fitted to, of shape (series, rows).
    """

    def __init__(self, problem: Problem, folds: int, *, whole: bool) -> None:
        data = problem.data
        self.whole = whole
        self._problem = problem
        # A forecast may use no fitted start, so here each species starts at its first count.
        self._from_counts = data.from_first_counts()
        self._observed = data.comparable  # the abundances, or else the shares
        sampled = data.repeats.any(axis=2)
        if whole:
            group = np.full(len(data.series), -1)
            group[problem.series] = np.arange(len(problem.series)) % folds
            run = min(group.max() + 1, math.ceil(_ENOUGH_SERIES * folds / len(problem.series)))
            self.kept = [(group != fold)[:, None] & problem.rows for fold in range(run)]
        else:
            samples = sampled.sum(axis=1, keepdims=True)
            left_out = np.where(samples > 2, np.maximum(samples // 4, 1), 0)
            self.kept = [np.cumsum(sampled, axis=1) <= samples - left_out]
        # A count is tested only once its species has begun: a start itself is no forecast.
        begun = (
            np.logical_or.accumulate(self._from_counts.enters, axis=1) & ~self._from_counts.enters
        )
        # One that comes only by an event or an inflow has no start, and is tested after row 0.
        begun |= (data.entry == np.inf)[:, None] & (data.time > data.time[:, :1])[..., None]
        series, row, species = data.cell_index
        self._tested = [~kept[series, row] & begun[data.cell_index] for kept in self.kept]
        if not whole:
            known = (data.seen & self.kept[0][..., None]).any(axis=1)
            self._tested[0] &= known[series, species]
        self._scored = np.any(self._tested, axis=0)

    @property
    def possible(self) -> bool:
        """Whether enough counts are left out to give a score."""
        return bool(self._scored.sum() >= 3)

    def paths(
        self,
        fits: Sequence[Float[np.ndarray, " unknowns"]],
        *,
        from_counts: bool = False,
        stepwise: bool = False,
    ) -> Float[np.ndarray, "series rows species"]:
        """Return the log abundances of each series, by the fit of the fold that left it out.

        Whole series start from their first counts, and with `from_counts` any series does. With
        `stepwise`, each count is forecast from the one before.
        """
        problem = self._problem
        paths = np.full(problem.data.shape, np.nan)
        for x, kept in zip(fits, self.kept, strict=True):
            series = np.flatnonzero(~kept.all(axis=1))
            # A gain of 1 puts the path back on the counts at each row, and 0 leaves it free.
            gains = np.full(1, 1.0 if stepwise else 0.0)
            request = problem.request(
                x[None], _FORECAST_TOLERANCE, _FORECAST_STEPS, series=series, gains=gains
            )
            request = request._replace(singly=problem.penalty is not None)
            if self.whole or from_counts:
                starts = self._starts(request.starts[0], kept.all(axis=1))
                request = request._replace(timeline=self._timeline, starts=starts[None])
            paths[series] = problem.paths(request)[0, series]
        return paths

    @functools.cached_property
    def _timeline(self) -> Timeline:
        return timeline_of(self._from_counts)

    def _starts(
        self, fitted: Float[np.ndarray, "series species"], trained: Bool[np.ndarray, " series"]
    ) -> Float[np.ndarray, "series species"]:
        """Return log starts for forecasts: the first counts, but for any that the user fixed.

        Shares are scaled to the mean total that was `fitted` in the `trained` series.
        """
        data, unknowns = self._problem.data, self._problem.unknowns
        starts = self._from_counts.log_start
        if data.shares and trained.any():
            levels = (log_sum(each, data.enters[:, 0])[0] for each in (fitted, data.log_start))
            starts = starts + np.subtract(*levels)[trained].mean()
        fixed = (unknowns.log_start != data.log_start) & self._from_counts.enters[:, 0]
        return np.where(fixed, unknowns.log_start, starts)

    def forecasts(self, paths: Float[np.ndarray, "series rows species"]) -> Forecasts:
        """Return the forecast of each scored count, which is infinite if the model is unbounded."""
        data, scored = self._problem.data, self._scored
        if data.shares:
            paths = paths - log_sum(paths, data.repeats > 0)[0]
        forecast = data.counts_from_logs(paths[data.cell_index])[scored]
        forecast[~(np.abs(forecast) < _UNBOUNDED * np.abs(self._observed).max())] = np.inf
        return Forecasts(data.species_index[scored], self._observed[scored], forecast)

    def score(self, paths: Float[np.ndarray, "series rows species"]) -> Score:
        """Return the score of these forecast log abundances."""
        data = self._problem.data
        forecast = self.forecasts(paths).forecast
        scale = "share" if data.shares else "abundance"
        return Score(
            self._skill(self._on_error_scale(forecast, self._scored)),
            *self._baselines,
            left_out="series" if self.whole else "end",
            scale=f"log {scale}" if self._problem.errors.logarithmic else scale,
            counts=len(forecast),
            failed=len(np.unique(data.series_index[self._scored][np.isinf(forecast)])),
        )

    def _on_error_scale(self, values: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
        """Return `values`, which belong to the `chosen` counts, on the scale of the errors.

        On a log scale, nothing is below half of its species' least reading.
        """
        data, observed = self._problem.data, self._observed
        values = np.minimum(values, _CEILING * np.abs(observed).max())
        if not self._problem.errors.logarithmic:
            return values
        floor = np.full(len(data.species), np.inf)
        np.minimum.at(floor, data.species_index[observed > 0], observed[observed > 0] / 2)
        return np.log(np.maximum(values, floor[data.species_index[chosen]]))

    def _skill(self, forecast: np.ndarray) -> Skill:
        """Return the skill of a forecast of each scored count, on the scale of the errors."""
        observed = self._on_error_scale(self._observed[self._scored], self._scored)
        r, weights = self._r_by_species(observed, forecast)
        mean = np.nan if np.isnan(r).all() else np.average(np.nan_to_num(r), weights=weights)
        return Skill(float(mean), float(np.sqrt(np.mean((observed - forecast) ** 2))))

    def _r_by_species(
        self, observed: np.ndarray, forecast: np.ndarray
    ) -> tuple[np.ndarray, list[int]]:
        """Return each species' r, and its weight: its number of counts, or 0 if all are equal."""
        data = self._problem.data
        masks = [data.species_index[self._scored] == i for i in range(len(data.species))]
        weights = [int(mask.sum()) if _varies(observed[mask]) else 0 for mask in masks]
        return np.array([_pearson(observed[mask], forecast[mask]) for mask in masks]), weights

    def correlations(self, forecasts: Forecasts) -> Correlations:
        """Return Pearson's r of these forecasts, by species and pooled."""
        both = [
            self._on_error_scale(each, self._scored)
            for each in (forecasts.observed, forecasts.forecast)
        ]
        by_species = zip(
            self._problem.data.species, self._r_by_species(*both)[0].tolist(), strict=True
        )
        return Correlations(dict(by_species), _pearson(*both))

    @functools.cached_property
    def _baselines(self) -> tuple[Skill, Skill]:
        """The skills of forecasting the mean of the fitted counts, and of forecasting no change."""
        data = self._problem.data
        values = self._on_error_scale(self._observed, slice(None))
        series, row, species = data.cell_index
        elapsed = (data.time - data.time[:, :1])[series, row]
        # The mean is taken in bins of time. Each distinct time has one, unless there are over twice
        # as many as the longest series has rows. Then neighbouring times share a bin.
        distinct_times, rank = np.unique(elapsed, return_inverse=True)
        bins = min(len(distinct_times), 2 * data.lengths.max())
        time_bin = rank * bins // len(distinct_times)
        if not self.whole:
            time_bin = np.zeros_like(time_bin)  # the mean is then by species alone
        mean = np.zeros(len(values))
        no_change = np.zeros(len(values))
        cell_means = data.cell_means(values)
        for kept, tested in zip(self.kept, self._tested, strict=True):
            trained = kept[series, row]
            for each in np.unique(species[tested]):
                wanted = tested & (species == each)
                source = trained & (species == each)
                source = source if source.any() else trained
                group = time_bin[source]
                sizes = np.bincount(group)
                times, means = (
                    np.bincount(group, quantity[source])[sizes > 0] / sizes[sizes > 0]
                    for quantity in (elapsed, values)
                )
                mean[wanted] = np.interp(elapsed[wanted], times, means)
            known = (data.repeats > 0) & kept[..., None] | self._from_counts.enters
            last = data.shape[1] - 1 - np.argmax(known[:, ::-1], axis=1)
            last = np.where(known.any(axis=1), last, 0)
            no_change[tested] = cell_means[series, last[series, species], species][tested]
        return self._skill(mean[self._scored]), self._skill(no_change[self._scored])

    def held_out(self, fits: Sequence[np.ndarray]) -> HeldOut | None:
        """Return the errors in log abundance of these fits, if whole series are left out."""
        if not self.whole:
            return None
        data = self._problem.data
        logs = data.log_filled
        scored = data.seen & (data.cell_sums(self._scored) > 0)
        latest = np.maximum.accumulate(data.seen * np.arange(data.shape[1])[:, None], axis=1)
        forecasts = (
            self.paths(fits),
            self._from_counts.log_start[:, None],
            self.paths(fits, stepwise=True),
            np.take_along_axis(logs, np.roll(latest, 1, axis=1), axis=1),
        )
        residuals = np.array([np.where(scored, each - logs, 0) for each in forecasts])
        bounded = np.isfinite(residuals).all(axis=(0, 2, 3))
        errors = np.sqrt((residuals[:, bounded] ** 2).sum(axis=(1, 2, 3)) / scored[bounded].sum())
        errors = errors if not data.shares else errors * np.nan
        error, no_change, step, no_change_step = errors.tolist()
        return HeldOut(error, no_change, step, no_change_step, failed=int((~bounded).sum()))


def _varies(values: np.ndarray) -> bool:
    """Whether values differ by more than rounding, and are enough for r to be other than ±1."""
    return len(values) >= 3 and bool(np.ptp(values) > 1e-12 * np.abs(values).max())


def _pearson(first: np.ndarray, second: np.ndarray) -> float:
    """Return Pearson's r, or NaN if either list is too short or too flat for it to mean much."""
    return float(np.corrcoef(first, second)[0, 1]) if _varies(first) and _varies(second) else np.nan
