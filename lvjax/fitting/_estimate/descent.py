"""Adam and Levenberg–Marquardt, from many starts at once and within bounds.

The loops run in Python around one compiled misfit. So a lane that has finished costs nothing more,
and every stage of a fit shares a single compilation.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from .._problem.misfit import GaussNewton
from .._problem.problem import Objective, Problem
from .._problem.unknowns import Unknowns

_ADAM = optax.adam(0.1)
_LEAST_DAMPING, _SLIGHT_DAMPING = 1e-12, 1e-4
# At a minimum, no one coordinate can remove more than this share of the sum of squares.
_LEVEL = 1e-4


class Descent(NamedTuple):
    x: np.ndarray
    local: GaussNewton
    converged: np.ndarray


def _stiffness(local: GaussNewton, size: np.ndarray) -> np.ndarray:
    """The cost of a step in each coordinate. One that hardly matters must not run away."""
    return local.diagonal + (local.sse[:, None] + 1e-100) / size**2


def _sizes(x: np.ndarray, unknowns: Unknowns) -> np.ndarray:
    size = np.maximum(unknowns.size, np.abs(x))
    return np.where(size > 1e-100, size, 1)


@jax.jit
def _adam_step(gradient: Any, state: Any) -> Any:
    return _ADAM.update(gradient, state)


def adam(objective: Objective, x: np.ndarray, problem: Problem, steps: int) -> np.ndarray:
    """The best point that each lane visits."""
    lanes, unknowns = np.arange(len(x)), problem.unknowns
    local = objective(x, lanes)
    best, least = x, local.sse
    # In these units, a step of 1 changes the residuals by about their own size.
    unit = np.nan_to_num(np.sqrt(local.sse[:, None] / _stiffness(local, _sizes(x, unknowns))))
    state = _ADAM.init(x)
    for _ in range(steps):
        if problem.watch.stopped:
            break
        sound = np.isfinite(local.sse)[:, None]
        slope = np.nan_to_num(np.where(sound, local.gradient * unit / local.sse[:, None], 0))
        update, state = _adam_step(slope, state)
        moved = np.clip(x + unit * np.asarray(update), unknowns.low, unknowns.high)
        x = np.where(sound, moved, best)
        local = objective(x, lanes)
        best, least = np.where((local.sse < least)[:, None], x, best), np.fmin(local.sse, least)
    return best


def levenberg_marquardt(
    objective: Objective,
    x: np.ndarray,
    problem: Problem,
    *,
    steps: int,
    precision: float,
    noise: float = 0.0,
    damping: float = 1e-3,
    roughly: bool = False,
    local: GaussNewton | None = None,
) -> Descent:
    """Levenberg–Marquardt, until a step promises less than `precision` of the sum of squares.

    `noise` is a sum of squares that the solver's own error could cause. `local` is the misfit at
    `x`, if that is known. `roughly`, it also stops at a step that gains less than `precision`.
    """
    unknowns = problem.unknowns
    x, size = x.copy(), _sizes(x, unknowns)
    local = objective(x, np.arange(len(x))) if local is None else local
    dampings, growth = np.full(len(x), damping), np.full(len(x), 2.0)
    converged, going = np.zeros(len(x), bool), np.flatnonzero(np.isfinite(local.sse))
    for _ in range(steps):
        if not len(going) or problem.watch.stopped:
            break
        here, at = local.of(going if len(going) < len(x) else slice(None)), x[going]
        stiffness = _stiffness(here, np.maximum(size[going], np.abs(at)))
        movable = _movable(at, -here.gradient, unknowns)
        step = _step(here, stiffness, dampings[going], movable)
        if not (still := movable & _movable(at, step, unknowns))[movable].all():
            step = _step(here, stiffness, dampings[going], still)
        tried = np.clip(at + step, unknowns.low, unknowns.high)
        promise = _promise(here, tried - at)
        there = objective(tried, going, here.sse)
        gain = np.nan_to_num((here.sse - there.sse) / np.abs(promise), nan=-1.0)

        better = gain > 0
        # A small promise proves little while it is the damping that keeps the step short.
        unchecked = (dampings[going] <= _LEAST_DAMPING) | (gain < 0.25)
        spent = unchecked & (np.abs(promise) <= precision * here.sse + noise)
        steepest = np.where(movable, here.gradient**2 / stiffness, 0).max(axis=1)
        converged[going] = spent & (steepest <= _LEVEL * here.sse + 100 * noise)
        if roughly:
            slight = np.abs(promise) * np.maximum(gain, 0.3) <= precision * here.sse + noise
            converged[going] |= slight & ((dampings[going] < _SLIGHT_DAMPING) | ~(gain > 0.75))
        # Nielsen's rule, but quicker to trust a step that kept its promise.
        eased = np.maximum(1 - (2 * np.clip(gain, 0, 1) - 1) ** 3, 0.1)
        eased[np.abs(promise) <= precision * here.sse + noise] = 1e-4
        factor = np.where(better, eased, growth[going])
        dampings[going] = np.maximum(dampings[going] * factor, _LEAST_DAMPING)
        growth[going] = np.where(better, 2, 2 * growth[going])
        if better.any():
            x[going[better]] = tried[better]
            for field, fresh in zip(local, there, strict=True):
                field[going[better]] = fresh[better]
        going = going[~converged[going] & (dampings[going] < 1e12)]
    return Descent(x, local, converged)


def _movable(x: np.ndarray, direction: np.ndarray, unknowns: Unknowns) -> np.ndarray:
    low, high = x <= unknowns.low, x >= unknowns.high
    return ~((low & (direction <= 0)) | (high & (direction >= 0)))


def reduced(local: GaussNewton, unit: np.ndarray, damping: np.ndarray) -> tuple[np.ndarray, ...]:
    """H in these units, damped: for the shared parameters once the starts have followed them.

    Also how the starts follow, and their own block. A coordinate with unit 0 is held.
    """
    lanes, series, count, species = local.mixed.shape
    shared_unit, own_unit = unit[:, :count], unit[:, count:].reshape(lanes, series, species)
    damping = damping[:, None, None]
    shared = local.shared * shared_unit[:, :, None]
    shared *= shared_unit[:, None]
    np.einsum("lpp->lp", shared)[:] += damping[:, 0]
    mixed = local.mixed * shared_unit[:, None, :, None] * own_unit[:, :, None]
    own = local.own * own_unit[..., None] * own_unit[:, :, None]
    own = own + damping[:, None] * np.eye(species)
    following = np.linalg.solve(own, mixed.swapaxes(2, 3))
    stacked = (
        each.reshape(lanes, series * species, count) for each in (mixed.swapaxes(2, 3), following)
    )
    if series:
        shared -= next(stacked).swapaxes(1, 2) @ next(stacked)
    return shared, following, own


def _step(
    local: GaussNewton, stiffness: np.ndarray, damping: np.ndarray, movable: np.ndarray
) -> np.ndarray:
    unit = movable / np.sqrt(stiffness)
    curvature, following, own = reduced(local, unit, damping)
    lanes, series, species, count = following.shape
    slope = local.gradient * unit
    own_slope = slope[:, count:].reshape(lanes, series, species, 1)
    force = (following * own_slope).sum(axis=(1, 2)) - slope[:, :count]
    shared = np.linalg.solve(curvature, force[..., None])
    starts = -np.linalg.solve(own, own_slope) - following @ shared[:, None]
    return unit * np.concatenate([shared[..., 0], starts.reshape(lanes, series * species)], axis=1)


def _promise(local: GaussNewton, step: np.ndarray) -> np.ndarray:
    """How much a step should lower the sum of squares."""
    lanes, series, count, species = local.mixed.shape
    shared, own = step[:, :count], step[:, count:].reshape(lanes, series, species)
    curved = (shared[:, None] @ local.shared @ shared[..., None])[:, 0, 0]
    curved += 2 * np.einsum("lp,lspi,lsi->l", shared, local.mixed, own)
    curved += np.einsum("lsi,lsij,lsj->l", own, local.own, own)
    return -2 * (local.gradient * step).sum(axis=1) - curved
