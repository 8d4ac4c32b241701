"""Periodic orbits of a model, stable or not: Newton's method on a mesh that adapts to them."""

from typing import Any, NamedTuple

import numpy as np

from ...solving import digits, newton_in_python
from .collocation import (
    DEGREE,
    Orbit,
    defects,
    even_mesh,
    integrals,
    propagators,
    solve_cyclic,
)
from .flow import Flow, Terms, squared_speeds

_FEWEST_INTERVALS, _MOST_INTERVALS, _MOST_FOR_STIFFNESS, _SHOT_INTERVALS = 8, 1500, 120, 56


class Solution(NamedTuple):
    orbit: Orbit
    tangent: Orbit
    """How it changes along its branch."""
    terms: Terms
    transfers: np.ndarray
    """What each interval makes of a small push."""
    iterations: int


class Metric(NamedTuple):
    """The weights by which changes of an orbit are measured. Deep troughs count in proportion."""

    scale: np.ndarray
    logs: np.ndarray
    place: float = 16.0

    @staticmethod
    def at(orbit: Orbit) -> "Metric":
        scale = np.maximum(orbit.swing, 1)
        return Metric(scale, orbit.weights[..., None] / scale**2)

    def dot(self, first: Orbit, second: Orbit) -> float:
        ends = first.log_period * second.log_period + self.place * first.place * second.place
        return float(np.vdot(self.logs * first.logs, second.logs)) + ends

    def unit(self, change: Orbit) -> Orbit:
        return change.times(np.float64(self.dot(change, change)) ** -0.5)


def along_the_range(orbit: Orbit) -> Orbit:
    """The change of the place alone."""
    return orbit._replace(logs=0 * orbit.logs, log_period=0.0, place=1.0)


def _correction(
    flow: Flow, orbit: Orbit, terms: Terms, way: Orbit
) -> tuple[Orbit, float, Orbit, np.ndarray]:
    """The correction that does not move along `way`, and its size; the tangent; the transfers."""
    size, logs, metric = orbit.logs.shape[-1], orbit.logs, Metric.at(orbit)
    if (local := terms.shots) is None:
        pushes = integrals(np.stack([terms.by_period, terms.by_place, terms.rates], axis=-1))
        pushes[..., 2] += logs[:, :1] - np.concatenate(
            [logs[:, 1:], np.roll(logs[:, :1], -1, 0)], 1
        )
        local = propagators(terms.jacobian, pushes)
    nodes, closing = solve_cyclic(local[:, -1])
    # Every point's change, as a matrix on: that of the first, of the period, of the place, and 1.
    inner = local[:, :-1, :, :size] @ nodes[:, None]
    inner[..., size:] += local[:, :-1, :, size:]
    changes = np.concatenate([nodes[:, None], inner], axis=1)

    def row(change: Orbit) -> np.ndarray:
        total = (metric.logs * change.logs).ravel() @ changes.reshape(logs.size, size + 3)
        total[size : size + 2] += change.log_period, metric.place * change.place
        return total

    if flow.forced:
        phase = np.append(np.zeros(size), [1, -flow.timetable(orbit.place)[1][0], 0])
    else:
        speed = terms.rates / np.diff(orbit.mesh)[:, None, None]
        phase = row(orbit._replace(logs=speed / np.abs(speed).max(), log_period=0.0, place=0.0))
    system = np.vstack([closing, phase, row(way)])
    targets = np.column_stack([-system[:, -1], np.arange(size + 2) == size + 1])
    solved = np.vstack([np.linalg.solve(system[:, :-1], targets), [1, 0]])
    change, tangent = (
        orbit._replace(logs=changes @ x, log_period=x[size], place=x[size + 1]) for x in solved.T
    )
    moves = np.abs(change.logs) / metric.scale
    length = np.max([moves.max(initial=0), abs(change.log_period), abs(change.place)])
    return change, length, metric.unit(tangent), local[:, -1, :, :size]


