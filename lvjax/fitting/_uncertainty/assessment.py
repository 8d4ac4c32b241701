"""How sure an estimate is: its intervals, what the data do not determine, and what to beware of."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ... import _limits
from ..._errors import comma_list, warn
from ...compiling import quick_jit
from ...models import Kinetics, form_of, held_at_zero_note, rarity_levels
from .._estimate.descent import Descent
from .._estimate.methods import Estimate
from .._estimate.regression import Regression
from .._estimate.search import LARGE_WORK, neutral_coordinates
from .._options import PENALISED
from .._problem.parametrisation import Parametrisation
from .._problem.problem import Problem
from .bootstrap import refit_resamples
from .curvature import Curvature, without_penalty
from .identifiability import is_loose, serial_correlation
from .regimes import regime_shares

# Past this much work for one solve, refitting to resamples would take minutes.
_HUGE_WORK = 10 * LARGE_WORK
# Shares are never trusted to a smaller relative error than this.
_FINEST_SHARE = 0.01
# An entry is undetermined if the data have less than this share in it, beside the penalty.
_LEAST_RESOLUTION = 0.5
# An entry has no effect if the data's share in it is no more than rounding.
_NO_EFFECT = 1e-12
# Shares do not give these, unless the user fixes an entry.
_OF_THE_TOTAL = ("growth", "capacity", "interactions", "susceptibility")


class Samples(NamedTuple):
    """The estimate, followed by its resamples."""

    values: Float[np.ndarray, "batch entries"]
    offsets: Float[np.ndarray, "batch _"]
    """The coordinates of the starts that are fitted."""
    unidentifiable: Bool[np.ndarray, " entries"]
    """Which entries are unidentifiable: they could change with no effect on the fit."""


class Uncertainty(NamedTuple):
    """An estimate, with its resamples and all else that a report says of it."""

    estimate: Estimate
    """Its problem has the variances that suit the best fit."""
    samples: Samples
    undetermined: Bool[np.ndarray, " entries"]
    sse: float
    converged: bool
    penalties: tuple[float, ...] | None
    notes: list[str]
    regimes: dict[str, float] | None = None


def interval_of(samples: Float[np.ndarray, "resamples ..."]) -> Float[np.ndarray, "..."]:
    """Return the percentile interval of `samples[1:]`, with low and high along a last axis.

    That is their middle 95 %, stretched if need be to hold the estimate, `samples[0]`.
    """
    if len(samples) == 1:
        return np.full((*samples.shape[1:], 2), np.nan)
    low, high = np.quantile(samples[1:], [0.025, 0.975], axis=0, method="weibull")
    return np.stack([np.minimum(low, samples[0]), np.maximum(high, samples[0])], axis=-1)


def assess(estimate: Estimate) -> Uncertainty:
    """Return the uncertainty of an estimate: by a bootstrap, or from the curvature at its best."""
    if isinstance(estimate.best, Regression):
        result = _of_regression(estimate, estimate.best)
    else:
        result = _of_trajectories(estimate, estimate.best)
    problem = estimate.problem
    values, _, unidentifiable = result.samples
    regimes = regime_shares(
        problem.unknowns, values, unidentifiable, len(problem.data.species), result.notes
    )
    if regimes is not None and result.undetermined.any():
        result.notes.append("The regime rests on undetermined parameters: treat it with care.")
    return result._replace(regimes=regimes)


def _of_trajectories(estimate: Estimate, minima: Descent) -> Uncertainty:
    """Return the uncertainty of a fit of trajectories, and warn of species that it holds at 0."""
    problem = estimate.problem
    unknowns = problem.unknowns
    penalised = bool(estimate.shrinkage)
    path = minima.misfit.path[0]
    notes = []
    problem.monitor.stage = "finding the intervals"
    curvature = Curvature(problem, minima)
    problem = problem.with_variances(path, curvature.freedom)
    residuals = problem.errors.path_residuals(problem.fitted, path)

    # What the data alone, without any penalty, cannot identify.
    data_problem, data_best = without_penalty(problem, minima)
    no_effect = np.zeros(len(unknowns.free), bool)
    no_effect[unknowns.free] = data_best.misfit.diagonal[0, : unknowns.shared_count] <= (
        _NO_EFFECT * minima.misfit.diagonal[0, : unknowns.shared_count]
    )
    unidentifiable = no_effect
    error = np.zeros(len(no_effect))
    if problem.data.shares or not penalised:
        of_data = Curvature(data_problem, data_best) if problem.penalty else curvature
        unidentifiable, error = of_data.flat_entries_and_errors()
    if not penalised:
        # What has no effect at all would keep the value of a random start.
        unused = np.flatnonzero(no_effect[unknowns.free])
        minima.x[:, unused] = neutral_coordinates(unknowns)[unused]

    linearised = penalised or problem.work > _HUGE_WORK
    resamples = _resamples(problem, minima, curvature if linearised else None, notes)
    x = np.concatenate([minima.x[:1], resamples])
    values = unknowns.parametrisation.values(x)
    standard_error = error * np.sqrt(problem.errors.variance)
    loose = is_loose(unknowns, values[0], interval_of(values), standard_error)
    if problem.data.shares:
        unidentifiable = unidentifiable | _hidden_by_shares(problem, values[0], error)
        notes.append(_note_on_shares(problem, unidentifiable))
    if penalised:
        loose |= curvature.resolution() < _LEAST_RESOLUTION

    # A jackknife over series allows for correlation within them.
    correlation = serial_correlation(problem, residuals)
    if correlation is not None and not (linearised and curvature.by_series):
        notes.append(
            f"Successive residuals are correlated ({correlation:.2f}): the model misses something, "
            "and the intervals are likely too narrow."
        )
    held_at_zero = _species_held_at_zero(problem, values[0], path)
    if held_at_zero:
        notes.append(held_at_zero_note(held_at_zero))
        warn(notes[-1])
    return Uncertainty(
        estimate._replace(problem=problem),
        Samples(values, x[:, unknowns.shared_count :], unidentifiable),
        undetermined=loose | unidentifiable,
        sse=float((residuals**2).sum()),
        converged=bool(minima.converged[0]),
        penalties=_mean_penalties(problem) if penalised else None,
        notes=notes,
    )


def _species_held_at_zero(
    problem: Problem,
    values: Float[np.ndarray, " entries"],
    path: Float[np.ndarray, "series rows species"],
) -> list[str]:
    """Return the species that the fitted model holds at 0 in some row, against their own rate."""
    data, parametrisation = problem.data, problem.unknowns.parametrisation
    at_zero = path <= np.log(rarity_levels().bottom)
    at_zero &= (np.arange(path.shape[1]) < data.lengths[:, None])[..., None]
    if not (at_zero.any() and form_of(parametrisation.model, len(data.species)).open):
        return []
    n = np.where(at_zero, 0, np.exp(path))
    falls = (
        _rates_of_change(
            parametrisation.prepared(len(data.species)), values, data.time, data.dose, n
        )
        < 0
    )
    return np.array(data.species)[(at_zero & falls).any(axis=(0, 1))].tolist()


@quick_jit
def _rates_of_change(
    parametrisation: Parametrisation, values: Array, time: Array, dose: Array | None, n: Array
) -> Array:
    """Return dn/dt in each cell."""

    def change(time: Array, dose: Array | None, n: Array) -> Array:
        return Kinetics.of(
            parametrisation.integrable(parametrisation.model_with(values), dose), len(n)
        ).change(time, n)

    return jax.vmap(jax.vmap(change))(time, dose, n)


def _resamples(
    problem: Problem, minima: Descent, linear: Curvature | None, notes: list[str]
) -> Float[np.ndarray, "resamples unknowns"]:
    """Return the coordinates of the resamples: by refitting, or by one `linear` step if given."""
    method = problem.study.method
    usual = min(
        1000 if linear or problem.work < LARGE_WORK else 200,
        _limits.FIT_DERIVATIVES // minima.x.shape[1],
    )
    count = method.resamples
    if count is None:
        # Resamples about a point that is no minimum would be slow, and mean little.
        count = usual if minima.converged[0] else 0
    if not count or problem.monitor.stopped:
        return minima.x[:0]
    if linear:
        return linear.draws(problem.errors.variance, count, method.rng)
    x, unconverged = refit_resamples(problem, minima, count, method.rng)
    if unconverged > count / 20:
        notes.append(
            f"{unconverged} of {count} resamples did not converge: the intervals are rough."
        )
    return x


def _hidden_by_shares(
    problem: Problem, value: Float[np.ndarray, " entries"], spread: Float[np.ndarray, " entries"]
) -> Bool[np.ndarray, " entries"]:
    """Return the entries that shares cannot determine.

    Shares hint at the total only through the model's exact form, which is not trusted far.
    """
    unknowns = problem.unknowns
    least_variance = problem.noise(_FINEST_SHARE) / len(problem.fitted.count)
    error = spread * np.sqrt(max(problem.errors.variance, least_variance))
    hidden = is_loose(unknowns, value, interval_of(value[None]), error)
    for name in _OF_THE_TOTAL:
        entries = np.array([key[0] == name for key in unknowns.keys]) & unknowns.built_in
        hidden |= entries & unknowns.free[entries].all()
    return hidden


def _note_on_shares(problem: Problem, unidentifiable: Bool[np.ndarray, " entries"]) -> str:
    """Return the note that says what shares alone leave open."""
    names = dict.fromkeys(problem.unknowns.keys[i][0] for i in np.flatnonzero(unidentifiable))
    note = (
        "Shares cannot tell how much there is, nor a rise or fall that all species have in common."
    )
    if names:
        note += (
            f" So the values of {comma_list(names)} are one choice of many that give these shares."
        )
    return note + " A total for each sample would settle that."


def _mean_penalties(problem: Problem) -> tuple[float, ...]:
    """Return the penalty's mean weight on a squared interaction, growth rate and susceptibility."""
    assert problem.penalty is not None
    unknowns = problem.unknowns
    weights = np.diag(problem.penalty.matrix)
    names = np.array([key[0] for key in unknowns.keys])[unknowns.free]
    names = np.where(np.isin(names, ("alpha", "capacity")), PENALISED[0], names)
    return tuple(
        float(weights[names == name].mean()) if name in names else 0.0 for name in PENALISED
    )


