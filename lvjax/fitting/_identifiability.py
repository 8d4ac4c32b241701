"""What the data cannot tell, and where the fit's own assumptions look wrong."""

import numpy as np

from ._descent import Descent, reduced
from ._problem import Problem

# In units where each coordinate alone has curvature 1, a direction below this is flat.
_FLAT = 1e-10
# An estimate is loose if it is not known to within this factor.
_FACTOR = 10


def curvature_test(problem: Problem, minima: Descent, sse: float) -> tuple[np.ndarray, np.ndarray]:
    """Which entries can change with no effect on the fit; and the linear standard error of each."""
    unknowns, best, x = problem.unknowns, minima.local.of(slice(1)), minima.x[0]
    size = np.maximum(np.abs(x), unknowns.size)
    size = np.where(size > 0, size, 1)
    felt = best.diagonal[0] * size**2 > problem.noise(1e-9)
    unit = np.where(felt, 1 / np.sqrt(np.where(felt, best.diagonal[0], 1)), 0)
    unit *= unknowns.low < unknowns.high
    curvature, directions = np.linalg.eigh(reduced(best, unit[None], np.array([1e-14]))[0][0])

    shared = slice(unknowns.shared)
    unit = np.where(felt, unit, size)[shared]
    shift = 1e-20j * np.eye(len(x))[shared]
    # By a complex step: how the entries change with each coordinate, in its unit.
    slopes = unknowns.parametrisation.values(x + shift).imag.T * 1e20 * unit
    along = (slopes @ directions) ** 2
    flat = curvature < _FLAT
    blind = along[:, flat].sum(axis=1) > 1e-6 * along.sum(axis=1)
    variance = sse / (len(problem.measured) - unknowns.count)
    return blind & unknowns.free, np.sqrt(variance * along[:, ~flat] @ (1 / curvature[~flat]))


def is_loose(
    problem: Problem, value: np.ndarray, interval: np.ndarray, error: np.ndarray
) -> np.ndarray:
    """Which entries are not known to within a factor of ten, nor known to be small."""
    unknowns = problem.unknowns
    least, most = unknowns.limits
    low, high = np.where(np.isnan(interval), value[:, None], interval).T
    linear = np.minimum(value + 2 * error, most) - np.maximum(value - 2 * error, least)
    nearest = np.where(low * high > 0, np.minimum(np.abs(low), np.abs(high)), 0)
    # What must be positive has no zero to be near.
    small = np.where(least > 0, 0, unknowns.prior.size / 2)
    return unknowns.free & (np.maximum(high - low, linear) > _FACTOR * np.maximum(nearest, small))


def serial_correlation(problem: Problem, fitted: np.ndarray) -> float | None:
    """That of each residual with the next of its species and series, if it is beyond chance."""
    series, row, species = problem.data.place
    order = np.lexsort((row, species, series))
    residual = (problem.measured - fitted)[order]
    paired = (np.diff(series[order]) == 0) & (np.diff(species[order]) == 0)
    total = (residual**2).sum()
    if total <= problem.noise(1e-5):
        return None
    correlation = float((residual[1:] * residual[:-1])[paired].sum() / total)
    return correlation if correlation > max(2 / np.sqrt(max(paired.sum(), 1)), 0.2) else None
