"""A penalised fit, by following the regularisation path from a strong penalty to weaker ones.

Each fit starts from the one before. Cross-validation picks the strength that forecasts best.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ...hints import parallel_map
from .._problem.misfit import GaussNewton
from .._problem.penalty import penalty_for
from .._problem.problem import Problem
from .descent import Descent, levenberg_marquardt
from .search import UNSOLVABLE
from .validation import Validation

# The range of shrinkage that is searched.
_STRONGEST = 1e4
_WEAKEST = 1e-12
# From one level to the next, the shrinkage changes by a factor between these.
_LEAST_STRIDE = 4
_MOST_STRIDE = 100
# A right prior would call for a shrinkage equal to the errors' variance. Data want up to this more.
_CAUTION = 30
# A level must lower the error of the forecasts by this share to be worth going on.
_LEAST_IMPROVEMENT = 0.003
# Series with more rows than this are long enough to drift out of phase.
_LONG = 8
# A model that needs more steps than this for each row is taken as unsolvable.
_MOST_SOLVER_STEPS = 2000


class PenalisedFit(NamedTuple):
    """A fit to one fold, or to everything, at one strength of the penalty."""

    problem: Problem
    x: np.ndarray
    misfit: GaussNewton | None = None
    nudged: np.ndarray | None = None
    """For long series, the best fit of a nudged path, which cannot drift out of phase."""
    converged: bool = False
    solver_steps: int = 20
    """The steps that a solve may take for each row."""


class ShrinkageResult(NamedTuple):
    """The problem with the chosen penalty, and its minimum."""

    problem: Problem
    best: Descent
    folds: list[np.ndarray] | None
    """The coordinates of each fold's fit."""


class ShrinkageLevel(NamedTuple):
    """The fit to everything, then that to each fold; and the error of the folds' forecasts."""

    strength: float
    fits: list[PenalisedFit]
    error: float


def follow_penalty_path(problem: Problem, validation: Validation | None) -> ShrinkageResult:
    """Return the fit at the shrinkage that was asked for, or else at that which forecasts best.

    Each fold has a path of its own from its own centre, so nothing left out can reach it. After a
    Ctrl-C it gives the best level so far.
    """
    monitor = problem.monitor
    asked = problem.shrinkage
    row_sets = [problem.rows, *(validation.kept if validation else ())]

    def fit_level(start: list[PenalisedFit], strength: float) -> ShrinkageLevel:
        monitor.stage = f"fitting at a shrinkage of {strength:.2g}"
        fits = list(parallel_map(lambda fit: _refit(fit, strength), start))
        if validation is None or monitor.stopped:
            return ShrinkageLevel(strength, fits, np.inf)
        paths = validation.paths([fit.x[0] for fit in fits[1:]])
        return ShrinkageLevel(strength, fits, validation.score(paths).model.error)

    # The more parameters each series has to answer for, the stronger a penalty they need.
    first = max(np.clip(problem.unknowns.shared_count / len(problem.series), 0.3, 10), asked or 0)
    threads = len(row_sets) == 1  # otherwise the folds already keep the cores busy
    centres = [_at_centre(problem.replace(rows=rows, threads=threads)) for rows in row_sets]
    best = last = fit_level(centres, first)

    # Weaken the penalty until two levels fail to improve; or one, if it is weak already.
    failures = 0
    weakest = asked or _WEAKEST
    while last.strength > weakest and failures < 2 and not monitor.stopped:
        likely = _CAUTION * _variance(last.fits[0])
        stride = np.clip(
            _LEAST_STRIDE * last.strength / (likely + 1e-300), _LEAST_STRIDE, _MOST_STRIDE
        )
        last = fit_level(last.fits, max(float(last.strength / stride), weakest))
        if asked is None and last.error > best.error * (1 - _LEAST_IMPROVEMENT):
            failures += 2 if last.strength < likely else 1
        if not monitor.stopped and (asked or last.error < best.error):
            best = last
    # If no weaker one was better, try stronger ones.
    rising = asked is None and best.strength == first
    while rising and best.strength < _STRONGEST and not monitor.stopped:
        last = fit_level(best.fits, best.strength * _LEAST_STRIDE)
        rising = last.error < best.error * (1 - _LEAST_IMPROVEMENT)
        best = last if last.error < best.error else best

    monitor.stage = "polishing"
    whole, *folds = best.fits
    whole = whole._replace(problem=whole.problem.replace(threads=True))
    whole = _refit(whole, best.strength, final=True)
    assert whole.misfit is not None
    minimum = Descent(whole.x, whole.misfit, np.array([whole.converged]))
    scored = np.isfinite(best.error)
    return ShrinkageResult(whole.problem, minimum, [fit.x[0] for fit in folds] if scored else None)


