"""Forecasts of what a fit did not see, scored beside two that need no model."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._problem.paths import Timeline, timeline_of
from .._problem.problem import Problem
from .._study.errors import log_sum

# No more folds are run once this many series have been left out.
_ENOUGH = 125
# A forecast is unbounded past this multiple of the greatest count, and is scored as the second.
_UNBOUNDED, _CEILING = 1e6, 10


class Skill(NamedTuple):
    r: float
    """Pearson's, within each species, and averaged over them by their numbers of counts."""
    error: float
    """The root mean square."""


class Score(NamedTuple):
    """Of the simulated model, on counts that it was not fitted to."""

    model: Skill
    mean: Skill
    """Of forecasting the mean of the fitted counts, by species and time."""
    no_change: Skill
    """Of repeating the last count that was known."""
    left_out: str
    """`"series"`, each forecast from its first counts; or the `"end"` of every series."""
    scale: str
    counts: int
    failed: int
    """How many series had forecasts that grew without bound."""


class HeldOut(NamedTuple):
    """Root mean square errors in log abundance, on series that the fit did not see."""

    error: float
    """Forecasting each series from its first counts."""
    no_change_error: float
    """Repeating those first counts."""
    step_error: float
    """Forecasting each count from the one before."""
    no_change_step_error: float
    failed: int
    """Series whose forecast grew without bound. They are left out of all four."""


class Forecasts(NamedTuple):
    """One of each for every count that is scored."""

    species: np.ndarray
    observed: np.ndarray
    forecast: np.ndarray


class Correlations(NamedTuple):
    """Pearson's r between the model's forecasts and the counts that were left out."""

    by_species: dict[str, float]
    """NaN for one with fewer than three such counts, or where nothing varies."""
    pooled: float
    """Over the counts of all species at once. Differences in size alone can make it high."""


