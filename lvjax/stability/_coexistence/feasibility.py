"""Structural stability: the share of all growth rates at which a linear model's species coexist.

That share is the solid angle of a cone, or the chance that a normal vector lies in an orthant. It
is estimated by separation of variables (Genz 1992), with minimax exponential tilting (Botev 2017).
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from ... import _limits
from ..._checks import refuse_tracing
from ..._errors import InputError
from ..._precision import Tolerance
from ..._types import Numbers, Scalar
from ...hints import one_blas_thread
from ...models import Model, check_model, names_of, prepare
from ...solving import newton_in_python
from .._rates.growth_rate import SpeciesOption, growth_rate_at
from .permanence import linear_terms

# The scatter between this many batches of samples gives the standard error.
_BATCHES = 32
# About how many normal numbers are drawn for each batch.
_NUMBERS = 2**16
# The cone is flat if a singular value is under this share of the largest: 8e-15.
_FLAT_CONE = Tolerance(0.9)
# No sampled share claims a relative error under this, which is that of rounding: 8e-15.
_LEAST_ERROR = Tolerance(0.9)


class Feasibility(NamedTuple):
    """The size of a feasibility domain: the result of `feasibility`.

    Attributes:
        share: The share of the whole sphere of growth rates at which all species coexist.
        error: Its standard error. Up to three species there is a closed form, and this is 0.
        log10: The logarithm of the share, which for hundreds of species may be too small for a
            float.
    """

    share: float
    error: float
    log10: float

    def __repr__(self) -> str:
        if -np.inf < self.log10 < -300:
            return f"10^{self.log10:.1f}"
        return f"{self.share:.3g} ± {self.error:.1g}" if self.error else f"{self.share:.6g}"


def feasibility(
    model: Model, *, at_time: Scalar | None = None, species: SpeciesOption = None
) -> Feasibility:
    """Measure the feasibility domain of a Lotka–Volterra model: its structural stability.

    That is the share of all directions of the growth vector r for which r + A n = 0 has n > 0: the
    solid angle of the cone of the columns of −A, over that of the whole sphere. For `Competition`,
    A is −r_i α_ij / K_i. Species that do not interact have a share of 2^−species.

    Up to three species it is exact. Up to 512 it is sampled with a fixed seed, by minimax
    exponential tilting, which keeps the relative error small however small the share is. It does
    not work under `jit`, `vmap` or `grad`.

    Args:
        model: Any `Model` whose per-capita growth rates are r + A n, with no inflow.
        at_time: For a model that changes in time, when to hold it still. By default that is 0,
            with a warning.
        species: Their number or names, if the model leaves that open. By default there are the
            fewest that it accepts.

    Returns:
        A named tuple of three floats: the `share`; its standard `error`, which is 0 if it is exact;
        and its `log10`, since for hundreds of species the share may be too small for a float.

    Examples:
        Two species that do not interact coexist if both have r > 0, which is one quadrant.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> round(lv.feasibility(lv.Competition(alpha=[[1, 0], [0, 1]])).share, 4)
        0.25
    """
    model = prepare(check_model(model), species)
    refuse_tracing("feasibility", "Compare its values.", model, at_time)
    names = names_of(model, species)
    _limits.check_limit(len(names), _limits.FOLLOWED_SPECIES, "species, for feasibility,")
    _, time = growth_rate_at(model, names, at_time)
    terms = linear_terms(model, names, time)
    if terms is None:
        raise InputError(
            "Feasibility needs rates per head of the form r + A n, with no inflow, but this "
            "model's are not. Use equilibria, or bifurcations."
        )
    return solid_angle(-terms[1].astype(float))


def solid_angle(columns: Float[np.ndarray, "species species"]) -> Feasibility:
    """Return the solid angle of the cone that these columns span, as a share of the sphere."""
    count = len(columns)
    lengths = np.linalg.norm(columns, axis=0)
    balanced = columns / np.abs(columns).max(axis=1, keepdims=True).clip(1e-300)
    balanced /= np.abs(balanced).max(axis=0).clip(1e-300)
    if np.linalg.matrix_rank(balanced, rtol=_FLAT_CONE()) < count:
        return Feasibility(0.0, 0.0, -np.inf)
    columns = columns / lengths
    if count > 3:
        with one_blas_thread():
            return _orthant_probability(np.linalg.inv(columns))
    # For two columns this is their angle. For three it is half of their solid angle, by the formula
    # of Van Oosterom and Strackee (1983).
    cosines = np.triu(columns.T @ columns, 1).sum()
    angle = np.arctan2(abs(np.linalg.det(columns)), cosines + (1 if count == 3 else 0))
    share = 0.5 if count == 1 else float(angle / (2 * np.pi))
    return Feasibility(share, 0.0, float(np.log10(share)))


def _orthant_probability(normals: Float[np.ndarray, "species species"]) -> Feasibility:
    """Estimate the chance that `normals @ z > 0` for a standard normal z, by importance sampling.

    Each entry of z is drawn from a shifted normal distribution, cut off at the bound that the
    earlier entries set.
    """
    count = len(normals)
    lower = _ordered_cholesky(normals)
    bounds = np.eye(count) - lower / np.diag(lower)[:, None]
    tilt = _minimax_tilt(bounds)
    rng = np.random.default_rng(0)
    size = int(np.clip(_NUMBERS // count, 256, 4096))
    draws = np.zeros((count, _BATCHES, size))
    log_weights = np.zeros((_BATCHES, size))
    # Each batch is a Latin hypercube, so their means are independent.
    strata = np.tile(np.arange(size), (_BATCHES, 1))
    for k in range(count):
        log_tail = scipy.special.log_ndtr(tilt[k] - np.tensordot(bounds[k, :k], draws[:k], 1))
        uniform = (rng.permuted(strata, axis=1) + 1 - rng.random(strata.shape)) / size
        draws[k] = tilt[k] - scipy.special.ndtri_exp(log_tail + np.log(uniform))
        log_weights += log_tail + tilt[k] * (tilt[k] / 2 - draws[k])
    log_share = float(np.asarray(scipy.special.logsumexp(log_weights))) - np.log(log_weights.size)
    scatter = np.exp(log_weights - log_share).mean(axis=1).std(ddof=1) / np.sqrt(_BATCHES)
    share = float(np.exp(log_share))
    return Feasibility(
        share, share * max(float(scatter), _LEAST_ERROR()), float(log_share / np.log(10))
    )


def _ordered_cholesky(
    normals: Float[np.ndarray, "species species"],
) -> Float[np.ndarray, "species species"]:
    """Return the normals in a basis that makes them lower triangular, the most binding first."""
    remainders = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    count = len(remainders)
    lower = np.zeros((count, count))
    means = np.zeros(count)
    for k in range(count):
        # The bound that each constraint would set next, with the earlier entries at their means.
        spreads = np.linalg.norm(remainders[k:], axis=1)
        bounds = -(lower[k:] @ means) / spreads
        worst = np.argmax(bounds)
        pair = [k, k + worst]
        remainders[pair] = remainders[pair[::-1]]
        lower[pair] = lower[pair[::-1]]
        axis = remainders[k] / spreads[worst]
        lower[k:, k] = remainders[k:] @ axis
        means[k] = _mean_above(bounds[worst])
        remainders[k:] -= np.outer(lower[k:, k], axis)
    return lower


def _mean_above(bound: Numbers) -> np.ndarray:
    """Return the mean of a standard normal number above a bound: the inverse Mills ratio."""
    far = np.maximum(bound, 1e3)
    log_ratio = -(np.minimum(bound, far) ** 2) / 2 - scipy.special.log_ndtr(-bound)
    exact = np.exp(log_ratio) / np.sqrt(2 * np.pi)
    # Far out, those two terms cancel, and the asymptotic series is better.
    return np.where(bound > 1e3, far + 1 / far, exact)


def _minimax_tilt(bounds: Float[np.ndarray, "species species"]) -> Float[np.ndarray, " species"]:
    """Return the shifts of the draws at which the largest importance weight is least.

    That is a saddle point in a sample and the shifts, which Newton's method finds. Any other shifts
    would be unbiased too.
    """
    count = len(bounds)
    unit = np.eye(count)
    x = np.zeros(2 * count)  # the sample, and then the shifts
    for k in range(count):
        x[k] = _mean_above(bounds[k] @ x[:count])

    def gradient(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point, tilt = x[:count], x[count:]
        bound = bounds @ point - tilt
        mean = _mean_above(bound)
        slope = np.clip(mean * (mean - bound), 0, 1)
        return np.append(-tilt - bounds.T @ mean, tilt - point + mean), slope

    def step(x: np.ndarray, _: int) -> tuple[np.ndarray, float, None]:
        """Halve Newton's step until the gradient falls. If it never does, stop."""
        value, slope = gradient(x)
        mixed = slope[:, None] * bounds - unit
        curvature = [[-bounds.T @ (mixed + unit), mixed.T], [mixed, np.diag(1 - slope)]]
        change = np.linalg.solve(np.block(curvature), -value)
        norm = float(np.linalg.norm(value))
        for moved in (x + 0.5**k * change for k in range(20)):
            if np.linalg.norm(gradient(moved)[0]) < norm:
                return moved, norm, None
        return x, 0, None

    return newton_in_python(step, x, tolerance=1e-6, steps=100).x[count:]
