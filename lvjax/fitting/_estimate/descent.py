"""Adam and Levenberg–Marquardt, for many candidates at once and within bounds.

The loops run in Python around one compiled misfit. So a candidate that has finished costs nothing
more, and every stage of a fit shares a single compilation.
"""

from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Bool, Float

from ..._types import Numbers
from .._problem.misfit import GaussNewton
from .._problem.problem import Objective, Problem
from .._problem.unknowns import Unknowns

_ADAM = optax.adam(0.1)
# The damping stays above the first, hardly shortens a step below the second, and a candidate is
# given up at the third.
_LEAST_DAMPING = 1e-12
_SLIGHT_DAMPING = 1e-4
_MOST_DAMPING = 1e12
# At a minimum, no one coordinate can remove more than this share of the sum of squares.
_STATIONARY = 1e-4


class Descent(NamedTuple):
    """Where each candidate ended, its misfit there, and whether that is a minimum."""

    x: Float[np.ndarray, "batch unknowns"]
    misfit: GaussNewton
    converged: Bool[np.ndarray, " batch"]


class ReducedSystem(NamedTuple):
    """The damped Gauss–Newton matrix, with the starts eliminated."""

    schur: Float[np.ndarray, "batch parameters parameters"]
    """The Schur complement: H for the shared coordinates, once the starts have followed them."""
    coupling: Float[np.ndarray, "batch series species parameters"]
    """A step s in the shared coordinates moves the best starts by −`coupling` s."""
    start_block: Float[np.ndarray, "batch series species species"]


def _marquardt_scaling(misfit: GaussNewton, size: np.ndarray) -> np.ndarray:
    """Return Marquardt's scaling: the diagonal of H, with a floor.

    The floor keeps a coordinate that hardly matters from running away.
    """
    return misfit.diagonal + (misfit.sse[:, None] + 1e-100) / size**2


def _sizes(x: np.ndarray, unknowns: Unknowns) -> np.ndarray:
    """Return a typical size for each coordinate, which is never 0."""
    size = np.maximum(unknowns.size, np.abs(x))
    return np.where(size > 1e-100, size, 1)


@jax.jit
def _adam_step(gradient: optax.Updates, state: optax.OptState) -> tuple[Numbers, optax.OptState]:
    return _ADAM.update(gradient, state)


def adam(
    objective: Objective, x: Float[np.ndarray, "batch unknowns"], problem: Problem, steps: int
) -> Float[np.ndarray, "batch unknowns"]:
    """Take steps of Adam on log `sse`, and return the best point that each candidate visits."""
    unknowns = problem.unknowns
    candidates = np.arange(len(x))
    misfit = objective(x, candidates)
    best, best_sse = x, misfit.sse
    # In these units, a step of 1 changes the residuals by about their own size.
    unit = np.nan_to_num(
        np.sqrt(misfit.sse[:, None] / _marquardt_scaling(misfit, _sizes(x, unknowns)))
    )
    state = _ADAM.init(x)
    for _ in range(steps):
        if problem.monitor.stopped:
            break
        solvable = np.isfinite(misfit.sse)[:, None]
        gradient = np.nan_to_num(
            np.where(solvable, misfit.gradient * unit / misfit.sse[:, None], 0)
        )
        update, state = _adam_step(gradient, state)
        moved = np.clip(x + unit * np.asarray(update), unknowns.low, unknowns.high)
        x = np.where(solvable, moved, best)  # one that could not be solved goes back to its best
        misfit = objective(x, candidates)
        best = np.where((misfit.sse < best_sse)[:, None], x, best)
        best_sse = np.fmin(misfit.sse, best_sse)
    return best


