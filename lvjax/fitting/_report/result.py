"""The result of `fit`, and the report that it prints as."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Real

from ..._checks import as_vector, check_bounds, describe_shape, refuse_tracing
from ..._errors import InputError, printable, unknown_name_error
from ..._keys import Key, format_key
from ..._text import aligned_table, with_count
from ..._types import Numbers, Scalar, Values, Vector
from ...models import Model
from ...stability import regime_labels
from ...tables import TableUsage
from .._estimate.validation import Correlations, Forecasts, HeldOut, Score
from .._options import LOGNORMAL
from .._problem.differentiable import paths_at
from .._problem.paths import ABSENT, SolverSettings, log_paths, timeline_of
from .._problem.unknowns import Unknowns
from .._study.errors import ErrorModel
from .._study.observations import Observations
from .._study.template import with_species_names
from .._uncertainty.assessment import Samples, Uncertainty, interval_of
from .words import notes_on_zeros, score_lines

# A longer table of estimates is cut short.
_MOST_LINES = 40


class EntryEstimate(NamedTuple):
    """One entry of a parameter, with its 95 % interval."""

    key: Key
    value: float
    low: float
    high: float
    state: str
    """`"fitted"`, `"fixed"` or `"undetermined"`."""


class LateStart(NamedTuple):
    """The abundance with which a species enters a series after its first row, and its interval."""

    series: int
    species: int
    time: float
    abundance: float
    low: float
    high: float


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit:
    """The result of `fit`: estimates, their uncertainty, and a score. It prints as a short report.

    The estimates are in `parameters`, `intervals` and `samples`, and those of the initial
    abundances in `initial` and `initial_intervals`. `predict` gives the fitted curves, and
    `log_likelihood` serves a Bayesian sampler. To judge the forecasts, read `score`. To draw the
    fit, see `plots.fit`; `lvjax fit --out` saves one as a scenario or a table. The constructor is
    not public.

    Attributes:
        model: The model with the estimates in place, ready for `simulate` or any analysis.
        method: `"trajectory"` or `"regression"`.
        error: The error model: `"normal"`, `"lognormal"` or `"negative-binomial"`.
        sse: The sum of squared residuals: of the counts, or under lognormal error of their
            logarithms. For reads, it is the deviance times the dispersion.
        converged: Whether the search ended at a minimum; or a regression's curves are bounded.
        undetermined: The entries that the data do not determine, by their KEYs: dotted names such
            as `"alpha.1.2"`, in which a species goes by its name.
        regimes: For two competitors, the share of resamples in each regime, by name. Otherwise,
            or without resamples, None.
        counts: How many counts were fitted. Under lognormal error, or in a regression, zeros are
            not among them.
        zeros: How many counts are 0.
        notes: Sentences on how the table was read, what was assumed, and what to beware of.
        penalties: The weights on squared interactions, growth rates and susceptibilities: those
            of a regression, or the mean ones of a penalised fit. Otherwise None.
        held_out: More detail than `score`, for a regression or a penalised fit: the errors in log
            abundance on whole series that were left out. It has `error`, `no_change_error`,
            `step_error` and `no_change_step_error`, which are NaN if only shares are known, and the
            number that `failed`. Otherwise None.
        score: How well counts that were left out are forecast by the `model`, by their `mean` and
            by `no_change`. Each has Pearson's `r` and a root mean square `error`. It is None if
            there were too few counts to spare, or if the search did not converge.
        correlations: The r of the model's forecasts, `by_species` and `pooled`; or None.
        shrinkage: The strength of the penalty on a fit of trajectories; 0 for none.
        initial_source: Whether the initial abundances are `"observed"` or `"fitted"`.
        relative: Whether only shares were known.
        deviation: The standard deviation of the errors: of counts, or of their logarithms. It is
            None under negative-binomial error.
        dispersion: Under negative-binomial error, φ in the variance μ + φ μ². Otherwise None.

    Examples:
        These counts follow the logistic curve 100 / (1 + 9 exp(−t)).

        >>> import lvjax as lv
        >>> lv.setup()
        >>> counts = {"day": [0, 1, 2, 3, 4, 5], "yeast": [10, 23.2, 45.1, 69.1, 85.8, 94.3]}
        >>> found = lv.fit(lv.Competition, counts, starts=4, resamples=0)
        >>> found.species, found.counts, found.converged
        (('yeast',), 6, True)
        >>> print(found.initial.round(1), found.model.capacity.round())
        [[10.]] [100.]
    """

    model: Model
    method: str
    error: str
    sse: float
    converged: bool
    undetermined: tuple[str, ...]
    regimes: dict[str, float] | None = None
    counts: int
    zeros: int
    notes: tuple[str, ...]
    penalties: tuple[float, ...] | None = None
    held_out: HeldOut | None = None
    score: Score | None = None
    correlations: Correlations | None = None
    shrinkage: float
    initial_source: str
    relative: bool
    deviation: float | None
    dispersion: float | None
    _forecasts: Forecasts | None = None
    _interrupted: bool
    _used: Bool[np.ndarray, " counts"]
    _errors: ErrorModel
    _estimate: Samples
    _data: Observations
    _unknowns: Unknowns
    _solver: diffrax.AbstractSolver
    _usage: TableUsage

    @property
    def species(self) -> tuple[str, ...]:
        """The names of the species, in the order of every axis of species."""
        return self._data.species

    @property
    def series(self) -> tuple[str, ...]:
        """The labels of the series, in the order of every axis of series."""
        return self._data.series

    @property
    def missing(self) -> int:
        """How many counts were missing."""
        return self._usage.missing

    @property
    def parameters(self) -> dict[str, Float[np.ndarray, "..."]]:
        """The estimates, by name. Each has the shape that it has in the model."""
        return self._by_name(self._estimate.values[0])

    @property
    def samples(self) -> dict[str, Float[np.ndarray, "resamples ..."]]:
        """The estimates from each resample, by name, with the resamples along a first axis."""
        return self._by_name(self._estimate.values[1:])

    @property
    def intervals(self) -> dict[str, Float[np.ndarray, "..."]]:
        """The 95 % intervals by name, with low and high along a last axis.

        They are NaN without resamples, or for an entry that has no effect on the fit. A fixed entry
        has its value at both ends.
        """
        parts = self._by_name(self._intervals().T)
        return {name: np.moveaxis(part, 0, -1) for name, part in parts.items()}

    @property
    def start(self) -> Float[np.ndarray, " series"]:
        """The time of each series' first count, of shape (series,)."""
        return self._data.time[:, 0]

    @property
    def initial(self) -> Float[np.ndarray, "series species"]:
        """The abundances at `start`, of shape (series, species). One that comes later has 0."""
        return np.where(self._data.enters[:, 0], self._starts_and_intervals[0], 0)

    @property
    def initial_intervals(self) -> Float[np.ndarray, "series species 2"]:
        """The 95 % intervals of `initial`, of shape (series, species, 2).

        They are NaN without resamples, and for a regression, which fits no initial abundances.
        """
        ends = self._starts_and_intervals[1]
        return np.where(self._data.enters[:, 0, :, None], ends, 0 * ends)

    def predict(
        self, time: Vector | Scalar, series: str | None = None
    ) -> Float[np.ndarray, "times species"]:
        """Return the fitted abundances of one series, with its doses and events, at any times.

        Args:
            time: The times, of shape (times,), on the scale of the data. None may come before the
                series' `start`.
            series: The label of the series. By default, the first.

        Returns:
            The abundances, of shape (times, species).

        Examples:
            The logistic curve 100 / (1 + 9 exp(−t)) is at 50 when t = log 9 = 2.197.

            >>> import lvjax as lv
            >>> lv.setup()
            >>> counts = {"day": [0, 1, 2, 3, 4, 5], "yeast": [10, 23.2, 45.1, 69.1, 85.8, 94.3]}
            >>> found = lv.fit(lv.Competition, counts, starts=4, resamples=0)
            >>> print(found.predict([2.197, 20]).round().ravel())
            [ 50. 100.]
        """
        refuse_tracing("Fit.predict", "Use simulate, with the fit's model.", time)
        number = self._number_of(series)
        times = check_bounds(as_vector(time, "time"), "time", least=self.start[number])
        return self._curves([number], [times], 1)[0][0]

    def log_likelihood(
        self,
        parameters: Mapping[str, Values] | None = None,
        *,
        initial: Values | None = None,
        deviation: float | Real[Numbers, ""] | None = None,
        dispersion: float | Real[Numbers, ""] | None = None,
    ) -> Float[Array, ""]:
        """Return the log probability of the counts under the fit's error model, with no penalty.

        It is a pure function, for `jit`, `vmap` and `grad`, and so for NumPyro or BlackJAX.
        Whatever is not given keeps its estimate. The fit's bounds do not apply.

        Args:
            parameters: Values by name, each shaped as in `self.parameters`.
            initial: The initial abundances, of shape (series, species); or (species,), for all.
            deviation: The standard deviation of normal or lognormal errors.
            dispersion: The dispersion of negative-binomial errors.

        Returns:
            One number, which is −∞ where the model cannot be solved.

        Examples:
            The residuals are tiny, so with σ = 1 each of 6 counts gives −½ log 2π = −0.919.

            >>> import lvjax as lv
            >>> lv.setup()
            >>> counts = {"day": [0, 1, 2, 3, 4, 5], "yeast": [10, 23.2, 45.1, 69.1, 85.8, 94.3]}
            >>> found = lv.fit(lv.Competition, counts, starts=4, resamples=0)
            >>> print(f"{found.log_likelihood(deviation=1.0):.1f}")
            -5.5
        """
        parametrisation = self._unknowns.parametrisation
        data = self._data
        parts = parametrisation.split(self._estimate.values[0])
        for name, value in (parameters or {}).items():
            if name not in parts:
                raise unknown_name_error("parameter", name, self._unknowns.shown)
            parts[name] = _broadcast_argument(value, parts[name].shape, name)
        starts = jnp.asarray(self._log_starts(slice(None), 1)[0])
        if initial is not None:
            at_start = data.enters[:, 0]
            given = jnp.where(at_start, _broadcast_argument(initial, at_start.shape, "initial"), 1)
            starts = jnp.where(at_start, data.to_logs(given), starts)
        size_name = self._errors.size_name
        for name, size in (("deviation", deviation), ("dispersion", dispersion)):
            if size is not None and name != size_name:
                what = f"its {size_name}" if size_name else "not free"
                raise InputError(f"The size of {self.error} error is {what}.")
        variance = dispersion if deviation is None else jnp.square(deviation)
        errors = self._errors if variance is None else self._errors.replace(variance=variance)
        path = paths_at(
            self._solver,
            parametrisation.prepared(len(self.species)),
            data,
            jnp.asarray(parametrisation.join(parts)),
            starts,
        )
        with np.errstate(all="ignore"):
            result = errors.log_likelihood(data.only(self._used), path)
        return jnp.where(jnp.isnan(result), -jnp.inf, result)

    def _number_of(self, series: object) -> int:
        """Return the index of the series with this label; for None, 0."""
        if series is not None and str(series) not in self.series:
            raise unknown_name_error("series", series, self.series)
        return 0 if series is None else self.series.index(str(series))

    def _curves(
        self, series: list[int], times: list[np.ndarray], count: int
    ) -> list[Float[np.ndarray, "batch _ species"]]:
        """Return the abundances of each series at its own times, from the first `count` samples.

        The first sample is the best fit, and the others are resamples.
        """
        data = self._data.of_series(np.array(series)).with_rows(times)
        settings = SolverSettings.of(self._solver, 1e-8, data.shape[1], 100)
        parametrisation = self._unknowns.parametrisation.prepared(len(self.species))
        values = self._estimate.values[:count]
        starts = self._log_starts(series, count)
        gains = np.zeros(len(values))
        with jax.enable_x64(True), np.errstate(all="ignore"):
            paths = np.asarray(
                log_paths(settings, parametrisation, timeline_of(data), values, starts, gains)
            )
        curves = np.where(paths == ABSENT, 0, data.from_logs(np.minimum(paths, 700)))
        return [curves[:, i, np.searchsorted(data.time[i], t)] for i, t in enumerate(times)]

    def _log_starts(
        self, series: slice | list[int] | np.ndarray, count: int | None
    ) -> Float[np.ndarray, "batch series species"]:
        """Return the log starts of these series, in the first `count` samples; for None, in all."""
        unknowns = self._unknowns
        offsets = self._estimate.offsets[:count]
        offsets = offsets.reshape(len(offsets), len(unknowns.free_series), len(self.species))
        chosen = np.arange(len(self.series))[series]
        starts = np.tile(unknowns.log_start[chosen], (len(offsets), 1, 1))
        fitted = np.isin(chosen, unknowns.free_series)
        starts[:, fitted] += offsets[:, np.searchsorted(unknowns.free_series, chosen[fitted])]
        return starts

    @property
    def _starts_and_intervals(
        self,
    ) -> tuple[Float[np.ndarray, "series species"], Float[np.ndarray, "series species _"]]:
        """The abundance with which each species enters each series, and its interval."""
        best = self._data.from_logs(self._log_starts(slice(None), 1)[0])
        fitted = self._unknowns.free_series
        has_intervals = self.method != "regression" and len(self._estimate.values) > 1
        ends = np.stack([best, best], axis=-1) * (1 if has_intervals else np.nan)
        ends[fitted] = interval_of(self._data.from_logs(self._log_starts(fitted, None)))
        return best, ends

    def _arrivals(self) -> Iterator[LateStart]:
        """Yield the start of each species that enters after the first row of its series."""
        best, ends = self._starts_and_intervals
        for series, row, species in np.argwhere(self._data.enters).tolist():
            if row:
                low, high = ends[series, species].tolist()
                time = float(self._data.time[series, row])
                yield LateStart(series, species, time, float(best[series, species]), low, high)

    def _intervals(self) -> Float[np.ndarray, "entries _"]:
        """Return the low and the high end of each entry's interval."""
        values, _, unidentifiable = self._estimate
        ends = np.where(self._unknowns.free[:, None], interval_of(values), values[0, :, None])
        return np.where(unidentifiable[:, None], np.nan, ends)

    def _by_name(self, entries: np.ndarray) -> dict[str, np.ndarray]:
        """Split a last axis of entries into the parameters that are shown."""
        parts = self._unknowns.parametrisation.split(entries)
        return {name: parts[name].copy() for name in self._unknowns.shown}

    def _states(self) -> list[str]:
        """Return, for each entry, whether it is "fitted", "fixed" or "undetermined"."""
        undetermined = set(self.undetermined)

        def state(key: Key, free: bool) -> str:
            if format_key(key) in undetermined:
                return "undetermined"
            return "fitted" if free else "fixed"

        return [state(*each) for each in zip(self._unknowns.keys, self._unknowns.free, strict=True)]

    def _entries(self) -> Iterator[EntryEstimate]:
        """Yield each entry that is shown. A diagonal that is 1 by definition, as α's, is not."""
        unknowns = self._unknowns
        unit_diagonal = {
            str(entry) for entry in unknowns.parametrisation.entries if entry.unit_diagonal
        }
        for key, value, (low, high), state in zip(
            unknowns.keys, self._estimate.values[0], self._intervals(), self._states(), strict=True
        ):
            if key[0] in unknowns.shown and not (key[0] in unit_diagonal and key[1] == key[2]):
                yield EntryEstimate(key, float(value), float(low), float(high), state)

    def __repr__(self) -> str:
        return "\n".join(map(printable, report(self, type(self.model).__name__)))