def _of_regression(estimate: Estimate, regression: Regression) -> Uncertainty:
    """Return the uncertainty of a regression: by a case bootstrap, and from its resolution."""
    problem = estimate.problem
    method, data, unknowns = problem.study.method, problem.fitted, problem.unknowns
    path = regression.path
    count = method.resamples
    if count is None:
        count = 200 if len(data.species) > 30 else 1000
    values = np.vstack([regression.values, regression.refits(count, method.rng)])
    # Before its first count above 0, a species has no forecast.
    begun = np.logical_or.accumulate(data.enters, axis=1) | (data.entry == np.inf)[:, None]
    data = data.only(begun[data.cell_index])
    resolution = regression.resolution()
    sse = float((problem.errors.path_residuals(data, path) ** 2).sum())
    bounded = bool(np.isfinite(path).all() and np.isfinite(sse))
    if bounded:
        problem = problem.replace(
            errors=problem.errors.with_variances(data, path, resolution[unknowns.free].sum())
        )
    else:
        problem = problem.replace(errors=problem.errors.replace(variance=np.nan))
    offsets = np.zeros((len(values), len(unknowns.low) - unknowns.shared_count))
    return Uncertainty(
        estimate._replace(problem=problem),
        Samples(values, offsets, unknowns.free & (resolution < _NO_EFFECT)),
        undetermined=unknowns.free & (resolution < _LEAST_RESOLUTION),
        sse=sse if bounded else np.inf,
        converged=bounded,
        penalties=tuple(regression.penalties.tolist()),
        notes=[],
    )
