"""The residual bootstrap: add fresh errors to the fitted curves, and fit again."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._estimate.descent import Descent, levenberg_marquardt
from .._problem.problem import Problem
from .._study.errors import log_sum

# A species with fewer counts than this borrows the residuals of the others.
_FEWEST_RESIDUALS = 8
# Another minimum is a rival if twice its log likelihood is within this of the best.
_RIVAL = 10
# Resamples are refitted in chunks that hold about this many numbers.
_NUMBERS_AT_ONCE = 2e6


class Refits(NamedTuple):
    """The coordinates that fit each resample, and how many of those fits did not converge."""

    x: Float[np.ndarray, "resamples unknowns"]
    unconverged: int


def resample_counts(
    problem: Problem,
    path: Float[np.ndarray, "series rows species"],
    count: int,
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, "resamples counts"], Float[np.ndarray, "resamples counts"] | None]:
    """Return `count` sets of counts about this path, and their totals if any were measured.

    The size of the errors is itself uncertain. So each set scales them by √(freedom / χ²), which
    for a linear model gives Student's intervals.
    """
    data, errors = problem.fitted, problem.errors
    expected = errors.expected(data, path)
    zero = errors.censored(data.count)
    residuals = errors.count_residuals(data, expected)
    drawn = _resample_residuals(residuals, data.species_index, count, rng)
    freedom = max(problem.size - zero.sum() - problem.unknowns.count, 1)
    scale = np.sqrt(freedom / rng.chisquare(freedom, (count, 1)))
    totals = None
    if data.total is not None:
        noise = np.sqrt(errors.total_variance) * rng.normal(size=(count, *data.time.shape))
        totals = np.exp(log_sum(path, data.repeats > 0)[0][..., 0] + noise)[:, *data.sample_index]
        totals = np.where(np.isnan(data.total), np.nan, totals)
    # Fitting makes residuals smaller than the errors, by the root of this ratio.
    drawn *= scale * np.sqrt(len(residuals) / freedom)
    return errors.draw_counts(data, expected, drawn, scale, rng), totals


def _resample_residuals(
    residuals: Float[np.ndarray, " counts"],
    species: Int[np.ndarray, " counts"],
    count: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "resamples counts"]:
    """Draw residuals with replacement, each species from its own, since noise may differ."""
    drawn = np.empty((count, len(residuals)))
    for each in np.unique(species):
        of_species = species == each
        pool = residuals[of_species] if of_species.sum() >= _FEWEST_RESIDUALS else residuals
        centred = (pool - pool.mean()) * np.sqrt(np.mean(pool**2) / (pool.var() or 1))
        drawn[:, of_species] = rng.choice(centred, (count, of_species.sum()))
    return drawn


def _solver_steps(problem: Problem, best: np.ndarray, tolerance: float) -> int:
    """Return the steps that a refit may take for each row: a few times what the best fit needs.

    A refit that strays to a stiff model would otherwise hold up the rest.
    """
    for steps in (5, 25, 125):
        if np.isfinite(problem.objective(tolerance, steps=steps)(best, np.arange(1)).sse[0]):
            return 4 * steps
    return 4 * 600


def refit_resamples(
    problem: Problem, minima: Descent, count: int, rng: np.random.Generator
) -> Refits:
    """Fit `count` resamples, each from the best minimum and from its rivals, and keep the best."""
    data = problem.fitted
    size = len(data.count)
    path = minima.misfit.path[0]
    sse = (problem.errors.path_residuals(data, path) ** 2).sum()
    log_ratio = np.log1p((minima.misfit.sse - minima.misfit.sse[0]) / (sse or 1))
    rivals = minima.x[size * log_ratio < _RIVAL]
    tolerance = problem.tolerance(sse, 1e-4, 1e-5)
    steps = _solver_steps(problem, minima.x[:1], tolerance) if count else 0
    numbers_each = size + sum(field[0].size for field in minima.misfit) * len(rivals)
    chunk = int(np.clip(_NUMBERS_AT_ONCE / numbers_each, 2, 512))

    fits = [minima.x[:0]]
    unconverged = 0
    for start in range(0, count, chunk):
        problem.monitor.stage = f"resampling, {start:,} of {count:,} done"
        sets, totals = resample_counts(problem, path, min(chunk, count - start), rng)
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
        if problem.monitor.stopped:
            break
        best_rival = descent.misfit.sse.reshape(len(rivals), -1).argmin(axis=0)
        winners = best_rival * len(sets) + np.arange(len(sets))
        fits.append(descent.x[winners])
        unconverged += int((~descent.converged[winners]).sum())
    return Refits(np.concatenate(fits), unconverged)
