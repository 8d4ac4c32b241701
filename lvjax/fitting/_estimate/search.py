"""A multi-start search for the least sum of squares, which needs no starting values.

The starting points come from gradient matching and from chance. All take a few steps of Adam and of
Levenberg–Marquardt at a rough tolerance, half of them nudged toward the counts. The best few are
then polished at a fine one.
"""

import math

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._errors import InputError
from .._problem.misfit import GaussNewton
from .._problem.priors import scales_of
from .._problem.problem import FINEST_TOLERANCE, Objective, Problem
from .._problem.unknowns import Unknowns
from .descent import Descent, adam, levenberg_marquardt
from .rates import RateMisfit

# The solver's tolerance while starting points are compared.
_ROUGH_TOLERANCE = 1e-5
# A path that is nudged toward the counts cannot drift out of phase, so its misfit has few minima.
# The gain is lowered in these stages.
_GAINS = (0.6, 0.2, 0.05)
# So many distinct minima are polished, unless their `sse` is `_HOPELESS` times the best.
_FINALISTS = 4
_HOPELESS = 100
# Past this much work for one solve, there are fewer starts and resamples.
LARGE_WORK = 30_000
# The starts are compared on at most about this many series.
_SERIES_COMPARED = 32
# The variances have settled once a round changes their logarithms by less than this.
_SETTLED = 0.02
UNSOLVABLE = (
    "The model cannot be solved over the data's times from any start: it grows without "
    "bound, its rate is undefined, or it is too stiff. Check what is fixed or bounded."
)


def search(problem: Problem, hints: list[Float[np.ndarray, " entries"]]) -> tuple[Problem, Descent]:
    """Return the problem with the variances of the best fit, and the best few distinct minima.

    `hints` are values of the entries to start from.
    """
    rng = problem.study.method.rng
    subset = problem
    if len(problem.series) > 2 * _SERIES_COMPARED:
        drawn = rng.choice(problem.series, _SERIES_COMPARED, replace=False)
        chosen = np.isin(range(len(problem.rows)), drawn)
        subset = problem.replace(rows=problem.rows & chosen[:, None])
    starts = problem.study.method.starts or (64 if subset.work < LARGE_WORK else 16)
    problem.monitor.stage = f"searching from {starts} starts"
    x, stiff = _finalists(subset, starting_points(subset, starts, rng, hints))
    problem.monitor.stage = "polishing"
    solver_steps = 2000 if stiff else 70
    best = _polish(problem, x, solver_steps)
    # If the best fit depends on the variances, the two are estimated in turn.
    rounds = 8 if problem.errors.depends_on_variance(problem.fitted) else 0
    for _ in range(rounds):
        if problem.monitor.stopped or not np.isfinite(best.misfit.sse[0]):
            break
        old = problem.errors
        problem = problem.with_variances(best.misfit.path[0], problem.unknowns.count)
        best = _polish(problem, best.x[np.append(True, best.converged[1:])], solver_steps)
        new = problem.errors
        if (
            abs(np.log(new.variance / old.variance)) < _SETTLED
            and abs(np.log(new.total_variance / old.total_variance)) < _SETTLED
        ):
            break
    if not np.isfinite(best.misfit.sse[0]):
        raise InputError(UNSOLVABLE)
    return problem, best


def _finalists(
    problem: Problem, x: Float[np.ndarray, "batch unknowns"]
) -> tuple[Float[np.ndarray, "_ unknowns"], bool]:
    """Return the best few points that these starts lead to, and whether the model is stiff."""
    nudged = np.arange(len(x)) % 2 == 0
    noise = problem.noise(_ROUGH_TOLERANCE)
    objective = problem.objective(_ROUGH_TOLERANCE, steps=10, gains=_GAINS[0] * nudged)
    x = adam(objective, _rescue_unsolvable(objective, x), problem, steps=20)
    for gain in _GAINS:
        if problem.monitor.stopped:
            break
        objective = problem.objective(_ROUGH_TOLERANCE, steps=10, gains=gain * nudged)
        x = levenberg_marquardt(
            objective, _rescue_unsolvable(objective, x), problem, steps=10, precision=1e-4
        ).x
    stiff = np.isinf(problem.objective(_ROUGH_TOLERANCE, steps=10)(x, np.arange(len(x))).sse).all()
    objective = problem.objective(_ROUGH_TOLERANCE, steps=300 if stiff else 10)
    minima = levenberg_marquardt(
        objective, _rescue_unsolvable(objective, x), problem, steps=40, precision=1e-6, noise=noise
    )
    if not np.isfinite(minima.misfit.sse).any():
        raise InputError(UNSOLVABLE)
    candidates = _distinct_minima(minima.misfit.sse, noise)[:_FINALISTS]
    near = minima.misfit.sse[candidates] <= _HOPELESS * minima.misfit.sse[candidates[0]]
    return minima.x[candidates[near]], bool(stiff)


