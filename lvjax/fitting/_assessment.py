"""From an estimate to a `Fit`: its intervals, its score, and what to beware of."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .. import _limits
from .._errors import listing, warn
from .._keys import format_key
from .._text import counted
from ..compiling import quick_jit
from ..models import Kinetics, depths, form_of, held_at_zero
from ._bootstrap import refits
from ._curvature import Curvature, unpenalised
from ._defaults import renamed
from ._descent import Descent
from ._error_models import LOGNORMAL, NEGATIVE_BINOMIAL, NORMAL
from ._identifiability import is_loose, serial_correlation
from ._methods import Found
from ._parametrisation import Parametrisation
from ._plan import Plan
from ._problem import Problem
from ._regimes import regime_shares
from ._regression import Regression
from ._result import Estimate, Fit, interval_of
from ._ridge import PENALISED
from ._search import LARGE, neutral

# Past this much work for one solve, refitting to resamples would take minutes.
_HUGE = 10 * LARGE
_FINEST_SHARE = 0.01
# Shares do not give these, unless the user fixes an entry.
_OF_THE_TOTAL = ("growth", "capacity", "interactions", "susceptibility")


def assessed(found: Found, plan: Plan) -> Fit:
    problem, estimate, validation, folds, shrinkage = found
    data, free, notes = problem.data, problem.unknowns, plan.notes
    if isinstance(estimate, Regression):
        problem, samples, loose, fields = _of_regression(problem, estimate, plan)
    else:
        problem, samples, loose, fields = _of_trajectories(problem, estimate, plan, shrinkage)
    if validation is not None and folds is not None:
        paths = found.paths()
        fields |= {"score": validation.score(paths), "_forecasts": validation.forecasts(paths)}
        fields["correlations"] = validation.correlations(fields["_forecasts"])
        if "penalties" in fields:
            fields["held_out"] = validation.held_out(folds)
    regimes = regime_shares(free, samples.values, samples.blind, len(data.species), notes)
    if regimes is not None and (loose := loose | samples.blind).any():
        notes.append("The regime rests on undetermined parameters: treat it with care.")
    zeros, errors = data.zeros, problem.errors
    regressed = isinstance(estimate, Regression)
    reads = errors.name == NEGATIVE_BINOMIAL
    return Fit(
        model=renamed(free.parametrisation.model_with(samples.values[0]), data.species),
        method="regression" if regressed else "trajectory",
        error=errors.name,
        relative=data.shares,
        initial_source="observed" if free.observed.any() else "fitted",
        deviation=None if reads else float(np.sqrt(errors.variance)),
        dispersion=errors.variance if reads else None,
        shrinkage=shrinkage,
        undetermined=tuple(format_key(free.keys[i]) for i in np.flatnonzero(loose | samples.blind)),
        regimes=regimes,
        counts=len(data.count) - zeros * (regressed or errors.name == LOGNORMAL),
        zeros=zeros + plan.usage.absent_zeros,
        notes=(*plan.usage.notes, *_counted_out(problem, plan, regressed=regressed), *notes),
        _estimate=samples,
        _data=data,
        _used=problem.used,
        _errors=errors,
        _unknowns=free,
        _integrator=plan.integrator,
        _usage=plan.usage,
        _interrupted=problem.watch.stopped,
        **fields,
    )


def _of_trajectories(
    problem: Problem, minima: Descent, plan: Plan, shrinkage: float
) -> tuple[Problem, Estimate, np.ndarray, dict[str, Any]]:
    free, notes, path = problem.unknowns, plan.notes, minima.local.path[0]
    problem.watch.stage = "finding the intervals"
    curvature = Curvature(problem, minima)
    problem = problem.tuned(path, curvature.freedom)
    misses = problem.errors.misses(problem.fitted, path)
    variance = problem.errors.variance
    fields: dict[str, Any] = {"converged": bool(minima.converged[0])}

    plain, bare = unpenalised(problem, minima)
    # What has no effect at all would keep the value of a random start.
    idle = np.zeros(len(free.free), bool)
    idle[free.free] = bare.local.diagonal[0, : free.shared] <= (
        1e-12 * minima.local.diagonal[0, : free.shared]
    )
    blind, error = idle, np.zeros(len(idle))
    if problem.data.shares or not shrinkage:
        blind, error = (Curvature(plain, bare) if problem.penalty else curvature).flat_and_spread()
    if not shrinkage:
        unused = np.flatnonzero(idle[free.free])
        minima.x[:, unused] = neutral(free)[unused]

    linearised = bool(shrinkage) or problem.work > _HUGE
    x = np.concatenate(
        [minima.x[:1], _resamples(problem, minima, curvature if linearised else None, plan)]
    )
    values = free.parametrisation.values(x)
    loose = is_loose(free, values[0], interval_of(values), error * np.sqrt(variance))
    if problem.data.shares:
        blind = blind | _hidden_by_shares(problem, values[0], error)
        notes.append(_of_shares(problem, blind))
    if shrinkage:
        loose |= curvature.resolution() < 0.5
        fields["penalties"] = _as_ridge(problem)
    if (correlation := serial_correlation(problem, misses)) is not None and not (
        linearised and curvature.by_series
    ):
        notes.append(
            f"Successive residuals are correlated ({correlation:.2f}): the model misses something, "
            "and the intervals are likely too narrow."
        )
    if emptied := _emptied(problem, values[0], path):
        notes.append(held_at_zero(emptied))
        warn(notes[-1])
    fields["sse"] = float((misses**2).sum())
    return problem, Estimate(values, x[:, free.shared :], blind), loose, fields


def _emptied(problem: Problem, values: np.ndarray, path: np.ndarray) -> list[str]:
    """The species that the fitted model holds at 0, at some row, against their own rate."""
    data, form = problem.data, problem.unknowns.parametrisation
    none = path <= np.log(depths().bottom)
    none &= (np.arange(path.shape[1]) < data.lengths[:, None])[..., None]
    if not (none.any() and form_of(form.model, len(data.species)).open):
        return []
    n = np.where(none, 0, np.exp(path))
    falls = _changes(form.prepared(len(data.species)), values, data.time, data.dose, n) < 0
    return np.array(data.species)[(none & falls).any(axis=(0, 1))].tolist()


@quick_jit
def _changes(form: Parametrisation, values: Array, time: Array, dose: Any, n: Array) -> Array:
    """dn/dt, by cell."""

    def change(time: Array, dose: Any, n: Array) -> Array:
        return Kinetics.of(form.solved(form.model_with(values), dose), len(n)).change(time, n)

    return jax.vmap(jax.vmap(change))(time, dose, n)


def _resamples(
    problem: Problem, minima: Descent, linear: Curvature | None, plan: Plan
) -> np.ndarray:
    """By refitting, or else by one `linear` step."""
    usual = min(
        1000 if linear or problem.work < LARGE else 200,
        _limits.FIT_DERIVATIVES // minima.x.shape[1],
    )
    # Resamples about a point that is no minimum would be slow, and mean little.
    count = usual * bool(minima.converged[0]) if plan.resamples is None else plan.resamples
    if not count or problem.watch.stopped:
        return minima.x[:0]
    if linear:
        return linear.draws(problem.errors.variance, count, plan.rng)
    found, unconverged = refits(problem, minima, count, plan.rng)
    if unconverged > count / 20:
        plan.notes.append(
            f"{unconverged} of {count} resamples did not converge: the intervals are rough."
        )
    return found


def _hidden_by_shares(problem: Problem, value: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Shares hint at the total only through the model's exact form, which is not trusted far."""
    free, least = problem.unknowns, problem.noise(_FINEST_SHARE) / len(problem.fitted.count)
    error = spread * np.sqrt(max(problem.errors.variance, least))
    hidden = is_loose(free, value, interval_of(value[None]), error)
    for name in _OF_THE_TOTAL:
        entries = np.array([key[0] == name for key in free.keys]) & free.known
        hidden |= entries & free.free[entries].all()
    return hidden


