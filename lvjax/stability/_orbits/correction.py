"""Periodic orbits of a model, stable or not: Newton's method on a mesh that adapts to them.

The unknowns are the log abundances at the nodes, the log of the period, and the position of the
parameter. The equations are those of collocation, periodicity, a phase condition, and one that
keeps each step orthogonal to a given direction, as pseudo-arclength continuation needs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._precision import Tolerance
from ...solving import newton_in_python
from .collocation import (
    DEGREE,
    TINY,
    Orbit,
    defects,
    equidistributed_mesh,
    integrals,
    propagators,
    solve_cyclic,
)
from .flow import Flow, OrbitTerms, squared_speeds

_MIN_INTERVALS, _MAX_INTERVALS = 8, 1500
# The most intervals that stiffness alone may ask for.
_MAX_FOR_STIFFNESS = 120
# About how many intervals multiple shooting uses.
_SHOOTING_INTERVALS = 56
# A mesh is fine enough once no defect is this many times its target.
_DEFECT_SLACK = 20
_MAX_REMESHINGS = 12

# The Newton step at which an orbit has converged: 2.7e-7 as a rule, and 2.3e-11 if it is precise.
_ROUGH_STEP, _PRECISE_STEP = Tolerance(0.42), Tolerance(0.68)
# At the end of a branch the last digits are lost: steps may stall below this, 6.8e-6.
_STALLED_STEP = Tolerance(0.33)
# The defect that a mesh aims at in each interval: 6.8e-6.
_TARGET_DEFECT = Tolerance(0.33)
# A rate jumps if it changes by this much more than its slopes explain: 2e-5.
_JUMP = Tolerance(0.3)


class SolvedOrbit(NamedTuple):
    """A periodic orbit that Newton's method has found, with the linearisation of its last step."""

    orbit: Orbit
    tangent: Orbit
    """The unit tangent of the branch on which it lies."""
    terms: OrbitTerms
    transfers: Float[np.ndarray, "intervals present present"]
    """The matrix that carries a perturbation across each interval. They multiply to the monodromy
    matrix."""
    iterations: int


class Metric(NamedTuple):
    """The inner product by which changes of an orbit are measured.

    A log abundance that swings widely counts in units of its swing, so that deep troughs do not
    outweigh everything else.
    """

    scale: Float[np.ndarray, " present"]
    log_weights: Float[np.ndarray, "intervals nodes present"]
    position_weight: float = 16.0

    @staticmethod
    def at(orbit: Orbit) -> "Metric":
        """Return the metric for changes of this orbit."""
        scale = np.maximum(orbit.log_std, 1)
        return Metric(scale, orbit.weights[..., None] / scale**2)

    def dot(self, first: Orbit, second: Orbit) -> float:
        of_period = first.log_period * second.log_period
        of_scalars = of_period + self.position_weight * first.position * second.position
        return float(np.vdot(self.log_weights * first.logs, second.logs)) + of_scalars

    def unit(self, change: Orbit) -> Orbit:
        """Return a change, scaled to a length of 1."""
        return change.times(np.float64(self.dot(change, change)) ** -0.5)


def _parameter_direction(orbit: Orbit) -> Orbit:
    """Return the change of an orbit that moves only the parameter."""
    return orbit._replace(logs=0 * orbit.logs, log_period=0.0, position=1.0)