class Validation:
    """Folds of whole series; or one, which leaves out the last quarter of every series."""

    def __init__(self, problem: Problem, folds: int, *, whole: bool) -> None:
        self._problem, self.whole, data = problem, whole, problem.data
        self._arrived, self._observed = data.arrived(), data.comparable
        sampled = data.repeats.any(axis=2)
        if whole:
            group = np.full(len(data.series), -1)
            group[problem.series] = np.arange(len(problem.series)) % folds
            run = min(group.max() + 1, -(-_ENOUGH * folds // len(problem.series)))
            self.kept = [(group != fold)[:, None] & problem.rows for fold in range(run)]
        else:
            samples = sampled.sum(axis=1, keepdims=True)
            self.kept = [
                np.cumsum(sampled, axis=1) <= samples - np.maximum(samples // 4, samples > 2)
            ]
        begun = np.logical_or.accumulate(self._arrived.enters, axis=1) & ~self._arrived.enters
        begun |= (data.entry == np.inf)[:, None] & (data.time > data.time[:, :1])[..., None]
        series, row, species = data.place
        self._tested = [~kept[series, row] & begun[data.place] for kept in self.kept]
        if not whole:
            known = (data.seen & self.kept[0][..., None]).any(axis=1)
            self._tested[0] &= known[series, species]
        self._scored = np.any(self._tested, axis=0)

    @property
    def possible(self) -> bool:
        return bool(self._scored.sum() >= 3)

    def paths(
        self, fits: Sequence[np.ndarray], *, from_counts: bool = False, stepwise: bool = False
    ) -> np.ndarray:
        """Log abundances by cell, each by the coordinates of the fold that left it out."""
        problem, found = self._problem, np.full(self._problem.data.shape, np.nan)
        for x, kept in zip(fits, self.kept, strict=True):
            series = np.flatnonzero(~kept.all(axis=1))
            gains = np.full(1, 1.0 * stepwise)
            request = problem.request(x[None], 1e-6, 100, series=series, gains=gains)
            request = request._replace(singly=problem.penalty is not None)
            if self.whole or from_counts:
                starts = self._starts(request.starts[0], kept.all(axis=1))
                request = request._replace(timeline=self._timeline, starts=starts[None])
            found[series] = problem.paths(request)[0, series]
        return found

    @functools.cached_property
    def _timeline(self) -> Timeline:
        return timeline_of(self._arrived)

    def _starts(self, fitted: np.ndarray, trained: np.ndarray) -> np.ndarray:
        """The first counts, but for any start that the user fixed."""
        data, unknowns = self._problem.data, self._problem.unknowns
        starts = self._arrived.log_start
        if data.shares and trained.any():
            levels = (log_sum(each, data.enters[:, 0])[0] for each in (fitted, data.log_start))
            starts = starts + np.subtract(*levels)[trained].mean()
        fixed = (unknowns.log_start != data.log_start) & self._arrived.enters[:, 0]
        return np.where(fixed, unknowns.log_start, starts)

    def forecasts(self, paths: np.ndarray) -> Forecasts:
        """Infinite where the model is unbounded."""
        data, scored = self._problem.data, self._scored
        if data.shares:
            paths = paths - log_sum(paths, data.repeats > 0)[0]
        forecast = data.of_counts(paths[data.place])[scored]
        forecast[~(np.abs(forecast) < _UNBOUNDED * np.abs(self._observed).max())] = np.inf
        return Forecasts(data.place[2][scored], self._observed[scored], forecast)

    def score(self, paths: np.ndarray) -> Score:
        data, forecast = self._problem.data, self.forecasts(paths).forecast
        scale = "share" if data.shares else "abundance"
        return Score(
            self._skill(self._scaled(forecast, self._scored)),
            *self._baselines,
            left_out="series" if self.whole else "end",
            scale=f"log {scale}" if self._problem.errors.logarithmic else scale,
            counts=len(forecast),
            failed=len(np.unique(data.place[0][self._scored][np.isinf(forecast)])),
        )

    def _scaled(self, values: np.ndarray, counts: np.ndarray | slice) -> np.ndarray:
        """On the scale of the errors. There, nothing is below half a species' least reading."""
        data, observed = self._problem.data, self._observed
        values = np.minimum(values, _CEILING * np.abs(observed).max())
        if not self._problem.errors.logarithmic:
            return values
        floor = np.full(len(data.species), np.inf)
        np.minimum.at(floor, data.place[2][observed > 0], observed[observed > 0] / 2)
        return np.log(np.maximum(values, floor[data.place[2][counts]]))

    def _skill(self, forecast: np.ndarray) -> Skill:
        observed = self._scaled(self._observed[self._scored], self._scored)
        r, weights = self._within(observed, forecast)
        mean = np.nan if np.isnan(r).all() else np.average(np.nan_to_num(r), weights=weights)
        return Skill(float(mean), float(np.sqrt(np.mean((observed - forecast) ** 2))))

    def _within(self, observed: np.ndarray, forecast: np.ndarray) -> tuple[np.ndarray, list[int]]:
        """By species: r, and how many counts there are, or 0 if no forecast could have an r."""
        data = self._problem.data
        each = [data.place[2][self._scored] == i for i in range(len(data.species))]
        weights = [int(own.sum()) * _varies(observed[own]) for own in each]
        return np.array([_pearson(observed[own], forecast[own]) for own in each]), weights

    def correlations(self, forecasts: Forecasts) -> Correlations:
        both = [
            self._scaled(each, self._scored) for each in (forecasts.observed, forecasts.forecast)
        ]
        by_species = zip(self._problem.data.species, self._within(*both)[0].tolist(), strict=True)
        return Correlations(dict(by_species), _pearson(*both))

    @functools.cached_property
    def _baselines(self) -> tuple[Skill, Skill]:
        data, values = self._problem.data, self._scaled(self._observed, slice(None))
        series, row, species = data.place
        elapsed = (data.time - data.time[:, :1])[series, row]
        moment = np.unique(elapsed, return_inverse=True)[1]
        # Series that were sampled at times of their own are pooled in stretches.
        moment = moment * min(moment.max() + 1, 2 * data.lengths.max()) // (moment.max() + 1)
        mean, still, cells = np.zeros(len(values)), np.zeros(len(values)), data.means(values)
        for kept, tested in zip(self.kept, self._tested, strict=True):
            trained = kept[series, row]
            for each in np.unique(species[tested]):
                own, wanted = trained & (species == each), tested & (species == each)
                own = own if own.any() else trained
                group = moment[own] * self.whole
                sizes = np.bincount(group)
                times, levels = (
                    np.bincount(group, v[own])[sizes > 0] / sizes[sizes > 0]
                    for v in (elapsed, values)
                )
                mean[wanted] = np.interp(elapsed[wanted], times, levels)
            known = (data.repeats > 0) & kept[..., None] | self._arrived.enters
            last = data.shape[1] - 1 - np.argmax(known[:, ::-1], axis=1)
            last = np.where(known.any(axis=1), last, 0)
            still[tested] = cells[series, last[series, species], species][tested]
        return self._skill(mean[self._scored]), self._skill(still[self._scored])

    def held_out(self, fits: Sequence[np.ndarray]) -> HeldOut | None:
        if not self.whole:
            return None
        data, logs = self._problem.data, self._problem.data.log_filled
        scored = data.seen & (data.totals(self._scored) > 0)
        latest = np.maximum.accumulate(data.seen * np.arange(data.shape[1])[:, None], axis=1)
        forecasts = (
            self.paths(fits),
            self._arrived.log_start[:, None],
            self.paths(fits, stepwise=True),
            np.take_along_axis(logs, np.roll(latest, 1, axis=1), axis=1),
        )
        misses = np.array([np.where(scored, each - logs, 0) for each in forecasts])
        sound = np.isfinite(misses).all(axis=(0, 2, 3))
        errors = np.sqrt((misses[:, sound] ** 2).sum(axis=(1, 2, 3)) / scored[sound].sum())
        errors = errors if not data.shares else errors * np.nan
        return HeldOut(*errors.tolist(), failed=int((~sound).sum()))  # pyright: ignore[reportCallIssue]


def _varies(values: np.ndarray) -> bool:
    """By more than rounding, and at enough points for r to be other than ±1."""
    return len(values) >= 3 and bool(np.ptp(values) > 1e-12 * np.abs(values).max())


def _pearson(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if _varies(first) and _varies(second) else np.nan
