"""From no starting values to the least sum of squares."""

from typing import Any

import numpy as np

from ..._errors import InputError
from .._problem.misfit import GaussNewton
from .._problem.priors import scales_of
from .._problem.problem import Objective, Problem
from .._problem.unknowns import Unknowns
from .descent import Descent, adam, levenberg_marquardt
from .rates import RateMisfit

_ROUGH, _FINE = 1e-5, 1e-9
# A path that is pulled toward the counts cannot drift out of phase, so its misfit has few minima.
_GAINS = (0.6, 0.2, 0.05)
_FINALISTS = 4
# A lane that is this many times behind the best is not polished.
_HOPELESS = 100
# Past this much work for one solve, there are fewer starts and resamples.
LARGE = 30_000
# The starts are compared on at most about this many series.
_SAMPLE = 32
UNSOLVABLE = (
    "The model cannot be solved over the data's times from any start: it grows without "
    "bound, its rate is undefined, or it is too stiff. Check what is fixed or bounded."
)


def search(problem: Problem, hints: list[np.ndarray]) -> tuple[Problem, Descent]:
    """The best few distinct minima, in order, and the problem with the variances of the first.

    `hints` are values of the entries to start from.
    """
    sample, rng = problem, problem.study.method.rng
    if len(problem.series) > 2 * _SAMPLE:
        chosen = np.isin(range(len(problem.rows)), rng.choice(problem.series, _SAMPLE, False))
        sample = problem.but(rows=problem.rows & chosen[:, None])
    starts = problem.study.method.starts or (64 if sample.work < LARGE else 16)
    problem.watch.stage = f"searching from {starts} starts"
    x, stiff = _finalists(sample, starting_points(sample, starts, rng, hints))
    problem.watch.stage, effort = "polishing", 2000 if stiff else 70
    best = _finished(problem, x, effort)
    for _ in range(8 * problem.errors.adapts(problem.fitted)):
        if problem.watch.stopped or not np.isfinite(best.local.sse[0]):
            break
        before, problem = problem.errors, problem.tuned(best.local.path[0], problem.unknowns.count)
        best = _finished(problem, best.x[np.append(True, best.converged[1:])], effort)
        ratios = (
            getattr(problem.errors, v) / getattr(before, v) for v in ("variance", "total_variance")
        )
        if all(abs(np.log(ratio)) < 0.02 for ratio in ratios):
            break
    if not np.isfinite(best.local.sse[0]):
        raise InputError(UNSOLVABLE)
    return problem, best


def _finalists(problem: Problem, x: np.ndarray) -> tuple[np.ndarray, bool]:
    """The best few points that these starts lead to, and whether the model is stiff."""
    pulled, rough = np.arange(len(x)) % 2 == 0, problem.noise(_ROUGH)
    objective = problem.objective(_ROUGH, steps=10, gains=_GAINS[0] * pulled)
    x = adam(objective, _rescued(objective, x), problem, steps=20)
    for gain in (gain for gain in _GAINS if not problem.watch.stopped):
        objective = problem.objective(_ROUGH, steps=10, gains=gain * pulled)
        x = levenberg_marquardt(
            objective, _rescued(objective, x), problem, steps=10, precision=1e-4
        ).x
    stiff = np.isinf(problem.objective(_ROUGH, steps=10)(x, np.arange(len(x))).sse).all()
    objective = problem.objective(_ROUGH, steps=300 if stiff else 10)
    found = levenberg_marquardt(
        objective, _rescued(objective, x), problem, steps=40, precision=1e-6, noise=rough
    )
    if not np.isfinite(found.local.sse).any():
        raise InputError(UNSOLVABLE)
    lanes = _distinct(found.local.sse, rough)[:_FINALISTS]
    near = found.local.sse[lanes] <= _HOPELESS * found.local.sse[lanes[0]]
    return found.x[lanes[near]], bool(stiff)


def neutral(unknowns: Unknowns) -> np.ndarray:
    """Coordinates for entries of which the data say nothing."""
    signed = unknowns.known & (unknowns.limits[0] < 0)
    return unknowns.at(np.where(signed, 0, unknowns.prior.centre))


def refitted(problem: Problem, minima: Descent, folds: list[np.ndarray]) -> list[np.ndarray] | None:
    """The coordinates that fit each set of rows alone; None if some has too few counts."""
    problem.watch.stage, found, unknowns = "forecasting what is left out", [], problem.unknowns
    tolerance = problem.tolerance(minima.local.sse[0], 1e-3, _ROUGH)
    for part in (problem.but(rows=rows) for rows in folds):
        starts = np.isin(unknowns.own, part.series).repeat(len(part.data.species))
        free = (unknowns.low < unknowns.high)[unknowns.shared :]
        if part.size <= unknowns.shared + (starts & free).sum():
            return None
        options: dict[str, Any] = {"steps": 40, "precision": 1e-5, "noise": part.noise(tolerance)}
        best = levenberg_marquardt(
            part.objective(tolerance, steps=100), minima.x[:1], part, **options
        )
        # What these rows say nothing of must not keep what the others said.
        idle = best.local.diagonal[0] == 0
        found.append(np.where(idle, neutral(unknowns), best.x[0]))
    return None if problem.watch.stopped else found


