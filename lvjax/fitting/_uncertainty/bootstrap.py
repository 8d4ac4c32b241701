"""The bootstrap: fitting again, to the fitted curves with fresh errors."""

from typing import NamedTuple

import numpy as np

from .._estimate.descent import Descent, levenberg_marquardt
from .._problem.problem import Problem
from .._study.errors import log_sum

# A species with fewer counts than this borrows the residuals of the others.
_OWN_POOL = 8
# Another minimum is a rival if twice its log likelihood is within this of the best.
_RIVAL = 10


class Refits(NamedTuple):
    x: np.ndarray
    unconverged: int


def resampled(
    problem: Problem, path: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray | None]:
    """`count` sets of counts, and of their totals.

    The size of the errors is itself uncertain. So each set scales them by √(freedom / χ²), which
    for a linear model gives Student's intervals.
    """
    data, errors = problem.fitted, problem.errors
    expected, zero = errors.expected(data, path), errors.censored(data.count)
    misses = errors.missed(data, expected)
    drawn = _shuffled(misses, data.place[2], count, rng)
    freedom = max(problem.size - zero.sum() - problem.unknowns.count, 1)
    scale, totals = np.sqrt(freedom / rng.chisquare(freedom, (count, 1))), None
    if data.total is not None:
        noise = np.sqrt(errors.total_variance) * rng.normal(size=(count, *data.time.shape))
        totals = np.exp(log_sum(path, data.repeats > 0)[0][..., 0] + noise)[:, *data.place[:2]]
        totals = np.where(np.isnan(data.total), np.nan, totals)
    drawn *= scale * np.sqrt(len(misses) / freedom)
    return errors.drawn(data, expected, drawn, scale, rng), totals


def _shuffled(
    misses: np.ndarray, species: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Each species draws from its own residuals, since noise may differ."""
    drawn = np.empty((count, len(misses)))
    for each in np.unique(species):
        own = species == each
        pool = misses[own] if own.sum() >= _OWN_POOL else misses
        centred = (pool - pool.mean()) * np.sqrt(np.mean(pool**2) / (pool.var() or 1))
        drawn[:, own] = rng.choice(centred, (count, own.sum()))
    return drawn


def effort(problem: Problem, best: np.ndarray, tolerance: float) -> int:
    """A refit that strays to a stiff model would hold up the rest, unless the best is stiff too."""
    ample = (
        steps
        for steps in (5, 25, 125)
        if np.isfinite(problem.objective(tolerance, steps=steps)(best, np.arange(1)).sse[0])
    )
    return 4 * next(ample, 600)


def refits(problem: Problem, minima: Descent, count: int, rng: np.random.Generator) -> Refits:
    """Each data set is fitted from the best minimum and from its rivals, and the better is kept."""
    data, size, path = problem.fitted, len(problem.fitted.count), minima.local.path[0]
    sse = (problem.errors.misses(data, path) ** 2).sum()
    behind = np.log1p((minima.local.sse - minima.local.sse[0]) / (sse or 1))
    rivals, tolerance = minima.x[size * behind < _RIVAL], problem.tolerance(sse, 1e-4, 1e-5)
    steps = effort(problem, minima.x[:1], tolerance) if count else 0
    held = size + sum(field[0].size for field in minima.local) * len(rivals)
    block = int(np.clip(2e6 / held, 2, 512))

    found, unconverged = [minima.x[:0]], 0
    for start in range(0, count, block):
        problem.watch.stage = f"resampling, {start:,} of {count:,} done"
        sets, totals = resampled(problem, path, min(block, count - start), rng)
        descent = levenberg_marquardt(
            problem.objective(
                tolerance, steps=steps, target=problem.errors.target(data, sets, totals)
            ),
            np.repeat(rivals, len(sets), axis=0),
            problem,
            steps=60,
            precision=1e-3 / size,
            noise=problem.noise(tolerance),
            damping=1e-5,
        )
        if problem.watch.stopped:
            break
        lanes = descent.local.sse.reshape(len(rivals), -1).argmin(axis=0) * len(sets)
        lanes += np.arange(len(sets))
        found.append(descent.x[lanes])
        unconverged += int((~descent.converged[lanes]).sum())
    return Refits(np.concatenate(found), unconverged)
