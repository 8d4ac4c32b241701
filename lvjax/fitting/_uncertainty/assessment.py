"""How sure an estimate is: its intervals, what the data do not determine, and what to beware of."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ... import _limits
from ..._errors import comma_list, warn
from ...compiling import quick_jit
from ...models import Kinetics, form_of, held_at_zero_note, rarity_levels
from .._estimate.descent import Descent
from .._estimate.methods import Estimate
from .._estimate.regression import Regression
from .._estimate.search import LARGE, neutral
from .._options import PENALISED
from .._problem.parametrisation import Parametrisation
from .._problem.problem import Problem
from .bootstrap import refits
from .curvature import Curvature, unpenalised
from .identifiability import is_loose, serial_correlation
from .regimes import regime_shares

# Past this much work for one solve, refitting to resamples would take minutes.
_HUGE = 10 * LARGE
_FINEST_SHARE = 0.01
# Shares do not give these, unless the user fixes an entry.
_OF_THE_TOTAL = ("growth", "capacity", "interactions", "susceptibility")


class Samples(NamedTuple):
    """The shared entries, and the coordinates of the starts that are fitted. The best is first."""

    values: np.ndarray
    offsets: np.ndarray
    blind: np.ndarray
    """Entries that could change with no effect on the fit."""


class Uncertainty(NamedTuple):
    estimate: Estimate
    """Its problem has the variances that suit the best fit."""
    samples: Samples
    undetermined: np.ndarray
    """By entry."""
    sse: float
    converged: bool
    penalties: tuple[float, ...] | None
    notes: list[str]
    regimes: dict[str, float] | None = None


def interval_of(samples: np.ndarray) -> np.ndarray:
    """The middle 95 % of the resamples, stretched if need be to hold the estimate."""
    if len(samples) == 1:
        return np.full((*samples.shape[1:], 2), np.nan)
    low, high = np.quantile(samples[1:], [0.025, 0.975], axis=0, method="weibull")
    return np.stack([np.minimum(low, samples[0]), np.maximum(high, samples[0])], axis=-1)


def assessed(estimate: Estimate) -> Uncertainty:
    """By a bootstrap, or from the curvature at the best fit."""
    if isinstance(estimate.best, Regression):
        found = _of_regression(estimate, estimate.best)
    else:
        found = _of_trajectories(estimate, estimate.best)
    problem, (values, _, blind) = estimate.problem, found.samples
    regimes = regime_shares(problem.unknowns, values, blind, len(problem.data.species), found.notes)
    if regimes is not None and found.undetermined.any():
        found.notes.append("The regime rests on undetermined parameters: treat it with care.")
    return found._replace(regimes=regimes)


def _of_trajectories(estimate: Estimate, minima: Descent) -> Uncertainty:
    problem, shrinkage, notes = estimate.problem, estimate.shrinkage, []
    free, path = problem.unknowns, minima.local.path[0]
    problem.watch.stage = "finding the intervals"
    curvature = Curvature(problem, minima)
    problem = problem.tuned(path, curvature.freedom)
    misses = problem.errors.misses(problem.fitted, path)
    variance = problem.errors.variance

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
        [minima.x[:1], _resamples(problem, minima, curvature if linearised else None, notes)]
    )
    values = free.parametrisation.values(x)
    loose = is_loose(free, values[0], interval_of(values), error * np.sqrt(variance))
    if problem.data.shares:
        blind = blind | _hidden_by_shares(problem, values[0], error)
        notes.append(_of_shares(problem, blind))
    if shrinkage:
        loose |= curvature.resolution() < 0.5
    if (correlation := serial_correlation(problem, misses)) is not None and not (
        linearised and curvature.by_series
    ):
        notes.append(
            f"Successive residuals are correlated ({correlation:.2f}): the model misses something, "
            "and the intervals are likely too narrow."
        )
    if emptied := _emptied(problem, values[0], path):
        notes.append(held_at_zero_note(emptied))
        warn(notes[-1])
    return Uncertainty(
        estimate._replace(problem=problem),
        Samples(values, x[:, free.shared :], blind),
        undetermined=loose | blind,
        sse=float((misses**2).sum()),
        converged=bool(minima.converged[0]),
        penalties=_as_ridge(problem) if shrinkage else None,
        notes=notes,
    )


def _emptied(problem: Problem, values: np.ndarray, path: np.ndarray) -> list[str]:
    """The species that the fitted model holds at 0, at some row, against their own rate."""
    data, form = problem.data, problem.unknowns.parametrisation
    none = path <= np.log(rarity_levels().bottom)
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
    problem: Problem, minima: Descent, linear: Curvature | None, notes: list[str]
) -> np.ndarray:
    """By refitting, or else by one `linear` step."""
    method = problem.study.method
    usual = min(
        1000 if linear or problem.work < LARGE else 200,
        _limits.FIT_DERIVATIVES // minima.x.shape[1],
    )
    # Resamples about a point that is no minimum would be slow, and mean little.
    count = usual * bool(minima.converged[0]) if method.resamples is None else method.resamples
    if not count or problem.watch.stopped:
        return minima.x[:0]
    if linear:
        return linear.draws(problem.errors.variance, count, method.rng)
    found, unconverged = refits(problem, minima, count, method.rng)
    if unconverged > count / 20:
        notes.append(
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
        + f" So the values of {comma_list(names)} are one choice of many that give these shares."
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


def _of_regression(estimate: Estimate, regression: Regression) -> Uncertainty:
    problem, method = estimate.problem, estimate.problem.study.method
    data, free, path = problem.fitted, problem.unknowns, regression.path
    count = (
        (200 if len(data.species) > 30 else 1000) if method.resamples is None else method.resamples
    )
    values = np.vstack([regression.values, regression.refits(count, method.rng)])
    # Before its first count above 0, a species has no forecast.
    begun = np.logical_or.accumulate(data.enters, axis=1) | (data.entry == np.inf)[:, None]
    data, resolution = data.only(begun[data.place]), regression.resolution()
    sse = float((problem.errors.misses(data, path) ** 2).sum())
    bounded = bool(np.isfinite(path).all() and np.isfinite(sse))
    if bounded:
        problem = problem.but(errors=problem.errors.tuned(data, path, resolution[free.free].sum()))
    else:
        problem = problem.but(errors=problem.errors.but(variance=np.nan))
    starts = np.zeros((len(values), len(free.low) - free.shared))
    return Uncertainty(
        estimate._replace(problem=problem),
        Samples(values, starts, free.free & (resolution < 1e-12)),
        undetermined=free.free & (resolution < 0.5),
        sse=sse if bounded else np.inf,
        converged=bounded,
        penalties=tuple(regression.penalties.tolist()),
        notes=[],
    )