def levenberg_marquardt(
    objective: Objective,
    x: Float[np.ndarray, "batch unknowns"],
    problem: Problem,
    *,
    steps: int,
    precision: float,
    noise: float = 0.0,
    damping: float = 1e-3,
    roughly: bool = False,
    misfit: GaussNewton | None = None,
) -> Descent:
    """Minimise the objective from each row of `x`, by projected Levenberg–Marquardt steps.

    Args:
        objective: The misfit to minimise.
        x: The starting points.
        problem: It gives the bounds, and says when to stop for a Ctrl-C.
        steps: The most steps to try.
        precision: Stop once a step is predicted to remove less than this share of `sse`.
        noise: A sum of squares that the solver's own error could cause.
        damping: The first damping.
        roughly: Whether also to stop at a step that in fact removes less than `precision`.
        misfit: The misfit at `x`, if it is known. It is changed in place.
    """
    unknowns = problem.unknowns
    size = _sizes(x, unknowns)
    x = x.copy()
    misfit = objective(x, np.arange(len(x))) if misfit is None else misfit
    dampings = np.full(len(x), damping)
    backoff = np.full(len(x), 2.0)  # what a rejected step multiplies the damping by
    converged = np.zeros(len(x), bool)
    active = np.flatnonzero(np.isfinite(misfit.sse))
    for _ in range(steps):
        if not len(active) or problem.monitor.stopped:
            break
        point = x[active]
        current = misfit.of(active if len(active) < len(x) else slice(None))
        stiffness = _marquardt_scaling(current, np.maximum(size[active], np.abs(point)))
        # A coordinate at a bound is frozen if the gradient, or else the step, points outward.
        movable = _movable(point, -current.gradient, unknowns)
        step = _step(current, stiffness, dampings[active], movable)
        still_movable = movable & _movable(point, step, unknowns)
        if not still_movable[movable].all():
            step = _step(current, stiffness, dampings[active], still_movable)
        trial_point = np.clip(point + step, unknowns.low, unknowns.high)
        predicted = np.abs(_predicted_decrease(current, trial_point - point))
        trial = objective(trial_point, active, current.sse)
        gain_ratio = np.nan_to_num((current.sse - trial.sse) / predicted, nan=-1.0)
        accepted = gain_ratio > 0

        negligible = precision * current.sse + noise
        # A small prediction proves little while it is the damping that keeps the step short.
        not_held_back = (dampings[active] <= _LEAST_DAMPING) | (gain_ratio < 0.25)
        steepest = np.where(movable, current.gradient**2 / stiffness, 0).max(axis=1)
        stationary = steepest <= _STATIONARY * current.sse + 100 * noise
        converged[active] = not_held_back & (predicted <= negligible) & stationary
        if roughly:
            slight = predicted * np.maximum(gain_ratio, 0.3) <= negligible
            converged[active] |= slight & (
                (dampings[active] < _SLIGHT_DAMPING) | ~(gain_ratio > 0.75)
            )

        # Nielsen's rule, but quicker to trust a step that did as was predicted.
        easing = np.maximum(1 - (2 * np.clip(gain_ratio, 0, 1) - 1) ** 3, 0.1)
        easing[predicted <= negligible] = 1e-4
        factor = np.where(accepted, easing, backoff[active])
        dampings[active] = np.maximum(dampings[active] * factor, _LEAST_DAMPING)
        backoff[active] = np.where(accepted, 2, 2 * backoff[active])
        if accepted.any():
            x[active[accepted]] = trial_point[accepted]
            for field, new in zip(misfit, trial, strict=True):
                field[active[accepted]] = new[accepted]
        active = active[~converged[active] & (dampings[active] < _MOST_DAMPING)]
    return Descent(x, misfit, converged)


def _movable(x: np.ndarray, direction: np.ndarray, unknowns: Unknowns) -> np.ndarray:
    """Return which coordinates can move in this direction without leaving their bounds."""
    at_low, at_high = x <= unknowns.low, x >= unknowns.high
    return ~((at_low & (direction <= 0)) | (at_high & (direction >= 0)))


def eliminate_starts(
    misfit: GaussNewton,
    unit: Float[np.ndarray, "batch unknowns"],
    damping: Float[np.ndarray, " batch"],
) -> ReducedSystem:
    """Scale H to these units, damp it, and eliminate the starts block by block.

    A coordinate whose unit is 0 is frozen.
    """
    candidates, series, count, species = misfit.cross_block.shape
    shared_unit = unit[:, :count]
    start_unit = unit[:, count:].reshape(candidates, series, species)
    schur = misfit.shared_block * shared_unit[:, :, None]
    schur *= shared_unit[:, None]
    np.einsum("lpp->lp", schur)[:] += damping[:, None]
    cross = misfit.cross_block * shared_unit[:, None, :, None] * start_unit[:, :, None]
    cross = cross.swapaxes(2, 3)
    start_block = misfit.start_block * start_unit[..., None] * start_unit[:, :, None]
    start_block = start_block + damping[:, None, None, None] * np.eye(species)
    coupling = np.linalg.solve(start_block, cross)
    if series:
        stacked = candidates, series * species, count
        schur -= cross.reshape(stacked).swapaxes(1, 2) @ coupling.reshape(stacked)
    return ReducedSystem(schur, coupling, start_block)


def _step(
    misfit: GaussNewton, stiffness: np.ndarray, damping: np.ndarray, movable: np.ndarray
) -> np.ndarray:
    """Return the damped Gauss–Newton step: for the shared coordinates, and then for the starts."""
    unit = movable / np.sqrt(stiffness)
    schur, coupling, start_block = eliminate_starts(misfit, unit, damping)
    candidates, series, species, count = coupling.shape
    gradient = misfit.gradient * unit
    start_gradient = gradient[:, count:].reshape(candidates, series, species, 1)
    right_hand_side = (coupling * start_gradient).sum(axis=(1, 2)) - gradient[:, :count]
    shared = np.linalg.solve(schur, right_hand_side[..., None])
    starts = -np.linalg.solve(start_block, start_gradient) - coupling @ shared[:, None]
    return unit * np.concatenate(
        [shared[..., 0], starts.reshape(candidates, series * species)], axis=1
    )


def _predicted_decrease(
    misfit: GaussNewton, step: Float[np.ndarray, "batch unknowns"]
) -> Float[np.ndarray, " batch"]:
    """Return how much a step should lower the sum of squares, by the Gauss–Newton model."""
    candidates, series, count, species = misfit.cross_block.shape
    shared = step[:, :count]
    starts = step[:, count:].reshape(candidates, series, species)
    quadratic = (shared[:, None] @ misfit.shared_block @ shared[..., None])[:, 0, 0]
    quadratic += 2 * np.einsum("lp,lspi,lsi->l", shared, misfit.cross_block, starts)
    quadratic += np.einsum("lsi,lsij,lsj->l", starts, misfit.start_block, starts)
    return -2 * (misfit.gradient * step).sum(axis=1) - quadratic