def _newton_step(
    flow: Flow, orbit: Orbit, terms: OrbitTerms, direction: Orbit
) -> tuple[Orbit, float, Orbit, Float[np.ndarray, "intervals present present"]]:
    """Solve the linearised equations for the step that is orthogonal to `direction`.

    It returns the step, its largest entry, the tangent of the branch, and the transfer matrices.
    """
    logs = orbit.logs
    size = logs.shape[-1]
    metric = Metric.at(orbit)
    local = terms.shooting_propagators
    if local is None:
        forcing = integrals(np.stack([terms.by_period, terms.by_position, terms.rates], axis=-1))
        # This makes the last column the residual of the collocation equations.
        forcing[..., 2] += logs[:, :1] - orbit.following_logs()
        local = propagators(terms.jacobian, forcing)

    # Condense the system. Every node's change becomes a matrix that acts on a short vector: the
    # changes of the first node, of the log period and of the position, and then 1.
    at_starts, periodicity = solve_cyclic(local[:, -1])
    at_gauss_points = local[:, :-1, :, :size] @ at_starts[:, None]
    at_gauss_points[..., size:] += local[:, :-1, :, size:]
    changes = np.concatenate([at_starts[:, None], at_gauss_points], axis=1)

    def orthogonality(change: Orbit) -> np.ndarray:
        """Return the row that gives the inner product of the step with `change`."""
        row = (metric.log_weights * change.logs).ravel() @ changes.reshape(logs.size, size + 3)
        row[size : size + 2] += change.log_period, metric.position_weight * change.position
        return row

    if flow.forced:
        # The forcing fixes the phase, and the period must follow its own.
        log_period_slope = flow.timetable(orbit.position).log_period_slope
        phase = np.append(np.zeros(size), [1, -log_period_slope, 0])
    else:
        # The integral phase condition: the step does not slide the orbit along itself.
        velocity = terms.rates / np.diff(orbit.mesh)[:, None, None]
        phase = orthogonality(orbit.change_of_logs(velocity / np.abs(velocity).max()))
    system = np.vstack([periodicity, phase, orthogonality(direction)])

    # One right-hand side gives the step, and the other the tangent.
    right_sides = np.column_stack([-system[:, -1], np.arange(size + 2) == size + 1])
    solved = np.vstack([np.linalg.solve(system[:, :-1], right_sides), [1, 0]])
    step, tangent = (
        orbit._replace(logs=changes @ x, log_period=x[size], position=x[size + 1]) for x in solved.T
    )
    scaled = np.abs(step.logs) / metric.scale
    largest = np.max([scaled.max(initial=0), abs(step.log_period), abs(step.position)])
    return step, largest, metric.unit(tangent), local[:, -1, :, :size]


def correct_orbit(
    flow: Flow,
    guess: Orbit,
    direction: Orbit | None = None,
    *,
    max_iterations: int = 8,
    precise: bool = False,
) -> SolvedOrbit | None:
    """Solve for a periodic orbit on the mesh of `guess`, or return None if Newton's method fails.

    Args:
        flow: The model.
        guess: The first iterate.
        direction: Every step is orthogonal to this. By default the parameter is held fixed.
        max_iterations: Above 8, steps may also grow on the way, as they do from a poor guess.
        precise: Whether to go on until the orbit has all the digits that it can.
    """
    normal = direction or _parameter_direction(guess)

    def iterate(orbit: Orbit, _: int) -> tuple[Orbit, float, tuple[object, ...]]:
        orbit = flow.align(orbit)
        terms = flow.terms(orbit)
        if terms.feeds_absent:
            return orbit, np.nan, ()
        on_mesh = normal if normal.logs.shape == orbit.logs.shape else normal.on(orbit.mesh)
        step, size, tangent, transfers = _newton_step(flow, orbit, terms, on_mesh)
        # The step is damped, so that no entry is above 1.
        return orbit.plus(1 / max(size, 1), step), size, (tangent, terms, transfers)

    # The multipliers of a small cycle are no better than its shape.
    rough = _ROUGH_STEP() * (1 if flow.forced else min(1, 3 * guess.log_std.max()))
    root = newton_in_python(
        iterate,
        guess,
        tolerance=_PRECISE_STEP() if precise else max(_PRECISE_STEP(), rough),
        steps=max_iterations,
        growth=np.inf if max_iterations > 8 else 3,
        noise=min(_STALLED_STEP(), 1e-4),
    )
    if not root.converged:
        return None
    tangent, terms, transfers = root.aux
    return SolvedOrbit(flow.align(root.x), tangent, terms, transfers, root.steps)