def build_fit(uncertainty: Uncertainty) -> Fit:
    """Return the `Fit`, with the score of its forecasts."""
    problem, _, validation, folds, shrinkage, notes = uncertainty.estimate
    study, data, errors = problem.study, problem.data, problem.errors
    unknowns = problem.unknowns
    scores: dict[str, Any] = {}
    if validation is not None and folds is not None:
        paths = uncertainty.estimate.paths()
        forecasts = validation.forecasts(paths)
        scores = {
            "score": validation.score(paths),
            "correlations": validation.correlations(forecasts),
            "held_out": validation.held_out(folds) if uncertainty.penalties else None,
            "_forecasts": forecasts,
        }
    only_above_zero = problem.regress or errors.name == LOGNORMAL
    return Fit(
        model=with_species_names(
            unknowns.parametrisation.model_with(uncertainty.samples.values[0]), data.species
        ),
        method="regression" if problem.regress else "trajectory",
        error=errors.name,
        sse=uncertainty.sse,
        converged=uncertainty.converged,
        undetermined=tuple(
            format_key(unknowns.keys[i]) for i in np.flatnonzero(uncertainty.undetermined)
        ),
        regimes=uncertainty.regimes,
        counts=len(data.count) - (data.zeros if only_above_zero else 0),
        zeros=data.zeros + study.usage.absent_zeros,
        notes=(
            *study.usage.notes,
            *notes_on_zeros(problem),
            *study.notes,
            *notes,
            *uncertainty.notes,
        ),
        penalties=uncertainty.penalties,
        shrinkage=shrinkage,
        initial_source="observed" if unknowns.observed.any() else "fitted",
        relative=data.shares,
        deviation=float(np.sqrt(errors.variance)) if errors.size_name == "deviation" else None,
        dispersion=errors.variance if errors.size_name == "dispersion" else None,
        _interrupted=problem.monitor.stopped,
        _used=problem.used,
        _errors=errors,
        _estimate=uncertainty.samples,
        _data=data,
        _unknowns=unknowns,
        _solver=study.method.solver,
        _usage=study.usage,
        **scores,
    )


