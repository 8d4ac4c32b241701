"""What a fit found."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._checks import as_vector, check_bounds, describe_shape, refuse_tracing
from ..._errors import InputError, printable, unknown_name_error
from ..._keys import Key, format_key
from ...models import Model
from ...tables import Usage
from .._estimate.validation import Correlations, Forecasts, HeldOut, Score
from .._options import LOGNORMAL, NEGATIVE_BINOMIAL
from .._problem.differentiable import paths_at
from .._problem.paths import ABSENT, SolverSettings, log_paths, timeline_of
from .._problem.unknowns import Unknowns
from .._study.errors import Errors
from .._study.observations import Observations
from .._study.template import renamed
from .._uncertainty.assessment import Samples, Uncertainty, interval_of
from .words import counted_out, report


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit:
    """The result of `fit`. It prints as a short report."""

    model: Model
    """With the estimates in place, ready for any other verb."""
    method: str
    error: str
    sse: float
    """The sum of squared residuals: of the counts, or under lognormal error of their logarithms."""
    converged: bool
    undetermined: tuple[str, ...]
    """The KEYs of entries that the data do not determine."""
    regimes: dict[str, float] | None = None
    """For two competitors, the share of resamples in each regime."""
    counts: int
    zeros: int
    """How many counts are 0."""
    notes: tuple[str, ...]
    penalties: tuple[float, ...] | None = None
    held_out: HeldOut | None = None
    score: Score | None = None
    """How well it forecasts counts that were left out."""
    correlations: Correlations | None = None
    """Those forecasts' r, `by_species` and `pooled`."""
    shrinkage: float
    """The strength of the penalty on a fit of trajectories; 0 for none."""
    initial_source: str
    """Whether the starts are `"observed"` or `"fitted"`."""
    relative: bool
    """Whether only shares were known."""
    deviation: float | None
    """The standard deviation of the errors: of counts, or of their logarithms."""
    dispersion: float | None
    """Under negative-binomial error, φ in the variance μ + φ μ²."""
    _forecasts: Forecasts | None = None
    _interrupted: bool
    _used: np.ndarray
    _errors: Errors
    _estimate: Samples
    _data: Observations
    _unknowns: Unknowns
    _solver: diffrax.AbstractSolver
    _usage: Usage

    @property
    def species(self) -> tuple[str, ...]:
        return self._data.species

    @property
    def series(self) -> tuple[str, ...]:
        """Their labels."""
        return self._data.series

    @property
    def missing(self) -> int:
        """How many counts were missing."""
        return self._usage.missing

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """The estimates, by name."""
        return self._by_name(self._estimate.values[0])

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """The same from each resample, along a first axis."""
        return self._by_name(self._estimate.values[1:])

    @property
    def intervals(self) -> dict[str, np.ndarray]:
        """95 % intervals, with low and high along a last axis. NaN if there is none to give."""
        parts = self._by_name(self._intervals().T)
        return {name: np.moveaxis(part, 0, -1) for name, part in parts.items()}

    @property
    def start(self) -> np.ndarray:
        """The time of each series' first count."""
        return self._data.time[:, 0]

    @property
    def initial(self) -> np.ndarray:
        """The abundances then, by series and species."""
        return np.where(self._data.enters[:, 0], self._entering[0], 0)

    @property
    def initial_intervals(self) -> np.ndarray:
        """95 % intervals. A regression fits no initial abundances, and gives NaN."""
        ends = self._entering[1]
        return np.where(self._data.enters[:, 0, :, None], ends, 0 * ends)

    def predict(self, time: Any, series: str | None = None) -> np.ndarray:
        """The fitted abundances, by time and species, of one series: by default the first."""
        refuse_tracing("Fit.predict", "Use simulate, with the fit's model.", time)
        number = self._number_of(series)
        time = check_bounds(as_vector(time, "time"), "time", least=self.start[number])
        return self._curves([number], [time], 1)[0][0]

    def log_likelihood(
        self,
        parameters: Mapping[str, Any] | None = None,
        *,
        initial: Any = None,
        deviation: Any = None,
        dispersion: Any = None,
    ) -> Array:
        """The log probability of the counts under the fit's error model, with no penalty.

        It is a pure function, for `jit`, `vmap` and `grad`, and so for NumPyro or BlackJAX.
        Whatever is not given keeps its estimate. It is −∞ where the model cannot be solved.

        Args:
            parameters: By name, each shaped as in `self.parameters`.
            initial: The abundances at the start, by series and species, or by species.
            deviation: That of normal or lognormal errors.
            dispersion: That of negative-binomial errors.
        """
        form, data = self._unknowns.parametrisation, self._data
        parts = form.split(self._estimate.values[0])
        for name, value in (parameters or {}).items():
            if name not in parts:
                raise unknown_name_error("parameter", name, self._unknowns.shown)
            parts[name] = _shaped(value, parts[name].shape, name)
        starts = jnp.asarray(self._log_starts(slice(None), 1)[0])
        if initial is not None:
            first = data.enters[:, 0]
            given = jnp.where(first, _shaped(initial, first.shape, "initial"), 1)
            starts = jnp.where(first, data.to_logs(given), starts)
        if (deviation if self.deviation is None else dispersion) is not None:
            name = "dispersion" if self.deviation is None else "deviation"
            raise InputError(f"The size of {self.error} error is its {name}.")
        variance = dispersion if deviation is None else jnp.square(deviation)
        errors = self._errors if variance is None else self._errors.but(variance=variance)
        path = paths_at(
            self._solver,
            form.prepared(len(self.species)),
            data,
            jnp.asarray(form.join(parts)),
            starts,
        )
        with np.errstate(all="ignore"):
            found = errors.log_likelihood(data.only(self._used), path)
        return jnp.where(jnp.isnan(found), -jnp.inf, found)

    def _number_of(self, series: Any) -> int:
        if series is not None and str(series) not in self.series:
            raise unknown_name_error("series", series, self.series)
        return 0 if series is None else self.series.index(str(series))

    def _curves(self, series: list[int], times: list[np.ndarray], lanes: int) -> list[np.ndarray]:
        """For each series, abundances by lane, time and species. The first lane is the best fit."""
        data = self._data.of_series(np.array(series)).with_rows(times)
        integrator = SolverSettings.of(self._solver, 1e-8, data.shape[1], 100)
        form = self._unknowns.parametrisation.prepared(len(self.species))
        values = self._estimate.values[:lanes]
        lanes_of = values, self._log_starts(series, lanes), np.zeros(len(values))
        with jax.enable_x64(True), np.errstate(all="ignore"):
            paths = np.asarray(log_paths(integrator, form, timeline_of(data), *lanes_of))
        curves = np.where(paths == ABSENT, 0, data.from_logs(np.minimum(paths, 700)))
        return [curves[:, i, np.searchsorted(data.time[i], t)] for i, t in enumerate(times)]

    def _log_starts(self, series: Any, lanes: int | None) -> np.ndarray:
        """By lane, series and species."""
        unknowns, offsets = self._unknowns, self._estimate.offsets[:lanes]
        offsets = offsets.reshape(len(offsets), len(unknowns.own), len(self.species))
        chosen = np.arange(len(self.series))[series]
        found, own = (
            np.tile(unknowns.log_start[chosen], (len(offsets), 1, 1)),
            np.isin(chosen, unknowns.own),
        )
        found[:, own] += offsets[:, np.searchsorted(unknowns.own, chosen[own])]
        return found

    @property
    def _entering(self) -> tuple[np.ndarray, np.ndarray]:
        """By series and species, the abundance with which each begins, and its interval."""
        best, own = self._data.from_logs(self._log_starts(slice(None), 1)[0]), self._unknowns.own
        given = self.method != "regression" and len(self._estimate.values) > 1
        ends = np.stack([best, best], axis=-1) * (1 if given else np.nan)
        ends[own] = interval_of(self._data.from_logs(self._log_starts(own, None)))
        return best, ends

    def _arrivals(self) -> Iterator[tuple[int, int, float, float, float, float]]:
        """Each late start: the series, the species, the time, the abundance and its interval."""
        best, ends = self._entering
        for series, row, species in np.argwhere(self._data.enters).tolist():
            if row:
                low, high = ends[series, species].tolist()
                time = float(self._data.time[series, row])
                yield series, species, time, float(best[series, species]), low, high

    def _intervals(self) -> np.ndarray:
        values, _, blind = self._estimate
        found = np.where(self._unknowns.free[:, None], interval_of(values), values[0, :, None])
        return np.where(blind[:, None], np.nan, found)

    def _by_name(self, entries: np.ndarray) -> dict[str, np.ndarray]:
        parts = self._unknowns.parametrisation.split(entries)
        return {name: parts[name].copy() for name in self._unknowns.shown}

    def _states(self) -> list[str]:
        """For each entry, whether it is fitted, fixed or undetermined."""
        loose = set(self.undetermined)
        return [
            "undetermined" if format_key(key) in loose else "fitted" if free else "fixed"
            for key, free in zip(self._unknowns.keys, self._unknowns.free, strict=True)
        ]

    def _entries(self) -> Iterator[tuple[Key, float, float, float, str]]:
        """Each entry's key, estimate, interval and state."""
        unknowns = self._unknowns
        units = {str(entry) for entry in unknowns.parametrisation.entries if entry.unit_diagonal}
        for key, value, (low, high), state in zip(
            unknowns.keys, self._estimate.values[0], self._intervals(), self._states(), strict=True
        ):
            if key[0] in unknowns.shown and not (key[0] in units and key[1] == key[2]):
                yield key, float(value), float(low), float(high), state

    def __repr__(self) -> str:
        return "\n".join(map(printable, report(self, type(self.model).__name__)))


