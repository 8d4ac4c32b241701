"""The two ways to fit: by trajectories, and by regression. Each goes from counts to a `Fit`."""

from collections.abc import Callable

import numpy as np

from .. import _limits
from .._errors import InputError, warn
from .._progress import reporting
from .._text import counted
from ..models import Community
from ._bootstrap import refits
from ._descent import Descent
from ._identifiability import curvature_test, is_loose, serial_correlation
from ._observations import Observations
from ._plan import Plan
from ._problem import Problem
from ._regimes import regime_shares
from ._regression import Regression
from ._result import Estimate, Fit, interval_of
from ._search import search
from ._unknowns import Unknowns

# Past this much work for one solve, there are fewer starts and resamples.
_LARGE = 30_000


def by_trajectory(
    orders: list[Observations],
    prepare: Callable[[Observations], tuple[Observations, Unknowns]],
    plan: Plan,
    *,
    hinted: bool,
) -> Fit:
    """Fit trajectories. Predators and prey come in both `orders`."""
    tried, notes = [], []
    for data, free in map(prepare, orders):
        lognormal = plan.error == "lognormal"
        problem = Problem(
            data.without_zeros() if lognormal else data, free, plan.integrator, lognormal
        )
        _check_size(problem, data)
        hints = [free.parametrisation.held] * hinted
        if type(free.parametrisation.model) is Community and data.spanned.any(axis=2).sum() > 5:
            hints.append(Regression(problem.data, free, plan.integrator, plan.penalties).values)
        starts = plan.starts or (64 if problem.work < _LARGE else 16)
        tried.append((data, problem, search(problem, starts, plan.rng, hints)))
    swap = len(tried) > 1 and bool(tried[1][2].local.sse[0] < tried[0][2].local.sse[0])
    if swap and plan.usage.ordered:
        warn(
            f"The first species, {orders[0].species[0]}, is taken as the prey. "
            "The fit is better with the two the other way round."
        )
    data, problem, minima = tried[swap and not plan.usage.ordered]
    if len(tried) > 1:
        why = "" if plan.usage.ordered else ", which fits better than the reverse"
        notes.append("{} is the prey and {} the predator{}.".format(*data.species, why))
    return _assess(data, problem, minima, plan, notes)


def _assess(
    data: Observations, problem: Problem, minima: Descent, plan: Plan, notes: list[str]
) -> Fit:
    free, fitted = problem.unknowns, minima.local.prediction[0][problem.data.place]
    sse = float(((problem.measured - fitted) ** 2).sum())
    blind, linear_error = curvature_test(problem, minima, sse)
    # What has no effect at all would keep the value of a random start.
    idle = np.flatnonzero(minima.local.diagonal[0, : free.shared] == 0)
    neutral = np.where(free.known & (free.limits[0] < 0), 0, free.prior.centre)
    minima.x[:, idle] = free.at(neutral)[idle]
    usual = 1000 if problem.work < _LARGE else 200
    # Resamples about a point that is no minimum would be slow, and mean little.
    count = usual * bool(minima.converged[0]) if plan.resamples is None else plan.resamples
    with reporting(count, plan.progress, "resamples") as advance:
        again = refits(problem, minima, count, plan.rng, advance)
    x = np.concatenate([minima.x[:1], again.x])
    values = free.parametrisation.values(x)
    estimate = Estimate(values, x[:, free.shared :].reshape(len(x), *data.present.shape), blind)
    if again.unconverged > count / 20:
        notes.append(
            f"{again.unconverged} of {count} resamples did not converge: the intervals are rough."
        )
    if (correlation := serial_correlation(problem, fitted)) is not None:
        notes.append(
            f"Successive residuals are correlated ({correlation:.2f}): the model misses something, "
            "and the intervals are likely too narrow."
        )
    return plan.result(
        data,
        free,
        estimate,
        method="trajectory",
        sse=sse,
        converged=bool(minima.converged[0]),
        loose=is_loose(problem, values[0], interval_of(values), linear_error),
        regimes=regime_shares(free, values, blind, len(data.species), notes),
        notes=notes,
    )


def by_regression(data: Observations, free: Unknowns, plan: Plan) -> Fit:
    if (free.low[free.shared :] == free.high[free.shared :])[data.present.ravel()].any():
        raise InputError("A regression fits no initial abundance, so none can be fixed.")
    regression, notes = Regression(data, free, plan.integrator, plan.penalties), []
    large = len(data.species) > 30
    count = (200 if large else 1000) if plan.resamples is None else plan.resamples
    with reporting(count, plan.progress, "resamples") as advance:
        values = np.vstack([regression.values, regression.refits(count, plan.rng, advance)])
    resolution, held_out = regression.resolution(), regression.held_out()
    if held_out is not None and held_out.failed:
        notes.append(f"The forecasts of {held_out.failed} held-out series grew without bound.")
    path = regression.forecast(regression.values)[data.place]
    misses = (path - np.log(data.count))[data.count > 0]
    misses = misses if plan.error == "lognormal" else np.exp(path) - data.count
    offsets = np.broadcast_to(0.0, (len(values), *data.present.shape))
    blind = free.free & (resolution < 1e-12)
    return plan.result(
        data,
        free,
        Estimate(values, offsets, blind),
        method="regression",
        sse=float(np.nan_to_num((misses**2).sum(), nan=np.inf, posinf=np.inf)),
        converged=True,
        loose=free.free & (resolution < 0.5),
        regimes=regime_shares(free, values, blind, len(data.species), notes),
        notes=notes,
        penalties=tuple(regression.penalties.tolist()),
        held_out=held_out,
    )


def _check_size(problem: Problem, data: Observations) -> None:
    free, counts = problem.unknowns, len(problem.measured)
    advice = "Fix some, or fit a community by regression."
    _limits.at_most(free.shared, _limits.FIT_PARAMETERS, "parameters in a trajectory fit", advice)
    if not free.count:
        raise InputError("Every parameter and initial abundance is fixed: there is nothing to fit.")
    if counts <= free.count:
        above = " above 0" * (counts < len(data.count))
        raise InputError(
            f"Too few points: {counted(counts, 'count')}{above} cannot determine "
            f"{counted(free.shared, 'parameter')} and "
            f"{counted(free.count - free.shared, 'initial abundance')}. Add data, or fix some."
        )
