"""A fit in words."""

from typing import Any

import numpy as np

from ..._errors import comma_list
from ..._keys import format_key
from ..._text import aligned_table, with_count
from ...stability import regime_labels
from .._estimate.validation import Score
from .._options import LOGNORMAL
from .._problem.problem import Problem

_MOST_LINES = 40
_RIVALS = {"series": "the mean by species and time", "end": "the mean by species"}


def report(fit: Any, model: str) -> list[str]:
    """A `Fit` in a few lines."""
    size = f"{with_count(fit.counts, 'count')} in {with_count(len(fit.series), 'series', 'series')}"
    how = "by ridge regression" if fit.method == "regression" else f"with {fit.error} error"
    scale = " on the log scale" if fit.error != "normal" else ""
    sse = f"sse {fit.sse:.6g}{scale}" if np.isfinite(fit.sse) else "its curves are unbounded"
    lines = [f"{model}, fitted to {'the shares of ' * fit.relative}{size}, {how}: {sse}"]
    if fit._interrupted:
        lines.append("The fit was interrupted. These are the best values that it had reached.")
    elif not np.isfinite(fit.sse):
        lines.append("This fit failed: simulated from the first counts, the model grows for ever.")
    elif not fit.converged:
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
        for _, species, time, value, low, high in fit._arrivals():
            span = f"{low:.4g} to {high:.4g}" if low < high else ""
            rows.append((f"{fit.species[species]} at time {time:.6g}", f"{value:.4g}", span, ""))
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
        held = fit.initial_source == "observed"
        lines.append(f"Initial abundances are {'held as observed' if held else 'fitted'}.")
    if fit.shrinkage:
        lines.append(f"The estimates are penalised, at a shrinkage of {fit.shrinkage:.3g}.")
    if fit.score is not None:
        lines += _scored(fit.score, fit.correlations.by_species)
    if fit.method == "regression" and (test := fit.held_out) and np.isfinite(test.step_error):
        lines.append(
            f"From each count to the next, the error in log abundance is {test.step_error:.3g}, "
            f"and that of no change {test.no_change_step_error:.3g}."
        )
    return [*lines, *fit.notes]


def _scored(score: Score, by_species: dict[str, float]) -> list[str]:
    what = "in series left out" if score.left_out == "series" else "left out at the end"
    skills = {
        "the model": score.model,
        _RIVALS[score.left_out]: score.mean,
        "no change": score.no_change,
    }
    rows = [
        (name, "" if np.isnan(each.r) else f"{each.r:.3f}", f"{each.error:.3g}")
        for name, each in skills.items()
    ]
    known = sorted((r, name) for name, r in by_species.items() if not np.isnan(r))
    each = comma_list((f"{name} {r:.3f}" for r, name in known), 6)
    return [
        f"Forecasts of {with_count(score.counts, 'count')} {what}, as {score.scale}:",
        *aligned_table(("forecast by", "Pearson's r", "rms error"), rows),
        *[f"r is the mean within species. The model's, from the lowest: {each}."]
        * (len(known) > 1),
        *defeats(score),
    ]


def defeats(score: Score) -> list[str]:
    """What is wrong with the forecasts."""
    rivals = {_RIVALS[score.left_out]: score.mean, "no change": score.no_change}
    better = [name for name, each in rivals.items() if each.error < score.model.error]
    failed = with_count(score.failed, "series", "series")
    return [
        *[f"The model forecasts worse than {', and than '.join(better)}."] * bool(better),
        *[f"The forecasts of {failed} left out grew without bound."] * bool(score.failed),
    ]


def counted_out(problem: Problem) -> list[str]:
    """What became of missing values, and of zeros."""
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
    return [with_count(count, what) + rest for count, what, rest in lines if count]
