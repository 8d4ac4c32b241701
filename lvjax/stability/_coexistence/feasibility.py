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
from ..._errors import InputError, warn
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
# With a greater relative error than this, the error itself cannot be trusted.
_MOST_SCATTER = 0.1
# From this many standard deviations on, the tail of a normal distribution is taken by its series.
_FAR_TAIL = 1e3
# From this many on, so many terms of a continued fraction give its moments to rounding.
_FRACTION_FROM, _FRACTION_TERMS = 5, 40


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
    exponential tilting, which keeps the relative error small however small the share is. If a
    matrix is so near to singular that the error is over 10 %, there is a warning. It does not work
    under `jit`, `vmap` or `grad`.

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
    lower /= np.diag(lower)[:, None]
    tilt = _minimax_tilt(lower)
    rng = np.random.default_rng(0)
    size = int(np.clip(_NUMBERS // count, 256, 4096))
    draws = np.zeros((count, _BATCHES, size))
    log_weights = np.zeros((_BATCHES, size))
    # Each batch is a Latin hypercube, so their means are independent.
    strata = np.tile(np.arange(size), (_BATCHES, 1))
    for k in range(count):
        least = -np.tensordot(lower[k, :k], draws[:k], 1)
        uniform = (rng.permuted(strata, axis=1) + 1 - rng.random(strata.shape)) / size
        draws[k], log_weight = _tilted_draws(least, tilt[k], uniform)
        log_weights += log_weight
    log_share = float(np.asarray(scipy.special.logsumexp(log_weights))) - np.log(log_weights.size)
    scatter = np.exp(log_weights - log_share).mean(axis=1).std(ddof=1) / np.sqrt(_BATCHES)
    if not scatter < _MOST_SCATTER:
        warn("A few samples carry this feasibility, so it may be far too small.")
    share = float(np.exp(log_share))
    return Feasibility(
        share, share * max(float(scatter), _LEAST_ERROR()), float(log_share / np.log(10))
    )


def _tilted_draws(
    least: np.ndarray, tilt: float, uniform: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return normal numbers of mean `tilt` that lie above `least`, and their log weights."""
    bound = least - tilt
    if bound.min() < _FAR_TAIL:
        log_tail = scipy.special.log_ndtr(-bound)
        draws = tilt - scipy.special.ndtri_exp(log_tail + np.log(uniform))
        return draws, log_tail + tilt * (tilt / 2 - draws)
    # Those formulas would cancel. This far out, the log of the tail is a parabola in the excess.
    mean = _mean_above(bound)
    excess = -2 * np.log(uniform) / (mean + np.sqrt(mean**2 - 2 * np.log(uniform)))
    return least + excess, -np.log(np.sqrt(2 * np.pi) * mean) - least**2 / 2 - tilt * excess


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
    far = np.maximum(bound, _FAR_TAIL)
    near = np.minimum(bound, _FAR_TAIL)
    log_ratio = -(near**2) / 2 - scipy.special.log_ndtr(-near)
    exact = np.exp(log_ratio) / np.sqrt(2 * np.pi)
    # Far out, those two terms cancel, and the asymptotic series is better.
    return np.where(bound > _FAR_TAIL, far + 1 / far, exact)


def _excess_above(bound: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of z − bound, for a standard normal z above that bound."""
    mean = _mean_above(bound)
    excess = mean - bound
    # Far out both differences lose their digits. Laplace's continued fraction has no difference.
    far = np.maximum(bound, _FRACTION_FROM)
    rest = np.zeros_like(far)
    for term in range(_FRACTION_TERMS, 1, -1):
        rest = term / (far + rest)
    far_excess = 1 / (far + rest)
    is_far = bound > _FRACTION_FROM
    variance = np.where(is_far, (rest - far_excess) * far_excess, 1 - mean * excess)
    return np.where(is_far, far_excess, excess), variance


def _bound_with_excess(excess: np.ndarray) -> np.ndarray:
    """Return the bound above which a standard normal number has this mean excess."""

    def step(bound: np.ndarray, _: int) -> tuple[np.ndarray, float, None]:
        present, variance = _excess_above(bound)
        return bound + (present - excess) / variance, np.abs(present / excess - 1).max(), None

    # The start is right in both limits.
    return newton_in_python(step, 1 / excess - excess, tolerance=1e-7, steps=10).x


def _minimax_tilt(lower: Float[np.ndarray, "species species"]) -> Float[np.ndarray, " species"]:
    """Return the shifts of the draws at which the largest importance weight is least.

    Any other shifts would be unbiased too, but in a narrow cone useless. `lower` holds the normals,
    as a lower triangle with 1 on its diagonal.

    The shifts are a saddle point, together with a point x in the cone. For any x, the best shift of
    each draw gives it a mean excess over its bound that equals the slack, `lower @ x`. That leaves
    a concave function of the slacks, which is like a logarithmic barrier. Newton's method finds its
    maximum, by relative changes, however narrow the cone is.
    """
    edges = scipy.linalg.solve_triangular(lower, np.eye(len(lower)), lower=True)

    def log_weight(slack: np.ndarray) -> float:
        bound = _bound_with_excess(slack)
        mean = bound + slack
        near = scipy.special.log_ndtr(-bound) + mean**2 / 2
        far = slack * (mean + bound) / 2 - np.log(np.sqrt(2 * np.pi) * mean)  # the same, rewritten
        return np.where(bound > 0, far, near).sum() - ((edges @ slack) ** 2).sum() / 2

    def step(slack: np.ndarray, _: int) -> tuple[np.ndarray, float, None]:
        """Halve Newton's step until the weight rises. If it never does, stop."""
        bound = _bound_with_excess(slack)
        mean, variance = _mean_above(bound), _excess_above(bound)[1]
        scaled = edges * slack
        gradient = mean * slack - scaled.T @ scaled.sum(axis=1)
        # The curvature is RᵀR. To form it would square the condition number.
        barrier = np.diag(np.sqrt(mean * slack**3 / variance))
        triangle = np.asarray(np.linalg.qr(np.vstack([scaled, barrier]), "r"))
        change = np.linalg.solve(triangle, np.linalg.solve(triangle.T, gradient))
        longest = 0.9 / max(-change.min(), 0.9)  # so that every slack stays positive
        before = log_weight(slack)
        for moved in (slack * (1 + longest * 0.5**k * change) for k in range(30)):
            if log_weight(moved) > before:
                return moved, float(gradient @ change), None
        return slack, 0, None

    # Start on the sum of the cone's edges, each of length 1.
    start = 1 / np.linalg.norm(edges, axis=0)
    slack = newton_in_python(step, start, tolerance=1e-10, steps=200).x
    return edges @ slack - slack - _bound_with_excess(slack)