def _broadcast_argument(value: object, shape: tuple[int, ...], name: str) -> Array:
    """Broadcast a user's value to `shape`, of which it must have the last axes."""
    value = jnp.asarray(value, float)
    if value.shape != shape[len(shape) - value.ndim :]:
        raise InputError(
            f"{name} is {describe_shape(value)}, but must be {describe_shape(np.zeros(shape))}."
        )
    return jnp.broadcast_to(value, shape)


def report(fit: Fit, model: str) -> list[str]:
    """Return the lines that a `Fit` prints as. `model` is the name to call its model by."""
    lines = _headline(fit, model)
    rows = _estimate_rows(fit)
    most = _MOST_LINES if len(rows) <= _MOST_LINES else min(len(fit.species), _MOST_LINES)
    lines += aligned_table(("parameter", "estimate", "95 % interval", ""), rows, most)
    if fit.regimes is not None:
        shares = sorted(
            zip(fit.regimes.values(), regime_labels(fit.species), strict=False), reverse=True
        )
        lines.append(f"Regime, over {len(fit._estimate.values) - 1:,} resamples:")
        lines += [f"  {100 * share:5.1f} %  {word}" for share, word in shares if share]
    if fit.method == "regression" and fit.penalties is not None:
        text = "Penalties: {:.3g} on interactions, {:.3g} on growth, {:.3g} on susceptibility."
        lines.append(text.format(*fit.penalties))
    elif len(fit.series) > 1 or fit.initial_source == "observed":
        source = "held as observed" if fit.initial_source == "observed" else "fitted"
        lines.append(f"Initial abundances are {source}.")
    if fit.shrinkage:
        lines.append(f"The estimates are penalised, at a shrinkage of {fit.shrinkage:.3g}.")
    if fit.score is not None:
        assert fit.correlations is not None
        lines += score_lines(fit.score, fit.correlations.by_species)
    held_out = fit.held_out
    if fit.method == "regression" and held_out and np.isfinite(held_out.step_error):
        lines.append(
            f"From each count to the next, the error in log abundance is {held_out.step_error:.3g}"
            f", and that of no change {held_out.no_change_step_error:.3g}."
        )
    return [*lines, *fit.notes]


