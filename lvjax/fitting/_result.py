"""What a fit found."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._checks import require, vector
from .._errors import printable, unknown
from .._keys import Key, format_key
from .._text import counted, table
from ..models import Model
from ..stability import regime_words
from ..tables import Usage
from ._observations import Observations
from ._paths import Integrator, log_paths, timeline_of
from ._regression import HeldOut, arriving
from ._unknowns import Unknowns

_MOST_LINES = 40


class Estimate(NamedTuple):
    """The shared entries, and each series' log start over its first counts. The best is first."""

    values: np.ndarray
    offsets: np.ndarray
    blind: np.ndarray
    """Entries that could change with no effect on the fit."""


def interval_of(samples: np.ndarray) -> np.ndarray:
    """The middle 95 % of the resamples, stretched if need be to hold the estimate."""
    if len(samples) == 1:
        return np.full((*samples.shape[1:], 2), np.nan)
    low, high = np.quantile(samples[1:], [0.025, 0.975], axis=0, method="weibull")
    return np.stack([np.minimum(low, samples[0]), np.maximum(high, samples[0])], axis=-1)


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
    _estimate: Estimate
    _data: Observations
    _unknowns: Unknowns
    _integrator: Integrator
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
        return self._starts()[0]

    @property
    def initial_intervals(self) -> np.ndarray:
        """95 % intervals. A regression fits no initial abundances, and gives NaN."""
        return interval_of(self._starts()[: 1 if self.method == "regression" else None])

    def predict(self, time: Any, series: str | None = None) -> np.ndarray:
        """The fitted abundances, by time and species, of one series: by default the first."""
        number = self._number_of(series)
        time = require(vector(time, "time"), "time", least=self.start[number])
        times = [time[: None if i == number else 0] for i in range(len(self.series))]
        return self._curves(times, 1)[number][0]

    def _number_of(self, series: Any) -> int:
        if series is not None and str(series) not in self.series:
            raise unknown("series", series, self.series)
        return 0 if series is None else self.series.index(str(series))

    def _curves(self, times: list[np.ndarray], lanes: int) -> list[np.ndarray]:
        """For each series, abundances by lane, time and species. The first lane is the best fit."""
        data, stepped = self._data.with_rows(times), self.method == "regression"
        timeline = arriving(data) if stepped else timeline_of(data)
        integrator = self._integrator.with_effort(1e-8, data.shape[1], 100)
        values, offsets = self._estimate.values[:lanes], self._estimate.offsets[:lanes]
        with jax.enable_x64(True):
            gain = np.float64(stepped)
            paths = np.asarray(
                log_paths(
                    integrator, self._unknowns.parametrisation, timeline, values, offsets, gain
                )
            )
        curves = np.where(timeline.alive | (timeline.pull > 0), np.exp(np.minimum(paths, 700)), 0)
        return [curves[:, i, np.searchsorted(data.time[i], t)] for i, t in enumerate(times)]

    def _starts(self) -> np.ndarray:
        there = self._data.seen[:, 0] if self.method == "regression" else self._data.present
        return np.where(there, np.exp(self._data.log_filled[:, 0] + self._estimate.offsets), 0)

    def _intervals(self) -> np.ndarray:
        values, _, blind = self._estimate
        found = np.where(self._unknowns.free[:, None], interval_of(values), values[0, :, None])
        return np.where(blind[:, None], np.nan, found)

    def _by_name(self, entries: np.ndarray) -> dict[str, np.ndarray]:
        parts = self._unknowns.parametrisation.split(entries)
        return {name: parts[name].copy() for name in self._unknowns.shown}

    def _entries(self) -> Iterator[tuple[Key, float, float, float, str]]:
        """Each entry's key, estimate and interval, and whether it is fitted or undetermined."""
        unknowns, loose = self._unknowns, set(self.undetermined)
        units = {str(entry) for entry in unknowns.parametrisation.entries if entry.unit_diagonal}
        for key, value, (low, high), free in zip(
            unknowns.keys, self._estimate.values[0], self._intervals(), unknowns.free, strict=True
        ):
            if key[0] in unknowns.shown and not (key[0] in units and key[1] == key[2]):
                state = (
                    "undetermined" if format_key(key) in loose else "fitted" if free else "fixed"
                )
                yield key, float(value), float(low), float(high), state

    def __repr__(self) -> str:
        return "\n".join(map(printable, report(self, type(self.model).__name__)))


def report(fit: Fit, model: str) -> list[str]:
    """A fit in a few lines."""
    size = f"{counted(fit.counts, 'count')} in {counted(len(fit.series), 'series', 'series')}"
    how = "by ridge regression" if fit.method == "regression" else f"with {fit.error} error"
    scale = " on the log scale" if fit.error == "lognormal" else ""
    sse = f"sse {fit.sse:.6g}{scale}" if np.isfinite(fit.sse) else "its curves are unbounded"
    lines = [f"{model}, fitted to {size}, {how}: {sse}"]
    if not fit.converged:
        lines.append("The fit did not converge. These are the best values that it reached.")
    rows = [
        (
            format_key(key),
            f"{value:.4g}",
            "fixed" if state == "fixed" else "" if np.isnan(low) else f"{low:.4g} to {high:.4g}",
            state * (state == "undetermined"),
        )
        for key, value, low, high, state in fit._entries()
    ]
    if len(fit.series) == 1 and fit.method != "regression":
        starts = zip(fit.species, fit.initial[0], fit.initial_intervals[0], strict=True)
        for name, value, (low, high) in starts:
            span = f"{low:.4g} to {high:.4g}" if low < high else ""
            rows.append((format_key(("initial", "abundance", name)), f"{value:.4g}", span, ""))
    most = _MOST_LINES if len(rows) <= _MOST_LINES else min(len(fit.species), _MOST_LINES)
    lines += table(("parameter", "estimate", "95 % interval", ""), rows, most)
    if fit.regimes is not None:
        shares = sorted(
            zip(fit.regimes.values(), regime_words(fit.species), strict=False), reverse=True
        )
        lines.append(f"Regime, over {len(fit._estimate.values) - 1:,} resamples:")
        lines += [f"  {100 * share:5.1f} %  {word}" for share, word in shares if share]
    if fit.penalties is not None:
        text = "Penalties: {:.3g} on interactions, {:.3g} on growth, {:.3g} on susceptibility."
        lines.append(text.format(*fit.penalties))
    if (test := fit.held_out) is not None and np.isfinite(test.error):
        lines.append("Root mean square error in log abundance, on held-out series:")
        rows = [
            ("the first counts", f"{test.error:.3g}", f"{test.no_change_error:.3g}"),
            ("the previous counts", f"{test.step_error:.3g}", f"{test.no_change_step_error:.3g}"),
        ]
        lines += table(("forecast from", "model", "no change"), rows)
    return [*lines, *fit.notes]