def neutral_coordinates(unknowns: Unknowns) -> Float[np.ndarray, " unknowns"]:
    """Return coordinates for entries of which the data say nothing: 0, or the prior's centre."""
    signed = unknowns.built_in & (unknowns.limits[0] < 0)
    return unknowns.at(np.where(signed, 0, unknowns.prior.centre))


def fit_folds(
    problem: Problem, minima: Descent, folds: list[Bool[np.ndarray, "series rows"]]
) -> list[Float[np.ndarray, " unknowns"]] | None:
    """Return the coordinates that fit each set of rows alone, starting from the best fit.

    Return None if some set has too few counts, or after a Ctrl-C.
    """
    problem.monitor.stage = "forecasting what is left out"
    unknowns = problem.unknowns
    tolerance = problem.tolerance(minima.misfit.sse[0], 1e-3, _ROUGH_TOLERANCE)
    fits = []
    for rows in folds:
        fold = problem.replace(rows=rows)
        in_fold = np.isin(unknowns.free_series, fold.series).repeat(len(fold.data.species))
        free_starts = (unknowns.low < unknowns.high)[unknowns.shared_count :]
        if fold.size <= unknowns.shared_count + (in_fold & free_starts).sum():
            return None
        best = levenberg_marquardt(
            fold.objective(tolerance, steps=100),
            minima.x[:1],
            fold,
            steps=40,
            precision=1e-5,
            noise=fold.noise(tolerance),
        )
        # What these rows say nothing of must not keep what the others said.
        no_effect = best.misfit.diagonal[0] == 0
        fits.append(np.where(no_effect, neutral_coordinates(unknowns), best.x[0]))
    return None if problem.monitor.stopped else fits


def _polish(problem: Problem, x: Float[np.ndarray, "batch unknowns"], solver_steps: int) -> Descent:
    """Converge at the finest tolerance, and return the distinct minima, the best first.

    It works in rounds, since a candidate that runs toward an infinite rate gets ever dearer.
    """
    noise = problem.noise(FINEST_TOLERANCE)

    def one_round(objective: Objective, x: np.ndarray) -> Descent:
        return levenberg_marquardt(
            objective, x, problem, steps=30, precision=1e-11, noise=noise, damping=1e-6
        )

    best = one_round(problem.objective(FINEST_TOLERANCE, steps=solver_steps), x)
    # Only a hard problem gets further, and there the program for one candidate repays compiling.
    objective = problem.objective(FINEST_TOLERANCE, steps=solver_steps, singly=True)
    previous = np.inf
    for _ in range(9):
        sse = best.misfit.sse
        # A candidate goes on while it gains, at a pace that could still bring it to the front.
        active = ~best.converged & (previous - sse > 1e-6 * sse + (sse - sse.min()) / 5)
        if not active.any() or problem.monitor.stopped:
            break
        previous = sse.copy()
        further = one_round(objective, best.x[active])
        best.x[active] = further.x
        best.converged[active] = further.converged
        for field, new in zip(best.misfit, further.misfit, strict=True):
            field[active] = new
    # Of two that tie, the one that converged comes first.
    ranks = best.misfit.sse * (1 - 1e-8 * best.converged)
    order = _distinct_minima(ranks, problem.noise(_ROUGH_TOLERANCE))
    return Descent(best.x[order], best.misfit.of(order), best.converged[order])