def _headline(fit: Fit, model: str) -> list[str]:
    """Return a line on what was fitted and how, and another if the fit did not end well."""
    size = f"{with_count(fit.counts, 'count')} in {with_count(len(fit.series), 'series', 'series')}"
    shares = "the shares of " if fit.relative else ""
    how = "by ridge regression" if fit.method == "regression" else f"with {fit.error} error"
    scale = " on the log scale" if fit.error != "normal" else ""
    sse = f"sse {fit.sse:.6g}{scale}" if np.isfinite(fit.sse) else "its curves are unbounded"
    lines = [f"{model}, fitted to {shares}{size}, {how}: {sse}"]
    if fit._interrupted:
        lines.append("The fit was interrupted. These are the best values that it had reached.")
    elif not np.isfinite(fit.sse):
        lines.append("This fit failed: simulated from the first counts, the model grows for ever.")
    elif not fit.converged:
        lines.append("The fit did not converge. These are the best values that it reached.")
    return lines


def _estimate_rows(fit: Fit) -> list[tuple[str, str, str, str]]:
    """Return each entry's name, estimate, interval and flag; for one series, its starts too."""
    rows = []
    for key, value, low, high, state in fit._entries():
        interval = "" if np.isnan(low) else f"{low:.4g} to {high:.4g}"
        span = "fixed" if state == "fixed" else interval
        flag = state if state == "undetermined" else ""
        rows.append((format_key(key), f"{value:.4g}", span, flag))
    if len(fit.series) == 1 and fit.method != "regression":
        starts = zip(fit.species, fit.initial[0], fit.initial_intervals[0], strict=True)
        for name, value, (low, high) in starts:
            span = f"{low:.4g} to {high:.4g}" if low < high else ""
            rows.append((format_key(("initial", "abundance", name)), f"{value:.4g}", span, ""))
        for _, species, time, value, low, high in fit._arrivals():
            span = f"{low:.4g} to {high:.4g}" if low < high else ""
            rows.append((f"{fit.species[species]} at time {time:.6g}", f"{value:.4g}", span, ""))
    return rows
