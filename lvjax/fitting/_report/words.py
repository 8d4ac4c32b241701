"""The sentences of a fit's report on its forecasts, and on missing values and zeros."""

import numpy as np

from ..._errors import comma_list
from ..._text import aligned_table, with_count
from .._estimate.validation import Score
from .._options import LOGNORMAL
from .._problem.problem import Problem

# What the forecast by the mean is called, by what was left out.
_MEAN_FORECASTS = {"series": "the mean by species and time", "end": "the mean by species"}


def score_lines(score: Score, by_species: dict[str, float]) -> list[str]:
    """Return the lines that set the model's forecasts beside the two that need no model."""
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