def _at_centre(problem: Problem) -> PenalisedFit:
    """Return the beginning of a path: the centre of a penalty that knows only the fitted rows."""
    unknowns, data = problem.unknowns, problem.data
    training = data.only(problem.rows[data.sample_index])
    penalty = penalty_for(unknowns, training, problem.errors, 1)
    x = np.zeros((1, len(unknowns.low)))
    x[0, : unknowns.shared_count] = penalty.centre
    x = np.clip(x, unknowns.low, unknowns.high)
    long = np.median(data.lengths) > _LONG and not data.shares
    return PenalisedFit(
        problem.replace(penalty=penalty, balanced=True), x, nudged=x if long else None
    )


def _variance(fit: PenalisedFit) -> float:
    """Return the variance of a fit's residuals, in the unit of the penalty."""
    problem = fit.problem
    assert fit.misfit is not None and problem.penalty is not None
    residuals = problem.errors.path_residuals(problem.fitted, fit.misfit.path[0])
    return float(np.mean(residuals**2)) / problem.penalty.unit


@np.errstate(all="ignore")
def _refit(fit: PenalisedFit, strength: float, *, final: bool = False) -> PenalisedFit:
    """Return the fit at another strength, starting from this one. A `final` fit is more exact."""
    x, misfit, nudged = fit.x, fit.misfit, fit.nudged
    old_penalty = fit.problem.penalty
    assert old_penalty is not None
    penalty = old_penalty.at_strength(x[0], strength)
    problem = fit.problem.replace(penalty=penalty)
    share = 1e-3 if final else 5e-3
    tolerance = problem.tolerance(np.inf if misfit is None else misfit.sse[0], share, share / 5)
    # The old misfit serves, with its penalty swapped, unless the variances or the accuracy change.
    if (
        misfit is not None
        and problem.errors.depends_on_variance(problem.fitted)
        and not problem.monitor.stopped
    ):
        problem = problem.with_variances(misfit.path[0], 0)
        misfit = None
    elif final and not problem.monitor.stopped:
        misfit = None
    elif misfit is not None:
        misfit = GaussNewton(*map(np.copy, misfit))
        misfit = penalty.add_to(old_penalty.add_to(misfit, x, -1), x)

    only = np.arange(1)  # the number of the one candidate
    steps = fit.solver_steps
    while misfit is None or np.isinf(misfit.sse[0]):
        if misfit is not None:
            steps *= 10
        if steps > _MOST_SOLVER_STEPS:
            raise InputError(UNSOLVABLE)
        misfit = problem.objective(tolerance, steps=steps, singly=True)(x, only)
    objective = problem.objective(tolerance, steps=steps, singly=True)
    descend = functools.partial(
        levenberg_marquardt,
        problem=problem,
        precision=1e-4 if final else 3e-3,
        noise=problem.noise(tolerance),
        damping=0.1 if fit.misfit is None else 3e-3,
        roughly=True,
    )
    # The fit of the nudged path is a second starting point, which is taken if it is better.
    if nudged is not None and not final:
        halfway = problem.objective(tolerance, steps=steps, gains=np.ones(1) / 2, singly=True)
        nudged = descend(halfway, nudged, steps=4).x
        other = objective(nudged, only, misfit.sse)
        if other.sse[0] < misfit.sse[0]:
            x, misfit = nudged, other
    best = descend(objective, x, steps=200 if final else 25, misfit=misfit)
    return PenalisedFit(problem, best.x, best.misfit, nudged, bool(best.converged[0]), steps)