def _of_shares(problem: Problem, blind: np.ndarray) -> str:
    names = dict.fromkeys(problem.unknowns.keys[i][0] for i in np.flatnonzero(blind))
    return (
        "Shares cannot tell how much there is, nor a rise or fall that all species have in common."
        + f" So the values of {listing(names)} are one choice of many that give these shares."
        * bool(names)
        + " A total for each sample would settle that."
    )


def _as_ridge(problem: Problem) -> tuple[float, ...]:
    """The mean weight on a squared interaction, growth rate and susceptibility."""
    assert problem.penalty is not None
    free, weights = problem.unknowns, np.diag(problem.penalty.matrix)
    names = np.array([key[0] for key in free.keys])[free.free]
    names = np.where(np.isin(names, ("alpha", "capacity")), PENALISED[0], names)
    return tuple(float(weights[names == n].mean()) if n in names else 0.0 for n in PENALISED)


def _of_regression(
    problem: Problem, regression: Regression, plan: Plan
) -> tuple[Problem, Estimate, np.ndarray, dict[str, Any]]:
    data, free, path = problem.fitted, problem.unknowns, regression.path
    count = (200 if len(data.species) > 30 else 1000) if plan.resamples is None else plan.resamples
    values = np.vstack([regression.values, regression.refits(count, plan.rng)])
    # Before its first count above 0, a species has no forecast.
    begun = np.logical_or.accumulate(data.enters, axis=1) | (data.entry == np.inf)[:, None]
    data, resolution = data.only(begun[data.place]), regression.resolution()
    sse = float((problem.errors.misses(data, path) ** 2).sum())
    bounded = bool(np.isfinite(path).all() and np.isfinite(sse))
    if bounded:
        problem = problem.but(errors=problem.errors.tuned(data, path, resolution[free.free].sum()))
    else:
        problem = problem.but(errors=problem.errors.but(variance=np.nan))
    fields: dict[str, Any] = {"sse": sse if bounded else np.inf, "converged": bounded}
    fields["penalties"] = tuple(regression.penalties.tolist())
    starts = np.zeros((len(values), len(free.low) - free.shared))
    estimate = Estimate(values, starts, free.free & (resolution < 1e-12))
    return problem, estimate, free.free & (resolution < 0.5), fields


def _counted_out(problem: Problem, plan: Plan, *, regressed: bool) -> list[str]:
    usage, zeros = plan.usage, problem.data.zeros
    fate = "fitted like any other count"
    if regressed:
        fate = "left out, since 0 has no logarithm"
    elif problem.errors.name not in (NORMAL, NEGATIVE_BINOMIAL):
        least = (
            "its species' least reading" if plan.detection_limit is None else "the detection limit"
        )
        fate = f"each taken as some amount below {least}"
    lines = [
        (usage.missing, "missing value", ": left out."),
        (usage.absent_zeros, "zero", " of absent species: left out."),
        (zeros, "other zero" if usage.absent_zeros else "zero", f": {fate}."),
    ]
    return [counted(count, what) + rest for count, what, rest in lines if count]
