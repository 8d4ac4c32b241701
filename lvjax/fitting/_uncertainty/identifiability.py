"""Practical identifiability, and a check of the assumption that errors are independent."""

import numpy as np
from jaxtyping import Bool, Float

from .._problem.problem import Problem
from .._problem.unknowns import Unknowns

# An estimate is loose if it is not known to within this factor.
_FACTOR = 10
# A correlation below this is not reported, however many counts bear it out.
_LEAST_CORRELATION = 0.2


def is_loose(
    unknowns: Unknowns,
    value: Float[np.ndarray, " entries"],
    interval: Float[np.ndarray, "entries _"],
    standard_error: Float[np.ndarray, " entries"],
) -> Bool[np.ndarray, " entries"]:
    """Return which entries are not known to within a factor of ten, nor known to be small.

    An entry's width is that of its `interval`, or of ± 2 standard errors if that is more.
    """
    least, most = unknowns.limits
    low, high = np.where(np.isnan(interval), value[:, None], interval).T
    linear_width = np.minimum(value + 2 * standard_error, most) - np.maximum(
        value - 2 * standard_error, least
    )
    nearest_to_zero = np.where(low * high > 0, np.minimum(np.abs(low), np.abs(high)), 0)
    # What must be positive has no zero to be near.
    small = np.where(least > 0, 0, unknowns.prior.size / 2)
    return unknowns.free & (
        np.maximum(high - low, linear_width) > _FACTOR * np.maximum(nearest_to_zero, small)
    )


def serial_correlation(problem: Problem, residuals: Float[np.ndarray, " counts"]) -> float | None:
    """Return the residuals' lag-1 autocorrelation, within species and series, if beyond chance."""
    series, row, species = problem.fitted.cell_index
    order = np.lexsort((row, species, series))
    ordered = residuals[order]
    paired = (np.diff(series[order]) == 0) & (np.diff(species[order]) == 0)
    total = (ordered**2).sum()
    if total <= problem.noise(1e-5):
        return None
    correlation = float((ordered[1:] * ordered[:-1])[paired].sum() / total)
    by_chance = 2 / np.sqrt(max(paired.sum(), 1))  # two standard errors
    return correlation if correlation > max(by_chance, _LEAST_CORRELATION) else None
