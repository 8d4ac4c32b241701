"""How much of the sphere of growth rates lets all species of a linear model rest together."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from ... import _limits
from ..._checks import refuse_tracing
from ..._errors import InputError
from ...hints import one_blas_thread
from ...models import Model, check_model, names_of, prepare
from ...solving import digits, newton_in_python
from .._rates.growth_rate import SpeciesOption, growth_rate_at
from .permanence import linear_terms

_BATCHES, _NUMBERS = 32, 2**16


class Feasibility(NamedTuple):
    """A share of the whole sphere."""

    share: float
    error: float
    """Its standard error. Up to three species there is a closed form, and this is 0."""
    log10: float
    """Of the share, which for hundreds of species may be too small for a float."""

    def __repr__(self) -> str:
        if self.log10 < -300 and self.log10 > -np.inf:
            return f"10^{self.log10:.1f}"
        return f"{self.share:.3g} ± {self.error:.1g}" if self.error else f"{self.share:.6g}"


def feasibility(model: Model, *, at_time: Any = None, species: SpeciesOption = None) -> Feasibility:
    """The share of all directions of r for which r + A n = 0 has n > 0, in a linear model.

    That is the solid angle of the cone of the columns of −A. Past three species it is sampled, by
    minimax exponential tilting, which keeps the relative error small however small the share is.
    """
    model = prepare(check_model(model), species)
    refuse_tracing("feasibility", "Compare its values.", model, at_time)
    names = names_of(model, species)
    _limits.check_limit(len(names), _limits.FOLLOWED_SPECIES, "species, for feasibility,")
    if (terms := linear_terms(model, names, growth_rate_at(model, names, at_time)[1])) is None:
        raise InputError(
            "Feasibility needs rates per head of the form r + A n, with no inflow, but this "
            "model's are not. Use equilibria, or bifurcations."
        )
    return solid_angle(-terms[1].astype(float))


def solid_angle(columns: np.ndarray) -> Feasibility:
    """Of the cone that they span, as a share of the sphere."""
    count, lengths = len(columns), np.linalg.norm(columns, axis=0)
    balanced = columns / np.abs(columns).max(axis=1, keepdims=True).clip(1e-300)
    balanced /= np.abs(balanced).max(axis=0).clip(1e-300)
    if np.linalg.matrix_rank(balanced, rtol=digits(0.9)) < count:
        return Feasibility(0.0, 0.0, -np.inf)
    columns = columns / lengths
    if count > 3:
        with one_blas_thread():
            return _sampled(np.linalg.inv(columns))
    cosines = np.triu(columns.T @ columns, 1).sum()
    angle = np.arctan2(abs(np.linalg.det(columns)), cosines + (count == 3))
    share = 0.5 if count == 1 else float(angle / (2 * np.pi))
    return Feasibility(share, 0.0, float(np.log10(share)))


def _sampled(normals: np.ndarray) -> Feasibility:
    """The chance that normals @ z > 0 for a standard normal z, drawn one entry after another."""
    count = len(normals)
    lower = _triangle(normals)
    bounds = np.eye(count) - lower / np.diag(lower)[:, None]
    tilt, rng = _tilt(bounds), np.random.default_rng(0)
    size = int(np.clip(_NUMBERS // count, 256, 4096))
    draws, logs = np.zeros((count, _BATCHES, size)), np.zeros((_BATCHES, size))
    # Each batch is a Latin hypercube, so their means are independent.
    strata = np.tile(np.arange(size), (_BATCHES, 1))
    for k in range(count):
        tail = scipy.special.log_ndtr(tilt[k] - np.tensordot(bounds[k, :k], draws[:k], 1))
        uniform = (rng.permuted(strata, axis=1) + 1 - rng.random(strata.shape)) / size
        draws[k] = tilt[k] - scipy.special.ndtri_exp(tail + np.log(uniform))
        logs += tail + tilt[k] * (tilt[k] / 2 - draws[k])
    total = float(np.asarray(scipy.special.logsumexp(logs))) - np.log(logs.size)
    scatter = np.exp(logs - total).mean(axis=1).std(ddof=1) / np.sqrt(_BATCHES)
    share = float(np.exp(total))
    return Feasibility(share, share * max(float(scatter), digits(0.9)), float(total / np.log(10)))


def _triangle(normals: np.ndarray) -> np.ndarray:
    """The same normals in a basis that makes them lower triangular, the most binding first."""
    rest = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    count = len(rest)
    lower, means = np.zeros((count, count)), np.zeros(count)
    for k in range(count):
        spreads = np.linalg.norm(rest[k:], axis=1)
        needs = -(lower[k:] @ means) / spreads
        pair = [k, k + (worst := np.argmax(needs))]
        rest[pair], lower[pair] = rest[pair[::-1]], lower[pair[::-1]]
        axis = rest[k] / spreads[worst]
        lower[k:, k], means[k] = rest[k:] @ axis, _mean_above(needs[worst])
        rest[k:] -= np.outer(lower[k:, k], axis)
    return lower


def _mean_above(bound: Any) -> Any:
    """That of a standard normal number, given that it is above the bound."""
    far = np.maximum(bound, 1e3)
    exact = np.exp(-(np.minimum(bound, far) ** 2) / 2 - scipy.special.log_ndtr(-bound)) / np.sqrt(
        2 * np.pi
    )
    return np.where(bound > 1e3, far + 1 / far, exact)


def _tilt(bounds: np.ndarray) -> np.ndarray:
    """The means at which the worst weight is least. Any others would be unbiased too."""
    count = len(bounds)
    unit, x = np.eye(count), np.zeros(2 * count)
    for k in range(count):
        x[k] = _mean_above(bounds[k] @ x[:count])

    def gradient(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point, tilt = x[:count], x[count:]
        mean = _mean_above(need := bounds @ point - tilt)
        slope = np.clip(mean * (mean - need), 0, 1)
        return np.append(-tilt - bounds.T @ mean, tilt - point + mean), slope

    def step(x: np.ndarray, _: int) -> tuple[np.ndarray, float, None]:
        """It is halved until the gradient falls. If it never does, there is no more to gain."""
        value, slope = gradient(x)
        mixed = slope[:, None] * bounds - unit
        curvature = [[-bounds.T @ (mixed + unit), mixed.T], [mixed, np.diag(1 - slope)]]
        change, norm = np.linalg.solve(np.block(curvature), -value), float(np.linalg.norm(value))
        for moved in (x + 0.5**k * change for k in range(20)):
            if np.linalg.norm(gradient(moved)[0]) < norm:
                return moved, norm, None
        return x, 0, None

    return newton_in_python(step, x, tolerance=1e-6, steps=100).x[count:]