def reported(found: Uncertainty) -> Fit:
    """With the score of its forecasts."""
    problem, _, validation, folds, shrinkage, notes = found.estimate
    study, data, free, errors = problem.study, problem.data, problem.unknowns, problem.errors
    scores: dict[str, Any] = {}
    if validation is not None and folds is not None:
        paths = found.estimate.paths()
        forecasts = validation.forecasts(paths)
        scores = {
            "score": validation.score(paths),
            "correlations": validation.correlations(forecasts),
            "held_out": validation.held_out(folds) if found.penalties else None,
            "_forecasts": forecasts,
        }
    reads = errors.name == NEGATIVE_BINOMIAL
    return Fit(
        model=renamed(free.parametrisation.model_with(found.samples.values[0]), data.species),
        method="regression" if problem.regress else "trajectory",
        error=errors.name,
        sse=found.sse,
        converged=found.converged,
        undetermined=tuple(format_key(free.keys[i]) for i in np.flatnonzero(found.undetermined)),
        regimes=found.regimes,
        counts=len(data.count) - data.zeros * (problem.regress or errors.name == LOGNORMAL),
        zeros=data.zeros + study.usage.absent_zeros,
        notes=(*study.usage.notes, *counted_out(problem), *study.notes, *notes, *found.notes),
        penalties=found.penalties,
        shrinkage=shrinkage,
        initial_source="observed" if free.observed.any() else "fitted",
        relative=data.shares,
        deviation=None if reads else float(np.sqrt(errors.variance)),
        dispersion=errors.variance if reads else None,
        _interrupted=problem.watch.stopped,
        _used=problem.used,
        _errors=errors,
        _estimate=found.samples,
        _data=data,
        _unknowns=free,
        _solver=study.method.solver,
        _usage=study.usage,
        **scores,
    )


def _shaped(value: Any, shape: tuple[int, ...], name: str) -> Array:
    value = jnp.asarray(value, float)
    if value.shape != shape[len(shape) - value.ndim :]:
        raise InputError(
            f"{name} is {describe_shape(value)}, but must be {describe_shape(np.zeros(shape))}."
        )
    return jnp.broadcast_to(value, shape)
