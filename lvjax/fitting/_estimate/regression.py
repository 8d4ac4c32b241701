"""Fit a `Community` by ridge regression of log differences on abundances, as Stein et al. (2013).

This module turns counts into a regression, and its coefficients back into a model's entries.
`ridge` does the linear algebra.
"""

import functools

import numpy as np
from jaxtyping import Bool, Float

from ..._errors import InputError
from .._problem.problem import Problem
from .ridge import (
    CoefficientBounds,
    RegressionTable,
    choose_penalties,
    coefficients,
    folds_of,
    penalty_by_column,
    regression_table,
)

# With fewer series than this, the bootstrap draws single steps in place of whole series.
_WHOLE_SERIES = 5


class Regression:
    """A fitted regression, with a row for each step from one count to the next.

    A step to or from 0 has no rate.

    Attributes:
        values: The estimate of each entry.
        penalties: The penalties on interactions, growth and susceptibility.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._penalties = problem.study.method.penalties
        data, unknowns = problem.data, problem.unknowns
        counted_as_zero = (data.repeats > 0) & ~data.seen
        entry = np.where(data.entry < np.inf, data.entry, -np.inf)
        zero = counted_as_zero | ~data.present[:, None] | (data.time[..., None] < entry[:, None])
        abundance = np.where(zero, 0, np.exp(data.log_filled))
        length = np.diff(data.time)
        known = data.spanned & ~zero[:, :-1] & ~zero[:, 1:]
        # Padding has no length, and the two sides of an event are only a rounding step apart.
        steps = (length > 1e-12 * data.duration) & known.any(axis=2)
        if steps.sum() < 3:
            raise InputError("Too few points: a regression needs three steps between counts.")
        self._steps = steps
        self._series = np.nonzero(steps)[0]

        rates = np.where(known, data.log_change, np.nan)[steps] / length[steps, None]
        if data.dose is None:
            dose = np.zeros(np.size(getattr(unknowns.parametrisation.model, "dose", 0)))
        else:
            dose = data.dose[:, :-1][steps]
        group = folds_of(self._series, len(data.species))
        start = data.disturbed(abundance)[:, :-1]
        mean = (start + abundance[:, 1:]) / 2
        # The mean over a step is exact to second order. Under heavy noise, the start does better.
        self._tables = [regression_table(each[steps], rates, dose, group) for each in (start, mean)]
        fixed = unknowns.parametrisation.base_values
        low, high = (np.where(unknowns.free, end, fixed) for end in unknowns.limits)
        self._limits = CoefficientBounds(self._by_species(low), self._by_species(high))
        self._table, self.penalties, self.values = self._estimate(np.ones(len(group), bool))

    def _by_species(self, entries: Float[np.ndarray, " entries"]) -> Float[np.ndarray, "species _"]:
        """Return the entries as a table of coefficients, with a row for each species."""
        parts = self._problem.unknowns.parametrisation.split(entries)
        return np.column_stack([parts["interactions"], parts["growth"], parts["susceptibility"]])

    def _entries(self, table: Float[np.ndarray, "species _"]) -> Float[np.ndarray, " entries"]:
        """Return a table of coefficients as entries: the inverse of `_by_species`."""
        parametrisation = self._problem.unknowns.parametrisation
        count = len(table)
        parts = {"interactions": table[:, :count], "growth": table[:, count]}
        return parametrisation.join(
            parametrisation.split(parametrisation.base_values)
            | parts
            | {"susceptibility": table[:, count + 1 :]}
        )

    def _solve(
        self, table: RegressionTable, weight: np.ndarray, penalties: np.ndarray
    ) -> Float[np.ndarray, " entries"]:
        """Return the entries that fit a table, with this weight on each row."""
        return self._entries(coefficients(table.sums(1.0 * weight), penalties, self._limits))

    def _estimate(
        self, chosen: Bool[np.ndarray, " rows"]
    ) -> tuple[RegressionTable, np.ndarray, Float[np.ndarray, " entries"]]:
        """Fit the chosen rows with each table, and keep that which forecasts their steps better.

        Return that table, its penalties, and the entries.
        """
        data = self._problem.data
        scored = np.zeros(data.shape, bool)
        scored[:, 1:][self._steps] = chosen[:, None]
        fits, errors = [], []
        for table in self._tables:
            penalties = self._penalties
            if penalties is None:
                penalties = choose_penalties(table, chosen, self._limits)
            values = self._solve(table, chosen, penalties)
            forecast = self._forecast(values, np.unique(self._series[chosen]), 1)
            fits.append((table, penalties, values))
            errors.append(((forecast - data.log_filled)[scored & data.seen] ** 2).sum())
        return fits[int(np.argmin(np.nan_to_num(errors, nan=np.inf)))]

    def _forecast(
        self, values: np.ndarray, series: np.ndarray, gain: float
    ) -> Float[np.ndarray, "series rows species"]:
        """Return the path from the first counts; or at a `gain` of 1, from the previous count."""
        x = self._problem.unknowns.at(values[None])
        gains = np.full(1, float(gain))
        request = self._problem.request(x, 1e-7, 100, series=series, gains=gains, singly=True)
        return self._problem.paths(request)[0]

    @functools.cached_property
    def path(self) -> Float[np.ndarray, "series rows species"]:
        """The log abundances of the fitted model, simulated from the first counts."""
        return self._forecast(self.values, np.arange(len(self._problem.data.series)), 0)

    def has_enough_steps(self, kept: Bool[np.ndarray, "series rows"]) -> bool:
        """Whether these rows of the data hold enough steps for a regression."""
        return bool(kept[:, 1:][self._steps].sum() >= 2)

    def fitted_to(self, kept: Bool[np.ndarray, "series rows"]) -> Float[np.ndarray, " unknowns"]:
        """Return the coordinates that fit these rows alone, with penalties chosen from them."""
        self._problem.monitor.tick()
        return self._problem.unknowns.at(self._estimate(kept[:, 1:][self._steps])[2])

    def refits(
        self, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "resamples entries"]:
        """Return a case bootstrap of the entries: of series or of steps, at the same penalties."""
        labels, unit = np.unique(self._series, return_inverse=True)
        unit = unit if len(labels) >= _WHOLE_SERIES else np.arange(len(unit))
        units = unit.max() + 1
        monitor = self._problem.monitor
        samples = []
        while len(samples) < count and monitor.tick():
            monitor.stage = f"resampling, {len(samples):,} of {count:,} done"
            weight = np.bincount(rng.integers(units, size=units), minlength=units)[unit]
            samples.append(self._solve(self._table, weight, self.penalties))
        return np.reshape(samples, (-1, len(self.values)))

    def resolution(self) -> Float[np.ndarray, " entries"]:
        """Return the share of each entry's estimate that the data set, and not the penalty.

        That is the diagonal of the resolution matrix, (XᵀX + Λ)⁻¹ XᵀX.
        """
        gram = self._table.sums(np.ones(len(self._series))).gram
        free = self._limits.low < self._limits.high
        gram = gram * free[:, :, None] * free[:, None]
        squares = np.einsum("sii->si", gram)
        ridge = penalty_by_column(self.penalties, free.shape) + 1e-10 * squares + (squares == 0)
        shares = np.linalg.solve(gram + ridge[..., None] * np.eye(free.shape[1]), gram)
        return self._entries(np.einsum("sii->si", shares))