def _finished(problem: Problem, x: np.ndarray, effort: int) -> Descent:
    """Polish in rounds, since a lane that runs toward an infinite rate gets ever dearer."""
    options: dict[str, Any] = {"precision": 1e-11, "noise": problem.noise(_FINE), "damping": 1e-6}
    best = levenberg_marquardt(
        problem.objective(_FINE, steps=effort), x, problem, steps=30, **options
    )
    # Only a hard problem gets further, and there the narrow program repays its compilation.
    objective, last = problem.objective(_FINE, steps=effort, singly=True), np.inf
    for _ in range(9):
        sse = best.local.sse
        # A lane goes on while it gains, at a pace that could still bring it to the front.
        going = ~best.converged & (last - sse > 1e-6 * sse + (sse - sse.min()) / 5)
        if not going.any() or problem.watch.stopped:
            break
        last, more = (
            sse.copy(),
            levenberg_marquardt(objective, best.x[going], problem, steps=30, **options),
        )
        best.x[going], best.converged[going] = more.x, more.converged
        for field, fresh in zip(best.local, more.local, strict=True):
            field[going] = fresh
    ranks = best.local.sse * (1 - 1e-8 * best.converged)
    order = _distinct(ranks, problem.noise(_ROUGH))
    return Descent(best.x[order], best.local.of(order), best.converged[order])


def starting_points(
    problem: Problem, count: int, rng: np.random.Generator, hints: list[np.ndarray]
) -> np.ndarray:
    """The hints, regressions on log differences, points near the best of those, and random ones."""
    unknowns = problem.unknowns
    regressed = _regressions(problem, -(-count // 2), rng)
    near = unknowns.parametrisation.values(regressed[0]) * rng.lognormal(
        0, 0.5, (count, len(unknowns.free))
    )
    others = np.where((np.arange(count) % 4 < 2)[:, None], _draws(problem, count, rng), near)
    given = np.reshape(hints, (len(hints), len(unknowns.free)))
    x = np.concatenate([unknowns.at(given), regressed, unknowns.at(others)])[:count]
    data, scattered = problem.data, np.arange(count) > len(hints)
    if data.shares or data.uncounted.any():
        # Neither the start of a species that was not counted, nor that of the total, is known.
        shifts = rng.normal(0, 1.5, (count, 1, len(data.species))) * data.uncounted[unknowns.own]
        shifts += rng.uniform(-4, 0, (count, 1, 1)) * data.shares
        x[scattered, unknowns.shared :] += shifts.reshape(count, -1)[scattered]
    return np.clip(x, unknowns.low, unknowns.high)


def _draws(problem: Problem, count: int, rng: np.random.Generator) -> np.ndarray:
    """Random values of the entries. The first is the centre itself."""
    unknowns, (rate, abundance) = problem.unknowns, scales_of(problem.data)
    shape = (count, len(unknowns.free))
    factor = rng.lognormal(0, 0.8, shape)
    # The units of a user's parameter are unknown, so try those that the data suggest.
    rate, abundance = rng.choice(rate, shape), rng.choice(abundance, shape)
    units = rate ** rng.choice([-1, 0, 0, 1, 1], shape) * abundance ** rng.integers(-1, 2, shape)
    guessed = ~unknowns.known & (np.arange(count) % 4 > 0)[:, None]
    centre = np.where(guessed, np.where(unknowns.prior.centre < 0, -units, units), 0)
    values = np.where(guessed, centre, unknowns.prior.centre) * factor
    values[0] = unknowns.prior.centre
    low, high = unknowns.limits
    boxed = np.isfinite(low + high) & ((values < low) | (values > high))
    return np.where(boxed, low + (high - low) * rng.random(shape), values)


def _regressions(problem: Problem, count: int, rng: np.random.Generator) -> np.ndarray:
    """Coordinates whose rates match the changes in log count: the best, then others.

    The others give random weights to the changes.
    """
    data, unknowns = problem.data, problem.unknowns
    weight = 1.0 * data.spanned * (np.diff(data.time) > 0)[..., None]
    if not problem.errors.logarithmic:
        # Under normal error, the logarithm of a small count says little.
        lesser = np.exp(np.minimum(data.log_filled[:, :-1], data.log_filled[:, 1:]))
        weight *= np.where(data.signed, 1, np.sqrt(lesser / scales_of(data).abundance))
    weight = weight[problem.series]
    misfit = RateMisfit(unknowns.parametrisation, data, problem.series, len(unknowns.own))

    def matched(x: np.ndarray, weights: np.ndarray) -> Descent:
        def objective(x: np.ndarray, lanes: np.ndarray, beat: object = None) -> GaussNewton:
            return misfit(x, weights[lanes % len(weights)])

        return levenberg_marquardt(objective, x, problem, steps=40, precision=1e-4, noise=1e-12)

    tries = 4 if unknowns.known.all() else 8 * count
    first = matched(unknowns.at(_draws(problem, tries, rng)), weight[None])
    order = np.argsort(first.local.sse)[np.arange(count) // 2 % tries]
    shares = rng.exponential(size=(count, *weight.shape[:2], 1))
    shares[0] = 1
    return matched(first.x[order], weight * np.sqrt(shares)).x


def _rescued(objective: Objective, x: np.ndarray) -> np.ndarray:
    """The points, with any that cannot be solved moved toward the best that can."""
    x, sse = x.copy(), objective(x, np.arange(len(x))).sse
    for _ in range(4):
        lost = np.flatnonzero(np.isinf(sse))
        if len(lost) in (0, len(x)):
            break
        x[lost] = (x[lost] + x[np.argmin(sse)]) / 2
        sse[lost] = objective(x[lost], lost).sse
    return x


def _distinct(sse: np.ndarray, noise: float) -> np.ndarray:
    """One lane for each different sum of squares, the least first."""
    order = np.argsort(sse)[: max(np.isfinite(sse).sum(), 1)]
    return order[np.append(True, np.diff(sse[order]) > 1e-4 * sse[order[:-1]] + noise)]
