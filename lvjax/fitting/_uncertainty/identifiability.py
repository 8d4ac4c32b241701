"""What the data cannot tell, and where the fit's own assumptions look wrong."""

import numpy as np

from .._problem.problem import Problem
from .._problem.unknowns import Unknowns

# An estimate is loose if it is not known to within this factor.
_FACTOR = 10


def is_loose(
    unknowns: Unknowns, value: np.ndarray, interval: np.ndarray, error: np.ndarray
) -> np.ndarray:
    """Which entries are not known to within a factor of ten, nor known to be small."""
    least, most = unknowns.limits
    low, high = np.where(np.isnan(interval), value[:, None], interval).T
    linear = np.minimum(value + 2 * error, most) - np.maximum(value - 2 * error, least)
    nearest = np.where(low * high > 0, np.minimum(np.abs(low), np.abs(high)), 0)
    # What must be positive has no zero to be near.
    small = np.where(least > 0, 0, unknowns.prior.size / 2)
    return unknowns.free & (np.maximum(high - low, linear) > _FACTOR * np.maximum(nearest, small))


def serial_correlation(problem: Problem, misses: np.ndarray) -> float | None:
    """That of each residual with the next of its species and series, if it is beyond chance."""
    series, row, species = problem.fitted.place
    order = np.lexsort((row, species, series))
    residual = misses[order]
    paired = (np.diff(series[order]) == 0) & (np.diff(species[order]) == 0)
    total = (residual**2).sum()
    if total <= problem.noise(1e-5):
        return None
    correlation = float((residual[1:] * residual[:-1])[paired].sum() / total)
    return correlation if correlation > max(2 / np.sqrt(max(paired.sum(), 1)), 0.2) else None
