"""A community from ridge regression on log differences, and how well it forecasts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from ._observations import Observations
from ._paths import Integrator, Timeline, log_paths, timeline_of
from ._ridge import Limits, Rows, coefficients, cross_validated, folds_of, rows_of, spread_over
from ._unknowns import Unknowns

# With fewer series than this, the bootstrap draws single steps in place of whole series.
_WHOLE_SERIES = 5


class HeldOut(NamedTuple):
    """Root mean square errors in log abundance, on series that the regression did not see."""

    error: float
    """Forecasting each series from its first counts."""
    no_change_error: float
    """Repeating those first counts."""
    step_error: float
    """Forecasting each count from the one before."""
    no_change_step_error: float
    failed: int
    """Series whose forecast grew without bound. They are left out of all four."""


def arriving(data: Observations) -> Timeline:
    """Each species enters at its first count above 0. Follow it with a gain of 1."""
    entered = np.logical_or.accumulate(data.seen, axis=1)
    before = np.pad(entered[:, :-1], ((0, 0), (1, 0), (0, 0)))
    return timeline_of(data)._replace(alive=before, pull=1.0 * (entered & ~before))


class Regression:
    """Each step from one count to the next is a row. A step to or from 0 has no rate."""

    def __init__(
        self,
        data: Observations,
        unknowns: Unknowns,
        integrator: Integrator,
        penalties: np.ndarray | None,
    ) -> None:
        self._data, self._unknowns, self._penalties = data, unknowns, penalties
        self._integrator = integrator.with_effort(1e-7, data.shape[1], 100)
        zero = (data.repeats > 0) & ~data.seen | ~data.present[:, None]
        level, length = np.where(zero, 0, np.exp(data.log_filled)), np.diff(data.time)
        known = data.spanned & ~zero[:, :-1] & ~zero[:, 1:]
        steps = (length > 0) & known.any(axis=2)
        if steps.sum() < 3:
            raise InputError("Too few points: a regression needs three steps between counts.")
        rates = np.where(known, np.diff(data.log_filled, axis=1), np.nan)[steps]
        dose = 0 if data.dose is None else data.dose[:, :-1][steps]
        self._series = np.nonzero(steps)[0]
        group = folds_of(self._series, len(data.species))
        # The mean over a step is exact to second order. Under heavy noise, the start does better.
        self._forms = [
            rows_of(abundance[steps], rates / length[steps, None], dose, group)
            for abundance in (level[:, :-1], (level[:, :-1] + level[:, 1:]) / 2)
        ]
        ends = (
            np.where(unknowns.free, end, unknowns.parametrisation.held) for end in unknowns.limits
        )
        self._limits = Limits(*map(self._by_species, ends))
        self._rows, self.penalties, self.values = self._estimate(np.ones(len(group), bool))

    def _by_species(self, entries: np.ndarray) -> np.ndarray:
        parts = self._unknowns.parametrisation.split(entries)
        return np.column_stack([parts["interactions"], parts["growth"], parts["susceptibility"]])

    def _entries(self, table: np.ndarray) -> np.ndarray:
        parametrisation = self._unknowns.parametrisation
        parts = {"interactions": table[:, :-2], "growth": table[:, -2]}
        return parametrisation.join(
            parametrisation.split(parametrisation.held) | parts | {"susceptibility": table[:, -1]}
        )

    def _solved(self, rows: Rows, weight: np.ndarray, penalties: np.ndarray) -> np.ndarray:
        return self._entries(coefficients(rows.sums(1.0 * weight), penalties, self._limits))

    def _estimate(self, chosen: np.ndarray) -> tuple[Rows, np.ndarray, np.ndarray]:
        """From the chosen rows alone, in the form that forecasts their steps better."""
        found = []
        for rows in self._forms:
            given = self._penalties
            penalties = cross_validated(rows, chosen, self._limits) if given is None else given
            found.append((rows, penalties, self._solved(rows, chosen, penalties)))
        series = np.unique(self._series[chosen])
        errors = [(self._misses(each[2], stepwise=True)[series] ** 2).sum() for each in found]
        return found[int(np.argmin(np.nan_to_num(errors, nan=np.inf)))]

    def forecast(self, values: np.ndarray, *, stepwise: bool = False) -> np.ndarray:
        """Log abundances by cell, from each series' first counts, or from the previous ones."""
        data, timeline = self._data, arriving(self._data)
        timeline = timeline._replace(pull=1.0 * data.seen) if stepwise else timeline
        starts = np.zeros((1, *data.present.shape))
        path = log_paths(
            self._integrator, self._unknowns.parametrisation, timeline, values[None], starts, _ONE
        )
        return np.where(timeline.alive, path[0], np.where(data.seen, data.log_filled, -np.inf))

    def _misses(self, values: np.ndarray, *, stepwise: bool) -> np.ndarray:
        misses = self.forecast(values, stepwise=stepwise) - self._data.log_filled
        return np.where(self._data.seen, misses, 0)

    def held_out(self) -> HeldOut | None:
        """Each fold chooses its own penalties, so nothing of a series is in its forecast."""
        data, group = self._data, self._rows.group
        if len(np.unique(self._series)) < 2:
            return None
        # With no growth and no interaction, nothing changes.
        still = [self._misses(0 * self.values, stepwise=each) for each in (False, True)]
        misses = np.array([still[0], still[0], still[1], still[1]])
        for fold in np.unique(group):
            values, series = (
                self._estimate(group != fold)[2],
                np.unique(self._series[group == fold]),
            )
            misses[0, series] = self._misses(values, stepwise=False)[series]
            misses[2, series] = self._misses(values, stepwise=True)[series]
        tested = np.isin(np.arange(len(data.series)), self._series)
        sound = np.isfinite(misses).all(axis=(0, 2, 3))
        scored = (arriving(data).alive & data.seen)[tested & sound]
        errors = np.sqrt((misses[:, tested & sound] ** 2).sum(axis=(1, 2, 3)) / scored.sum())
        return HeldOut(*errors.tolist(), failed=int((tested & ~sound).sum()))  # pyright: ignore[reportCallIssue]

    def refits(
        self, count: int, rng: np.random.Generator, advance: Callable[[int], None]
    ) -> np.ndarray:
        """The entries, from series or steps drawn with replacement, at the same penalties."""
        labels, unit = np.unique(self._series, return_inverse=True)
        unit = unit if len(labels) >= _WHOLE_SERIES else np.arange(len(unit))
        units, found = unit.max() + 1, np.empty((count, len(self.values)))
        for values in found:
            weight = np.bincount(rng.integers(units, size=units), minlength=units)[unit]
            values[:] = self._solved(self._rows, weight, self.penalties)
            advance(1)
        return found

    def resolution(self) -> np.ndarray:
        """For each entry, the share of its estimate that the data set, and not the penalty."""
        gram = self._rows.sums(np.ones(len(self._series))).gram
        free = self._limits.low < self._limits.high
        gram = gram * free[:, :, None] * free[:, None]
        squares = np.einsum("sii->si", gram)
        extra = spread_over(self.penalties, len(free)) + 1e-10 * squares + (squares == 0)
        shares = np.linalg.solve(gram + extra[..., None] * np.eye(free.shape[1]), gram)
        return self._entries(np.einsum("sii->si", shares))


_ONE = np.float64(1)
