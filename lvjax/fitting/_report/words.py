"""A fit in words."""

from typing import TYPE_CHECKING

import numpy as np

from ..._errors import comma_list
from ..._keys import format_key
from ..._text import aligned_table, with_count
from ...stability import regime_labels
from .._estimate.validation import Score
from .._options import LOGNORMAL
from .._problem.problem import Problem

if TYPE_CHECKING:
    from .result import Fit

# A longer table of estimates is cut short.
_MOST_LINES = 40
# What the forecast by the mean is called, by what was left out.
_MEAN_FORECASTS = {"series": "the mean by species and time", "end": "the mean by species"}


def report(fit: "Fit", model: str) -> list[str]:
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
        lines += _score_lines(fit.score, fit.correlations.by_species)
    held_out = fit.held_out
    if fit.method == "regression" and held_out and np.isfinite(held_out.step_error):
        lines.append(
            f"From each count to the next, the error in log abundance is {held_out.step_error:.3g}"
            f", and that of no change {held_out.no_change_step_error:.3g}."
        )
    return [*lines, *fit.notes]


def _headline(fit: "Fit", model: str) -> list[str]:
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


def _estimate_rows(fit: "Fit") -> list[tuple[str, str, str, str]]:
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


def _score_lines(score: Score, by_species: dict[str, float]) -> list[str]:
    what = "in series left out" if score.left_out == "series" else "left out at the end"
    skills = {
        "the model": score.model,
        _MEAN_FORECASTS[score.left_out]: score.mean,
        "no change": score.no_change,
    }
    rows = [
        (name, "" if np.isnan(each.r) else f"{each.r:.3f}", f"{each.error:.3g}")
        for name, each in skills.items()
    ]
    known = sorted((r, name) for name, r in by_species.items() if not np.isnan(r))
    lines = [
        f"Forecasts of {with_count(score.counts, 'count')} {what}, as {score.scale}:",
        *aligned_table(("forecast by", "Pearson's r", "rms error"), rows),
    ]
    if len(known) > 1:
        listed = comma_list((f"{name} {r:.3f}" for r, name in known), 6)
        lines.append(f"r is the mean within species. The model's, from the lowest: {listed}.")
    return lines + forecast_warnings(score)


def forecast_warnings(score: Score) -> list[str]:
    """Return a sentence for each thing that is wrong with the forecasts."""
    rivals = {_MEAN_FORECASTS[score.left_out]: score.mean, "no change": score.no_change}
    better = [name for name, each in rivals.items() if each.error < score.model.error]
    warnings = []
    if better:
        warnings.append(f"The model forecasts worse than {', and than '.join(better)}.")
    if score.failed:
        failed = with_count(score.failed, "series", "series")
        warnings.append(f"The forecasts of {failed} left out grew without bound.")
    return warnings


def notes_on_zeros(problem: Problem) -> list[str]:
    """Return notes on what became of missing values, and of zeros."""
    usage, zeros = problem.study.usage, problem.data.zeros
    fate = "fitted like any other count"
    if problem.regress:
        fate = "left out, since 0 has no logarithm"
    elif problem.errors.name == LOGNORMAL:
        given = problem.study.assumed.detection_limit is not None
        least = "the detection limit" if given else "its species' least reading"
        fate = f"each taken as some amount below {least}"
    lines = [
        (usage.missing, "missing value", ": left out."),
        (usage.absent_zeros, "zero", " of absent species: left out."),
        (zeros, "other zero" if usage.absent_zeros else "zero", f": {fate}."),
    ]
    return [with_count(count, what) + ending for count, what, ending in lines if count]
