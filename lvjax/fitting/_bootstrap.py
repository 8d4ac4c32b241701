"""The residual bootstrap: fitting again, to the fitted curves plus reshuffled residuals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._descent import Descent, levenberg_marquardt
from ._problem import Problem

# A species with fewer counts than this borrows the residuals of the others.
_OWN_POOL = 8
# Another minimum is a rival if twice its log likelihood is within this of the best.
_RIVAL = 10


class Refits(NamedTuple):
    x: np.ndarray
    unconverged: int


def resampled(
    problem: Problem, fitted: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count` data sets. Each species draws from its own residuals, since noise may differ.

    Residuals are smaller than errors, and their size is itself uncertain. So each data set scales
    them by √(N / χ²), which for a linear model gives Student's intervals.
    """
    residual, species = problem.measured - fitted, problem.data.place[2]
    drawn = np.empty((count, len(residual)))
    for each in np.unique(species):
        own = species == each
        pool = residual[own] if own.sum() >= _OWN_POOL else residual
        centred = (pool - pool.mean()) * np.sqrt(np.mean(pool**2) / (pool.var() or 1))
        drawn[:, own] = rng.choice(centred, (count, own.sum()))
    freedom = len(residual) - problem.unknowns.count
    return fitted + drawn * np.sqrt(len(residual) / rng.chisquare(freedom, (count, 1)))


def refits(
    problem: Problem,
    minima: Descent,
    count: int,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> Refits:
    """Each data set is fitted from the best minimum and from its rivals, and the better is kept."""
    data, size = problem.data, len(problem.measured)
    fitted = minima.local.prediction[0][data.place]
    sse = ((problem.measured - fitted) ** 2).sum()
    behind = np.log1p((minima.local.sse - minima.local.sse[0]) / (sse or 1))
    best, rivals = minima.x[:1], minima.x[size * behind < _RIVAL]
    tolerance = float(np.clip(1e-4 * np.sqrt(sse / problem.noise(1)), 1e-9, 1e-5))
    # A refit that strays to a stiff model would hold up the rest, unless the best is stiff too.
    ample = (
        steps
        for steps in (5, 25, 125)
        if np.isfinite(problem.objective(tolerance, steps=steps)(best, np.arange(1)).sse[0])
    )
    effort = 4 * next(ample, 600)
    held = size + sum(field[0].size for field in minima.local) * len(rivals)
    block = int(np.clip(2e6 / held, 2, 512))

    found, unconverged = [minima.x[:0]], 0
    for start in range(0, count, block):
        sets = resampled(problem, fitted, min(block, count - start), rng)
        targets = np.array([data.means(each) for each in sets])
        descent = levenberg_marquardt(
            problem.objective(tolerance, steps=effort, targets=targets),
            np.repeat(rivals, len(sets), axis=0),
            problem.unknowns,
            steps=60,
            precision=1e-3 / size,
            noise=problem.noise(tolerance),
            damping=1e-5,
        )
        lanes = descent.local.sse.reshape(len(rivals), -1).argmin(axis=0) * len(sets)
        lanes += np.arange(len(sets))
        found.append(descent.x[lanes])
        unconverged += int((~descent.converged[lanes]).sum())
        advance(len(sets))
    return Refits(np.concatenate(found), unconverged)
