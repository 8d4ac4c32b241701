"""A community from ridge regression on log differences."""

import functools

import numpy as np

from ..._errors import InputError
from .._problem.problem import Problem
from .ridge import Limits, Rows, coefficients, cross_validated, folds_of, rows_of, spread_over

# With fewer series than this, the bootstrap draws single steps in place of whole series.
_WHOLE_SERIES = 5


class Regression:
    """Each step from one count to the next is a row. A step to or from 0 has no rate."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._penalties = problem, problem.study.method.penalties
        data, unknowns = problem.data, problem.unknowns
        zero = (data.repeats > 0) & ~data.seen | ~data.present[:, None]
        zero |= data.time[..., None] < np.where(data.entry < np.inf, data.entry, -np.inf)[:, None]
        level, length = np.where(zero, 0, np.exp(data.log_filled)), np.diff(data.time)
        known = data.spanned & ~zero[:, :-1] & ~zero[:, 1:]
        self._steps = steps = (length > 1e-12 * data.duration) & known.any(axis=2)
        if steps.sum() < 3:
            raise InputError("Too few points: a regression needs three steps between counts.")
        rates = np.where(known, data.log_change, np.nan)[steps]
        dose = np.zeros(np.size(getattr(unknowns.parametrisation.model, "dose", 0)))
        dose = dose if data.dose is None else data.dose[:, :-1][steps]
        self._series = np.nonzero(steps)[0]
        group = folds_of(self._series, len(data.species))
        start = data.disturbed(level)[:, :-1]
        # The mean over a step is exact to second order. Under heavy noise, the start does better.
        self._forms = [
            rows_of(abundance[steps], rates / length[steps, None], dose, group)
            for abundance in (start, (start + level[:, 1:]) / 2)
        ]
        ends = (
            np.where(unknowns.free, end, unknowns.parametrisation.held) for end in unknowns.limits
        )
        self._limits = Limits(*map(self._by_species, ends))
        self._rows, self.penalties, self.values = self._estimate(np.ones(len(group), bool))

    def _by_species(self, entries: np.ndarray) -> np.ndarray:
        parts = self._problem.unknowns.parametrisation.split(entries)
        return np.column_stack([parts["interactions"], parts["growth"], parts["susceptibility"]])

    def _entries(self, table: np.ndarray) -> np.ndarray:
        form, count = self._problem.unknowns.parametrisation, len(table)
        parts = {"interactions": table[:, :count], "growth": table[:, count]}
        return form.join(form.split(form.held) | parts | {"susceptibility": table[:, count + 1 :]})

    def _solved(self, rows: Rows, weight: np.ndarray, penalties: np.ndarray) -> np.ndarray:
        return self._entries(coefficients(rows.sums(1.0 * weight), penalties, self._limits))

    def _estimate(self, chosen: np.ndarray) -> tuple[Rows, np.ndarray, np.ndarray]:
        """From the chosen rows alone, in the form that forecasts their steps better."""
        found, errors, data = [], [], self._problem.data
        scored = np.zeros(data.shape, bool)
        scored[:, 1:][self._steps] = chosen[:, None]
        for rows in self._forms:
            given = self._penalties
            penalties = cross_validated(rows, chosen, self._limits) if given is None else given
            found.append((rows, penalties, self._solved(rows, chosen, penalties)))
            misses = (
                self._forecast(found[-1][2], np.unique(self._series[chosen]), 1) - data.log_filled
            )
            errors.append((misses[scored & data.seen] ** 2).sum())
        return found[int(np.argmin(np.nan_to_num(errors, nan=np.inf)))]

    def _forecast(self, values: np.ndarray, series: np.ndarray, gain: float) -> np.ndarray:
        """Log abundances by cell: from the first counts, or at a gain of 1 from the previous."""
        x, gains = self._problem.unknowns.at(values[None]), np.full(1, float(gain))
        request = self._problem.request(x, 1e-7, 100, series=series, gains=gains, singly=True)
        return self._problem.paths(request)[0]

    @functools.cached_property
    def path(self) -> np.ndarray:
        return self._forecast(self.values, np.arange(len(self._problem.data.series)), 0)

    def suffice(self, kept: np.ndarray) -> bool:
        """Whether these rows, by series, hold enough steps."""
        return bool(kept[:, 1:][self._steps].sum() >= 2)

    def fitted_to(self, kept: np.ndarray) -> np.ndarray:
        """Coordinates from these rows alone, with penalties of their own choosing."""
        self._problem.watch.going()
        return self._problem.unknowns.at(self._estimate(kept[:, 1:][self._steps])[2])

    def refits(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The entries, from series or steps drawn with replacement, at the same penalties."""
        labels, unit = np.unique(self._series, return_inverse=True)
        unit = unit if len(labels) >= _WHOLE_SERIES else np.arange(len(unit))
        units, found, watch = unit.max() + 1, [], self._problem.watch
        while len(found) < count and watch.going():
            watch.stage = f"resampling, {len(found):,} of {count:,} done"
            weight = np.bincount(rng.integers(units, size=units), minlength=units)[unit]
            found.append(self._solved(self._rows, weight, self.penalties))
        return np.reshape(found, (-1, len(self.values)))

    def resolution(self) -> np.ndarray:
        """For each entry, the share of its estimate that the data set, and not the penalty."""
        gram = self._rows.sums(np.ones(len(self._series))).gram
        free = self._limits.low < self._limits.high
        gram = gram * free[:, :, None] * free[:, None]
        squares = np.einsum("sii->si", gram)
        extra = spread_over(self.penalties, free.shape) + 1e-10 * squares + (squares == 0)
        shares = np.linalg.solve(gram + extra[..., None] * np.eye(free.shape[1]), gram)
        return self._entries(np.einsum("sii->si", shares))