def _mesh_demand(orbit: Orbit, terms: OrbitTerms) -> tuple[Float[np.ndarray, " intervals"], float]:
    """Return how many pieces each interval should become, and the worst defect over its target."""
    absent = np.nan_to_num(terms.absent_jacobian, posinf=0, neginf=0)
    slopes = np.concatenate([terms.rates, np.diagonal(absent, 0, -2, -1)], axis=-1)
    errors = defects(slopes).max(axis=1) / _TARGET_DEFECT()
    # A defect goes as the width to the power DEGREE + 1. The factor is a margin of safety.
    pieces = 1.3 * errors ** (1 / (DEGREE + 1))
    widths = np.diff(orbit.mesh)
    if terms.shooting_propagators is not None:
        # Runs are as accurate on any mesh. It need only be fine enough to show the orbit's shape.
        shares = 0.7 * widths + 0.3 * (pieces + widths) / (pieces + widths).sum()
        too_coarse = len(widths) < _SHOOTING_INTERVALS / 2
        return _SHOOTING_INTERVALS * shares, np.inf if too_coarse else 0

    # A perturbation must be resolved too, though it may die far faster than the orbit moves. That
    # of the absent species counts only if they feed one another.
    absent_are_coupled = (absent * (1 - np.eye(absent.shape[-1]))).any()
    speeds = sum(map(squared_speeds, [absent * absent_are_coupled, terms.jacobian]))
    for_stiffness = np.sqrt(speeds).max(axis=1) / 4
    for_stiffness *= min(1, _MAX_FOR_STIFFNESS / (for_stiffness.sum() + TINY))
    pieces = np.maximum(pieces, np.maximum(for_stiffness, _MIN_INTERVALS * widths))

    # One error may be small by chance, so no interval is left much coarser than its neighbours.
    density = pieces / widths
    for_neighbours = np.maximum(np.roll(density, 1), np.roll(density, -1)) * widths / 2
    return np.clip(np.maximum(pieces, np.minimum(for_neighbours, 1)), 0.4, 6), errors.max()


def remesh(solution: SolvedOrbit) -> tuple[Orbit, Orbit]:
    """Return the orbit and its tangent, on a mesh that spreads the error evenly."""
    orbit = solution.orbit
    pieces, _ = _mesh_demand(orbit, solution.terms)
    mesh = equidistributed_mesh(orbit.mesh, pieces, orbit.knots)
    return orbit.on(mesh), solution.tangent._replace(mesh=orbit.mesh).on(mesh)


def solve_orbit(
    flow: Flow, guess: Orbit, direction: Orbit | None = None, *, max_iterations: int = 8
) -> SolvedOrbit | None:
    """Solve for a periodic orbit on as fine a mesh as it needs, or return None.

    It alternates `correct_orbit` and `remesh`. The result counts the iterations on the first mesh,
    which tell how good the guess was.
    """
    iterations = 0
    for _ in range(_MAX_REMESHINGS):
        if len(guess.logs) > _MAX_INTERVALS + len(guess.knots):
            break
        solution = correct_orbit(flow, guess, direction, max_iterations=max_iterations)
        if solution is None:
            break
        iterations = iterations or solution.iterations
        _, worst_defect = _mesh_demand(solution.orbit, solution.terms)
        if worst_defect < _DEFECT_SLACK:
            if not flow.uses_shooting and _has_unseen_jump(solution):
                return None
            return solution._replace(iterations=iterations)
        guess, _ = remesh(solution)
        if direction is not None:
            direction = direction.on(guess.mesh)
    return None


def _has_unseen_jump(solution: SolvedOrbit) -> bool:
    """Whether a rate jumps along the orbit where no switch was seen, such as one inside a loop.

    The multipliers of such an orbit would be wrong.
    """
    orbit, terms = solution.orbit, solution.terms
    widths = np.diff(orbit.mesh)[:, None, None]
    phases = orbit.phases.ravel()
    shape = len(phases), orbit.logs.shape[-1]
    accelerations = (terms.jacobian @ terms.rates[..., None])[..., 0] + terms.by_time
    rates = (terms.rates / widths).reshape(shape)
    accelerations = np.abs((accelerations / widths**2).reshape(shape))
    # A generous bound on how much a smooth rate changes from one node to the next.
    smooth = 3 * np.maximum(accelerations[1:], accelerations[:-1]) * np.diff(phases)[:, None]
    excess = np.abs(np.diff(rates, axis=0)) - smooth - 1e-2 * np.abs(rates).max(axis=0)
    return bool((excess[~np.isin(phases[1:], orbit.knots)] > _JUMP()).any())