def corrected(
    flow: Flow, guess: Orbit, way: Orbit | None = None, *, patience: int = 8, sharp: bool = False
) -> Solution | None:
    """The orbit on the mesh of `guess` that differs from it only across `way`, if Newton's method
    finds it. With no `way`, the place is held. A `sharp` one has all the digits that it can."""
    across = way or along_the_range(guess)

    def step(orbit: Orbit, _: int) -> tuple[Orbit, float, tuple[Any, ...]]:
        orbit = flow.timed(orbit)
        if (terms := flow.terms(orbit)).fed:
            return orbit, np.nan, ()
        way = across if across.logs.shape == orbit.logs.shape else across.on(orbit.mesh)
        change, size, tangent, transfers = _correction(flow, orbit, terms, way)
        return orbit.plus(1 / max(size, 1), change), size, (tangent, terms, transfers)

    # The multipliers of a small cycle are no better than its shape.
    rough = digits(0.42) * (1 if flow.forced else min(1, 3 * guess.swing.max()))
    root = newton_in_python(
        step,
        guess,
        tolerance=max(digits(0.68), rough * (not sharp)),
        steps=patience,
        growth=np.inf if patience > 8 else 3,
        noise=min(digits(0.33), 1e-4),  # at the end of a branch the last digits are lost
    )
    if not root.converged:
        return None
    tangent, terms, transfers = root.found
    return Solution(flow.timed(root.x), tangent, terms, transfers, root.steps)


def _pieces(orbit: Orbit, terms: Terms) -> tuple[np.ndarray, float]:
    """Into how many each interval should be cut, and the worst error over its tolerance."""
    absent = np.nan_to_num(terms.absent, posinf=0, neginf=0)
    slopes = np.concatenate([terms.rates, np.diagonal(absent, 0, -2, -1)], axis=-1)
    errors = defects(slopes).max(axis=1) / digits(0.33)
    pieces = 1.3 * errors ** (1 / (DEGREE + 1))
    widths = np.diff(orbit.mesh)
    if terms.shots is not None:
        # Runs are as accurate on any mesh. It need only be fine enough to show the orbit's shape.
        shares = 0.7 * widths + 0.3 * (pieces + widths) / (pieces + widths).sum()
        return _SHOT_INTERVALS * shares, np.inf if len(widths) < _SHOT_INTERVALS / 2 else 0
    # A push must be resolved too, though it may die far faster than the orbit moves.
    coupled = [absent * (absent * (1 - np.eye(absent.shape[-1]))).any(), terms.jacobian]
    speeds = sum(map(squared_speeds, coupled))
    stiff = np.sqrt(speeds).max(axis=1) / 4
    stiff *= min(1, _MOST_FOR_STIFFNESS / (stiff.sum() + 1e-300))
    pieces = np.maximum(pieces, np.maximum(stiff, _FEWEST_INTERVALS * widths))
    # One error may be small by chance, so no interval is left much coarser than its neighbours.
    density = pieces / widths
    beside = np.maximum(np.roll(density, 1), np.roll(density, -1)) * widths / 2
    return np.clip(np.maximum(pieces, np.minimum(beside, 1)), 0.4, 6), errors.max()


def remeshed(found: Solution) -> tuple[Orbit, Orbit]:
    """The orbit and its tangent, on a mesh that spreads the error evenly."""
    orbit = found.orbit
    mesh = even_mesh(orbit.mesh, _pieces(orbit, found.terms)[0], orbit.knots)
    return orbit.on(mesh), found.tangent._replace(mesh=orbit.mesh).on(mesh)


def resolved(
    flow: Flow, guess: Orbit, way: Orbit | None = None, *, patience: int = 8
) -> Solution | None:
    """`corrected`, on as fine a mesh as the orbit needs."""
    iterations = 0
    for _ in range(12):
        if len(guess.logs) > _MOST_INTERVALS + len(guess.knots):
            break
        if (found := corrected(flow, guess, way, patience=patience)) is None:
            break
        iterations = iterations or found.iterations
        if _pieces(found.orbit, found.terms)[1] < 20:
            return (
                None if not flow.shoots and _jumps(found) else found._replace(iterations=iterations)
            )
        guess = remeshed(found)[0]
        way = way and way.on(guess.mesh)
    return None


def _jumps(found: Solution) -> bool:
    """Whether a rate jumps where no switch was seen, as in a loop. Its multipliers are wrong."""
    orbit, terms = found.orbit, found.terms
    widths, size = np.diff(orbit.mesh)[:, None, None], orbit.logs.shape[-1]
    bends = (terms.jacobian @ terms.rates[..., None])[..., 0] + terms.by_time
    phases = orbit.phases.ravel()
    rates, bends = (x.reshape(len(phases), size) for x in (terms.rates / widths, bends / widths**2))
    smooth = 3 * np.maximum(np.abs(bends[1:]), np.abs(bends[:-1])) * np.diff(phases)[:, None]
    excess = np.abs(np.diff(rates, axis=0)) - smooth - 1e-2 * np.abs(rates).max(axis=0)
    return bool((excess[~np.isin(phases[1:], orbit.knots)] > digits(0.3)).any())