def starting_points(
    problem: Problem,
    count: int,
    rng: np.random.Generator,
    hints: list[Float[np.ndarray, " entries"]],
) -> Float[np.ndarray, "batch unknowns"]:
    """Return `count` points: the hints, gradient matches, points near the best, and random ones."""
    unknowns = problem.unknowns
    regressed = _gradient_matches(problem, math.ceil(count / 2), rng)
    best = unknowns.parametrisation.values(regressed[0])
    near = best * rng.lognormal(0, 0.5, (count, len(unknowns.free)))
    at_random = np.arange(count) % 4 < 2
    others = np.where(at_random[:, None], _random_entries(problem, count, rng), near)
    given = np.reshape(hints, (len(hints), len(unknowns.free)))
    x = np.concatenate([unknowns.at(given), regressed, unknowns.at(others)])[:count]
    data = problem.data
    scattered = np.arange(count) > len(hints)
    if data.shares or data.uncounted.any():
        # Neither the start of a species that was not counted, nor that of the total, is known.
        shifts = (
            rng.normal(0, 1.5, (count, 1, len(data.species))) * data.uncounted[unknowns.free_series]
        )
        shifts += rng.uniform(-4, 0, (count, 1, 1)) * data.shares
        x[scattered, unknowns.shared_count :] += shifts.reshape(count, -1)[scattered]
    return np.clip(x, unknowns.low, unknowns.high)


def _random_entries(
    problem: Problem, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "batch entries"]:
    """Return random values of the entries. The first is the prior's centre itself."""
    unknowns = problem.unknowns
    scales = scales_of(problem.data)
    shape = (count, len(unknowns.free))
    factor = rng.lognormal(0, 0.8, shape)
    # The units of a user's parameter are unknown, so try those that the data suggest.
    rate = rng.choice(scales.rate, shape)
    abundance = rng.choice(scales.abundance, shape)
    units = rate ** rng.choice([-1, 0, 0, 1, 1], shape) * abundance ** rng.integers(-1, 2, shape)
    guessed = ~unknowns.built_in & (np.arange(count) % 4 > 0)[:, None]
    centre = np.where(guessed, np.where(unknowns.prior.centre < 0, -units, units), 0)
    values = np.where(guessed, centre, unknowns.prior.centre) * factor
    values[0] = unknowns.prior.centre
    low, high = unknowns.limits
    outside_box = np.isfinite(low + high) & ((values < low) | (values > high))
    return np.where(outside_box, low + (high - low) * rng.random(shape), values)


def _gradient_matches(
    problem: Problem, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "batch unknowns"]:
    """Return coordinates whose rates match the changes in log count: the best, then others.

    The others give random weights to the changes, as in a Bayesian bootstrap.
    """
    data, unknowns = problem.data, problem.unknowns
    weight = 1.0 * data.spanned * (np.diff(data.time) > 0)[..., None]
    if not problem.errors.logarithmic:
        # Under normal error, the logarithm of a small count says little.
        lesser = np.exp(np.minimum(data.log_filled[:, :-1], data.log_filled[:, 1:]))
        weight *= np.where(data.signed, 1, np.sqrt(lesser / scales_of(data).abundance))
    weight = weight[problem.series]
    rate_misfit = RateMisfit(
        unknowns.parametrisation, data, problem.series, len(unknowns.free_series)
    )

    def match(x: np.ndarray, weights: np.ndarray) -> Descent:
        def objective(x: np.ndarray, candidates: np.ndarray, beat: object = None) -> GaussNewton:
            return rate_misfit(x, weights[candidates % len(weights)])

        return levenberg_marquardt(objective, x, problem, steps=40, precision=1e-4, noise=1e-12)

    tries = 4 if unknowns.built_in.all() else 8 * count
    first = match(unknowns.at(_random_entries(problem, tries, rng)), weight[None])
    order = np.argsort(first.misfit.sse)[np.arange(count) // 2 % tries]
    random_weights = rng.exponential(size=(count, *weight.shape[:2], 1))
    random_weights[0] = 1
    return match(first.x[order], weight * np.sqrt(random_weights)).x


def _rescue_unsolvable(objective: Objective, x: np.ndarray) -> np.ndarray:
    """Return the points, with any that cannot be solved moved toward the best that can."""
    x, sse = x.copy(), objective(x, np.arange(len(x))).sse
    for _ in range(4):
        failed = np.flatnonzero(np.isinf(sse))
        if len(failed) in (0, len(x)):
            break
        x[failed] = (x[failed] + x[np.argmin(sse)]) / 2
        sse[failed] = objective(x[failed], failed).sse
    return x


def _distinct_minima(sse: Float[np.ndarray, " batch"], noise: float) -> Int[np.ndarray, " _"]:
    """Return the index of one candidate for each different sum of squares, the least first."""
    order = np.argsort(sse)[: max(np.isfinite(sse).sum(), 1)]
    return order[np.append(True, np.diff(sse[order]) > 1e-4 * sse[order[:-1]] + noise)]
